"""The sampled problem in x alone, with y eliminated by LCP solves.

This is the implicit programming approach of Outrata, Kočvara and Zowe, "Nonsmooth Approach to
Optimization Problems with Equilibrium Constraints" (1998).
"""

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.descent.minimise import PASSES, TOLERANCE, minimise
from pyomo_tsp.errors import ModelError
from pyomo_tsp.methods.method import Method, objection_to_side_constraints
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.options import positive_number, whole_number
from pyomo_tsp.task.task import Task


class Reduced(Method):
    name = "reduced"

    def objection(self, problem: Problem) -> str:
        if problem.side_names or not problem.jumps:
            return objection_to_side_constraints(problem)
        return (
            f"the second stage of {problem.name} may have several solutions that differ in value, "
            f'so the objective can jump. Use method="search"'
        )

    def treatment(self, problem: Problem) -> str:
        if problem.first.integer.any():
            return "applies if the program is convex but for its integers, by cuts and a MILP"
        shape = "smooth" if problem.smooth else "may have kinks"
        return f"applies: the objective is continuous, and {shape}"

    def run(
        self, task: Task, *, tolerance: float = TOLERANCE, max_iterations: int = PASSES,
        starts: int | None = None,
    ) -> Evidence:  # fmt: skip
        tolerance = positive_number("tolerance", tolerance)
        most = whole_number("max_iterations", max_iterations)
        if task.problem.first.integer.any() and task.nonconvexity:
            raise ModelError(
                f'method="reduced" takes integer variables only where the program is convex in '
                f'the rest, and here {task.nonconvexity}. Use method="search".'
            )
        return minimise(task, tolerance, most, starts)
