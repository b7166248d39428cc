"""Probabilities in Constraints and the Objective, against enumeration and closed forms."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import pyomo_tsp as tsp

METHODS = ["direct", "reduced", "auto"]
TWO = range(2)


class Drawn(NamedTuple):
    """Two products are stocked. What is short is bought from a limited supply, or is lost."""

    stage: str
    whole: bool
    upper: float
    prices: np.ndarray
    buying: np.ndarray
    losing: np.ndarray
    supply: float
    demands: np.ndarray
    yields: np.ndarray
    weights: np.ndarray
    # Which products each chance is about. It may be missed this often, or else at this fine.
    chances: list
    risk: float
    fine: float
    # A limit on the mean of what is bought, and the weight of a CVaR of the cost.
    cap: float
    tail: float
    # Whether the conditions are on what is lost, or else on the stock alone.
    steered: bool


def draw(seed):
    rng = np.random.default_rng(seed)
    chances = [[[0, 1]], [[0]], [[0], [1]]][rng.integers(3)]
    count = 6 // len(chances)
    weights = (
        rng.integers(0, 4, count) + (np.arange(count) == 0)
        if rng.random() < 0.6
        else np.ones(count)
    )
    stage = rng.choice(["none", "linear", "linear", "integer"])
    return Drawn(
        stage, rng.random() < 0.3, rng.choice([np.inf, np.inf, 30, 12]), rng.uniform(1, 3, 2),
        rng.uniform(2, 6, 2), rng.uniform(0, 6, 2) * (rng.random() < 0.7), rng.uniform(0, 5),
        rng.uniform(2, 16, (count, 2)), rng.uniform(0.6, 1.2, (count, 2)) ** rng.integers(2),
        weights / weights.sum(), chances, rng.choice([0, 0.2, 1 / 3, 0.5, 0.7]),
        fine := rng.uniform(5, 60) * (rng.random() < 0.3),
        rng.uniform(0, 1) if rng.random() < 0.25 and stage != "none" else np.inf,
        0.5 * (rng.random() < 0.3 and not fine), rng.random() < 0.75,
    )  # fmt: skip


def model_of(d):
    m, b = block()
    b.x = pyo.Var(TWO, bounds=(0, d.upper), within=pyo.Integers if d.whole else pyo.Reals)
    b.demand, b.crop = tsp.RandomParam(TWO), tsp.RandomParam(TWO)
    cost = sum(d.prices[j] * b.x[j] for j in TWO)
    short = [b.demand[j] - b.crop[j] * b.x[j] for j in TWO]
    if d.stage != "none":
        b.ops = r = tsp.Recourse()
        r.buy = pyo.Var(
            TWO, bounds=(0, 9), within=pyo.Integers if d.stage == "integer" else pyo.Reals
        )
        r.lost = pyo.Var(TWO, bounds=(0, None))
        r.cover = pyo.Constraint(TWO, rule=lambda r, j: r.buy[j] + r.lost[j] >= short[j])
        r.supply = pyo.Constraint(expr=r.buy[0] + r.buy[1] <= d.supply)
        cost += sum(d.buying[j] * r.buy[j] + d.losing[j] * r.lost[j] for j in TWO)
        short = r.lost if d.steered else short
        if d.cap < np.inf:
            b.cap = pyo.Constraint(expr=tsp.expectation(r.buy[0] + r.buy[1]) <= d.cap)
    met = [tsp.probability([short[j] <= 0 for j in each]) for each in d.chances]
    if not d.fine:
        b.served = pyo.Constraint(range(len(met)), rule=lambda b, k: met[k] >= 1 - d.risk)
    b.cost = pyo.Objective(expr=cost + (d.fine * sum(1 - p for p in met) if d.fine else 0))
    columns = {f"demand[{j}]": d.demands[:, j] for j in TWO}
    columns |= {f"crop[{j}]": d.yields[:, j] for j in TWO}
    return m, pd.DataFrame(columns | {"probability": d.weights})


def least_with(d, missed, plan):
    """The columns are x, a level, and for each scenario what is bought and lost, and an excess."""
    count = len(d.weights)
    one = np.eye(3 + 5 * count)
    x, level, own = one[:2], one[2], one[3:].reshape(count, 5, -1)
    buy, lost, excess = own[:, :2], own[:, 2:4], own[:, 4]
    costs = d.prices @ x + (d.buying @ buy + d.losing @ lost) * (d.stage != "none")
    rows = [
        (-(d.yields[s, j] * x[j] + buy[s, j] + lost[s, j]), -d.demands[s, j])
        for s, j in np.ndindex(count, 2)
    ]
    rows += [(row, d.supply * (d.stage != "none")) for row in buy.sum(axis=1)]
    rows += [(row, 0) for row in costs - level - excess] + [(d.weights @ buy.sum(axis=1), d.cap)]
    short = [(-d.yields[s, j] * x[j], -d.demands[s, j]) for s, j in np.ndindex(count, 2)]
    rows += [
        (lost[s, j], 0) if d.steered else short[2 * s + j]
        for s, k in zip(*np.nonzero(~missed))
        for j in d.chances[k]
    ]
    lower, upper = np.zeros(len(one)), np.full(len(one), np.inf)
    lower[:2], upper[:2] = (0, d.upper) if plan is None else (plan, plan)
    integer = x.sum(axis=0) * d.whole + buy.sum(axis=(0, 1)) * (d.stage == "integer")
    aim = (1 - d.tail) * d.weights @ costs + d.tail * (level + d.weights @ excess / 0.4)
    matrix, limits = map(np.array, zip(*rows))
    found = optimize.milp(
        aim, integrality=integer, bounds=(lower, upper), constraints=(matrix, -np.inf, limits),
        options={"mip_rel_gap": 0},
    )  # fmt: skip
    return found.fun if found.success else np.inf


def by_enumeration(d, plan=None):
    best = np.inf
    for bits in product([False, True], repeat=len(d.weights) * len(d.chances)):
        shares = d.weights @ (missed := np.reshape(bits, (len(d.weights), -1)))
        if missed[d.weights == 0].all() and (d.fine or (shares <= d.risk + 1e-12).all()):
            best = min(best, least_with(d, missed, plan) + d.fine * shares.sum())
    return best


def check(seed):
    d = draw(seed)
    expected, risk = by_enumeration(d), tsp.CVaR(0.6, d.tail)
    for method in ("direct", "reduced"):
        m, table = model_of(d)
        result = tsp.solve(m, scenarios=table, method=method, risk=risk, tolerance=1e-6)
        if expected == np.inf:
            assert result.status == "infeasible"
            continue
        assert result.objective == pytest.approx(expected, rel=2e-6, abs=1e-6)
        assert result.measures.holds.all()
        assert result.status == "optimal"
        assert result.bound <= expected + 1e-6 * (1 + abs(expected))


@pytest.mark.long
@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_drawn_models_agree_with_enumeration_of_the_misses(seed):
    check(seed)


def check_evaluation(seed):
    d = draw(seed)
    (m, table), plan = model_of(d), np.random.default_rng(seed).integers(6, 13, 2)
    m.plan.x.set_values(dict(enumerate(plan.tolist())))
    found = tsp.evaluate(m, scenarios=table)
    expected = by_enumeration(d._replace(tail=0), plan)
    assert (np.isfinite(found.mean) and found.measures.holds.all()) == np.isfinite(expected)
    if np.isfinite(expected):
        assert found.mean == pytest.approx(expected, rel=1e-4 if d.stage == "integer" else 2e-6)


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_a_given_plan_agrees_with_enumeration_of_the_misses(seed):
    check_evaluation(seed)


def newsvendor(demands, level, price=1.5):
    m, b = block()
    b.order, b.demand, b.ops = pyo.Var(bounds=(0, None)), tsp.RandomParam(), tsp.Recourse()
    b.ops.short = pyo.Var(bounds=(0, None))
    b.ops.cover = pyo.Constraint(expr=b.order + b.ops.short >= b.demand)
    b.served = pyo.Constraint(expr=tsp.probability(b.ops.short <= 0) >= level)
    b.cost = pyo.Objective(expr=b.order + price * b.ops.short)
    return m, pd.DataFrame({"demand": demands})


@pytest.mark.parametrize("price", [0, 1.5])
@pytest.mark.parametrize("method", METHODS)
def test_a_service_level_is_a_quantile(method, price):
    demands = np.random.default_rng(0).lognormal(4, 0.4, 40)
    m, table = newsvendor(demands, 0.9, price)
    result = tsp.solve(m, scenarios=table, method=method)
    assert result.status == "optimal"
    assert m.plan.order.value == pytest.approx(np.sort(demands)[35])
    assert (result.recourse().iloc[:, -1] > 1e-7).sum() == 4


def test_random_coefficients_need_no_bound_on_the_plan():
    weights = np.random.default_rng(1).uniform(1, 3, 30)
    m, b = block()
    b.load, b.weight = pyo.Var(bounds=(0, None)), tsp.RandomParam()
    b.safe = pyo.Constraint(expr=tsp.probability(b.weight * b.load > 100) <= 0.1)
    b.gain = pyo.Objective(expr=b.load, sense=pyo.maximize)
    result = tsp.solve(m, scenarios=pd.DataFrame({"weight": weights}))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(100 / np.sort(weights)[-4])


def test_a_given_plan_mends_its_cheapest_misses():
    demands = np.random.default_rng(2).uniform(0, 100, 400)
    m, table = newsvendor(demands, 0.9, 1)
    b = m.plan
    b.ops.rush = pyo.Var(bounds=(0, None))
    b.ops.cover.set_value(b.order + b.ops.short + b.ops.rush >= b.demand)
    b.cost.expr += 3 * b.ops.rush
    b.order.value, short = 70, np.sort((demands - 70).clip(0))
    found = tsp.evaluate(m, scenarios=table)
    assert found.mean == pytest.approx(70 + (3 * short[:-40].sum() + short[-40:].sum()) / 400)
    assert found.measures.value.tolist() == pytest.approx([0.9])


@pytest.mark.parametrize("method", ["direct", "reduced"])
def test_a_quadratic_cost_is_refused_by_name(method):
    m, table = newsvendor([1.0, 2.0, 3.0], 0.6)
    m.plan.cost.expr += m.plan.order**2
    with pytest.raises(tsp.ModelError, match=r"plan\.served has a probability"):
        tsp.solve(m, scenarios=table, method=method)


def test_a_run_that_is_cut_short_keeps_a_plan_and_a_true_bound():
    demands = np.random.default_rng(3).lognormal(4, 0.4, 200)
    m, table = newsvendor(demands, 0.9)
    order = np.sort(demands)[179]
    best = order + 1.5 * (demands - order).clip(0).mean()
    for passes in (2, 3):
        result = tsp.solve(m, scenarios=table, method="reduced", max_iterations=passes)
        assert result.bound <= best * (1 + 1e-9)
    assert result.objective >= best * (1 - 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_level_out_of_reach_is_infeasible(method):
    m, table = newsvendor(np.arange(1.0, 21), 0.9)
    m.plan.order.setub(17.5)
    assert tsp.solve(m, scenarios=table, method=method).status == "infeasible"


def test_without_a_big_m_there_is_a_plan_and_no_false_bound():
    """The band around a line that holds all points but two, and whose Vars have no bounds."""
    at = np.arange(-5.0, 6)
    seen = 2 * at + 1 + 0.5 * (-1) ** np.arange(11) + 40 * np.isin(at, [-2, 3])
    m, b = block()
    b.slope, b.base, b.width = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, None))
    b.at, b.seen = tsp.RandomParam(), tsp.RandomParam()
    error = b.slope * b.at + b.base - b.seen
    b.fits = pyo.Constraint(expr=tsp.probability([error <= b.width, -error <= b.width]) >= 9 / 11)
    b.cost = pyo.Objective(expr=b.width)
    result = tsp.solve(m, scenarios=pd.DataFrame({"at": at, "seen": seen}))
    assert result.status == "limit"
    assert "Give bounds" in result.message
    assert result.bound <= 0.5
    assert (b.slope.value, b.base.value, b.width.value) == pytest.approx((2, 1, 0.5))


def test_the_cost_of_a_plan_limits_what_the_bounds_do_not():
    demands = np.arange(1.0, 11)
    m, table = newsvendor(demands, 0.8)
    b = m.plan
    b.ops.left = pyo.Var(bounds=(0, None))
    b.ops.cover.set_value(b.order + b.ops.short - b.ops.left == b.demand)
    result = tsp.solve(m, scenarios=table, method="direct")
    assert (result.status, result.steps) == ("optimal", ["direct"])
    assert result.objective == pytest.approx(8 + 1.5 * 3 / 10)
