"""The one place that grants a status, a bound and a gap."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import gap_floor, relative_gap
from pyomo_tsp.oracle.termination import Infeasible, Unbounded
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import GRACE, Clock
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP, ROW_FEASIBILITY


class Status(StrEnum):
    """How a solve ended. A status equals its name, so ``result.status == "optimal"`` works.

    It is one of `optimal`, `locally_optimal`, `converged`, `limit`, `infeasible`, `unbounded` and
    `failed`.
    """

    optimal = "optimal"
    locally_optimal = "locally_optimal"
    converged = "converged"
    limit = "limit"
    infeasible = "infeasible"
    unbounded = "unbounded"
    failed = "failed"

    __repr__ = str.__repr__

    @property
    def solved(self) -> bool:
        """True for `optimal`, `locally_optimal` and `converged`."""
        return self in (Status.optimal, Status.locally_optimal, Status.converged)


@dataclass
class Outcome:
    """Evidence that has been checked. The gap is relative to the value, or to `floor` if larger."""

    status: Status
    message: str
    z: Array | None = None
    multipliers: Array | None = None
    value: float | None = None
    bound: float | None = None
    floor: float = 0.0
    doubtful: bool = False


def grant(task: Task, evidence: Evidence) -> Outcome:
    if finding := evidence.finding:
        proved = {Infeasible: Status.infeasible, Unbounded: Status.unbounded}
        return Outcome(proved.get(type(finding), Status.failed), finding.message(task.source))
    z, value = evidence.z, evidence.value
    if z is None:
        return Outcome(Status.limit if evidence.cut_short else Status.failed, evidence.note)
    if not _is_allowed(task, z):
        text = "The plan that the method ended on breaks a first-stage constraint."
        return Outcome(Status.failed, text)

    known = [each for each in (evidence.bound, task.incumbent.bound) if each is not None]
    bounds, floor = [each for each in known if np.isfinite(each)], 0.0
    tolerance = max(evidence.tolerance, PROOF_GAP)
    if value is not None and bounds:
        if any(relative_gap(value, each) > tolerance for each in bounds):
            with Clock(max(GRACE, task.clock.remaining)).running():
                floor = gap_floor(task, z)
        # A bound that a costed plan beats is no bound.
        bounds = [
            min(each, value)
            for each in bounds
            if each <= value or relative_gap(value, each, floor) <= PROOF_GAP
        ]
    bound = max(bounds, default=None)
    if value is not None and bound is not None and relative_gap(value, bound, floor) <= tolerance:
        reason = "a proved bound meets its objective"
        if not (task.nonconvexity or task.problem.first.integer.any()):
            reason = "the program is proved convex"
        text = f"The best plan for these scenarios: {reason}."
        return Outcome(Status.optimal, text, z, evidence.multipliers, value, bound, floor)
    status = {
        Passed.NONE: Status.limit,
        Passed.LOCAL: Status.locally_optimal,
        Passed.STATISTICAL: Status.converged,
    }[evidence.passed]
    multipliers = evidence.multipliers if status.solved else None
    return Outcome(status, evidence.note, z, multipliers, value, bound, floor, evidence.doubtful)


def _is_allowed(task: Task, z: Array) -> bool:
    region = task.region.without_cuts(task.source)
    if not task.problem.is_whole(z):
        return False
    return region.contains(z, 0 * z, ROW_FEASIBILITY) or region.contains(
        z, usual_sizes(task, z), ROW_FEASIBILITY
    )
