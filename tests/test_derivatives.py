import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from builders import mpec, set_plan, stocking, table
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import MaxExpression
from scipy import stats

import pyomo_tsp as tsp
from pyomo_tsp.problem import curvature_rules as rules
from pyomo_tsp.problem.hessian import Hessian
from pyomo_tsp.problem.oracle import Oracle
from pyomo_tsp.problem.reader import read
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.scenarios.source import Chunk


@pytest.mark.parametrize(
    ("P", "q", "value", "slope"),
    [
        ([[2, 1], [1, 2]], [3, 3], 6, [2, 2]),
        ([[2, 1], [1, 2]], [3, -1], 4.5, [3, 0]),
        ([[2, 1], [0, 2]], [3, 2], 5, [2.5, 1.25]),
    ],
)
def test_worked_gradients(P, q, value, slope):
    m = stocking(P, [0, 0])
    set_plan(m, [0, 0])
    priced = tsp.evaluate(m, table([q]))
    assert priced.mean == pytest.approx(value)
    assert (-priced.gradient).tolist() == pytest.approx(slope)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), symmetric=st.booleans(), penalty=st.booleans())
def test_gradient_and_hessian_match_finite_differences(seed, symmetric, penalty):
    rng = np.random.default_rng(seed)
    A, K, T = rng.normal(size=(3, 3, 3))
    m = mpec(
        A @ A.T + np.eye(3) + (0 if symmetric else K - K.T),
        lambda x, d: [
            d[i] - sum(T[i, j] * pyo.sin(x[j]) * (1 + d[j] / 9) for j in range(3)) for i in range(3)
        ],
        (lambda x: x[0] * pyo.exp(x[1]))
        if penalty
        else (lambda x, y, d: x[0] * y[1] ** 2 + pyo.log(1 + y[0]) * d[2] + y[0] * y[2] * x[2]),
        [(None, None)] * 3,
        law="table",
        width=3,
    )
    oracle, x = Oracle(read(m).problem), rng.normal(size=3)
    chunk = Chunk(rng.normal(1, 1, (4, 3)), np.full(4, 0.25), np.arange(4))
    priced = oracle.price(x, chunk)
    hessian = Hessian(oracle)(x, chunk, priced)
    for j, step in enumerate(1e-6 * np.eye(3)):
        up, down = oracle.price(x + step, chunk), oracle.price(x - step, chunk)
        assert priced.gradient[:, j] == pytest.approx(
            (up.cost - down.cost) / 2e-6, rel=1e-5, abs=1e-6
        )
        assert hessian[j] == pytest.approx(
            (up.gradient - down.gradient).mean(axis=0) / 2e-6, rel=1e-5, abs=1e-6
        )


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


UNARY = [ca.exp, ca.log, ca.sqrt, ca.fabs, ca.cosh, ca.sin, lambda a: -a, lambda a: 1 / a]
UNARY += [lambda a, p=p: a**p for p in (2, 3, 4, 1.5, 0.3, -2, -0.5)] + [lambda a: 0.5**a]
BINARY = [ca.plus, ca.minus, ca.times, ca.rdivide, ca.fmax, ca.fmin]


@settings(max_examples=1500)
@given(seed=st.integers(0, 10**9))
def test_what_the_rules_call_convex_is_convex(seed):
    rng = np.random.default_rng(seed)
    x, w = ca.SX.sym("x", 2), ca.SX.sym("w")
    pool = [x[0], x[1], w, ca.SX(rng.choice([-2.0, 0.5, 3.0]))]
    for _ in range(rng.integers(1, 6)):
        a, b = (
            pool[-1 if rng.random() < 0.6 else rng.integers(len(pool))],
            pool[rng.integers(len(pool))],
        )
        pool.append(
            rng.choice(UNARY)(a)
            if rng.random() < 0.5
            else rng.choice(BINARY)(*[a, b][:: rng.choice([1, -1])])
        )
    low = rng.choice([-3.0, -1.0, 0.0, 0.5], 3)
    tape = Tape([x, w], [ca.densify(pool[-1])])
    inputs = [[rules.variable(a, a + 2) for a in low[:2]], [rules.fixed(low[2], low[2] + 2)]]
    (shape,) = tape.interpret(inputs, rules)

    one, two = low + 2 * rng.random((2, 200, 3))
    values = np.array([tape(p[:, :2], one[:, 2:])[0][:, 0] for p in (one, two, (one + two) / 2)])
    a, b, middle = values[:, (np.abs(values[:2]) < 1e100).all(axis=0) & ~np.isinf(values[2])]
    slack = 1e-9 * (1 + np.abs(a) + np.abs(b))
    assert (shape.low - slack <= a).all() and (a <= shape.high + slack).all()
    assert not shape.convex or (middle <= (a + b) / 2 + slack).all()
    assert not shape.concave or (middle >= (a + b) / 2 - slack).all()


@pytest.mark.parametrize(
    ("first", "convex"),
    [
        (lambda x, d: x[0] ** 2 + x[0] * x[1] + x[1] ** 2, True),
        (lambda x, d: x[0] ** 2 + 3 * x[0] * x[1] + x[1] ** 2, False),
        (lambda x, d: x[0] ** 2 - x[0] * x[1] + x[1] ** 2 + pyo.exp(x[0]), True),
        (lambda x, d: d[0] * x[0] * x[0] + x[1] ** 3 - pyo.sqrt(x[0]) + abs(x[1] - 2), True),
        (lambda x, d: (d[0] - 1.5) * x[0] ** 2, False),
        (lambda x, d: pyo.sqrt(x[0] ** 2 + x[1] ** 2), True),
        (lambda x, d: -abs(x[0] - 1), False),
        (lambda x, d: pyo.sqrt(x[0]), False),
    ],
)
def test_convexity_of_whole_models(first, convex):
    m = mpec(
        [[1]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: first(x, d) + y[0] ** 2,
        [(0, 5)] * 2,
        law=stats.uniform(1, 1),
    )
    assert tsp.describe(m).convex == convex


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
