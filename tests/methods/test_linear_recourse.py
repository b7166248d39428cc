import numpy as np
import pytest
from builders import (
    DEMANDS,
    METHODS,
    assert_solved,
    mpec,
    set_plan,
    table,
)
from scipy import optimize

import pyomo_tsp as tsp


def linear_recourse(W, costs, needs, first_cost, bounds, width=1):
    """min costs·u over u >= 0 with W u >= needs(x, d), through its KKT system."""
    rows, columns = np.shape(W)
    P = np.pad(W, ((columns, 0), (0, rows)))
    return mpec(
        P - P.T,
        lambda x, d: [*(-float(c) for c in costs), *needs(x, d)],
        lambda x, y, d: first_cost(x) + sum(float(c) * u for c, u in zip(costs, y)),
        bounds,
        law="table",
        width=width,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("ton", "dollar", "far"), [(1e3, 1e-9, 1), (1e-6, 1e6, 1), (1, 1, 1e10), (1e5, 1e-5, 1e12)]
)
def test_prices_and_quantities_in_any_units(method, ton, dollar, far):
    """A shortfall is bought at 3 up to 10 tons, then at 5 up to a far cap, then at a far price."""
    model = linear_recourse(
        [[1, 1, 1], [-1, 0, 0], [0, -1, 0]],
        np.array([3, 5, 9 * far]) * dollar / ton,
        lambda x, d: [d[0] - x[0], -10 * ton, -500 * far * ton],
        lambda x: dollar / ton * x[0],
        [(0, None)],
    )
    short = (DEMANDS - np.append(DEMANDS, DEMANDS - 10)[:, None]).clip(0)
    costs = np.append(DEMANDS, DEMANDS - 10) + (3 * short + 2 * (short - 10).clip(0)).mean(axis=1)
    assert_solved(tsp.solve(model, method, table(DEMANDS * ton)), dollar * costs.min())


@pytest.mark.parametrize("seed", range(16, 32))
def test_random_linear_recourse_matches_one_large_lp(seed):
    rng = np.random.default_rng(seed)
    W = np.hstack([rng.integers(-2, 3, (3, 3)), np.eye(3)])
    costs, T = np.append(rng.integers(0, 4, 3), [9, 9, 9]), rng.integers(-1, 3, (3, 2))
    d = rng.integers(0, 20, (5, 3))
    if seed % 2:
        W, T, d = np.vstack([W, -W[0]]), np.vstack([T, -T[0]]), np.hstack([d, -d[:, :1]])
        W, costs = np.hstack([W, [[-1], [0], [0], [1]]]), np.append(costs, 9)
    model = linear_recourse(
        W,
        costs,
        lambda x, d: [d[i] - int(T[i, 0]) * x[0] - int(T[i, 1]) * x[1] for i in range(len(T))],
        lambda x: x[0] + 2 * x[1],
        [(0, 30)] * 2,
        width=len(T),
    )
    expected = optimize.linprog(
        np.append([1, 2], np.tile(costs, 5) / 5),
        A_ub=-np.hstack([np.tile(T, (5, 1)), np.kron(np.eye(5), W)]),
        b_ub=-d.ravel(),
        bounds=[(0, 30)] * 2 + [(0, None)] * 5 * len(costs),
    ).fun
    for method in ("reduced", "extensive"):
        result = tsp.solve(model, method, table(d))
        assert result.status == "optimal", result.message
        assert result.objective == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_surplus_that_sells_at_a_profit_is_unbounded(method):
    model = mpec(
        [[1]], lambda x, d: [x[0] - d[0]], lambda x, y, d: x[0] - 2 * y[0], [(0, None)], law="table"
    )
    set_plan(model, [200])
    assert tsp.solve(model, method, table(DEMANDS)).status == "unbounded"
    model = linear_recourse([[-1]], [-2], lambda x, d: [-x[0] - d[0]], lambda x: x[0], [(0, None)])
    assert tsp.solve(model, method, table(DEMANDS)).status == "unbounded"
