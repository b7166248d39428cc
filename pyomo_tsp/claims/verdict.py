"""The one place that grants a status, a bound and a gap."""

from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import gap_floor, relative_gap
from pyomo_tsp.claims.relaxation import why_no_plan
from pyomo_tsp.claims.unboundedness import is_confirmed, runaway, usable_plan
from pyomo_tsp.errors import DomainError, ModelError, listing
from pyomo_tsp.oracle.shares import call_work
from pyomo_tsp.problem.termination import BareInfeasible, Infeasible, Termination, Unbounded
from pyomo_tsp.region.feasibility import Uncompensated, compensating, nearest
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.budget import Spent, budget
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP, ROW_FEASIBILITY

NO_BETTER = "This plan is feasible, and the method found no better one."
# The passes that are spent on finding rows to name, once infeasibility is proved.
EXPLAINING_PASSES = 20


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
    cut_short: bool = False
    # Where to go on from, after a sign of an unbounded objective that did not hold.
    restart: Array | None = None
    prices: Array | None = None

    @property
    def proved(self) -> bool:
        return self.status in (Status.optimal, Status.infeasible, Status.unbounded)


def grant(task: Task, evidence: Evidence) -> Outcome:
    """Checking a finding takes passes over the scenarios, and so can be stopped."""
    try:
        if finding := evidence.finding or runaway(task, evidence):
            return _of_finding(task, finding)
    except Termination as other:
        return _of_finding(task, other)
    return _of_plan(task, evidence)


def told_apart(outcome: Outcome, name: str, costless: Outcome) -> Outcome:
    """The KKT system of the program `name` also has no solution where its cost has no end.

    `costless` is the outcome of the same model without an objective.
    """
    if costless.status == Status.infeasible:
        return outcome
    if costless.value is None:
        return Outcome(costless.status, f"{name} is infeasible or unbounded. {costless.message}")
    return Outcome(Status.unbounded, f"In some scenario {name} has ever better solutions.")


def _of_finding(task: Task, finding: Termination) -> Outcome:
    message, incumbent = finding.message(task.source), task.incumbent
    if isinstance(finding, Unbounded):
        if is_confirmed(task, finding):
            return Outcome(Status.unbounded, message)
        restart = finding.x if finding.row is None else usable_plan(task, finding.x)
        text = "The objective seemed unbounded, and that could not be confirmed."
        return Outcome(Status.failed, text, restart=restart)
    if not isinstance(finding, Infeasible | Uncompensated):
        return Outcome(Status.failed, message)
    at_hand, first = incumbent.suggestion, task.problem.first
    for x in (at_hand, first.lower, first.upper):
        if x is not None and not incumbent.best:
            with suppress(Termination):
                task.try_plan(x)
    if incumbent.best:
        return _of_plan(task, Evidence(*incumbent.best, note=NO_BETTER))
    if isinstance(finding, BareInfeasible):
        message += _conflict(task)
    if isinstance(finding, Infeasible):
        return Outcome(Status.infeasible, message)
    if at_hand is not None and task.problem.side_names:
        with suppress(DomainError, Termination):
            if reason := why_no_plan(task, at_hand):
                return Outcome(Status.infeasible, reason)
    return Outcome(Status.failed, message)


def _conflict(task: Task) -> str:
    """The scenarios and rows that conflict, if a few feasibility cuts show them."""
    work = EXPLAINING_PASSES * call_work(task.problem, task.source.count)
    try:
        with budget(work):
            sizes = usual_sizes(task, z := task.problem.default_start())
            compensating(task.evaluator(), task.region, nearest(task.region, z, sizes), sizes)
    except Infeasible as found:
        return f" {found.message(task.source)}"
    except (Termination, ModelError, Spent, Stopped):
        pass
    return ""


def _of_plan(task: Task, evidence: Evidence) -> Outcome:
    z, value = evidence.z, evidence.value
    if z is None:
        return Outcome(Status.limit if evidence.cut_short else Status.failed, evidence.note)
    if not _is_allowed(task, z):
        text = "The plan that the method ended on breaks a first-stage constraint."
        return Outcome(Status.failed, text)
    # Only `Task.evaluate` checks the standards. A plan from random steps meets them only roughly.
    exact = task.problem.standards and evidence.passed is not Passed.STATISTICAL
    if exact and not task.incumbent.is_best(z):
        text = f"No plan was found that meets {listing(task.problem.standards.names)}."
        late = evidence.cut_short or not task.clock.remaining
        return Outcome(Status.limit if late else Status.failed, text)

    known = [each for each in (evidence.bound, *task.incumbent.bounds.values()) if each is not None]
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
        if not (task.nonconvexity or task.problem.has_integers):
            reason = "the program is proved convex"
        text = f"The best plan for these scenarios: {reason}."
        return Outcome(
            Status.optimal,
            text,
            z,
            evidence.multipliers,
            value,
            bound,
            floor,
            prices=evidence.prices,
        )
    status = {
        Passed.NONE: Status.limit,
        Passed.LOCAL: Status.locally_optimal,
        Passed.STATISTICAL: Status.converged,
    }[Passed.NONE if value is None else evidence.passed]
    multipliers = evidence.multipliers if status.solved else None
    return Outcome(
        status,
        evidence.note,
        z,
        multipliers,
        value,
        bound,
        floor,
        evidence.doubtful,
        evidence.cut_short,
        prices=evidence.prices,
    )


def _is_allowed(task: Task, z: Array) -> bool:
    region = task.region.without_cuts(task.source)
    if not task.problem.is_integral(z):
        return False
    return region.contains(z, 0 * z, ROW_FEASIBILITY) or region.contains(
        z, usual_sizes(task, z), ROW_FEASIBILITY
    )
