import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import least_value, penalty, stocking, table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import pyomo_tsp as tsp
from benchmarks.markets import Facilities
from benchmarks.random_leaders import Leader
from models import farmer, whole_trucks, wind_investment


def whole(model, names=None, domain=pyo.Integers):
    for var in names or model.plan.x.values():
        var.domain = domain
    return model


def test_the_farmer_with_whole_acres():
    m = farmer.create_model()
    m.plan.acres.domain = pyo.NonNegativeIntegers
    result = tsp.solve(m, scenarios=farmer.scenarios())
    assert result.status == "optimal" and result.x.tolist() == [170, 80, 250]
    assert result.objective == pytest.approx(-108_390) == result.bound
    judged = tsp.assess(m, farmer.scenarios())
    assert (judged.gap, judged.vss) == pytest.approx((0, 1150), abs=1e-6)
    assert (judged.mean_value_plan % 1 == 0).all() and judged.evpi == pytest.approx(7015.6, abs=20)
    for method in ("extensive", "sqg"):
        with pytest.raises(tsp.ModelError, match=r"plan.acres\[wheat\].*reduced"):
            tsp.solve(m, method, farmer.scenarios())
    m.plan.acres["corn"].set_value(79.5, skip_validation=True)
    assert "domain of plan.acres[corn]" in tsp.evaluate(m, farmer.scenarios()).warnings[0]


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_facilities_match_highs(seed):
    case = Facilities.make(7, 4, 6, seed)
    result = tsp.solve(case.model(), scenarios=case.table())
    assert result.status == "optimal" and set(result.x) <= {0, 1}
    assert result.objective == pytest.approx(case.by_highs(), rel=1e-7)


@pytest.mark.parametrize("risk", [None, tsp.CVaR(0.5)])
@pytest.mark.parametrize("method", ["auto", "global"])
def test_a_smooth_cost_with_a_fixed_charge(method, risk):
    demands = np.array([[60.0, 70], [90, 30], [110, 80], [140, 95]])
    m = stocking(10 * np.eye(2), [1, 1], upper=200)
    b = m.plan
    b.on = pyo.Var([0, 1], within=pyo.Binary)
    b.link = pyo.Constraint([0, 1], rule=lambda b, i: b.x[i] <= 75 * b.on[i])
    b.cost.expr += 100 * b.on[0] + 700 * b.on[1]

    def cost(x):
        costs = np.sort(x[0] + 100 + penalty(x[0], demands[:, 0]) + penalty(0, demands[:, 1]))
        return costs[2 if risk else 0 :].mean()

    result = tsp.solve(m, method, table(demands), risk=risk)
    assert result.status == "optimal" and result.objective == pytest.approx(cost([75]))
    assert result.duals["plan.link[0]"] == pytest.approx((cost([75.001]) - cost([74.999])) / 0.002)


def test_a_curved_constraint_and_no_bounds():
    m, demands = whole(stocking(10 * np.eye(2), [1, 1])), np.array([[40.0, 30], [55, 45]])
    m.plan.disc = pyo.Constraint(expr=m.plan.x[0] ** 2 + m.plan.x[1] ** 2 <= 1500)
    plans = [np.array(x) for x in itertools.product(range(40), repeat=2) if np.dot(x, x) <= 1500]
    result = tsp.solve(m, scenarios=table(demands))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        min(x.sum() + penalty(x, demands).sum() / 2 for x in plans)
    )


@pytest.mark.parametrize("P", [[[1, 0], [0, 1]], [[1, 2], [2, 1]]])
def test_no_whole_plan(P):
    m = whole(stocking(P, [1, 1], upper=3))
    m.plan.odd = pyo.Constraint(expr=2 * m.plan.x[0] + 2 * m.plan.x[1] == 3)
    result = tsp.solve(m, scenarios=table([[1, 1]]))
    assert result.status == "infeasible" and "whole" in result.message


def test_an_endless_profit():
    result = tsp.solve(whole(stocking([[1]], [-1])), scenarios=table([5]))
    assert result.status == "unbounded"


@pytest.mark.parametrize(
    ("top", "method", "status"),
    [(15, "auto", "optimal"), (2000, "search", "locally_optimal"), (2000, "auto", "optimal")],
)
def test_a_cost_that_jumps(top, method, status):
    P, demands = [[1, 2], [2, 1]], np.random.default_rng(0).normal(10, 3, (5, 2))
    result = tsp.solve(whole(stocking(P, [2, 3], upper=top)), method, table(demands))
    best = min(
        2 * a + 3 * b + np.mean([least_value(P, d - [a, b]) for d in demands])
        for a, b in itertools.product(range(16), repeat=2)
    )
    assert result.status == status and result.objective == pytest.approx(best)
    assert list(result.evaluation.sections()["plan.x[0]"].index % 1).count(0) > 5


@pytest.mark.parametrize(("seed", "n"), [(0, 2), (1, 2), (4, 3), (3, 2)])
def test_mixed_leaders_match_scip(seed, n):
    leader = Leader.draw(seed, n)
    found = []
    for method in ("search", "global"):
        m = leader.model()
        found.append(tsp.solve(whole(m, [m.plan.x[0]]), method, leader.table(), starts=1))
    assert found[1].status == "optimal" and found[0].x.iloc[0] % 1 == 0
    assert found[0].objective == pytest.approx(found[1].objective, rel=1e-5)
    assert found[0].objective >= leader.by_scip() - 1e-5


def payments(network, farms, hour):
    """Consumers' least payment in one hour, by HiGHS. No tie occurs in these hours."""
    buses, load = (
        list(network.buses),
        [share * hour["load[1]"] for _, share in network.buses.values()],
    )
    units = [(i, cost, top) for i, top, cost in network.plants.values()]
    units += [(i, 0, size * hour[f"wind[{i}]"]) for i, size in network.farms.items()]
    units += [(i, wind_investment.OFFER, 120 * hour[f"wind[{i}]"]) for i in farms]
    units += [(i, wind_investment.SHEDDING, top) for i, top in zip(buses, load)]
    ends = np.array([[(k == i) - (k == j) for k in buses] for i, j, _, _ in network.lines.values()])
    _, _, reactances, limits = map(np.array, zip(*network.lines.values()))
    flows = np.c_[np.zeros((len(ends), len(units))), ends[:, 1:] / reactances[:, None]]
    feeds = np.c_[[[i == k for i, _, _ in units] for k in buses], np.zeros((4, 3))]
    end = optimize.linprog(
        [cost for _, cost, _ in units] + [0] * 3, np.r_[flows, -flows], np.r_[limits, limits],
        feeds - ends.T @ flows, load, [(0, top) for _, _, top in units] + [(None, None)] * 3,
    )  # fmt: skip
    return end.eqlin.marginals @ load


@pytest.mark.long
def test_candidate_lines_and_farms_match_an_enumeration():
    lines = {"e": (1, 3, 0.15, 140), "f": (4, 3, 0.3, 90), "g": (1, 2, 0.2, 110)}
    m = wind_investment.create_model(leader="consumers", farm=120, lines=lines)
    hours, costs, names = tsp.sample(m, 6), [], tsp.describe(m).variables
    for built in itertools.product([0, 1], repeat=5):
        network, farms = wind_investment.small_network(), list(itertools.compress([4, 3], built))
        new = dict(itertools.compress(lines.items(), built[2:]))
        network.lines |= new
        rent = 600 * len(farms) + sum(line[3] for line in new.values())
        costs.append(rent + np.mean([payments(network, farms, h) for _, h in hours.iterrows()]))
        plan = dict(zip(names, built))
        assert tsp.evaluate(m, hours, plan=plan).mean == pytest.approx(costs[-1])
    result = tsp.solve(m, scenarios=hours)
    assert result.status == "optimal" and result.objective == pytest.approx(min(costs))


def test_whole_farms_on_measured_hours(data):
    m = wind_investment.create_model(data / "rts-gmlc", farm=300)
    result = tsp.solve(m, scenarios=pd.read_csv(data / "rts-gmlc" / "hours.csv")[::9])
    assert result.status == "optimal" and result.objective == pytest.approx(46_287.0212, abs=1e-3)
    assert sorted(i for i in m.sites if m.plan.build[i].value) == [107, 113, 218, 223]


def test_a_whole_value_outside_the_domain():
    m = whole(stocking([[1]], [50]))
    m.plan.cost.expr += 0.1 / m.plan.x[0]
    result = tsp.solve(m, scenarios=table([3]))
    assert result.status == "optimal" and result.objective == pytest.approx(54.1)


def test_a_huge_big_m():
    m = stocking(np.eye(2), [1, 1])
    b = m.plan
    b.on = pyo.Var([0, 1], within=pyo.Binary)
    b.link = pyo.Constraint([0, 1], rule=lambda b, i: b.x[i] <= 1e9 * b.on[i])
    b.cost.expr += 10 * sum(b.on.values())
    result = tsp.solve(m, scenarios=table([[2, 8]]))
    assert result.status == "optimal" and result.objective == pytest.approx(4 + 10 + 7.75)


def daily_cost(fleet, pallets):
    """By trying every way to send the fleet out."""
    ways = (np.array(each) for each in itertools.product(range(3), repeat=3) if sum(each) <= fleet)
    return min(50 * trips.sum() + 60 * (pallets - 10 * trips).clip(0).sum() for trips in ways)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_whole_trucks(method):
    days = whole_trucks.scenarios()
    costs = [100 * n + np.mean([daily_cost(n, day) for day in days.to_numpy()]) for n in range(7)]
    assert costs[2:4] == [612, 474] and np.argmin(costs) == 3
    result = tsp.solve(whole_trucks.create_model(), method, days)
    assert (result.status, result.x["plan.fleet"]) == ("optimal", 3)
    assert result.objective == pytest.approx(474)


def test_fractions_of_trucks_give_too_small_a_fleet():
    model = whole_trucks.create_model()
    model.plan.day.trips.domain = pyo.NonNegativeReals
    result = tsp.solve(model, scenarios=whole_trucks.scenarios())
    assert (result.x["plan.fleet"], result.objective) == (2, pytest.approx(327))
