"""Minimise a continuous cost in the first stage alone: on subsamples, and then to the end."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.descent.l_shaped import LShaped
from pyomo_tsp.descent.newton import Descent
from pyomo_tsp.descent.outer_approximation import OuterApproximation
from pyomo_tsp.descent.starts import (
    first_start,
    local_method,
    multistart,
    rescaled_start,
    start_count,
)
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.problem.stage import SQUARES_A_MICROSECOND
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.feasibility import Uncompensated
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.task.memory import PLAIN
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP

# Subsamples are solved first, roughly. The next has at least this many times their scenarios.
SUBSAMPLE_RATIO = 8
# Newton's method takes these, to this gap over their size and in at most so many passes.
SUBSAMPLES, ROUGH_GAP, ROUGH_PASSES = (2048, 65_536), 0.01, 100
# A nonlinear scenario is so dear that the subsamples begin at this size.
FEWEST_FOR_NEWTON = 24
# The L-shaped method's first passes are its dearest, since long steps change many bases. It makes
# so many on each subsample down to this size, and more would only fit the subsample's noise.
ROUGH_CUTTING_PASSES, FEWEST_FOR_CUTS = 20, 32
# Those passes take about this long however few the scenarios, so they cannot shorten a solve that
# is shorter. A solve makes about one pass for each first-stage variable, or more.
ROUGH_MICROSECONDS = 250_000
# The most passes that the bundle method, and cutting planes after it, get where either would do.
BUNDLE_PASSES = 200
# Unless the user sets them: the gap that ends a run, and the most passes.
TOLERANCE, PASSES = 1e-8, 2000


def minimise(
    task: Task, tolerance: float = TOLERANCE, most: int = PASSES, starts: int | None = None
) -> Evidence:
    count = start_count(task, starts)
    if task.problem.first.integer.any():
        start = rescaled_start(task, first_start(task))
        return OuterApproximation(task, start, tolerance).run(most)
    evaluator = task.evaluator()
    memory = task.convex_memory if task.start is None else None
    first = first_start(task, memory.start() if memory else None)
    # From the origin sizes can only grow, and the descent follows the cost's size by itself.
    if task.problem.default_start().any() or task.problem.measure.levels:
        first = rescaled_start(task, first)
    start = next(iter(multistart(task, first, count)), first) if count > 1 else first

    def report(descent: Descent | LShaped) -> None:
        if descent.evaluator is evaluator:
            task.incumbent.offer(descent.z, descent.at.value)
            _note_bound(descent)
        else:
            task.incumbent.suggest(descent.z)
        task.history.record(
            descent.at.value, gap=descent.gap, scenarios=descent.evaluator.source.count
        )

    before: Any = None
    # Kept cuts over all the scenarios lead further than a subsample does.
    for size, passes in [] if memory and memory.has(PLAIN) else _rough_stages(task):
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

    return _settle(descent, tolerance, most, report)


def prove_by_tangents(task: Task) -> Evidence:
    """From another solver's optimum, whose tolerances hold near its own point only."""
    descent = local_method(task)(task, task.evaluator(), *first_start(task))
    return _settle(descent, PROOF_GAP / 10, PASSES, lambda _: None)


def _settle(
    descent: Descent | LShaped, tolerance: float, most: int, report: Callable[[Any], None]
) -> Evidence:
    task = descent.task
    # Cutting planes need no metric, and end in finitely many steps on a piecewise linear cost.
    by_cuts = isinstance(descent, Descent) and not task.nonconvexity
    by_cuts = by_cuts and not task.problem.smooth and bool(task.region.linear.all())
    passes, done = most, len(task.history.rows)
    if by_cuts and task.problem.piecewise_linear:
        passes = min(most, BUNDLE_PASSES)
    passed = _run(descent, tolerance, passes, report)
    if by_cuts and not passed and (left := most - len(task.history.rows) + done) > 0:
        with suppress(DomainError):
            cuts = LShaped(task, descent.evaluator, descent.z, descent.sizes, descent)
            passed, descent = _run(cuts, tolerance, min(left, BUNDLE_PASSES), report), cuts
    note = (
        f"Optimality was not proved: a better plan may gain about {descent.gap:.3g}. "
        f"{descent.obstacle or 'Raise max_iterations or tolerance.'}"
    )
    found = Evidence(descent.z, descent.at.value, None, Passed.NONE, note, descent.multipliers)
    if not task.nonconvexity:
        found.bound, found.tolerance = descent.bound, tolerance
    elif passed:
        found.passed, found.note = Passed.LOCAL, task.local_note
    return found


def _run(
    descent: Descent | LShaped, tolerance: float, most: int, report: Callable[[Any], None]
) -> bool:
    """A convex run that ends short still leaves the best bound that its tangents give."""
    task, passed = descent.task, False
    try:
        return (passed := descent.run(tolerance, most, report))
    finally:
        if not (passed or task.nonconvexity):
            with suppress(Stopped), Clock(GRACE).running():
                descent.tighten_bound()
            _note_bound(descent)


def _note_bound(descent: Descent | LShaped) -> None:
    bounds = descent.task.incumbent.bounds
    if not descent.task.nonconvexity:
        bounds["tangents"] = max(descent.bound, bounds.get("tangents", -math.inf))


def _rough_stages(task: Task) -> list[tuple[int, int]]:
    """The size of each subsample, and the most passes over it."""
    size, problem = task.source.count, task.problem
    if problem.nonlinear and size >= SUBSAMPLE_RATIO * FEWEST_FOR_NEWTON:
        counts = (FEWEST_FOR_NEWTON * SUBSAMPLE_RATIO**k for k in range(size.bit_length()))
        return [(each, ROUGH_PASSES) for each in counts if each * SUBSAMPLE_RATIO <= size]
    if local_method(task) is not LShaped:
        return [(each, ROUGH_PASSES) for each in SUBSAMPLES if each * SUBSAMPLE_RATIO <= size]
    per_scenario = problem.n * problem.stage.work / SQUARES_A_MICROSECOND
    stages: list[tuple[int, int]] = []
    while size >= FEWEST_FOR_CUTS * SUBSAMPLE_RATIO and size * per_scenario >= ROUGH_MICROSECONDS:
        size //= SUBSAMPLE_RATIO
        stages.insert(0, (size, ROUGH_CUTTING_PASSES))
    return stages
