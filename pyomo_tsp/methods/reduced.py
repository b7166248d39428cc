"""The sampled problem in x alone, with y eliminated by exact solves.

This is the implicit programming approach of Outrata, Kočvara and Zowe, "Nonsmooth Approach to
Optimization Problems with Equilibrium Constraints" (1998).
"""

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.descent.dual_decomposition import DualDecomposition
from pyomo_tsp.descent.level import Level
from pyomo_tsp.descent.minimise import PASSES, TOLERANCE, minimise
from pyomo_tsp.descent.rare_misses import RareMisses, can_split
from pyomo_tsp.descent.tree import Tree
from pyomo_tsp.equivalent.conditions import objection_to_chances
from pyomo_tsp.errors import ModelError
from pyomo_tsp.methods.method import Method, objection_to_side_constraints
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.options import positive_number, whole_number
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP


class Reduced(Method):
    name = "reduced"
    takes_integer_recourse = takes_chances = True

    def objection(self, problem: Problem) -> str:
        if reason := objection_to_chances(problem):
            return reason
        if problem.integer_recourse and not problem.first.linear.all():
            name = problem.first.row_names[problem.first.linear.argmin()]
            return f"{name} is not linear, as it must be with integers in the second stage"
        if problem.side_names or not problem.jumps:
            return objection_to_side_constraints(problem)
        return (
            f"the second stage of {problem.name} may have several solutions that differ in value, "
            f'so the objective can jump. Use method="search"'
        )

    def treatment(self, problem: Problem) -> str:
        if problem.standards.conditions:
            if can_split(problem):
                return "applies, by cuts and a MILP with binaries for the scenarios that miss"
            return 'hands the probabilities over to "direct"'
        if problem.integer_recourse:
            return "applies, by cuts from the second stage's relaxation and exact MILPs"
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
        _require_convex(task)
        return minimise(task, tolerance, most, starts)


def branch_and_cut(
    task: Task, *, tolerance: float = TOLERANCE, max_iterations: int = PASSES
) -> Evidence:
    _require_convex(task)
    tree = Tree(task, positive_number("tolerance", tolerance))
    return tree.run(whole_number("max_iterations", max_iterations))


def by_levels(
    task: Task, *, tolerance: float = TOLERANCE, max_iterations: int = PASSES
) -> Evidence:
    level = Level(task, positive_number("tolerance", tolerance))
    return level.run(whole_number("max_iterations", max_iterations))


def by_groups(task: Task, *, tolerance: float = TOLERANCE) -> Evidence:
    _require_convex(task)
    return DualDecomposition(task, positive_number("tolerance", tolerance)).run()


def by_misses(
    task: Task, *, tolerance: float = PROOF_GAP, max_iterations: int = PASSES
) -> Evidence:
    _require_convex(task)
    misses = RareMisses(task, positive_number("tolerance", tolerance))
    return misses.run(whole_number("max_iterations", max_iterations))


def _require_convex(task: Task) -> None:
    if task.problem.has_integers and task.nonconvexity:
        advice = "" if task.problem.integer_recourse else ' Use method="search".'
        raise ModelError(
            f'method="reduced" takes integer variables only where the program is convex in the '
            f"rest, and here {task.nonconvexity}.{advice}"
        )
