"""A global search in the first stage alone."""

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.methods.method import Method
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.search.search import affordable_count, search
from pyomo_tsp.task.task import Task

# `auto` searches a kinked cost if a pass takes at most this effort: with one variable, where that
# gives a proof, and with up to so many.
EFFORT_FOR_PROOF, EFFORT_FOR_KINKS, MOST_VARIABLES = 1e6, 2000, 30


class Search(Method):
    name = "search"
    sees_jumps = True

    def default_count(self, problem: Problem) -> int:
        return affordable_count(problem)

    def suits(self, problem: Problem, count: int | None, source: Source | None) -> bool:
        if problem.jumps or problem.side_names or problem.roughness == Roughness.STEPPED:
            return True
        if problem.first.integer.any():
            return bool(nonconvexity(problem, source))
        if problem.smooth or not problem.lcp_names or not 0 < problem.n <= MOST_VARIABLES:
            return False
        effort = (count or problem.affordable(self.default_scenarios)) * problem.effort
        if effort > (EFFORT_FOR_PROOF if problem.n == 1 else EFFORT_FOR_KINKS):
            return False
        if not nonconvexity(problem, source):
            return False
        form = line_form(problem)
        return form.exact or (form.traceable and effort <= EFFORT_FOR_KINKS)

    def treatment(self, problem: Problem) -> str:
        if problem.first.integer.any():
            return "applies: it tries every choice of a few integers, and neighbours among many"
        form = line_form(problem)
        if form.exact and problem.n == 1:
            return "applies: one exact sweep proves the best plan"
        how = "sweeps along lines" if form.traceable else "pricing points along lines"
        return f"applies, by {how} from many starts"

    def run(self, task: Task, *, starts: int | None = None) -> Evidence:
        return search(task, None if starts is None else whole_number("starts", starts))
