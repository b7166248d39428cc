"""What an LP or QP second stage does over the scenarios: its values, limits met and prices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.domain import naming_scenarios
from pyomo_tsp.problem.measures import quantiles
from pyomo_tsp.reading.as_written import AsWritten, Solved
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.source import Chunk, Source

# Quantiles need every price in memory. This many values take about a second to find and sort,
# and cover a year of hours on a hundred buses. Beyond them a subsample stands in.
MOST_VALUES = 5_000_000
# The same second, as `Problem.effort` counts it, where a small second stage is slow to solve.
EFFORT = 1e6
# A subsample has at least enough scenarios to show a share of 1%, and at most enough for 0.001%.
FEWEST_SCENARIOS, MOST_SCENARIOS = 100, 100_000
PRICE_LEVELS = {"min": 0, "5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95, "max": 1}
INTEGERS_HELD = "Prices and gradients are those with the second stage's integers held."
# To choose among a scenario's duals takes about this many passes.
CHOOSING_PASSES = 10
OWN_DUALS = "These prices are each scenario's own duals. prices() gives those that suit the plan."


@dataclass(frozen=True)
class Activity:
    """Over the scenarios that have a solution. `note` says what limits these figures."""

    variables: pd.DataFrame
    constraints: pd.DataFrame
    note: str = ""


def activity(
    written: AsWritten | None, oracle: Oracle, source: Source, x: Array,
    chosen: Callable[[Array], Array | None], hurried: bool = False,
) -> Activity:  # fmt: skip
    """Unless a subsample stands in, `chosen` may give prices in place of the solvers'.

    If `hurried`, it is asked only where that is quick.
    """
    if written is None:
        return Activity(pd.DataFrame(), pd.DataFrame())
    count = int(min(MOST_VALUES / max(len(written.has_lower), 1), EFFORT / oracle.problem.effort))
    part = source.subsample(min(max(count, FEWEST_SCENARIOS), MOST_SCENARIOS))
    solved = written.solved()

    def job(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> list[tuple[Array, ...]]:
        rows = costed.response.solved & (chunk.weights > 0)
        found = solved(x, costed.response.y, chunk.values)
        return [tuple(each[rows] for each in (chunk.weights, chunk.rows, *found))]

    with single_blas_thread(), naming_scenarios(source):
        chunks = Evaluator(oracle, part, Clock(), once=True).run(job, x, slopes=False)
    weights, rows, *parts = map(np.concatenate, zip(*chunks))
    if not len(weights):
        return Activity(pd.DataFrame(), pd.DataFrame())
    found, weights = Solved(*parts), weights / weights.sum()
    skipped = hurried and source.count * oracle.problem.effort > EFFORT / CHOOSING_PASSES
    if part.count == source.count and not skipped and (prices := chosen(rows)) is not None:
        found = found._replace(prices=prices)
    note = f"The second stage's figures are estimated on {part.count:,} of the scenarios."
    note = note if part.count < source.count else ""
    note = f"{note} {INTEGERS_HELD}".strip() if oracle.problem.integer_recourse else note
    note = f"{note} {OWN_DUALS}".strip() if skipped else note
    return Activity(
        _variables(written, found, weights), _constraints(written, found, weights), note
    )


def _variables(written: AsWritten, found: Solved, weights: Array) -> pd.DataFrame:
    own, values = slice(len(written.variables)), found.values
    columns = {"mean": weights @ values, "min": values.min(axis=0), "max": values.max(axis=0)}
    for name, limited, met in (
        ("at_lower", written.has_lower, found.at_lower),
        ("at_upper", written.has_upper, found.at_upper),
    ):
        columns[name] = np.where(limited[own], _share(met[:, own], weights), np.nan)
    return pd.DataFrame(columns, written.variables)


def _constraints(written: AsWritten, found: Solved, weights: Array) -> pd.DataFrame:
    met = (found.at_lower | found.at_upper)[:, len(written.variables) :] | written.equality
    prices, levels = found.prices, list(PRICE_LEVELS.values())
    spread = np.tile(prices[0][:, None], len(levels))
    for k in np.flatnonzero(np.ptp(prices, axis=0)):
        spread[k] = quantiles(prices[:, k], weights, levels)
    columns = {"equality": written.equality, "in_model": written.asked}
    columns |= {"binds": _share(met, weights), "mean": weights @ prices}
    return pd.DataFrame(columns | dict(zip(PRICE_LEVELS, spread.T)), written.constraints)


def _share(flags: Array, weights: Array) -> Array:
    """Exactly one where every scenario has the flag."""
    return np.where(flags.all(axis=0), 1.0, weights @ flags)
