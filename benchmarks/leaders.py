"""Leaders who earn prices, against SCIP."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyscipopt

import pyomo_tsp as tsp
from benchmarks.dispatch import Dispatch, one_year, rts_folder
from benchmarks.measure import Row, at_least, at_most, require_agreement, timed
from benchmarks.random_leaders import Leader
from models import wind_investment as wind

# Seconds for SCIP on each random problem. One that it does not prove is passed over.
PATIENCE = 2
# The profit of the best plan known for three buses.
THREE_BUSES = 565.147


def merchant() -> Iterator[Row]:
    year, model = one_year(), wind.create_model(rts_folder(), "merchant", [107])
    solve, ten = partial(tsp.solve, model, load_solutions=False), year[0:8770:877]
    peer, optimum = timed(lambda: _merchant_by_scip(Dispatch([107], ten)))
    ours, result = timed(lambda: solve(scenarios=ten), 2)
    require_agreement(result.objective, optimum, 1e-5)
    yield at_least(1, f"merchant, 10 hours, {result.status}", ours, peer)
    ours, result = timed(lambda: solve(scenarios=year))
    yield at_least(1, f"merchant, 8,784 hours, {result.status}", ours, peer, "for 10")
    three = wind.create_model(rts_folder(), "merchant", [107, 208, 223])
    ours, result = timed(lambda: tsp.solve(three, scenarios=year))
    yield at_most(1, f"three buses, 8,784 hours, {result.status}", ours, 60)
    profit, known = result.objective, THREE_BUSES
    met = round(profit, 3) >= known
    yield Row("its profit", f"{profit:.3f}", f"{known}", f"{profit / known:.4f}x", "1x", met)


def random_leaders(count: int = 200) -> Iterator[Row]:
    found = false = tried = seed = 0
    start = time.perf_counter()
    while tried < count:
        leader, seed = Leader.draw(seed), seed + 1
        if (optimum := leader.by_scip(PATIENCE)) is None:
            continue
        result, near = (
            tsp.solve(leader.model(), "search", leader.table()),
            1e-5 * (1 + abs(optimum)),
        )
        tried, found = tried + 1, found + (result.objective <= optimum + near)
        false += result.bound is not None and result.bound > optimum + near
    what = f"random leaders, {seed - tried} passed over, {time.perf_counter() - start:.0f} s"
    met = found >= 0.95 * count and not false
    yield Row(what, f"{found} found", f"{count} proved", f"{false} false bounds", "95%", met)


def _merchant_by_scip(market: Dispatch) -> float:
    """Each hour's KKT system with SOS1 pairs. Strong duality makes the farm's revenue linear."""
    model = pyscipopt.Model()
    model.hideOutput()
    A, buses, total = market.matrix.toarray(), market.loads.shape[1], pyscipopt.quicksum
    size, revenue = model.addVar(ub=wind.LARGEST), 0.0

    def rent(slack: object) -> object:
        room, multiplier = model.addVar(), model.addVar()
        model.addCons(room == slack)
        model.addConsSOS1([room, multiplier])
        return multiplier

    def dot(row: np.ndarray, terms: list) -> object:
        return total(float(row[j]) * terms[j] for j in np.flatnonzero(row))

    for tops, loads in zip(market.tops.tolist(), market.loads.tolist()):
        v, prices = ([model.addVar(lb=None) for _ in each] for each in (market.costs, loads))
        for row, load in zip(A, loads):
            model.addCons(dot(row, v) == load)
        revenue += dot(np.array(loads), prices) - dot(market.costs[1:], v[1:])
        for row, limit in zip(A[buses:], market.limits.tolist()):
            back, forth = rent(limit + dot(row, v)), rent(limit - dot(row, v))
            prices.append(back - forth)
            revenue -= limit * (back + forth)
        for j, cost in enumerate(market.costs.tolist()):
            margin = cost - dot(A[:, j], prices)
            if j < len(tops):
                scarcity = rent(tops[j] * (1 if j else size) - v[j])
                margin += scarcity - rent(v[j])
                revenue -= tops[j] * scarcity * (j > 0)
            model.addCons(margin == 0)
    model.setObjective(revenue / len(market.tops) - wind.RENT * size, "maximize")
    model.optimize()
    return model.getObjVal()
