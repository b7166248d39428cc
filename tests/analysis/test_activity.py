"""The constraints, prices and variables of a second stage that optimises."""

import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block
from pyomo.mpec import Complementarity, complements
from scipy import optimize, stats

import pyomo_tsp as tsp
from pyomo_tsp.analysis import activity

SIZE = 3.0


def workshop(stage, sense):
    """An equality, a range, both kinds of inequality, a random coefficient and a random bound."""
    m, b = block()
    b.size, b.unused = pyo.Var(bounds=(0, 9)), pyo.Var()
    b.need, b.rate, b.top = tsp.RandomParam(), tsp.RandomParam(), tsp.RandomParam()
    b.s = s = stage()
    s.a, s.b, s.c = pyo.Var(bounds=(-1, b.top)), pyo.Var(bounds=(0, None)), pyo.Var()
    s.balance = pyo.Constraint(expr=s.a + s.b + s.c == b.need)
    s.band = pyo.Constraint(expr=pyo.inequality(-1, s.c, 2))
    s.cap = pyo.Constraint(expr=b.rate * s.a <= b.size)
    s.floor = pyo.Constraint(expr=s.b + s.a >= 0.5)
    cost = sense * (s.a + 5 * s.b + 2 * s.c)
    b.aim = pyo.Objective(expr=cost, sense=sense)
    if stage is tsp.Follower:
        s.aim = pyo.Objective(expr=cost, sense=sense)
    return m


def by_highs(need, rate, top):
    """The values, and the price and the slack of balance, band, cap and floor."""
    rows, ends = [[0, 0, 1], [0, 0, -1], [rate, 0, 0], [-1, -1, 0]], [2, 1, SIZE, -0.5]
    bounds = [(-1, top), (0, None), (None, None)]
    end = optimize.linprog([1, 5, 2], rows, ends, [[1, 1, 1]], [need], bounds)
    up, down, cap, floor = end.ineqlin.marginals
    slack = end.ineqlin.residual
    return end.x, [end.eqlin.marginals[0], up - down, cap, -floor], [0, min(slack[:2]), *slack[2:]]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("stage", [tsp.Recourse, tsp.Follower])
def test_tables_agree_with_highs(stage, sense):
    rng = np.random.default_rng(0)
    data, weights = rng.uniform([0, 0.5, 0.1], [7, 2, 4], (40, 3)), rng.dirichlet(np.ones(40))
    scenarios = pd.DataFrame(data, columns=["need", "rate", "top"]).assign(probability=weights)
    priced = tsp.evaluate(workshop(stage, sense), scenarios, plan={"plan.size": SIZE})
    values, prices, slacks = map(np.array, zip(*(by_highs(*row) for row in data)))
    found, prices = priced.constraints, int(sense) * prices
    assert list(found.index) == [f"plan.s.{name}" for name in ("balance", "band", "cap", "floor")]
    assert found["equality"].tolist() == [True, False, False, False]
    assert found["binds"].to_numpy() == pytest.approx(weights @ (slacks < 1e-9))
    assert found["binds"].iloc[1:].between(0.01, 0.99).all()
    assert found["mean"].to_numpy() == pytest.approx(weights @ prices)
    for name, level in (("min", 0), ("25%", 0.25), ("95%", 0.95), ("max", 1)):
        expected = np.quantile(prices, level, 0, weights=weights, method="inverted_cdf")
        assert found[name].to_numpy() == pytest.approx(expected)
    assert priced.variables["mean"].to_numpy() == pytest.approx(weights @ values)
    limits = [[weights @ np.isclose(values[:, 0], end) for end in (-1, data[:, 2])]]
    limits += [[weights @ np.isclose(values[:, 1], 0), np.nan], [np.nan, np.nan]]
    assert priced.variables[["at_lower", "at_upper"]].to_numpy() == pytest.approx(
        np.array(limits), nan_ok=True
    )
    saved = json.loads(priced.to_json())
    assert saved["constraints"]["plan.s.cap"]["binds"] == found.loc["plan.s.cap", "binds"]


def capped():
    """The follower takes min(d, size), at a price of 2 (size - d) where the cap binds."""
    m, b = block()
    b.size, b.d = pyo.Var(bounds=(0, 9)), tsp.RandomParam(distribution=stats.uniform(0, 4))
    b.f = f = tsp.Follower()
    f.v = pyo.Var()
    f.cap = pyo.Constraint(expr=f.v <= b.size)
    f.cost = pyo.Objective(expr=(f.v - b.d) ** 2)
    b.cost = pyo.Objective(expr=f.cost.expr + b.size / 4)
    return m


def test_a_qp_on_a_subsample_says_so(monkeypatch):
    monkeypatch.setattr(activity, "MOST_SCENARIOS", 2000)
    priced = tsp.evaluate(capped(), 10_000, plan={"plan.size": 3})
    found = priced.constraints.loc["plan.f.cap", ["binds", "mean", "min", "max"]]
    assert found.tolist() == pytest.approx([0.25, -0.25, -2, 0], abs=0.03)
    assert "estimated on 2,000" in str(priced)
    assert "is a QP that minimises plan.f.cost" in str(tsp.describe(capped()))


def test_a_result_keeps_its_tables_when_the_model_changes_or_it_is_pickled():
    m = capped()
    result = tsp.solve(m, scenarios=pd.DataFrame({"d": [1, 4]}))
    m.plan.f.cap.set_value(m.plan.f.v <= 100)
    for each in (pickle.loads(pickle.dumps(result)), result):
        found = each.evaluation.constraints.loc["plan.f.cap", ["binds", "mean"]]
        assert found.tolist() == pytest.approx([0.5, -0.25], rel=1e-3)


def test_scenarios_without_a_solution_are_left_out(tmp_path):
    m = capped()
    m.plan.f.need = pyo.Constraint(expr=m.plan.f.v >= m.plan.d - 1)
    some = tsp.evaluate(m, pd.DataFrame({"d": [1, 3.5, 9]}), plan={"plan.size": 3})
    assert some.constraints["binds"].tolist() == [0.5, 0]
    none = tsp.evaluate(m, pd.DataFrame({"d": [9]}), plan={"plan.size": 3})
    none.report(tmp_path / "none.html")
    assert none.constraints.empty and "compensat" not in f"{some}{none}"


def test_conditions_beside_a_follower_keep_their_own_terms():
    m = capped()
    m.plan.r = r = tsp.Recourse()
    r.short = pyo.Var()
    r.rule_ = Complementarity(expr=complements(r.short >= 0, r.short >= m.plan.d - m.plan.f.v))
    priced = tsp.evaluate(m, pd.DataFrame({"d": [1, 5]}), plan={"plan.size": 3})
    assert priced.constraints.loc["plan.f.cap", ["binds", "mean"]].tolist() == pytest.approx(
        [0.5, -2]
    )
    assert list(priced.variables.index) == ["plan.f.v"]
    assert str(priced).count("plan.f.v") == str(priced).count("plan.r.short") == 1
    assert all(words in str(tsp.describe(m)) for words in ("a QP", "class of P"))
