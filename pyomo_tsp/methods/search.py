"""A global search in the first stage alone."""

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.methods.method import Method, objection_to_steering
from pyomo_tsp.problem.burdens import follows_plan
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.search.search import affordable_count, search
from pyomo_tsp.search.separable.forms import is_separable
from pyomo_tsp.search.standards import search_under_standards
from pyomo_tsp.task.task import Task


class Search(Method):
    name = "search"
    sees_jumps = takes_chances = True

    def objection(self, problem: Problem) -> str:
        return objection_to_steering(problem) if problem.standards else ""

    def default_count(self, problem: Problem) -> int:
        return affordable_count(problem)

    def treatment(self, problem: Problem) -> str:
        if follows_plan(problem):
            return "applies, by sweeps along lines that keep to the standards"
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
        run = search_under_standards if follows_plan(task.problem) else search
        return run(task, None if starts is None else whole_number("starts", starts))
