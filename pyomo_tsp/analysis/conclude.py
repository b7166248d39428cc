"""Turn a method's outcome into a Result: price its plan, and check it on fresh scenarios."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from pyomo.opt import TerminationCondition
from scipy import special

from pyomo_tsp.analysis.activity import activity
from pyomo_tsp.analysis.evaluate import LOCAL_TIES, Evaluation
from pyomo_tsp.analysis.favour import Favour, find_favour
from pyomo_tsp.analysis.result import Result
from pyomo_tsp.claims.gap import relative_gap
from pyomo_tsp.claims.verdict import Outcome, Status
from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.method import Method
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.termination import Unbounded
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.reading.reader import Reading
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.task.incumbent import Incumbent
from pyomo_tsp.task.task import Task

logger = logging.getLogger(__name__)

CHECKING_DRAWS = 100_000
# The subsamples that are costed in turn once time is up.
ROUGH_SIZES = (1, 16, 256, 4096)


def conclude(
    reading: Reading, task: Task, method: Method, outcome: Outcome, options: dict[str, Any]
) -> Result:
    problem, risk = reading.problem, task.problem.risk
    objective, interval, plan, missed = math.nan, None, pd.Series(dtype=float, name="x"), math.nan
    evaluate = find_activity = None
    if outcome.z is not None:
        x = outcome.z[: problem.n] + 0.0
        oracle = Oracle(problem) if risk else task.oracle
        on_source = partial(
            Evaluation, oracle, x=x, plan=reading.plan(x), risk=risk, written=reading.written
        )
        if outcome.value is not None and not (risk or method.stochastic):
            objective, evaluate = problem.sense * outcome.value, partial(on_source, task.source)
        elif costed := _evaluate(task, on_source, outcome):
            objective, evaluate = costed.mean, partial(_known, costed)
            interval = costed.interval if method.stochastic else None
        if evaluate:
            plan, missed = reading.plan(x), _chance_of_no_compensation(task, outcome)
            find_activity = partial(activity, reading.written, oracle, task.source, x)
    if problem.roughness == Roughness.STEPPED and not method.sees_jumps:
        task.warnings.append(
            "A floor, ceil or Expr_if depends on a variable. If it makes the cost jump, this "
            'method may stop at the first step; method="search" looks across jumps.'
        )

    favour = bound = gap = None
    if evaluate and outcome.z is not None and problem.jumps:
        favour = _favour(reading, task, outcome.z)
    if evaluate and outcome.bound is not None:
        bound = problem.sense * min(outcome.bound, problem.sense * objective) + 0.0
        gap = relative_gap(objective, bound, outcome.floor)
        if outcome.status == Status.optimal and outcome.value is not None:
            # Costed again, an objective of zero may differ by rounding from the proved one.
            gap = min(gap, relative_gap(outcome.value, outcome.bound, outcome.floor))
    if evaluate and outcome.status != Status.optimal and not task.oracle.selector.convex:
        task.warnings.append(LOCAL_TIES)
    duals = pd.Series(dtype=float, name="dual")
    if evaluate and outcome.multipliers is not None:
        rows = problem.first.row_names[: len(reading.stages.first_constraints)]
        duals = pd.Series(
            -problem.sense * outcome.multipliers[: len(rows)] + 0.0, rows, name="dual"
        )
    return Result(
        problem.name, outcome.status, outcome.message, method.name, objective + 0.0, plan, interval,
        duals, missed, task.history.table(), task.warnings, task.source.count, problem.sense < 0,
        risk, task.seed, options, task.clock.elapsed, _termination(task, outcome), evaluate,
        bound, favour, gap, find_activity,
    )  # fmt: skip


def _favour(reading: Reading, task: Task, x: Array) -> Favour | None:
    logger.info("Checking whether the objective rests on ties")
    try:
        task.clock.check()
        favour = find_favour(reading, replace(task, incumbent=Incumbent()), x)
    except (Stopped, Unbounded):
        task.warnings.append("It was not checked whether the objective rests on ties.")
        return None
    task.warnings += [str(favour)] * bool(favour)
    return favour


def _known(costed: Evaluation) -> Evaluation:
    return costed


def _evaluate(task: Task, on_source: Any, outcome: Outcome) -> Evaluation | None:
    """None, and no plan in the outcome, if a plan cut short proves to be infeasible."""
    source, clock = task.source, task.clock
    costed: Evaluation | None = None
    try:
        with suppress(Stopped), (own := clock if clock.remaining else Clock(GRACE)).running():
            costed = on_source(source, client=task.client, clock=own)
        if costed is None:
            costed = _on_subsample(task, on_source)
            if outcome.status.solved:
                outcome.status, outcome.message = Status.limit, f"{clock.reason} {outcome.message}"
    except DomainError:
        if clock.remaining:
            raise
        costed = None
    if costed is not None and not (costed.unsolved or costed.undecided):
        return costed
    outcome.z, outcome.status = None, Status.limit
    cause = "The run ended early." if clock.remaining else clock.reason
    outcome.message = f"{cause} No plan that is feasible in every scenario had been found."
    return None


def _on_subsample(task: Task, on_source: Any) -> Evaluation | None:
    """On the largest subsample that there is time for."""
    costed, count = None, task.source.count
    with suppress(Stopped), (clock := Clock(GRACE)).running():
        for size in ROUGH_SIZES:
            costed = on_source(task.source.subsample(size), clock=clock)
            if size >= count:
                return costed  # type: ignore[no-any-return]
    if costed:
        task.warnings.append(
            f"There was time to evaluate the plan on only {costed.scenarios:,} of the {count:,} "
            f"scenarios. evaluate() gives its objective on all of them."
            + " It may be infeasible in some."
            * (not task.problem.always_compensated)
        )
    return costed


def _chance_of_no_compensation(task: Task, outcome: Outcome) -> float:
    """The plan compensates the scenarios that it was fitted to. Fresh ones may differ."""
    source = task.source
    if task.problem.always_compensated or not isinstance(source, Draws):
        return 0.0
    assert outcome.z is not None
    count = task.problem.affordable(CHECKING_DRAWS // (50 if task.problem.jumps else 1))
    logger.info("Checking the plan on %s fresh scenarios", f"{count:,}")
    fresh = Draws(source.layout, count, source.seed, "mc", Purpose.CHECKING)
    try:
        sums = Evaluator(task.oracle, fresh, task.clock, task.client, once=True).sums(outcome.z)
    except (Stopped, DomainError) as reason:
        task.warnings.append(f"The plan was not checked on fresh scenarios: {reason}")
        return math.nan
    if sums.undecided:
        task.warnings.append(
            f"{sums.undecided:,} of {count:,} fresh scenarios could not be decided."
        )
    if (missed := sums.unsolved - sums.undecided) or task.region.cuts:
        bound = special.betaincinv(missed + 1, count - missed, 0.95) if missed < count else 1.0
        task.warnings.append(
            f"The estimated probability that the plan {task.problem.failing} is "
            f"{missed / count:.2g}: {missed:,} of {count:,} fresh scenarios, and at most "
            f"{bound:.2g} with 95% confidence. The objective covers the {source.count:,} "
            f"scenarios of the solve, which all have a solution."
        )
    return missed / count


def _termination(task: Task, outcome: Outcome) -> TerminationCondition | None:
    """Where Pyomo tells more cases apart than the status does."""
    if outcome.status == Status.limit and not task.clock.remaining:
        return (
            TerminationCondition.userInterrupt
            if task.clock.interrupted
            else TerminationCondition.maxTimeLimit
        )
    local = outcome.status == Status.converged and task.nonconvexity
    return TerminationCondition.locallyOptimal if local else None
