"""Judge a given plan by its standards."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyomo_tsp.analysis.intervals import half_width
from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.gauge import Gauge, Gauged
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.measures import Measure
from pyomo_tsp.problem.restatements import elastic, with_plan
from pyomo_tsp.reading.as_written import VALUE_NOISE
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.strategy.runner import run_auto
from pyomo_tsp.task.history import History
from pyomo_tsp.task.task import Task

COLUMNS = ["value", "lower", "upper", "holds", "low", "high"]
# To miss a standard by its whole size costs this many times the plan, so meeting it comes first.
PENALTY = 1e4


def no_measures() -> pd.DataFrame:
    return pd.DataFrame(columns=COLUMNS)


def under_standards(
    oracle: Oracle, source: Source, x: Array, measure: Measure, clock: Clock, client: Any
) -> tuple[Array, Policy | None]:
    """The hidden variables and the Recourse that come nearest to the standards, at least cost."""
    problem, standards = oracle.problem, oracle.problem.standards
    if not standards.steered:
        return x, None
    _, plain = Gauge(problem)(Evaluator(oracle, source, clock, client, once=True), x)
    only_constraints = not problem.own_measures
    if not np.isfinite(plain.costs).all() or (only_constraints and plain.holds.all()):
        return x, None
    penalty = PENALTY * (plain.weights @ np.abs(plain.costs) or 1)
    fixed = elastic(with_plan(problem, x), plain.units, penalty).under(measure)
    history, reason = History(clock, problem.sense), nonconvexity(fixed, source)
    task = Task(Oracle(fixed), source, clock, history, reason, client=client)
    with clock.running():
        outcome = run_auto(task)
    if outcome.z is None:
        clock.check()
        raise ModelError(
            f"The Recourse could not be chosen under {listing(standards.names)}. {outcome.message}"
        )
    return outcome.z[: problem.n], task.incumbent.policy


def gauge_plan(
    oracle: Oracle, source: Source, x: Array, measure: Measure, clock: Clock, client: Any
) -> tuple[Oracle, Array, Gauged]:
    """An oracle that holds that Recourse, x with its hidden variables, and what is measured."""
    x, policy = under_standards(oracle, source, x, measure, clock, client)
    oracle = oracle.holding(policy)
    source = source.subsample(source.count) if oracle.is_held else source
    return oracle, *Gauge(oracle.problem)(Evaluator(oracle, source, clock, client, once=True), x)


def table_of(gauged: Gauged, source: Source) -> pd.DataFrame:
    """A row for each of the model's standards."""
    standards, rows = gauged.standards, []
    for k in range(standards.shown):
        value = float(gauged.values[k])
        value = 0.0 if abs(value) <= VALUE_NOISE * gauged.sizes[k] else value
        ends = (value, value) if source.exact else _interval(gauged, k)
        rows.append((value, standards.lower[k], standards.upper[k], gauged.holds[k], *ends))
    return pd.DataFrame(rows, standards.names[: standards.shown], COLUMNS)


def missed(table: pd.DataFrame) -> str:
    """Each standard that does not hold, with its value and its limit."""
    return listing(
        f"{row.Index} ({row.value:.6g}, against {np.clip(row.value, row.lower, row.upper):.6g})"
        for row in table[~table.holds.astype(bool)].itertuples()
    )


def half_width_with_chances(gauged: Gauged) -> float:
    """Of an objective whose probabilities stand in each scenario's cost as a constant."""
    return _half_width(gauged, gauged.costs + gauged.losses[:, -1])


def _half_width(gauged: Gauged, values: Array) -> float:
    counted = gauged.weights > 0
    weights, values = gauged.weights[counted], values[counted]
    centred = values - weights @ values
    return half_width(len(values), weights @ centred**2, weights @ centred**3)


def _interval(gauged: Gauged, k: int) -> tuple[float, float]:
    standards, value, counted = gauged.standards, gauged.values[k], gauged.weights > 0
    tails, chances, count = standards.tail_weights[k], standards.chance_weights[k], counted.sum()
    if not count:
        return math.nan, math.nan
    varies = np.ptp(gauged.quantities[counted, k]) or tails.any()
    if np.count_nonzero(chances) == 1 and not varies:
        # Clopper and Pearson's, which has a width even where no scenario misses.
        met = gauged.met[counted, np.abs(chances).argmax()].sum()
        low = special.betaincinv(met, count - met + 1, 0.025) if met else 0.0
        high = special.betaincinv(met + 1, count - met, 0.975) if met < count else 1.0
        low, high = sorted(value + chances.sum() * (np.array([low, high]) - met / count))
        return low, high
    half = _half_width(gauged, gauged.losses[:, k])
    # A sample says nothing of how far the worst case lies beyond its own.
    worst = tails[[tail.alpha == 1 for tail in standards.tails]]
    return value - (math.inf if (worst < 0).any() else half), value + (
        math.inf if (worst > 0).any() else half
    )
