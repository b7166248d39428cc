import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from builders import mpec
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyomo_tsp as tsp
from pyomo_tsp.problem import dcp_rules as rules
from pyomo_tsp.problem.tape import Tape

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
