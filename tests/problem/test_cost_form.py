import numpy as np
import pyomo.environ as pyo
import pytest
from builders import (
    DEMANDS,
    METHODS,
    assert_solved,
    least,
    mpec,
    penalty,
    table,
)
from pyomo.core.expr.numeric_expr import MaxExpression

import pyomo_tsp as tsp


@pytest.mark.parametrize(
    ("second", "convex"),
    [
        (lambda y, q: y[0] * q[0] + q[1] * y[1], True),
        (lambda y, q: 3 * (2 * y[0] ** 2 + 2 * y[0] * y[1] + 2 * y[1] ** 2), True),
        (lambda y, q: y[0] * (2 * y[0] + y[1]) + y[1] * q[1], True),
        (lambda y, q: y[0] * q[0] + 1.001 * y[1] * q[1], False),
        (lambda y, q: -y[0] * q[0] - y[1] * q[1], False),
        (lambda y, q: y[0] * q[0] + y[1] * q[1] - MaxExpression([y[0] - 1e4, 0]), False),
        (lambda y, q: y[0] * q[0] + y[1] * MaxExpression([q[1], -1e4]), False),
    ],
)
def test_the_penalty_is_recognised_however_it_is_written(second, convex):
    def q(x, d):
        return [d[0] - x[0], d[1] - x[1]]

    m = mpec(
        [[2, 1], [1, 2]],
        q,
        lambda x, y, d: x[0] + second(y, q(x, d)),
        [(0, 5)] * 2,
        law="table",
        width=2,
    )
    assert ("convex form" in tsp.describe(m).methods["extensive"]) == convex


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "weight",
    [
        lambda hour: pyo.Expr_if(hour == 18, 5, 1),
        lambda hour: 1 + 4 * pyo.exp(-1e4 * (hour - 18) ** 2),
    ],
)
def test_a_weight_that_differs_in_one_hour(method, weight):
    model = mpec(
        [[10]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: x[0] + weight(d[1]) * y[0] * (d[0] - x[0]),
        [(0, None)],
        law="table",
        width=2,
    )
    hours = np.resize([17, 18, 19], 40)
    expected = least(lambda x: x + (np.where(hours == 18, 5, 1) * penalty(x)).mean())
    assert_solved(tsp.solve(model, method, table(np.c_[DEMANDS, hours])), expected)
