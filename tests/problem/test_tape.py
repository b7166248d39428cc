import casadi as ca
import pyomo.environ as pyo
import pytest
from builders import mpec, set_plan, table
from pyomo.core.expr.numeric_expr import MaxExpression

import pyomo_tsp as tsp
from pyomo_tsp.problem import instructions

INTRINSICS = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "atanh",
    "floor",
    "ceil",
]


@pytest.mark.parametrize(
    "function",
    [getattr(pyo, name) for name in INTRINSICS]
    + [
        abs,
        lambda v: pyo.acosh(1 + v),
        lambda v: v**v + 2**v + v**-1.5 - 1 / v,
        lambda v: MaxExpression([v, 0.1, v * v]),
        lambda v: pyo.Expr_if(v >= 0.2, v**3, -v),
        lambda v: pyo.Expr_if(pyo.inequality(0.5, v, 1), 7, v * v),
    ],
)
def test_every_function_agrees_with_pyomo(function):
    m = mpec(
        [[1]],
        lambda x, d: [-1],
        lambda x, y, d: function(x[0] * d[0]) + y[0],
        [(0, 1)],
        law="table",
    )
    m.plan.d[0], m.plan.recourse.y[0] = 0.8, 0

    def by_pyomo(x):
        set_plan(m, [x])
        return pyo.value(m.plan.cost)

    slope, value = (by_pyomo(0.4 + 1e-6) - by_pyomo(0.4 - 1e-6)) / 2e-6, by_pyomo(0.4)
    priced = tsp.evaluate(m, table([0.8] * 70))
    assert priced.mean == pytest.approx(value, rel=1e-13)
    assert priced.gradient.iloc[0] == pytest.approx(slope, rel=1e-7)


def test_instructions_read_in_bulk_are_those_read_one_by_one(monkeypatch):
    x = ca.SX.sym("x", 40)
    outputs = ca.vertcat(ca.sin(x) * 3.5 + x[0] / x, ca.fmax(x, -0.25) ** 3, 7, -x)
    function = ca.Function("f", [x], [outputs])
    assert instructions._in_bulk(function, function.n_instructions())
    in_bulk = instructions.instructions(function)
    monkeypatch.setattr(ca.Function, "serialize", lambda self: "another format")
    for fast, slow in zip(in_bulk, instructions.instructions(function)):
        assert (fast == slow).all()
