"""Integer plans, and a matrix that varies."""

from collections.abc import Iterator
from functools import partial

from scipy import stats

import pyomo_tsp as tsp
from benchmarks.dispatch import Dispatch, one_year, rts_folder
from benchmarks.markets import Cournot, Facilities
from benchmarks.measure import Row, at_least, at_most, require_agreement, timed
from models.wind_investment import create_model


def integers() -> Iterator[Row]:
    model, year = create_model(rts_folder(), farm=300), one_year()
    solve = partial(tsp.solve, model, load_solutions=False)
    ours, result = timed(lambda: solve(scenarios=year[::9]), 3)
    peer, optimum = timed(lambda: Dispatch(list(model.sites), year[::9]).planner_optimum(300))
    require_agreement(result.objective, optimum, 1e-7)
    yield at_least(30, "eight whole farms, 976 hours", ours, peer)
    ours, result = timed(lambda: solve(scenarios=year))
    yield at_least(1, f"eight whole farms, 8,784 hours, {result.status}", ours, peer, "for 976")
    case = Facilities.make(30, 10, 500)
    ours, result = timed(lambda: tsp.solve(case.model(), scenarios=case.table()))
    peer, optimum = timed(case.by_highs)
    require_agreement(result.objective, optimum, 1e-7)
    yield at_least(1, "30 facilities, 10 customers, 500 scenarios", ours, peer)


def varying() -> Iterator[Row]:
    market, intercept = Cournot.make(10), stats.uniform(80, 40)
    fixed, random = (
        timed(
            partial(
                tsp.solve, market.model(intercept, slope), scenarios=100_000, load_solutions=False
            ),
            2,
        )[0]
        for slope in (1.0, stats.uniform(0.5, 1))
    )
    yield at_most(
        5, "ten Cournot firms, 100,000 scenarios: random slope, against fixed", random, fixed
    )
