import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import ACCURACY, METHODS, block, least, least_value, set_plan, table
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from scipy import linalg, optimize, stats

import pyomo_tsp as tsp
from benchmarks.markets import Cournot
from models import stackelberg


def test_cournot_followers_match_a_bisection():
    market = Cournot.make(6)
    m = market.model(stats.uniform(40, 80), stats.lognorm(0.5))
    drawn = tsp.sample(m, 300)

    def profit(x):
        return (market.prices(x, *drawn.to_numpy().T) - 10) * x

    result = tsp.solve(m, scenarios=drawn)
    assert result.status == "optimal"
    assert result.evaluation.costs.to_numpy() == pytest.approx(profit(result.x.iloc[0]), rel=1e-9)
    assert result.objective == pytest.approx(-least(lambda x: -profit(x).mean(), 0, 100), rel=1e-6)


@pytest.mark.parametrize("method", [*METHODS, "search", "global"])
def test_a_random_slope_by_every_method(method):
    m = stackelberg.create_model(stats.uniform(0.5, 1))
    drawn = tsp.sample(m, 8)
    a, slope = drawn.to_numpy().T
    share = 1 - 10 * slope / (0.1 + 11 * slope)
    result = tsp.solve(m, method, drawn)
    best = (share * a).mean() ** 2 / (4 * (share * slope + 0.05).mean())
    assert result.status.solved and result.objective == pytest.approx(
        best, rel=ACCURACY.get(method, 1e-7)
    )


def random_recourse(seed, complete):
    """Each of the 3 x 4 yields is random, and some are zero."""
    rng = np.random.default_rng(seed)
    W = rng.uniform(0.2, 2, (6, 3, 4)) * (rng.random((6, 3, 4)) < 0.8)
    need, prices, top = rng.uniform(5, 9, 3), rng.uniform(1, 4, 4), None if complete else 1.5
    m, b = block()
    b.x, b.d = pyo.Var(range(3), bounds=(0, None)), tsp.RandomParam(range(12))
    b.r = r = tsp.Recourse()
    r.y = pyo.Var(range(4), bounds=(0, top))
    r.need = pyo.Constraint(
        range(3), rule=lambda r, i: b.x[i] + sum(b.d[4 * i + j] * r.y[j] for j in r.y) >= need[i]
    )
    b.cost = pyo.Objective(expr=sum(b.x.values()) + sum(prices[j] * r.y[j] for j in r.y))
    rows = np.c_[np.tile(np.eye(3), (6, 1)), linalg.block_diag(*W)]
    bounds = [(0, None)] * 3 + [(0, top)] * 24
    best = optimize.linprog(
        np.r_[1, 1, 1, np.tile(prices, 6) / 6], -rows, -np.tile(need, 6), bounds=bounds
    )
    return m, table(W), best.fun


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    complete=st.booleans(),
    method=st.sampled_from(["auto", "extensive"]),
)
def test_a_random_recourse_matrix_matches_highs(seed, complete, method):
    m, scenarios, best = random_recourse(seed, complete)
    result = tsp.solve(m, method, scenarios)
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-6)


def test_foresight_with_a_random_recourse_matrix():
    m, scenarios, best = random_recourse(0, True)
    scenarios = pd.concat([scenarios, 1.1 * scenarios], ignore_index=True)
    best = tsp.solve(m, scenarios=scenarios).objective
    alone = [
        tsp.solve(m, scenarios=scenarios[s : s + 1], load_solutions=False).objective
        for s in range(12)
    ]
    assert tsp.assess(m, scenarios).evpi == pytest.approx(best - np.mean(alone))


def traffic(seed, as_follower):
    """Three routes share four roads, whose capacities are designed."""
    rng = np.random.default_rng(seed)
    uses, times = [(0, 1), (2, 3), (0, 3)], rng.uniform(1, 4, 4).tolist()
    m, b = block()
    b.x, b.d = pyo.Var(range(4), bounds=(1, 9)), tsp.RandomParam(range(2))
    b.r = r = tsp.Follower() if as_follower else tsp.Recourse()
    r.flow = pyo.Var(range(3), bounds=(0, None))
    load = [sum(r.flow[k] for k in range(3) if a in uses[k]) for a in range(4)]
    delay = [times[a] + b.d[1] * load[a] / b.x[a] for a in range(4)]
    if as_follower:
        r.trips = pyo.Constraint(expr=sum(r.flow.values()) == b.d[0])
        r.cost = pyo.Objective(expr=sum((t + d) * f / 2 for t, d, f in zip(times, delay, load)))
    else:
        r.least = pyo.Var()
        r.trips = Complementarity(expr=complements(sum(r.flow.values()) == b.d[0], r.least))
        r.route = Complementarity(
            range(3),
            rule=lambda r, k: complements(
                r.flow[k] >= 0, sum(delay[a] for a in uses[k]) >= r.least
            ),
        )
    b.cost = pyo.Objective(expr=sum(d * f for d, f in zip(delay, load)) + 2 * sum(b.x.values()))
    return m, table(rng.uniform([5, 0.5], [20, 2], (4, 2)))


def designed_matrix(seed, symmetric):
    rng = np.random.default_rng(seed)
    m, b = block()
    b.x, b.d = pyo.Var(range(4), bounds=(1, 9)), tsp.RandomParam(range(2))
    P = [
        [3 + b.x[0], b.x[1] / 9],
        [b.x[1] / 9 if symmetric else -b.d[1] * b.x[2], 30 + b.x[3] ** 2],
    ]
    b.r = tsp.Recourse(matrix=P, residual=lambda b, i: b.d[0] - b.x[i])
    b.cost = pyo.Objective(expr=b.r.penalty + sum(b.x.values()))
    return m, table(rng.uniform([5, 0.5], [20, 2], (4, 2)))


@pytest.mark.parametrize("make", [traffic, designed_matrix])
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), variant=st.booleans())
def test_gradients_match_finite_differences(make, seed, variant):
    (m, scenarios), rng = make(seed, variant), np.random.default_rng(seed)
    x, d = rng.uniform(2, 8, 4), 1e-6 * rng.normal(size=4)

    def priced(plan):
        set_plan(m, plan)
        return tsp.evaluate(m, scenarios)

    difference = (priced(x + d).mean - priced(x - d).mean) / 2
    assert priced(x).gradient @ d == pytest.approx(difference, rel=1e-5, abs=1e-12)


def test_designed_capacities_by_every_method():
    results = [
        tsp.solve(traffic(0, method == "search")[0], method, traffic(0, True)[1], starts=2)
        for method in ("reduced", "extensive", "search")
    ]
    assert {result.status for result in results} == {"locally_optimal"}
    assert [result.objective for result in results] == pytest.approx([results[0].objective] * 3)
    flat = tsp.extensive_form(*traffic(0, True))
    assert len(flat.scenario) == 4


def test_a_class_is_claimed_only_for_the_scenarios_in_play():
    m, b = block()
    b.x, b.d = pyo.Var(bounds=(0, 5), initialize=1), tsp.RandomParam([0])
    b.r = tsp.Recourse(matrix=[[1, b.d[0]], [b.d[0], 1]], residual=lambda b, i: 4 + i - b.x)
    b.cost = pyo.Objective(expr=b.x + b.r.penalty)
    for values, convex in (([0.2, -0.9], True), ([0.2, 2, 3], False)):
        assert tsp.describe(m, table(values)).convex == convex
        expected = [1 + least_value([[1, d], [d, 1]], [3, 4]) for d in values]
        assert tsp.evaluate(m, table(values)).costs.tolist() == pytest.approx(expected)


def test_a_follower_that_is_not_always_convex_is_refused():
    m = Cournot.make(2).model(None, None)
    with pytest.raises(tsp.ModelError, match=r"plan.firm\[0\].profit is not concave"):
        tsp.solve(m, scenarios=pd.DataFrame({"intercept": 100, "slope": [1, -1]}))


def test_a_cut_for_one_plan_does_not_cut_off_another():
    m, b = block()
    b.x, b.r = pyo.Var(bounds=(0, 10), initialize=0.1), tsp.Recourse()
    b.r.y = pyo.Var(bounds=(0, 2))
    b.r.need = pyo.Constraint(expr=b.x * b.r.y >= 8)
    b.cost = pyo.Objective(expr=b.x + 4.5 * b.r.y)
    for method, status in (("reduced", "locally_optimal"), ("auto", "optimal")):
        result = tsp.solve(m, method, load_solutions=False)
        assert result.status == status and result.objective == pytest.approx(12)


def test_a_capacity_without_an_upper_bound_keeps_the_flows_unique():
    m, scenarios = traffic(0, True)
    m.plan.x.setub(None)
    assert tsp.describe(m, scenarios).methods["reduced"].startswith("applies")


def test_ties_appear_where_a_quadratic_term_vanishes():
    m, b = block()
    b.x, b.d, b.f = pyo.Var(bounds=(1, 2)), tsp.RandomParam([0]), tsp.Follower()
    b.f.y = y = pyo.Var([0, 1], bounds=(0, None))
    b.f.room = pyo.Constraint(expr=y[0] + y[1] <= b.x)
    b.f.cost = pyo.Objective(expr=sum(b.d[0] / 2 * y[j] ** 2 - 2 * y[j] for j in y))
    b.cost = pyo.Objective(expr=-3 * y[0] - y[1])
    result = tsp.solve(m, scenarios=table([0, 2]))
    assert result.status == "optimal" and result.objective == pytest.approx((-6 - 4) / 2)


@pytest.mark.parametrize("outages", [[0, 1], [1, 1]])
def test_a_coefficient_that_cancels(outages):
    m, b = block()
    b.x, b.d, b.r = pyo.Var(bounds=(0, 9)), tsp.RandomParam([0]), tsp.Recourse()
    b.r.y = y = pyo.Var([0, 1], bounds=(0, None))
    b.r.need = pyo.Constraint(expr=b.x + (1 - pyo.Expr_if(b.d[0] >= 0.1, 1, 0)) * y[0] + y[1] >= 3)
    b.cost = pyo.Objective(expr=9 * b.x + y[0] + 5 * y[1])
    result = tsp.solve(m, scenarios=table(outages))
    assert result.objective == pytest.approx(np.where(outages, 15, 3).mean())
