import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import (
    ACCURACY,
    BEST,
    DEMANDS,
    METHODS,
    assert_solved,
    mpec,
    set_plan,
    table,
)
from scipy import stats

import pyomo_tsp as tsp


def with_extra(term, bounds):
    """One product, and a second variable that only the cost sees."""
    return mpec(
        [[10]], lambda x, d: [d[0] - x[0]], lambda x: x[0] + term(x[1]), [(0, None), bounds],
        law="table",
    )  # fmt: skip


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("term", "bounds", "start", "gain"),
    [
        (lambda v: (v - 3) ** 2, (None, None), [1e12, 0], 0),
        (lambda v: (v - 3) ** 4, (None, None), [1e6, 1e6], 0),
        (lambda v: (v - 3) ** 2, (0, 1e12), [0, 0], 0),
        (lambda v: pyo.exp(v) - v, (None, None), [0, 100], 1),
        (lambda v: pyo.exp(60 - v) + v, (None, None), [0, 0], 61),
    ],
)
def test_far_starts_and_wide_bounds(method, term, bounds, start, gain):
    model = with_extra(term, bounds)
    set_plan(model, start)
    assert_solved(tsp.solve(model, method, table(DEMANDS)), BEST + gain)


@pytest.mark.parametrize("method", METHODS)
def test_a_variable_that_only_a_far_constraint_holds(method):
    model = with_extra(lambda v: -1e-9 * v, (0, None))
    model.plan.cap = pyo.Constraint(expr=model.plan.x[1] <= 1e10)
    assert_solved(tsp.solve(model, method, table(DEMANDS)), BEST - 10)


def newsvendor(price, shortage):
    """Buy at 1, sell what is demanded at `price`, and pay `shortage` for what is not there."""
    return mpec(
        [[1]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: x[0] - price * (d[0] - y[0]) + shortage * y[0],
        [(0, None)],
        law="table",
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("demands", "expected"), [([40, 60, 80, 100], -40), ([0, 60, 80, 100], 0)])
def test_cvar_from_a_start_that_costs_nothing(method, demands, expected):
    result = tsp.solve(newsvendor(2, 0), method, table(demands), risk=tsp.CVaR(0.75))
    # Noise cannot be shown small relative to a cost of zero.
    assert result.status.solved or (method, expected) == ("sqg", 0)
    assert result.objective == pytest.approx(expected, abs=40 * ACCURACY[method])


@pytest.mark.parametrize(
    ("method", "shortage"), [("reduced", 1e3), ("reduced", 1e7), ("extensive", 1e5), ("sqg", 1e3)]
)
def test_steep_penalties(method, shortage):
    demands = stats.norm(100, 20).ppf((np.arange(3000) + 0.5) / 3000)
    expected = min(x + shortage * (demands - x).clip(0).mean() for x in demands[-20:])
    assert_solved(tsp.solve(newsvendor(0, shortage), method, table(demands)), expected)


@pytest.mark.parametrize("trace", [1e-20, 1e-30, 1e-100, 2e-323])
@pytest.mark.parametrize(("domain", "best"), [(pyo.Binary, 95), (pyo.UnitInterval, 70)])
def test_a_trace_of_a_coefficient_changes_nothing(trace, domain, best):
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.own, b.need, b.r = pyo.Var(bounds=(0, 100)), tsp.RandomParam(), tsp.Recourse()
    b.r.hired, b.r.on = pyo.Var(bounds=(0, 100)), pyo.Var(within=domain)
    b.r.enough = pyo.Constraint(expr=b.own + b.r.hired >= b.need)
    b.r.most = pyo.Constraint(expr=b.r.hired <= 100 * b.r.on)
    b.r.least = pyo.Constraint(expr=b.r.hired >= -trace * b.r.on)
    b.cost = pyo.Objective(expr=2 * b.own + b.r.hired + 50 * b.r.on)
    result = tsp.solve(m, scenarios=pd.DataFrame({"need": [15.0, 45, 80]}))
    assert result.status == "optimal" and result.objective == pytest.approx(best)
