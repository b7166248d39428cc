import itertools

import clarabel
import numpy as np
import pytest
from builders import ACCURACY, METHODS, mpec
from scipy import sparse

import pyomo_tsp as tsp
from models import farmer, stackelberg


@pytest.mark.parametrize("method", METHODS)
def test_birge_and_louveaux_farmer(method):
    result = tsp.solve(farmer.create_model(), method, farmer.scenarios())
    assert result.status == ("converged" if method == "sqg" else "optimal")
    assert result.objective == pytest.approx(-108_390, rel=ACCURACY[method])
    assert result.x.tolist() == pytest.approx([170, 80, 250], abs=2 if method == "sqg" else 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_stackelberg_closed_form(method):
    result = tsp.solve(stackelberg.create_model(), method)
    assert result.x.iloc[0] == pytest.approx(3.32326, abs=0.01)
    assert result.objective == pytest.approx(1.64666, rel=1e-4)


BARD = [[2, 1, -0.5, 1], [-1, 0, 0, 0], [0.5, 0, 0, 0], [-1, 0, 0, 0]]

MACMPEC = {
    "jr1": ([[1]], lambda x: [x], lambda x, y: (x - 1) ** 2 + y[0] ** 2, (None, None), 0.5),
    "jr2": ([[1]], lambda x: [x], lambda x, y: x**2 + (y[0] - 1) ** 2, (None, None), 0.5),
    "stackelberg1": (
        [[2]],
        lambda x: [100 - x / 2],
        lambda x, y: x**2 / 2 + x * y[0] / 2 - 95 * x,
        (0, 200),
        -9800 / 3,
    ),
    "gauvin": (
        [[8, 1], [-1, 0]],
        lambda x: [120 - 4 * x, x - 20],
        lambda x, y: x**2 + (y[0] - 10) ** 2,
        (0, 15),
        20,
    ),
    "bard1": (
        BARD,
        lambda x: [2 + 1.5 * x, 3 - 3 * x, x - 4, x - 7],
        lambda x, y: (x - 5) ** 2 + (2 * y[0] + 1) ** 2,
        (0, None),
        17,
    ),
    "kth1": ([[0]], lambda x: [-x], lambda x, y: x + y[0], (0, None), 0),
    "kth2": ([[0]], lambda x: [-x], lambda x, y: x + (y[0] - 1) ** 2, (0, None), 0),
    "kth3": (
        [[0]],
        lambda x: [-x],
        lambda x, y: 0.5 * (x - 1) ** 2 + (y[0] - 1) ** 2,
        (0, None),
        0.5,
    ),
    "scholtes3": (
        [[0]],
        lambda x: [-x],
        lambda x, y: 0.5 * ((x - 1) ** 2 + (y[0] - 1) ** 2),
        (None, None),
        0.5,
    ),
    "ralph1": ([[1]], lambda x: [x], lambda x, y: 2 * x - y[0], (0, None), 0),
    "ralph2": ([[0]], lambda x: [-x], lambda x, y: x**2 + y[0] ** 2 - 4 * x * y[0], (0, None), 0),
    "scale1": (
        [[0]],
        lambda x: [-x],
        lambda x, y: (100 * x - 1) ** 2 + (y[0] - 1) ** 2,
        (None, None),
        1,
    ),
}


@pytest.mark.parametrize("method", ["auto", "extensive"])
@pytest.mark.parametrize("name", MACMPEC)
def test_macmpec(name, method):
    P, q, f, bounds, optimum = MACMPEC[name]
    result = tsp.solve(mpec(P, lambda x, d: q(x[0]), lambda x, y, d: f(x[0], y), [bounds]), method)
    assert result.status.solved and result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)


def random_mpec(seed):
    """A model with a strictly convex cost, and its optimum from one QP for each pattern."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 3), rng.integers(1, 5)
    A, K = rng.integers(-2, 3, (2, m, m)).astype(float)
    P = [A @ A.T + np.eye(m) + K - K.T, A[:, :1] @ A[:, :1].T + K - K.T, np.abs(A) + np.eye(m), A][
        seed % 4
    ]
    T, q0, aim = rng.integers(-3, 4, (m, n)), rng.integers(-4, 5, m), rng.uniform(-2, 6, n + m)
    model = mpec(
        P,
        lambda x, d: [
            float(q0[i]) + sum(float(T[i, j]) * x[j] for j in range(n)) for i in range(m)
        ],
        lambda x, y, d: sum((v - a) ** 2 for v, a in zip(x + y, aim)),
        [(-5, 5)] * n,
    )
    best, W = np.inf, np.hstack([-T, P])
    for pattern in itertools.product([False, True], repeat=m):
        bounds = [(-5, 5)] * n + [(0, None if a else 0) for a in pattern]
        top = np.where(pattern, q0, np.inf)
        rows = np.vstack([np.eye(n + m), W])
        low = np.append([b[0] for b in bounds], q0).astype(float)
        high = np.append([np.inf if b[1] is None else b[1] for b in bounds], top)
        best = min(best, nearest_point(aim, rows, low, high))
    return model, best


def nearest_point(aim, rows, low, high):
    finite = np.isfinite(high)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    limits = np.append(-low, high[finite])
    A, cones = (
        sparse.csc_matrix(np.vstack([-rows, rows[finite]])),
        [clarabel.NonnegativeConeT(len(limits))],
    )
    end = clarabel.DefaultSolver(
        2 * sparse.eye(len(aim), format="csc"), -2 * aim, A, limits, cones, settings
    ).solve()
    return end.obj_val + aim @ aim if "Solved" in str(end.status) else np.inf


@pytest.mark.parametrize("seed", [*range(24), 53])
def test_small_mpecs_reach_their_global_optimum(seed):
    model, best = random_mpec(seed)
    result = tsp.solve(model)
    if np.isfinite(best):
        assert result.status.solved and result.objective == pytest.approx(best, rel=1e-5, abs=1e-5)
    else:
        assert result.status == "infeasible"
