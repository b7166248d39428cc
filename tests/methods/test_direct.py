"""The equivalent by HiGHS and Clarabel, cuts by block, and the choice between the two."""

import numpy as np
import pyomo.environ as pyo
import pytest
from builders import BEST, DEMANDS, block, least, mpec, penalty, stocking, table
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import pyomo_tsp as tsp
from benchmarks import ordinary, wide
from benchmarks.plain import by_solver, flattened
from pyomo_tsp.equivalent import highs
from pyomo_tsp.strategy import steps

FAMILIES = {
    "farm": lambda seed: ordinary.farm(9, 7, seed=seed),
    "whole farm": lambda seed: ordinary.farm(6, 5, True, seed),
    "expansion": lambda seed: ordinary.expansion(8, 4, seed),
    "commitment": lambda seed: ordinary.commitment(3, 3, seed=seed, hours=6),
    "depots": lambda seed: ordinary.depots(3, 4, 3, seed),
}


def assert_optimal(result, optimum):
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(optimum, rel=2e-6) and result.gap <= 1e-6


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), risk=st.sampled_from([None, tsp.CVaR(0.6, 0.5)]))
def test_both_ways_agree_with_the_extensive_form(family, seed, risk):
    model, scenarios = FAMILIES[family](seed)
    optimum = by_solver(flattened(model, scenarios, risk=risk))[1]
    for method in ("direct", "reduced"):
        result = tsp.solve(model, method, scenarios, risk=risk, load_solutions=False)
        assert_optimal(result, optimum)
        assert tsp.evaluate(model, scenarios, risk=risk, plan=result).mean == pytest.approx(
            optimum, rel=2e-6
        )


@pytest.mark.parametrize("risk", [None, tsp.CVaR(0.8), tsp.CVaR(0.5, 0.3)])
def test_a_quadratic_program(risk):
    def cost(x):
        costs = np.sort(x + penalty(x))
        return (
            costs.mean()
            if risk is None
            else (1 - risk.weight) * costs.mean()
            + risk.weight * costs[round(40 * risk.alpha) :].mean()
        )

    assert_optimal(
        tsp.solve(stocking([[10]], [1]), "direct", table(DEMANDS), risk=risk), least(cost)
    )
    assert risk or least(cost) == pytest.approx(BEST)


@pytest.mark.parametrize(
    "make", [FAMILIES["farm"], lambda _: (stocking([[10]], [1]), table(DEMANDS))]
)
def test_duals_are_the_slope_of_the_optimum(make):
    def solved(room):
        model, scenarios = make(0)
        plan = next(model.plan.component_objects(pyo.Var))
        model.plan.room = pyo.Constraint(expr=sum(plan.values()) <= room)
        return tsp.solve(model, "direct", scenarios)

    slope = (solved(80.01).objective - solved(79.99).objective) / 0.02
    assert solved(80).duals["plan.room"] == pytest.approx(slope, rel=1e-3)


def offers(kink):
    """Eight offers against the wind. Too little earns less, and too much costs more."""
    rng = np.random.default_rng(1)
    wind = rng.uniform(0, 10, (30, 8))
    m, b = block()
    b.offer, b.d = pyo.Var(range(8), bounds=(0, 10)), tsp.RandomParam(range(9))
    misses = [b.d[t] - b.offer[t] for t in b.offer]
    b.profit = pyo.Objective(
        expr=sum(b.offer.values()) + sum(kink(e, b.d[8]) for e in misses), sense=pyo.maximize
    )
    fee = rng.uniform(1.1, 2, 30)

    def hourly(column):
        over = column - column[:, None]
        return (column + (0.7 * over.clip(0) + fee * over.clip(max=0)).mean(axis=1)).max()

    return m, table(np.c_[wind, fee]), sum(map(hourly, wind.T))


@pytest.mark.parametrize(
    "kink",
    [
        lambda e, fee: 0.7 * (abs(e) + e) / 2 - fee * (abs(e) - e) / 2,
        lambda e, fee: MinExpression([0.7 * e, fee * e]),
        lambda e, fee: 0.7 * e - (fee - 0.7) * MaxExpression([-e, 0, -e / 2 - 1]),
    ],
)
def test_a_piecewise_linear_cost_is_a_linear_program(kink):
    model, scenarios, optimum = offers(kink)
    result = tsp.solve(model, scenarios=scenarios)
    assert_optimal(result, optimum)
    assert result.method == "direct"


def test_a_kink_that_one_scenario_turns_over_is_not_lifted():
    model, scenarios, _ = offers(lambda e, fee: 0.7 * (abs(e) + e) / 2 - fee * (abs(e) - e) / 2)
    scenarios.loc[3, "d[8]"] = 0.5
    assert not tsp.describe(model, scenarios).convex
    with pytest.raises(tsp.ModelError, match="convex"):
        tsp.solve(model, "direct", scenarios)


def test_a_portfolio():
    model, scenarios, risk = *wide.portfolio(12, 60), tsp.CVaR(0.9)
    optimum = by_solver(flattened(model, scenarios, risk=risk))[1]
    for method in ("auto", "reduced"):
        assert_optimal(tsp.solve(model, method, scenarios, risk=risk), optimum)


def test_what_direct_refuses():
    with pytest.raises(tsp.ModelError, match="not a linear or quadratic"):
        tsp.solve(mpec([[1]], lambda x, d: [1 - x[0]], lambda x: pyo.exp(x[0]), [(0, 1)]), "direct")
    with pytest.raises(tsp.LimitError, match="reduced"):
        tsp.solve(stocking([[10]], [1], law=lambda rng, size: rng.random(size)), "direct", 10**8)


@pytest.mark.parametrize(("top", "price", "status"), [(2, 1, "infeasible"), (9, -1, "unbounded")])
def test_no_optimum(top, price, status):
    m, b = block()
    b.x, b.d, b.r = pyo.Var(bounds=(0, top)), tsp.RandomParam([0]), tsp.Recourse()
    b.r.y = pyo.Var(bounds=(0, None))
    b.r.need = pyo.Constraint(expr=b.x >= b.d[0])
    b.cost = pyo.Objective(expr=b.x + price * b.r.y)
    result = tsp.solve(m, "direct", table([1, 4]))
    assert result.status == status and "scenario" in result.message


def test_the_winner_of_the_race_does_not_change_the_plan(monkeypatch):
    """Any split of the total is optimal."""
    m, b = block()
    b.x, b.d, b.r = pyo.Var(range(6), bounds=(0, 4)), tsp.RandomParam([0]), tsp.Recourse()
    b.r.y = pyo.Var(bounds=(0, None))
    b.r.need = pyo.Constraint(expr=sum(b.x.values()) + b.r.y >= b.d[0])
    b.cost = pyo.Objective(expr=sum(b.x.values()) + 3 * b.r.y)
    monkeypatch.setattr(highs, "RACING_NONZEROS", 0)
    monkeypatch.setattr(highs, "HEAD_START", -1)
    plans = [tsp.solve(m, "direct", table([5, 9, 14, 20])).x]
    for k in range(2):
        monkeypatch.setattr(highs, "_race", lambda *both, k=k: (both[k], both[k].solve()))
        plans.append(tsp.solve(m, "direct", table([5, 9, 14, 20]), load_solutions=False).x)
    assert plans[0].sum() == pytest.approx(14) and np.allclose(plans, plans[0])


def test_auto_goes_by_the_scenarios_for_each_variable_of_a_cut():
    few, many = (tsp.describe(*ordinary.expansion(8, count)) for count in (3, 300))
    assert (few.auto, many.auto) == ("direct", "reduced") and "80 first-stage" in few.why
    assert tsp.describe(*ordinary.farm(80, 3)).auto == "reduced"


def test_auto_hands_over_when_decomposition_stalls(monkeypatch):
    model, scenarios = ordinary.expansion(8, 40)
    optimum = by_solver(flattened(model, scenarios))[1]
    monkeypatch.setattr(steps, "LEAST_WORK", 1e4)
    monkeypatch.setattr(steps, "WORK_A_NONZERO", 0)
    result = tsp.solve(model, scenarios=scenarios)
    assert_optimal(result, optimum)
    assert (tsp.describe(model, scenarios).auto, result.method) == ("reduced", "direct")


def test_a_convex_run_that_ends_early_has_a_bound():
    model, scenarios = ordinary.farm(4, 30)
    optimum = by_solver(flattened(model, scenarios))[1]
    result = tsp.solve(model, scenarios=scenarios, max_iterations=1)
    assert result.status == "limit" and result.bound <= optimum <= result.objective


def test_a_wide_plan_stays_sparse_or_is_refused():
    model, scenarios = ordinary.commitment(33, 2)
    with pytest.raises(tsp.LimitError, match="3,168 first-stage"):
        tsp.solve(model, "sqg", scenarios)
    result = tsp.solve(model, scenarios=scenarios)
    assert_optimal(result, tsp.evaluate(model, scenarios).mean)
