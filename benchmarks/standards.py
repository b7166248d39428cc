"""Constraints on an expectation, a CVaR or a probability, against HiGHS on the equivalent."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.environ import quicksum

import pyomo_tsp as tsp
from benchmarks.dispatch import one_year, rts_folder
from benchmarks.measure import Row, at_least, at_most, require_agreement, seconds, timed
from benchmarks.ordinary import Case, program, scenario_table
from benchmarks.plain import by_solver, flattened
from models.wind_investment import rts_gmlc

# HiGHS gets this many seconds for a model that it is not expected to prove.
PATIENCE = 45
TONNES_A_MWH = {"Coal": 0.95, "Oil": 0.8, "NG": 0.45}
GAS_SITES, LOAD_GROWTH = [103, 206, 310, 318], 1.45


def grown_network(step: int) -> Case:
    """Wind farms and gas plants for RTS-GMLC with more load, on every so many hours of a year."""
    (model, b, r), net = program(), rts_gmlc(rts_folder())
    fuels = pd.read_csv(rts_folder() / "plants.csv", index_col=0).fuel
    b.farm, b.peaker = (pyo.Var(each, bounds=(0, 1500)) for each in (list(net.sites), GAS_SITES))
    b.load, b.wind, b.free = map(tsp.RandomParam, ([1, 2, 3], list(net.farms), net.free))
    need = {
        i: LOAD_GROWTH * share * b.load[area] for i, (area, share) in net.buses.items() if share
    }
    r.plant = pyo.Var(list(net.plants), bounds=lambda r, p: (0, net.plants[p][1]))
    r.old = pyo.Var(list(net.farms), bounds=lambda r, i: (0, net.farms[i] * b.wind[i]))
    r.free = pyo.Var(net.free, bounds=lambda r, i: (0, b.free[i]))
    r.shed = pyo.Var(list(need), bounds=lambda r, i: (0, need[i]))
    r.new, r.gas = (pyo.Var(list(each), within=pyo.NonNegativeReals) for each in (b.farm, b.peaker))
    r.windy = pyo.Constraint(
        list(b.farm), rule=lambda r, i: r.new[i] <= b.wind[net.sites[i]] * b.farm[i]
    )
    r.built = pyo.Constraint(GAS_SITES, rule=lambda r, i: r.gas[i] <= b.peaker[i])
    r.angle, r.limit = pyo.Var(list(net.buses)), pyo.Constraint(list(net.lines))
    r.angle[min(net.buses)].fix(0)
    into = {i: [v[i] for v in (r.old, r.free, r.shed, r.new, r.gas) if i in v] for i in net.buses}
    for p, (i, _, _) in net.plants.items():
        into[i].append(r.plant[p])
    for line, (i, j, reactance, limit) in net.lines.items():
        r.limit[line] = (-limit, flow := (r.angle[i] - r.angle[j]) / reactance, limit)
        into[i].append(-flow)
        into[j].append(flow)
    r.balance = pyo.Constraint(list(into), rule=lambda r, i: sum(into[i]) == need.get(i, 0))
    gas, r.unserved = sum(r.gas.values()), pyo.Expression(expr=sum(r.shed.values()))
    burnt = quicksum(TONNES_A_MWH.get(fuels[p], 0) * r.plant[p] for p in net.plants)
    r.carbon = pyo.Expression(expr=burnt + 0.55 * gas)
    running = quicksum(cost * r.plant[p] for p, (_, _, cost) in net.plants.items()) + 45 * gas
    rent = 9 * sum(b.farm.values()) + 7 * sum(b.peaker.values())
    b.cost = pyo.Objective(expr=rent + running + 300 * r.unserved)
    return model, one_year()[::step]


def adequacy(step: int) -> Case:
    """With caps on the mean of the unserved power and of the emissions."""
    model, hours = grown_network(step)
    b = model.plan
    b.cap = pyo.Param(initialize=2300, mutable=True)
    b.adequate = pyo.Constraint(expr=tsp.expectation(b.second.unserved) <= 0.5)
    b.clean = pyo.Constraint(expr=tsp.expectation(b.second.carbon) <= b.cap)
    return model, hours


def loss_of_load(step: int, short_hours: int) -> Case:
    model, hours = grown_network(step)
    chance = tsp.probability(model.plan.second.unserved > 0)
    model.plan.rare = pyo.Constraint(expr=chance <= short_hours / len(hours))
    return model, hours


def portfolio(assets: int, count: int, seed: int = 0) -> Case:
    """The highest mean return with a limit on the CVaR of the loss."""
    rng, (model, b, _) = np.random.default_rng(seed), program()
    b.del_component("second")
    b.held, b.gain = pyo.Var(range(assets), bounds=(0, 0.2)), tsp.RandomParam(range(assets))
    b.whole = pyo.Constraint(expr=sum(b.held.values()) == 1)
    b.profit = pyo.Objective(expr=pyo.sum_product(b.gain, b.held, index=b.held), sense=pyo.maximize)
    b.prudent = pyo.Constraint(expr=tsp.cvar(-b.profit.expr, 0.95) <= 0.03)
    exposure = rng.uniform(0.2, 1.5, assets)
    market, own = rng.standard_t(5, (count, 1)), rng.standard_t(5, (count, assets))
    usual = 0.006 * exposure + rng.normal(0, 0.002, assets)
    return model, scenario_table(gain=usual + 0.015 * exposure * market + 0.03 * own)


def fill_rates(products: int, count: int, seed: int = 0) -> Case:
    """A chain of flexible plants. Only the fill rates decide which product goes short."""
    rng, (model, b, r), P = np.random.default_rng(seed), program(), range(products)
    usual, rates = rng.uniform(50, 150, products), rng.uniform(0.9, 0.99, products).tolist()
    rents = rng.uniform(8, 12, products).tolist()
    b.size, b.demand = pyo.Var(P, within=pyo.NonNegativeReals), tsp.RandomParam(P)
    # A plant makes its own product, and at a cost the next two.
    r.make = pyo.Var(P, range(3), within=pyo.NonNegativeReals)
    sold = [sum(r.make[(j - k) % products, k] for k in range(3)) for j in P]
    r.room = pyo.Constraint(P, rule=lambda r, p: sum(r.make[p, :]) <= b.size[p])
    r.wanted = pyo.Constraint(P, rule=lambda r, j: sold[j] <= b.demand[j])
    b.filled = pyo.Constraint(
        P, rule=lambda b, j: tsp.expectation(sold[j] - rates[j] * b.demand[j]) >= 0
    )
    switching = quicksum(r.make[p, k] for p in P for k in (1, 2))
    b.cost = pyo.Objective(expr=quicksum(rents[p] * b.size[p] for p in P) + switching)
    level, mix = rng.lognormal(0, 0.15, (count, 1)), rng.lognormal(0, 0.3, (count, products))
    return model, scenario_table(demand=usual * level * mix)


def service(depots: int, shops: int, count: int, seed: int = 0) -> Case:
    """Ship before demand is known, so that all shops have enough in 95% of the scenarios."""
    rng, (model, b, _), D, S = np.random.default_rng(seed), program(), range(depots), range(shops)
    b.del_component("second")
    usual, fares = rng.uniform(50, 150, shops), rng.uniform(1, 10, (depots, shops)).tolist()
    b.sent, b.demand = pyo.Var(D, S, within=pyo.NonNegativeReals), tsp.RandomParam(S)
    b.stock = pyo.Constraint(D, rule=lambda b, d: sum(b.sent[d, :]) <= 2.2 * usual.sum() / depots)
    enough = [sum(b.sent[:, s]) >= b.demand[s] for s in S]
    b.served = pyo.Constraint(expr=tsp.probability(enough) >= 0.95)
    b.cost = pyo.Objective(expr=quicksum(fares[d][s] * b.sent[d, s] for d, s in b.sent))
    level, mix = rng.normal(1, 0.1, (count, 1)), rng.normal(1, 0.1, (count, shops))
    return model, scenario_table(demand=usual * level * mix)


def _name(case: partial[Case]) -> str:
    return f"{case.func.__name__}({', '.join(map(str, case.args))})"


def _ours(case: partial[Case]) -> tuple[float, float]:
    model, table = case()
    taken, result = timed(lambda: tsp.solve(model, scenarios=table, load_solutions=False), 2)
    if result.status != "optimal":
        raise SystemExit(f"{_name(case)} ended {result.status}: {result.message}")
    return taken, result.objective


def _both(case: partial[Case]) -> tuple[float, float, str]:
    """Our seconds, HiGHS's, and a remark if it did not finish."""
    (ours, value), (peer, optimum) = _ours(case), by_solver(flattened(*case()), PATIENCE)
    if np.isnan(optimum):
        return ours, peer, "(unproved)"
    require_agreement(value, optimum, 2e-6)
    return ours, peer, ""


def _within(case: partial[Case], fixed: float, times: float = 0) -> Row:
    ours, peer, remark = _both(case)
    target = f"at most {times} times, plus {fixed} s" if times else f"at most {fixed} s"
    theirs, met = f"{seconds(peer)} {remark}".strip(), ours <= times * peer + fixed
    return Row(_name(case), seconds(ours), theirs, f"{peer / ours:.3g}x", target, met)


def standards() -> Iterator[Row]:
    for step in (9, 1):
        capped, free = (_ours(partial(make, step))[0] for make in (adequacy, grown_network))
        yield at_most(8, f"adequacy({step}), against no caps", capped, free)
    for case in (partial(portfolio, 50, 20_000), partial(fill_rates, 20, 1000)):
        yield at_least(10, _name(case), *_both(case))
    yield _within(partial(service, 10, 30, 1000), 5)
    yield _within(partial(loss_of_load, 9, 3), 20)
    small = [(adequacy, 90), (portfolio, 50, 2000), (fill_rates, 20, 200), (service, 5, 10, 200)]
    for each in (*small, (loss_of_load, 90, 1)):
        yield _within(partial(*each), 3, 2)
