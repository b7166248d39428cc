"""Turn an outcome into a Result, and check its plan on fresh scenarios."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyomo.opt import TerminationCondition
from scipy import special

from pyomo_tsp.analysis.activity import activity
from pyomo_tsp.analysis.balance import Optimum
from pyomo_tsp.analysis.evaluate import LOCAL_TIES, Evaluation
from pyomo_tsp.analysis.favour import Favour, find_favour
from pyomo_tsp.analysis.result import Result
from pyomo_tsp.analysis.standards import gauge_plan, missed, table_of
from pyomo_tsp.claims.gap import relative_gap
from pyomo_tsp.claims.verdict import Outcome, Status
from pyomo_tsp.errors import DomainError, ModelError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.gauge import Gauge
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.measures import CVaR, Measure
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.problem.uniqueness import notes_on_ambiguity
from pyomo_tsp.reading.reader import Reading
from pyomo_tsp.reporting.text import failing
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.strategy.facts import METHODS
from pyomo_tsp.strategy.runner import Run
from pyomo_tsp.task.incumbent import Incumbent
from pyomo_tsp.task.task import Task

logger = logging.getLogger(__name__)

CHECKING_DRAWS = 100_000
# Where each is a MILP: enough to show a chance of 1%, at about the work of a small solve.
INTEGER_DRAWS = 300
# Where the Recourse is chosen under standards, checking them is a solve with the plan fixed. It
# takes this share of the solve's scenarios to stay the cheaper one, but a small count in full.
STEERED_SHARE, FEWEST_STEERED = 0.25, 200
# Otherwise it is one pass, over so many times the solve's scenarios, which took tens of passes.
FRESH_MULTIPLE = 10


def conclude(
    reading: Reading, task: Task, ended: Run, risk: CVaR | None, options: dict[str, Any]
) -> Result:
    problem, (outcome, method, steps) = reading.problem, ended
    result = Result(
        name=problem.name, status=outcome.status, message=outcome.message, method=method,
        steps=steps, history=task.history.table(), warnings=task.warnings,
        scenarios=task.source.count, maximise=problem.sense < 0, risk=risk, seed=task.seed,
        options=options, _termination=_termination(task, outcome),
        _own_measures=problem.own_measures,
    )  # fmt: skip
    if outcome.z is not None:
        _add_plan(result, reading, task, outcome.z, _optimum(task, outcome, method))
        _add_claims(result, reading, task, outcome)
    if task.problem.roughness == Roughness.STEPPED and not METHODS[method].sees_jumps:
        task.warnings.append(
            "A floor, ceil or Expr_if depends on a variable. If it makes the cost jump, this "
            'method may stop at the first step; method="search" looks across jumps.'
        )
    result.seconds = task.clock.elapsed
    return result


def _optimum(task: Task, outcome: Outcome, method: str) -> Optimum | None:
    """None unless the program is convex with the plan's integers held, and solved."""
    problem, standards = task.problem, task.problem.standards
    convex = problem.form.exact and problem.form.is_value and not task.nonconvexity
    if outcome.status != Status.optimal or not convex or problem.integer_recourse:
        return None
    if standards.conditions or (standards and outcome.prices is None):
        return None
    prices = outcome.prices if standards and outcome.prices is not None else np.zeros(0)
    return Optimum(outcome.multipliers, prices, method == "direct")


def _add_plan(
    result: Result, reading: Reading, task: Task, z: Array, optimum: Optimum | None
) -> None:
    problem, source = reading.problem, task.source
    x = z[: problem.n] + 0.0
    result.x = reading.plan(x)
    # A plan must not be lost because a tape that evaluates it had yet to be built.
    with Clock().running():
        oracle = task.oracle if task.problem is problem else Oracle(problem)
        oracle = oracle.holding(task.incumbent.policy if task.incumbent.is_best(z) else None)
        if oracle.is_held:
            source = source.subsample(source.count)
        if problem.standards:
            once = Evaluator(oracle, source, Clock(), task.client, once=True)
            result.measures = table_of(Gauge(problem)(once, x)[1], source)
    result._evaluate = partial(
        Evaluation,
        oracle,
        source,
        x,
        result.x,
        result.risk,
        reading.written,
        reading.legend,
        optimum=optimum,
    )
    result._find_activity = partial(
        activity, reading.written, oracle, source, x, hurried=optimum is not None
    )
    if METHODS[result.method].stochastic:
        clock = task.clock if task.clock.remaining else task.clock.overtime()
        with suppress(Stopped), clock.running():
            result.evaluation = result._evaluate(client=task.client, clock=clock)
            result.interval = result.evaluation.interval
    result.uncompensated = _chance_of_no_compensation(task, z)
    if problem.standards.shown and isinstance(task.source, Draws):
        _check_standards(result, task, task.source, oracle, x)
    result.favour = _favour(reading, task, z) if problem.jumps else None


def _check_standards(result: Result, task: Task, source: Draws, oracle: Oracle, x: Array) -> None:
    """A plan that just meets a standard on its own sample misses it on about half of all others."""
    problem, count = oracle.problem, source.count
    if problem.standards.steered or problem.integer_recourse:
        count = min(count, max(FEWEST_STEERED, int(STEERED_SHARE * count)))
    else:
        count = problem.stage.affordable(min(FRESH_MULTIPLE * count, CHECKING_DRAWS))
    logger.info("Checking the standards on %s fresh scenarios", f"{count:,}")
    fresh = Draws(source.layout, count, source.seed, "mc", Purpose.CHECKING)
    try:
        task.clock.check()
        oracle = Oracle(problem) if oracle.is_held else oracle
        *_, found = gauge_plan(oracle, fresh, x, Measure.of(result.risk), task.clock, task.client)
    except (Stopped, Unbounded, DomainError, ModelError) as reason:
        task.warnings.append(f"The standards were not checked on fresh scenarios. {reason}".strip())
        return
    result.fresh_measures, result.fresh_scenarios = table_of(found, fresh), count
    if broken := missed(table := result.fresh_measures):
        clear = ((table.low > table.upper) | (table.high < table.lower)).any()
        task.warnings.append(
            f"On {count:,} fresh scenarios the plan misses {broken}. That is "
            f"{'beyond' if clear else 'within'} the sampling error of the check. For a margin, "
            f"tighten the limit or solve on more scenarios."
        )


def _add_claims(result: Result, reading: Reading, task: Task, outcome: Outcome) -> None:
    sense = task.problem.sense
    if outcome.value is not None:
        result.objective = sense * outcome.value + 0.0
    if outcome.bound is not None:
        result.bound = sense * outcome.bound + 0.0
    if outcome.value is not None and outcome.bound is not None:
        result.gap = relative_gap(outcome.value, outcome.bound, outcome.floor)
    if outcome.multipliers is not None:
        rows = task.problem.first.row_names[: len(reading.stages.first_constraints)]
        multipliers, standards = outcome.multipliers[: len(rows)], task.problem.standards
        if standards and outcome.prices is not None:
            rows = rows + standards.names[: standards.shown]
            # On a sample the objective moves in steps with a probability's limit, and has no slope.
            stepped = standards.chance_weights.any(axis=1)
            prices = np.where(stepped, np.nan, outcome.prices @ standards.sides)
            multipliers = np.append(multipliers, prices)[: len(rows)]
        result.duals = pd.Series(-sense * multipliers + 0.0, rows, name="dual")
    if outcome.prices is not None and result.interval and len(table := result.measures):
        # The plan meets each standard only within its interval, and so much of it has a price.
        prices = np.abs(outcome.prices @ task.problem.standards.sides)[: len(table)]
        margin = float(prices @ (table.high - table.low)) / 2
        result.interval = result.interval[0] - margin, result.interval[1] + margin
    if outcome.status != Status.optimal and not task.oracle.solver.exact_ties:
        task.warnings.append(LOCAL_TIES)
    if outcome.status != Status.optimal:
        with Clock().running():
            task.warnings.extend(notes_on_ambiguity(reading.problem, task.source))


def _favour(reading: Reading, task: Task, x: Array) -> Favour | None:
    logger.info("Checking whether the objective rests on ties")
    try:
        task.clock.check()
        favour = find_favour(reading, replace(task, incumbent=Incumbent()), x)
    except (Stopped, Unbounded):
        task.warnings.append("It was not checked whether the objective rests on ties.")
        return None
    if favour:
        task.warnings.append(str(favour))
    return favour


def _chance_of_no_compensation(task: Task, z: Array) -> float:
    """The plan compensates the scenarios that it was fitted to. Fresh ones may differ."""
    source = task.source
    if task.problem.always_compensated or not isinstance(source, Draws):
        return 0.0
    count = task.problem.stage.affordable(CHECKING_DRAWS // (50 if task.problem.jumps else 1))
    count = INTEGER_DRAWS if task.problem.integer_recourse else count
    logger.info("Checking the plan on %s fresh scenarios", f"{count:,}")
    fresh = Draws(source.layout, count, source.seed, "mc", Purpose.CHECKING)
    try:
        sums = Evaluator(task.oracle, fresh, task.clock, task.client, once=True).sums(z)
    except (Stopped, DomainError) as reason:
        task.warnings.append(f"The plan was not checked on fresh scenarios: {reason}")
        return math.nan
    if sums.undecided:
        task.warnings.append(
            f"{sums.undecided:,} of {count:,} fresh scenarios could not be decided."
        )
    if (failed := sums.unsolved - sums.undecided) or task.region.cuts:
        bound = special.betaincinv(failed + 1, count - failed, 0.95) if failed < count else 1.0
        task.warnings.append(
            f"The estimated probability that the plan {failing(task.problem.paired)} is "
            f"{failed / count:.2g}: {failed:,} of {count:,} fresh scenarios, and at most "
            f"{bound:.2g} with 95% confidence. The objective covers the {source.count:,} "
            f"scenarios of the solve, which all have a solution."
        )
    return failed / count


def stop_in_pyomo(clock: Clock) -> TerminationCondition:
    if clock.interrupted:
        return TerminationCondition.userInterrupt
    return TerminationCondition.maxTimeLimit


def _termination(task: Task, outcome: Outcome) -> TerminationCondition | None:
    """Where Pyomo tells more cases apart than the status does."""
    if outcome.status == Status.limit and not task.clock.remaining:
        return stop_in_pyomo(task.clock)
    local = outcome.status == Status.converged and task.nonconvexity
    return TerminationCondition.locallyOptimal if local else None
