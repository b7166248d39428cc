"""Run a method, turn every way in which it can end into an Outcome, and keep the best plan."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.choice import METHODS
from pyomo_tsp.methods.method import Method
from pyomo_tsp.methods.search.segments import is_allowed
from pyomo_tsp.methods.shared.feasibility import Uncompensated
from pyomo_tsp.methods.shared.relaxation import why_no_plan
from pyomo_tsp.methods.shared.task import Outcome, Status, Task
from pyomo_tsp.methods.shared.unboundedness import falls_without_end, is_confirmed, usable_plan
from pyomo_tsp.oracle.risk import measure
from pyomo_tsp.oracle.sweep import Sweep
from pyomo_tsp.oracle.termination import Infeasible, Termination, Unbounded
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.scenarios.source import Source

# Costs that differ by less than this share are the same optimum: to exact methods, and to SQG.
SAME_COST, SAME_SAMPLED_COST = 1e-6, 1e-3
# A method starts again at most so often, after signs of an unbounded objective that do not hold.
RESTARTS = 3
# A plan beyond this, without a bound on that side, is checked for running away.
RUNAWAY = 1e9
# The effort of a pass over the subsample that ranks plans when there is no time for all scenarios.
HASTY_PASS = 20_000


def optimise(task: Task, method: Method, options: dict[str, Any]) -> Outcome:
    compares = method.keeps_incumbent(options)
    try:
        if compares and task.incumbent.best is None:
            _offer_start(task)
        outcome = _run(task, method, options)
        return _no_worse(task, outcome) if compares else outcome
    except Termination as finding:
        outcome = Outcome(Status(finding.status), finding.message(task.source))
        if isinstance(finding, Uncompensated) and (reason := _proof_of_none(task)):
            return Outcome(Status.infeasible, reason)
        found_none = isinstance(finding, Infeasible | Uncompensated)
        return _no_worse(task, outcome) if found_none else outcome
    except Stopped as reason:
        return _cut_short(task, str(reason))


def _run(task: Task, method: Method, options: dict[str, Any]) -> Outcome:
    """A plan that has run far may only have far to go. The method then goes on from there."""
    for _ in range(RESTARTS):
        try:
            outcome = method.run(task, **options)
        except Unbounded as sign:
            if is_confirmed(task, sign):
                raise
            task.start = sign.x if sign.row is None else usable_plan(task, sign.x)
            continue
        _require_end(task, outcome)
        return outcome
    return Outcome(
        Status.failed, "The objective seemed unbounded, and that could not be confirmed."
    )


def _require_end(task: Task, outcome: Outcome) -> None:
    """Rounding can stall a plan that runs away, before a method sees that it does."""
    if outcome.z is None or outcome.status == Status.optimal or not task.clock.remaining:
        return
    first, x = task.problem.first, outcome.z[: task.problem.n]
    reach = np.abs(x) * np.isinf(np.where(x > 0, first.upper, first.lower))
    if largest(reach) > RUNAWAY and falls_without_end(task, x):
        raise Unbounded.along(first.names, x, reach)


def _proof_of_none(task: Task) -> str:
    problem, z = task.problem, task.incumbent.suggestion
    if z is not None and problem.side_names and not task.incumbent.best:
        with suppress(Stopped, DomainError, Termination):
            return why_no_plan(task, z[: problem.n])
    return ""


def optimise_with_fallback(
    task: Task, method: Method, options: dict[str, Any]
) -> tuple[Method, Outcome]:
    """As `optimise`, but a problem that defeats one method goes on to another."""
    outcome = optimise(task, method, options)
    undecided = outcome.status in (Status.limit, Status.failed)
    if not ((undecided or outcome.doubtful) and task.clock.remaining):
        return method, outcome
    for fallback in METHODS.values():
        usable = fallback is not method and options.keys() <= set(fallback.options)
        usable = usable and not fallback.objection(task.problem)
        if usable and fallback.is_fallback(task.problem, task.source.count):
            other = optimise(task, fallback, options)
            if other.status != Status.failed and (undecided or _is_better(other, outcome)):
                return fallback, replace(other, bound=other.bound or outcome.bound)
    return method, outcome


def _is_better(one: Outcome, other: Outcome) -> bool:
    if one.value is None or other.value is None:
        return one.status == Status.unbounded
    return one.value < other.value - SAME_COST * abs(other.value)


def _price(task: Task, sweep: Sweep, x: Array) -> tuple[Array, float]:
    """x with its level, and its objective. That is infinite if the plan cannot be used."""
    risk = task.oracle.risk
    with suppress(DomainError):
        if risk:
            value, level = measure(risk, sweep.costs(x), sweep.source.probabilities)
            return np.append(x, level), value
        value, unsolved = sweep.mean(x)
        return x, np.inf if unsolved else value
    return x, np.inf


def _offer(task: Task, x: Array, clock: Clock) -> float:
    z, value = _price(task, Sweep(task.oracle, task.source, clock, task.client, once=True), x)
    if np.isfinite(value):
        task.incumbent.offer(z, value)
    return value


def _offer_start(task: Task) -> None:
    x = task.problem.first.start if task.start is None else task.start
    if len(x) and np.isfinite(x).all() and is_allowed(task.region, x, np.abs(x)):
        task.incumbent.suggest(np.append(x, [0.0] * bool(task.oracle.risk)))
        _offer(task, x, task.clock)


def _no_worse(task: Task, outcome: Outcome) -> Outcome:
    """The outcome, with the incumbent's plan if that is the better one."""
    best, value = task.incumbent.best, outcome.value
    if best is None:
        return outcome
    if outcome.z is None:
        text = "This plan is feasible, and the method found no better one."
        return Outcome(Status.limit, text, best.z, value=best.value)
    if value is None or (task.oracle.risk and best.value < value):
        value = _offer(task, outcome.z[: task.problem.n], task.clock)
    if not best.value < value:
        return outcome
    same = SAME_SAMPLED_COST if outcome.status == Status.converged else SAME_COST
    outcome = replace(outcome, z=best.z, value=best.value)
    if value - best.value <= same * abs(best.value) or outcome.status == Status.optimal:
        return outcome
    text = (
        f"This plan was priced earlier. The method went on to one that is worse by "
        f"{value - best.value:.3g}, so this one has passed no test of optimality."
    )
    return Outcome(Status.limit, text, best.z, value=best.value, bound=outcome.bound)


def _cut_short(task: Task, reason: str) -> Outcome:
    incumbent, n = task.incumbent, task.problem.n
    z, best = incumbent.suggestion, incumbent.best
    z = z if z is not None and task.problem.is_whole(z) else None
    if best is not None and z is not None and (z[:n] != best.z[:n]).any():
        try:
            with (clock := Clock(GRACE)).running():
                _offer(task, z[:n], clock)
        except Stopped:
            best = None if _seems_better(task, z[:n], best.z[:n]) else best
        except Termination:
            pass
        else:
            best = incumbent.best
    text = f"{reason} This is the best plan so far."
    if best is not None:
        return Outcome(Status.limit, text, best.z, value=best.value, bound=incumbent.bound)
    if z is None:
        return Outcome(Status.limit, f"{reason} No feasible plan had been found.")
    return Outcome(Status.limit, text, z, bound=incumbent.bound)


def _seems_better(task: Task, x: Array, other: Array) -> bool:
    part: Source = task.source.subsample(max(2, int(HASTY_PASS / task.problem.effort)))
    with suppress(Stopped, Termination), (clock := Clock(GRACE)).running():
        sweep = Sweep(task.oracle, part, clock)
        return _price(task, sweep, x)[1] < _price(task, sweep, other)[1]
    return False
