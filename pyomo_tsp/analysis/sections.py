"""The objective along each first-stage variable through a plan, with the others held."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pyomo_tsp.analysis.plans import breaches
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.measures import Measure
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.scenarios.source import Source

MOST_VARIABLES, POINTS = 6, 61
# All the points together take about this effort, on a subsample of at least so many scenarios.
EFFORT, FEWEST_SCENARIOS = 1e6, 50
# Where each scenario is a MILP: fewer of both, and no sections past this effort.
INTEGER_POINTS, INTEGER_SCENARIOS, INTEGER_EFFORT = 11, 20, 5e6
# No effort foretells a hard MILP, so the sections that are not done in this time are left out.
INTEGER_SECONDS = 10
# A bound further away than this many times the plan's value is not worth showing.
SHOWN_BOUND = 20
# Two more points lie this share of the range beside the plan, to show a jump there.
BESIDE = 1e-6
# Below this share of the plan's largest value and of its own range, a value is a solver's zero.
# A section as narrow as that would show only rounding error.
NEARLY_ZERO = 1e-6


def sections(
    oracle: Oracle, source: Source, x: Array, measure: Measure, objective: float
) -> dict[str, pd.DataFrame]:
    """Changes are taken on a subsample, and added to the plan's own objective."""
    found: dict[str, pd.DataFrame] = {}
    with suppress(Stopped):
        for name, section in _each(oracle, source, x, measure, objective):
            found[name] = section
    return found


def _each(
    oracle: Oracle, source: Source, x: Array, measure: Measure, objective: float
) -> Iterator[tuple[str, pd.DataFrame]]:
    problem = oracle.problem
    if not (0 < problem.n <= MOST_VARIABLES and np.isfinite(objective)):
        return
    points, fewest, clock = POINTS, FEWEST_SCENARIOS, Clock()
    if problem.integer_recourse:
        points, fewest = INTEGER_POINTS, min(INTEGER_SCENARIOS, source.count)
        clock = Clock(INTEGER_SECONDS)
        if problem.effort * points * problem.n * fewest > INTEGER_EFFORT:
            return
    count = max(fewest, int(EFFORT / (problem.effort * points * problem.n)))
    part = source.subsample(count)
    evaluator = Evaluator(oracle, part, clock)

    def value(plan: Array) -> float:
        clock.check()
        with suppress(DomainError, Unbounded):
            return problem.sense * measure.value(evaluator.costs(plan), part.weights)
        return np.nan

    shift, first, region = objective - value(x), problem.first, Region(problem, part)
    for j, name in enumerate(first.names):
        ends = np.array([first.lower[j], first.upper[j]])
        zero = abs(x[j]) <= NEARLY_ZERO * min(np.abs(x).max(), ends[1] - ends[0])
        size = (np.abs(x).max() or 1.0) if zero else abs(x[j])
        shown = np.isfinite(ends) & ((np.abs(ends - x[j]) <= SHOWN_BOUND * size) | zero)
        low, high = np.where(shown, ends, x[j] + np.array([-size, size]))
        near = (x[j] + BESIDE * (high - low) * np.array([-1, 0, 1])).clip(low, high)
        values = np.unique(np.append(np.linspace(low, high, points), near))
        values = np.unique(values.round()) if first.integer[j] else values
        plans = np.where(np.arange(problem.n) == j, values[:, None], x)
        allowed = [not (first.row_names and breaches(region, plan)) for plan in plans]
        section = pd.DataFrame(
            {"objective": [value(plan) + shift for plan in plans], "allowed": allowed}, values
        ).replace([np.inf, -np.inf], np.nan)
        section.attrs = {"scenarios": part.count, "whole": bool(first.integer[j])}
        yield name, section
