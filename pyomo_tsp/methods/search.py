"""A global search in the first stage alone."""

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.methods.method import Method
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.search.search import affordable_count, search
from pyomo_tsp.search.separable.forms import is_separable
from pyomo_tsp.task.task import Task


class Search(Method):
    name = "search"
    sees_jumps = True

    def default_count(self, problem: Problem) -> int:
        return affordable_count(problem)

    def treatment(self, problem: Problem) -> str:
        if not problem.measure.levels and is_separable(problem):
            return "applies: each block sees one linear form, so sweeps and a MILP prove the plan"
        if problem.first.integer.any():
            return "applies: it tries every choice of a few integers, and neighbours among many"
        form = line_form(problem)
        if form.exact and problem.n == 1:
            return "applies: one exact sweep proves the best plan"
        how = "sweeps along lines" if form.traceable else "evaluating points along lines"
        return f"applies, by {how} from many starts"

    def run(self, task: Task, *, starts: int | None = None) -> Evidence:
        return search(task, None if starts is None else whole_number("starts", starts))
