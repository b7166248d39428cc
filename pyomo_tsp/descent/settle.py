"""Carry a local method to its end on all the scenarios, and gather its evidence."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.descent.l_shaped import LShaped
from pyomo_tsp.descent.newton import Descent
from pyomo_tsp.errors import DomainError

# The most passes that the bundle method, and cutting planes after it, get where either would do.
BUNDLE_PASSES = 200


def settle(
    descent: Descent | LShaped, tolerance: float, most: int, report: Callable[[Any], None]
) -> Evidence:
    task = descent.task
    # Cutting planes need no metric, and end in finitely many steps on a piecewise linear cost.
    by_cuts = isinstance(descent, Descent) and not task.nonconvexity
    by_cuts = by_cuts and not task.problem.smooth and bool(task.region.linear.all())
    passes, done = most, len(task.history.rows)
    if by_cuts and task.problem.piecewise_linear:
        passes = min(most, BUNDLE_PASSES)
    passed, bound = descent.run(tolerance, passes, report), descent.bound
    if by_cuts and not passed and (left := most - len(task.history.rows) + done) > 0:
        with suppress(DomainError):
            cuts = LShaped(task, descent.evaluator, descent.z, descent.sizes, descent)
            passed, descent = cuts.run(tolerance, min(left, BUNDLE_PASSES), report), cuts
    note = (
        f"Optimality was not proved: a better plan may gain about {descent.gap:.3g}. "
        f"{descent.obstacle or 'Raise max_iterations or tolerance.'}"
    )
    found = Evidence(descent.z, descent.at.value, None, Passed.NONE, note, descent.multipliers)
    if not task.nonconvexity:
        found.bound, found.tolerance = max(bound, descent.bound), tolerance
    elif passed:
        found.passed, found.note = Passed.LOCAL, task.local_note
    return found
