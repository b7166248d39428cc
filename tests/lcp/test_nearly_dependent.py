"""Programs whose columns or rows are multiples of each other, but for the rounding in a file."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

import pyomo_tsp as tsp
from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, UNDECIDED
from pyomo_tsp.lcp.engines import unsplit_engine
from pyomo_tsp.lcp.simplex.simplex_engine import SimplexEngine

SHAPES = ["recipes", "copies", "sums", "rows", "degenerate"]


def rounded_program(rng, shape, digits, rows, count):
    """A, c and each b of  min c·x,  A x = b,  x >= 0.  All are feasible and bounded."""
    kinds = max(2 * rows // 5, 1)
    recipes = np.zeros((rows, kinds))
    for each in recipes.T:
        each[rng.choice(rows, 3, replace=False)] = rng.uniform(1, 9, 3)
    A = np.repeat(recipes, 4, axis=1) * rng.uniform(0.3, 1.5, 4 * kinds)
    if shape == "sums":
        A[:, ::2] += recipes[:, rng.integers(kinds, size=2 * kinds)] * rng.random(2 * kinds)
    extras = rng.uniform(1, 9, 4 * kinds) * (shape == "recipes" or rng.random(4 * kinds) < 0.5)
    A[rng.integers(rows, size=4 * kinds), np.arange(4 * kinds)] += extras
    if shape == "rows":
        A[1::3] = A[:-1:3] * rng.uniform(0.3, 1.5, (len(A[1::3]), 1))
    A, c = A.round(digits), rng.uniform(1, 10, 4 * kinds).round(1)
    b = rng.uniform(5, 40, (count, rows)).round(1)
    if shape in ("degenerate", "rows"):
        b = (rng.integers(1, 4, (count, len(c))) * (rng.random((count, len(c))) < 0.2)) @ A.T
    if shape == "degenerate":
        c = A.sum(axis=0).round(digits) + rng.integers(0, 2, len(c))
    return np.hstack([A, np.eye(rows)]), np.append(c, np.full(rows, 20.0)), b


def kkt_system(A, c, b):
    P = sparse.block_array(
        [[None, sparse.csr_array(-A.T)], [sparse.csr_array(A), None]], format="csr"
    )
    return P, np.arange(P.shape[0]) >= len(c), np.hstack([np.tile(-c, (len(b), 1)), b])


def least_costs(A, c, b):
    count = len(b)
    rows = sparse.block_diag([sparse.csr_array(A)] * count)
    return optimize.linprog(np.tile(c, count), A_eq=rows, b_eq=b.ravel()).x.reshape(count, -1) @ c


def assert_feasible(A, b, x):
    assert x.min() >= 0 and np.abs(x @ A.T - b).max() <= 1e-7 * np.abs(b).max()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("digits", range(4, 13))
@pytest.mark.parametrize(("rows", "spread"), [(10, 0), (25, 4), (60, 0)])
def test_every_scenario_costs_what_highs_says(shape, digits, rows, spread):
    rng = np.random.default_rng([rows, digits])
    A, c, b = rounded_program(rng, shape, digits, rows, 20)
    P, free, q = kkt_system(A, c, b)
    units = 10.0 ** rng.uniform(-spread, spread, len(free))
    scale = sparse.diags_array(units)
    found = unsplit_engine(sparse.csr_array(scale @ P @ scale), free, None, ~free).solve(q * units)
    x = (found.y * units)[:, ~free]
    assert (found.status == SOLVED).all()
    assert_feasible(A, b, x)
    assert x @ c == pytest.approx(least_costs(A, c, b), rel=1e-6)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("digits", range(6, 10))
def test_the_kernels_need_no_help_with_rounded_recipes(curved, digits):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        P, free, q = kkt_system(*rounded_program(rng, "recipes", digits, 25, 50))
        P = P + sparse.diags_array(1.0 * (curved & ~free & (rng.random(len(free)) < 0.2)))
        engine = unsplit_engine(sparse.csr_array(P), free, None, ~free)
        assert (engine._attempt(q, None, np.zeros(0), False).status == SOLVED).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("digits", range(5, 10))
def test_a_feasible_set_with_no_inside_is_not_called_empty(shape, digits):
    rng = np.random.default_rng(digits)
    A, c, _ = rounded_program(rng, shape, digits, 25, 0)
    A, c = A[:, :-25], c[:-25]
    b = (rng.integers(1, 4, (20, len(c))) * (rng.random((20, len(c))) < 0.2)) @ A.T
    P, free, q = kkt_system(A, c, b)
    found = unsplit_engine(P, free, None, ~free).solve(q)
    assert (found.status == SOLVED).all()
    assert_feasible(A, b, found.y[:, ~free])


@pytest.fixture
def helpless(monkeypatch):
    """A kernel that decides nothing."""

    def give_up(self, batch, *rest):
        batch.status[:], batch.y[:] = UNDECIDED, 0

    monkeypatch.setattr(SimplexEngine, "_run", give_up)


def test_highs_settles_what_the_kernel_cannot(helpless):
    A, c, b = rounded_program(np.random.default_rng(0), "recipes", 8, 10, 4)
    b[3, 0] = -1
    P, free, q = kkt_system(1e3 * A, 1e-4 * c, b)
    batch = unsplit_engine(P, free, None, ~free).run(q, None, 1.0 * ~free)
    assert batch.status.tolist() == [SOLVED] * 3 + [UNDECIDED] and batch.tied[:3].all()
    costs = 1e-7 * least_costs(A, c, b[:3])
    assert batch.y[:3, ~free] @ (1e-4 * c) == pytest.approx(costs, rel=1e-9)
    assert (batch.y[:3, free] * b[:3]).sum(axis=1) == pytest.approx(costs, rel=1e-9)


@pytest.mark.parametrize("prices", [False, True])
def test_a_wrong_answer_of_highs_is_not_taken(helpless, monkeypatch, prices):
    P, free, q = kkt_system(*rounded_program(np.random.default_rng(0), "recipes", 8, 10, 1))
    engine = unsplit_engine(P, free, None, ~free)
    y, active = next(engine._answers_of_highs(q[0]))
    y[free == prices] *= 1 + 1e-6
    monkeypatch.setattr(SimplexEngine, "_answers_of_highs", lambda *_: iter([(y, active)]))
    assert engine.solve(q).status[0] == UNDECIDED


def test_a_narrow_contradiction_is_still_proved():
    P, free, q = kkt_system(np.ones((2, 2)), np.ones(2), np.array([[1, 1 + 1e-7]]))
    assert unsplit_engine(P, free, None, ~free).solve(q).status[0] == NO_SOLUTION


def test_a_model_with_rounded_recipes_is_proved():
    A, c, stocks = rounded_program(np.random.default_rng(2), "recipes", 8, 25, 60)
    m, rows = pyo.ConcreteModel(), range(25)
    m.plan = b = tsp.TwoStageBlock()
    b.sold, b.stock = pyo.Var(rows, bounds=(0, 3), initialize=1), tsp.RandomParam(rows)
    b.second = r = tsp.Recourse()
    r.x = pyo.Var(range(len(c)), bounds=(0, None))
    used = [sum(row[j] * r.x[j] for j in np.flatnonzero(row)) for row in A]
    r.balance = pyo.Constraint(rows, rule=lambda r, i: used[i] + b.sold[i] == b.stock[i])
    b.cost = pyo.Objective(expr=sum(b.sold.values()) + sum(c[j] * r.x[j] for j in r.x))
    table = pd.DataFrame(stocks, columns=[f"stock[{i}]" for i in rows])
    start = 25 + least_costs(A, c, stocks - 1).mean()
    assert tsp.evaluate(m, scenarios=table).objective == pytest.approx(start)

    whole = sparse.hstack([np.tile(np.eye(25), (60, 1)), sparse.block_diag([A] * 60)])
    costs, bounds = (
        np.r_[np.ones(25), np.tile(c / 60, 60)],
        [(0, 3)] * 25 + [(0, None)] * 60 * len(c),
    )
    right = optimize.linprog(costs, A_eq=whole, b_eq=stocks.ravel(), bounds=bounds).fun
    result = tsp.solve(m, scenarios=table, method="reduced")
    assert result.status == "optimal" and result.objective == pytest.approx(right)
