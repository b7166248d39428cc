"""A Study, beside one solve and beside `solve` in a loop."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_tsp as tsp
from benchmarks.dispatch import one_year, rts_folder
from benchmarks.measure import Row, at_least, at_most, require_agreement, timed
from benchmarks.standards import adequacy
from models.wind_investment import RENT, create_model


def studies() -> Iterator[Row]:
    yield from _rents()
    yield from _frontier()
    model, hours = adequacy(9)
    caps = np.linspace(2400, 2200, 10)
    yield from varied("adequacy, ten carbon caps", 4, model, hours, model.plan.cap, caps)


def varied(what: str, times: int, model: Any, hours: Any, param: Any, values: Any) -> Iterator[Row]:
    """The study's time includes its first solve. One solve is the mean of those in the loop."""
    tsp.solve(model, scenarios=hours[:100], load_solutions=False)
    ours, table = timed(lambda: tsp.Study(model, hours).vary(param, values))
    loop = 0.0
    for value, objective in table.objective.items():
        param.set_value(value)
        seconds, result = timed(partial(tsp.solve, model, scenarios=hours, load_solutions=False))
        require_agreement(objective, result.objective)
        loop += seconds
    yield at_most(times, f"{what}, beside one solve", ours, loop / len(values))
    yield at_least(1, f"{what}, beside a loop", ours, loop)


def planner() -> pyo.ConcreteModel:
    """With a rent that can be changed."""
    model = create_model(rts_folder())
    b = model.plan
    b.rent = pyo.Param(initialize=RENT, mutable=True)
    b.cost.set_value(b.rent * sum(b.size.values()) + b.market.cost.expr)
    return model


def _rents() -> Iterator[Row]:
    model, year = planner(), one_year()
    yield from varied("planner, ten rents", 3, model, year, model.plan.rent, np.linspace(4, 6, 10))
    study = tsp.Study(model, year)
    first, result = timed(study.solve)
    again, same = timed(study.solve, 3)
    require_agreement(same.objective, result.objective)
    yield at_most(0.1, "planner, unchanged", again, first)


def _frontier() -> Iterator[Row]:
    model, year = create_model(rts_folder(), "merchant", [107]), one_year()
    solve = partial(tsp.solve, model, load_solutions=False, risk=tsp.CVaR(0.8, 0.5))
    solve(scenarios=year[:100])
    one, _ = timed(lambda: solve(scenarios=year))
    ours, table = timed(lambda: tsp.Study(model, year).frontier(0.8, 8))
    proved = int((table.status == "optimal").sum())
    row = at_most(3, f"merchant's frontier, {proved} of 8 points proved", ours, one)
    yield row._replace(met=row.met and proved == 8)
