import numpy as np
import pyomo.environ as pyo
import pytest
from builders import mpec, set_plan, stocking, table
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tsp as tsp
from pyomo_tsp.oracle.hessian import Hessian
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.reading.reader import read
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
    priced = oracle.evaluate(x, chunk)
    hessian = Hessian(oracle)(x, chunk, priced)
    for j, step in enumerate(1e-6 * np.eye(3)):
        up, down = oracle.evaluate(x + step, chunk), oracle.evaluate(x - step, chunk)
        assert priced.gradient[:, j] == pytest.approx(
            (up.cost - down.cost) / 2e-6, rel=1e-5, abs=1e-6
        )
        assert hessian[j] == pytest.approx(
            (up.gradient - down.gradient).mean(axis=0) / 2e-6, rel=1e-5, abs=1e-6
        )
