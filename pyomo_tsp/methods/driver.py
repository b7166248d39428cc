"""Run a method, turn every way in which it can end into an Outcome, and keep the best plan."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import allowed_gap
from pyomo_tsp.claims.relaxation import why_no_plan
from pyomo_tsp.claims.unboundedness import falls_without_end, is_confirmed, usable_plan
from pyomo_tsp.claims.verdict import Outcome, grant
from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.method import Method
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.risk import at_best_level, decisions, measure
from pyomo_tsp.oracle.termination import Infeasible, Termination, Unbounded
from pyomo_tsp.region.feasibility import Uncompensated
from pyomo_tsp.region.segments import is_allowed
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.task.task import Task

logger = logging.getLogger(__name__)

# To SQG, costs that differ by less than this share are the same optimum.
SAME_SAMPLED_COST = 1e-3
# A method starts again at most so often, after signs of an unbounded objective that do not hold.
RESTARTS = 3
# A plan beyond this, without a bound on that side, is checked for running away.
RUNAWAY = 1e9
# The effort of a pass over the subsample that ranks plans when there is no time for all scenarios.
ROUGH_PASS = 20_000


def optimise(task: Task, method: Method, options: dict[str, Any]) -> Outcome:
    level, count = task.history.level, f"{task.source.count:,}"
    logger.log(level, "Running %s on %s scenarios", method.name, count)
    logger.debug("Its options: %s", options)
    outcome = grant(task, _gather(task, method, options))
    logger.debug("%s ended %s. %s", method.name, outcome.status, outcome.message)
    return outcome


def _gather(task: Task, method: Method, options: dict[str, Any]) -> Evidence:
    compares = method.keeps_incumbent(options)
    try:
        if compares and task.incumbent.best is None:
            _offer_start(task)
        found = _run(task, method, options)
        return _no_worse(task, found) if compares else found
    except Termination as finding:
        if isinstance(finding, Uncompensated) and (reason := _proof_of_none(task)):
            return Evidence(finding=Infeasible(reason))
        found_none = isinstance(finding, Infeasible | Uncompensated)
        return (
            _no_worse(task, Evidence(finding=finding)) if found_none else Evidence(finding=finding)
        )
    except Stopped as reason:
        return _cut_short(task, str(reason))


def _run(task: Task, method: Method, options: dict[str, Any]) -> Evidence:
    """A plan that has run far may only have far to go. The method then goes on from there."""
    for _ in range(RESTARTS):
        try:
            found = method.run(task, **options)
        except Unbounded as sign:
            if is_confirmed(task, sign):
                raise
            task.start = sign.x if sign.row is None else usable_plan(task, sign.x)
            continue
        _require_end(task, found)
        return found
    return Evidence(note="The objective seemed unbounded, and that could not be confirmed.")


def _require_end(task: Task, found: Evidence) -> None:
    """Rounding can stall a plan that runs away, before a method sees that it does."""
    if found.z is None or np.isfinite(found.bound or np.nan) or not task.clock.remaining:
        return
    first, x = task.problem.first, found.z
    reach = (
        np.abs(x) * np.isinf(np.where(x > 0, first.upper, first.lower)) * decisions(task.problem)
    )
    if largest(reach) > RUNAWAY and falls_without_end(task, x):
        raise Unbounded.along(first.names, x, reach)


def _proof_of_none(task: Task) -> str:
    problem, z = task.problem, task.incumbent.suggestion
    if z is not None and problem.side_names and not task.incumbent.best:
        with suppress(Stopped, DomainError, Termination):
            return why_no_plan(task, z)
    return ""


def _evaluate(task: Task, evaluator: Evaluator, x: Array) -> tuple[Array, float]:
    """x at its best level, and its objective. That is infinite if the plan cannot be used."""
    risk = task.problem.risk
    with suppress(DomainError):
        if risk:
            costs, weights = evaluator.costs(x), evaluator.source.probabilities
            if np.isfinite(value := measure(risk, costs, weights)):
                return at_best_level(risk, x, costs, weights), value
            return x, np.inf
        value, unsolved = evaluator.mean(x)
        return x, np.inf if unsolved else value
    return x, np.inf


def _offer(task: Task, x: Array, clock: Clock) -> float:
    z, value = _evaluate(
        task, Evaluator(task.oracle, task.source, clock, task.client, once=True), x
    )
    if np.isfinite(value):
        task.incumbent.offer(z, value)
    return value


def _offer_start(task: Task) -> None:
    x = task.problem.first.start if task.start is None else task.start
    x = np.where(own := decisions(task.problem), x, 0)
    if own.any() and np.isfinite(x).all() and is_allowed(task.region, x, np.abs(x)):
        task.incumbent.suggest(x)
        _offer(task, x, task.clock)


def _no_worse(task: Task, found: Evidence) -> Evidence:
    """The evidence, with the incumbent's plan if that is the better one."""
    best, value = task.incumbent.best, found.value
    if best is None:
        return found
    if found.z is None:
        text = "This plan is feasible, and the method found no better one."
        return Evidence(best.z, best.value, note=text)
    if value is None or (task.problem.risk and best.value < value):
        value = _offer(task, found.z, task.clock)
    if not best.value < value:
        return found if found.value is None else replace(found, value=value)
    found, loss = replace(found, z=best.z, value=best.value), value - best.value
    share = SAME_SAMPLED_COST if found.passed is Passed.STATISTICAL else 0
    if loss <= allowed_gap(task, best.z, best.value, loss, share):
        return found
    text = (
        f"This plan was priced earlier. The method went on to one that is worse by "
        f"{loss:.3g}, so this one has passed no test of optimality."
    )
    return Evidence(best.z, best.value, found.bound, note=text)


def _cut_short(task: Task, reason: str) -> Evidence:
    incumbent = task.incumbent
    z, best = incumbent.suggestion, incumbent.best
    z = z if z is not None and task.problem.is_whole(z) and not incumbent.is_refuted else None
    if best is not None and z is not None and (z != best.z).any():
        try:
            with (clock := Clock(GRACE)).running():
                _offer(task, z, clock)
        except Stopped:
            best = None if _seems_better(task, z, best.z) else best
        except Termination:
            pass
        else:
            best = incumbent.best
    text = f"{reason} This is the best plan so far."
    if best is not None:
        return Evidence(best.z, best.value, note=text)
    if z is None:
        return Evidence(note=f"{reason} No feasible plan had been found.", cut_short=True)
    return Evidence(z, note=text)


def _seems_better(task: Task, x: Array, other: Array) -> bool:
    part: Source = task.source.subsample(max(2, int(ROUGH_PASS / task.problem.effort)))
    with suppress(Stopped, Termination), (clock := Clock(GRACE)).running():
        evaluator = Evaluator(task.oracle, part, clock)
        return _evaluate(task, evaluator, x)[1] < _evaluate(task, evaluator, other)[1]
    return False
