"""The sampled problem in x alone, with y eliminated by LCP solves.

This is the implicit programming approach of Outrata, Kočvara and Zowe, "Nonsmooth Approach to
Optimization Problems with Equilibrium Constraints" (1998).
"""

from contextlib import suppress
from typing import Any

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.descent.l_shaped import LShaped
from pyomo_tsp.descent.newton import Descent
from pyomo_tsp.descent.outer_approximation import OuterApproximation
from pyomo_tsp.descent.settle import settle
from pyomo_tsp.descent.starts import (
    Start,
    first_start,
    local_method,
    multistart,
    rescaled_start,
    start_count,
)
from pyomo_tsp.errors import DomainError, ModelError
from pyomo_tsp.methods.method import Method, objection_to_side_constraints
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.shares import SQUARES_A_MICROSECOND
from pyomo_tsp.oracle.termination import Unbounded
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.region.feasibility import Uncompensated
from pyomo_tsp.runtime.options import positive_number, whole_number
from pyomo_tsp.task.task import Task

# Subsamples are solved first, roughly. The next has at least this many times their scenarios.
SUBSAMPLE_RATIO = 8
# Newton's method takes these, to this gap over their size and in at most so many passes.
SUBSAMPLES, ROUGH_GAP, ROUGH_PASSES = (2048, 65_536), 0.01, 100
# The L-shaped method's first passes are its dearest, since long steps change many bases. It makes
# so many on each subsample down to this size, and more would only fit the subsample's noise.
ROUGH_CUTTING_PASSES, FEWEST_FOR_CUTS = 20, 32
# Those passes take about this long however few the scenarios, so they cannot shorten a solve that
# is shorter. A solve makes about one pass for each first-stage variable, or more.
ROUGH_MICROSECONDS = 250_000


class Reduced(Method):
    name = "reduced"
    default_scenarios = 100_000

    def objection(self, problem: Problem) -> str:
        if problem.side_names or not problem.jumps:
            return objection_to_side_constraints(problem)
        return (
            f"the second stage of {problem.name} may have several solutions that differ in cost, "
            f'so the cost can jump. Use method="search"'
        )

    def treatment(self, problem: Problem) -> str:
        if problem.first.integer.any():
            return "applies if the program is convex but for its integers, by cuts and a MILP"
        shape = "smooth" if problem.smooth else "may have kinks"
        return f"applies: the cost is continuous, and {shape}"

    def run(
        self,
        task: Task,
        *,
        tolerance: float = 1e-8,
        max_iterations: int = 2000,
        starts: int | None = None,
    ) -> Evidence:
        tolerance = positive_number("tolerance", tolerance)
        most = whole_number("max_iterations", max_iterations)
        count = start_count(task, starts)
        if task.problem.first.integer.any():
            if task.nonconvexity:
                raise ModelError(
                    f'method="reduced" takes integer variables only where the program is convex in '
                    f'the rest, and here {task.nonconvexity}. Use method="search".'
                )
            start = rescaled_start(task, first_start(task))
            return OuterApproximation(task, start, tolerance).run(most)
        evaluator = task.evaluator()
        first = first_start(task)
        # From the origin sizes can only grow, and the descent follows the cost's size by itself.
        if task.problem.default_start().any() or task.oracle.risk:
            first = rescaled_start(task, first)
        start = next(iter(multistart(task, first, count)), first) if count > 1 else first

        def report(descent: Descent | LShaped) -> None:
            if descent.evaluator is evaluator:
                task.incumbent.offer(descent.z, descent.at.value)
                task.incumbent.bound = None if task.nonconvexity else descent.bound
            else:
                task.incumbent.suggest(descent.z)
            task.history.record(
                descent.at.value, gap=descent.gap, scenarios=descent.evaluator.source.count
            )

        before: Any = None
        for size, passes in _rough_stages(task):
            # What holds of a subsample alone decides nothing.
            with suppress(Unbounded, Uncompensated, DomainError):
                part = Evaluator(task.oracle, task.source.subsample(size), task.clock)
                descent = local_method(task)(task, part, *start, before)
                descent.run(ROUGH_GAP / size, min(most, passes), report)
                start, before = Start(descent.z, start.sizes), descent
        try:
            descent = local_method(task)(task, evaluator, *start, before)
        except DomainError:
            descent = local_method(task)(task, evaluator, *first)

        return settle(descent, tolerance, most, report)


def _rough_stages(task: Task) -> list[tuple[int, int]]:
    """The size of each subsample, and the most passes over it."""
    size, problem = task.source.count, task.problem
    if local_method(task) is not LShaped:
        return [(each, ROUGH_PASSES) for each in SUBSAMPLES if each * SUBSAMPLE_RATIO <= size]
    per_scenario = problem.n * problem.m**2 / SQUARES_A_MICROSECOND
    stages: list[tuple[int, int]] = []
    while size >= FEWEST_FOR_CUTS * SUBSAMPLE_RATIO and size * per_scenario >= ROUGH_MICROSECONDS:
        size //= SUBSAMPLE_RATIO
        stages.insert(0, (size, ROUGH_CUTTING_PASSES))
    return stages
