"""Take the steps in turn. The best plan and the bounds pass from each to the next."""

import logging
from contextlib import nullcontext, suppress
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import allowed_gap
from pyomo_tsp.claims.verdict import NO_BETTER, Outcome, Status, grant
from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.budget import budget
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.strategy.facts import METHODS, Facts
from pyomo_tsp.strategy.rules import choose
from pyomo_tsp.strategy.steps import Step
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import INTEGER_GAP, PROOF_GAP

logger = logging.getLogger(__name__)

# To SQG, costs that differ by less than this share are the same optimum.
SAME_SAMPLED_COST = 1e-3
# A step starts again at most so often, after signs of an unbounded objective that do not hold.
RESTARTS = 3
# The effort of a pass over the subsample that ranks plans when there is no time for all scenarios.
ROUGH_PASS = 20_000
SO_FAR = "This is the best plan so far."


class Run(NamedTuple):
    outcome: Outcome
    # The method that gave it, and the names of the steps that were taken.
    method: str
    steps: list[str]


def run_auto(task: Task, **options: Any) -> Outcome:
    """For the solves inside an analysis."""
    facts = Facts(task.problem, task.source, task.source.count, frozenset(options))
    return run(task, choose("auto", facts).steps(facts), facts, options).outcome


def run(task: Task, steps: list[Step], facts: Facts, options: dict[str, Any]) -> Run:
    if options.get("starts") is not None:
        whole_number("starts", options["starts"])
    if task.problem.integer_recourse:
        options = {"tolerance": INTEGER_GAP} | options
    kept, taken, level = None, list[str](), task.history.level
    for step in steps:
        if kept and not (task.clock.remaining and step.follows(kept.outcome)):
            continue
        if taken and task.incumbent.best:
            task.start = task.incumbent.best.z
        logger.log(level, "Running %s on %s scenarios", step.name, f"{task.source.count:,}")
        taken.append(step.name)
        warnings, outcome = len(task.warnings), _take(task, step, facts, options)
        logger.debug("%s ended %s. %s", step.name, outcome.status, outcome.message)
        if step.tentative and not outcome.proved:
            del task.warnings[warnings:]
        elif kept is None or _replaces(outcome, kept.outcome):
            kept = Run(outcome, step.method, taken)
    assert kept
    return kept


def _replaces(new: Outcome, old: Outcome) -> bool:
    if new.status == Status.failed:
        return old.status == Status.failed
    if new.proved or not old.status.solved:
        return True
    assert old.value is not None
    return new.value is not None and new.value < old.value - PROOF_GAP * abs(old.value)


def _take(task: Task, step: Step, facts: Facts, options: dict[str, Any]) -> Outcome:
    own = {name: options[name] for name in signature(step.run).parameters if name in options}
    compares = METHODS[step.method].keeps_incumbent(options)
    try:
        for _ in range(RESTARTS):
            outcome = grant(task, _gather(task, step, facts, own, compares))
            if outcome.restart is None:
                break
            task.start = outcome.restart
        return outcome
    except Stopped as reason:
        if step.tentative:
            return Outcome(Status.limit, str(reason))
        # Nothing that is left to do may be stopped by the clock that has run out.
        with Clock().running():
            return grant(task, _cut_short(task, str(reason)))


def _gather(
    task: Task, step: Step, facts: Facts, options: dict[str, Any], compares: bool
) -> Evidence:
    try:
        if compares and task.incumbent.best is None:
            task.try_plan(task.problem.first.start if task.start is None else task.start)
        with budget(step.work(task, facts), step.share):
            found = step.run(task, **options)
        task.start = task.start if found.start is None else found.start
        found = _evaluated(task, found)
        return _no_worse(task, found) if compares else found
    except Termination as finding:
        return Evidence(finding=finding)


def _evaluated(task: Task, found: Evidence) -> Evidence:
    """With the true objective. A method's own value is that only if the measure has no levels."""
    if found.z is None or not (found.value is None or task.problem.measure.levels):
        return found
    best = task.incumbent.best
    if best and task.problem.integer_recourse and task.incumbent.is_best(found.z):
        # It has its true cost at the best levels, and another pass could run out of time.
        return replace(found, value=best.value)
    if task.problem.standards and found.value is not None and found.passed is Passed.STATISTICAL:
        # Its value is the true one, and its standards need hold only within their intervals.
        return found
    clock = task.clock if task.clock.remaining else task.clock.overtime()
    try:
        with nullcontext() if clock is task.clock else clock.running():
            z, value = task.evaluate(found.z, clock)
    except Stopped:
        late = f"{task.clock.reason} There was no time to evaluate this plan."
        return Evidence(found.z, bound=found.bound, note=late)
    except DomainError:
        if task.clock.remaining and not task.incumbent.best:
            raise
        value = np.inf
    if np.isfinite(value):
        return replace(found, z=z, value=value)
    cause = "The run ended early." if task.clock.remaining else task.clock.reason
    text = f"{cause} No plan that is feasible in every scenario had been found."
    return Evidence(note=text, cut_short=True)


def _no_worse(task: Task, found: Evidence) -> Evidence:
    """The evidence, with the incumbent's plan if that is the better one."""
    if (best := task.incumbent.best) is None:
        return found
    if found.value is None:
        late = found.z is not None or found.cut_short
        text = f"{task.clock.reason} {SO_FAR}" if late and not task.clock.remaining else NO_BETTER
        return _evaluated(task, Evidence(*best, found.bound, note=text))
    if found.value <= best.value:
        return found
    loss, share = found.value - best.value, SAME_SAMPLED_COST * (found.passed is Passed.STATISTICAL)
    if loss > allowed_gap(task, *best, loss, share):
        text = (
            f"This plan was priced earlier. The method went on to one that is worse by "
            f"{loss:.3g}, so this one has passed no test of optimality."
        )
        found = Evidence(bound=found.bound, note=text)
    return _evaluated(task, replace(found, z=best.z, value=best.value))


def _cut_short(task: Task, reason: str) -> Evidence:
    """The better of the best plan and a method's favourite, as far as there is time to tell."""
    incumbent, text = task.incumbent, f"{reason} {SO_FAR}"
    found, z = Evidence(note=f"{reason} No feasible plan had been found."), incumbent.suggestion
    known = z is None or (incumbent.best and (z == incumbent.best.z).all())
    if z is not None and not (known or incumbent.is_refuted) and task.problem.is_integral(z):
        with suppress(Termination):
            found = _evaluated(task, Evidence(z, note=text))
    if (best := incumbent.best) and not (
        found.value is None and _seems_better(task, found.z, best.z)
    ):
        found = _evaluated(task, Evidence(*best, note=text))
    return replace(found, cut_short=True)


def _seems_better(task: Task, z: Array | None, other: Array) -> bool:
    # Under standards, the verdict takes no plan that has not been evaluated. With integer
    # recourse, the incumbent's true cost is worth more than a guess from a few scenarios.
    if z is None or task.problem.standards or task.problem.integer_recourse:
        return False
    part = task.on(task.source.subsample(max(2, int(ROUGH_PASS / task.problem.effort))))
    with suppress(Stopped, Termination, DomainError), (clock := Clock(GRACE)).running():
        return part.evaluate(z, clock).value < part.evaluate(other, clock).value
    return False
