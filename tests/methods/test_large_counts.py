"""Integers so large that a solver cannot see one step."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block

import pyomo_tsp as tsp

METHODS = ["direct", "reduced", "auto"]


def counting(per_unit, most=None):
    m, b = block()
    b.pieces = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, most))
    b.need, b.second = tsp.RandomParam(), (r := tsp.Recourse())
    r.bought = pyo.Var(bounds=(0, None))
    r.meet = pyo.Constraint(expr=b.pieces / per_unit + r.bought >= b.need)
    b.cost = pyo.Objective(expr=b.pieces / per_unit + 2 * r.bought)
    return m, b


def assert_proved(m, method, needs, optimum):
    result = tsp.solve(m, method, pd.DataFrame({"need": needs}))
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-6)
    assert m.plan.pieces.value % 1 == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("per_unit", "need"), [(1e3, 1e8), (1, 1e12), (1e9, 1), (1e7, 1e8)])
def test_a_large_count(method, per_unit, need, bounded):
    m, _ = counting(per_unit, 10 * per_unit * need if bounded else None)
    assert_proved(m, method, [need, 2 * need, 3 * need], 8 / 3 * need)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("per_unit", [1e3, 1e7, 1e11])
def test_a_large_count_beside_a_small_one(method, per_unit):
    m, b = counting(per_unit)
    b.sheds = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 5))
    b.room = pyo.Constraint(expr=b.pieces / per_unit <= 1.3 * b.sheds)
    b.cost.expr += 0.1 * b.sheds
    assert_proved(m, method, [1, 2, 3], 8 / 3 + 0.2)


@pytest.mark.parametrize("per_unit", [1e7, 1e11])
def test_a_large_count_in_a_model_for_scip(per_unit):
    m, b = counting(per_unit, 10 * per_unit)
    b.shares = pyo.Var([0, 1], bounds=(0, 1))
    b.cost.expr += b.shares[0] * (b.second.bought / 10 - b.shares[1])
    assert_proved(m, "global", [1, 2, 3], 1.7)


@pytest.mark.parametrize("method", METHODS)
def test_large_counts_that_a_row_ties(method):
    m, b = counting(1)
    b.dozens = pyo.Var(within=pyo.NonNegativeIntegers)
    b.packed = pyo.Constraint(expr=b.pieces == 12 * b.dozens)
    assert_proved(m, method, [1e8, 2e8, 3e8], 8e8 / 3)
    assert b.pieces.value == 12 * b.dozens.value


@pytest.mark.parametrize("method", METHODS)
def test_a_large_count_whose_rounding_matters(method):
    m, b = counting(1)
    b.cost.expr -= 1e7
    assert_proved(m, method, [1e7 + 0.25, 1e7 + 0.3], 0.55)


@pytest.mark.parametrize("per_unit", [1e6, 1e8, 1e11])
@pytest.mark.parametrize("chance", [False, True])
def test_a_large_count_under_a_standard(per_unit, chance):
    """Both standards need 3 - 1/7 units of pieces, which is no whole number of them."""
    m, b = counting(per_unit)
    b.standard = pyo.Constraint(
        expr=tsp.probability(b.second.bought <= 1 / 7) >= 0.9
        if chance
        else tsp.expectation(b.second.bought) <= 1 / 21
    )
    assert_proved(m, "direct", [1, 2, 3], 3 - 1 / 7 + 2 / 21)
