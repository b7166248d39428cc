import numpy as np
import pytest
from builders import random_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, UNDECIDED, engine_for
from pyomo_tsp.lcp.engines import unsplit_engine
from pyomo_tsp.lcp.monotone.monotone_engine import MonotoneEngine
from pyomo_tsp.lcp.sparse import semidefinite


def is_feasible(P, free, q):
    bounds = [(None if each else 0, None) for each in free]
    end = optimize.linprog(0 * q, -P[~free], -q[~free], P[free], q[free], bounds)
    return end.status == 0


@pytest.mark.parametrize("kind", ["lp", "qp", "game"])
@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0, 4]))
def test_every_answer_is_a_solution_or_a_certificate(kind, seed, spread):
    rng = np.random.default_rng(seed)
    P, free, q = random_problem(rng, kind)
    units = 10.0 ** rng.uniform(-spread, spread, len(P))
    engine = engine_for(sparse.csr_array(P * np.outer(units, units)), free)
    cold = engine.solve(q * units)
    for found in (cold, engine.solve(q * units, cold.active[::-1])):
        for s, status in enumerate(found.status):
            if status == SOLVED:
                y = found.y[s] * units
                w = P @ y - q[s]
                assert np.abs(np.where(free, w, np.minimum(y, w))).max() < 1e-7
            else:
                assert status == NO_SOLUTION and not is_feasible(P, free, q[s])
                v = found.certificates[s] * units / np.abs(found.certificates[s] * units).max()
                slopes = np.where(free, np.abs(v @ P), v @ P)
                assert v @ q[s] > 1e-7 and slopes.max() < 1e-7 and (v[~free] >= 0).all()


@pytest.mark.parametrize("kind", ["lp", "qp", "game"])
@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), transposed=st.booleans())
def test_basis_systems_match_dense_solves(kind, seed, transposed):
    rng = np.random.default_rng(seed)
    P, free, q = random_problem(rng, kind)
    engine = engine_for(sparse.csr_array(P), free)
    found = engine.solve(q)
    bases = found.active[found.status == SOLVED]
    right = rng.normal(size=bases.shape)
    for A, r, u in zip(bases, right, engine.solve_bases(bases, right, transposed)):
        expected = np.linalg.solve((P.T if transposed else P)[np.ix_(A, A)], r[A])
        assert u[A] == pytest.approx(expected, abs=1e-8) and not u[~A].any()


def best_by_highs(P, free, q, y, cost):
    same = np.vstack([P + P.T, q, P[free]])
    bounds = [(None if each else 0, None) for each in free]
    return optimize.linprog(
        cost, -P[~free], -q[~free], same, same @ y, bounds, options={"presolve": False}
    )


class Linear:
    linear, equalities = True, np.zeros(0, bool)

    def __init__(self, cost):
        self.cost, self.watched = cost, cost != 0

    def slopes(self, rows, y):
        return np.tile(self.cost, (len(rows), 1, 1))


@pytest.mark.parametrize("kind", ["lp", "qp", "game"])
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_the_best_solution_is_that_of_a_linear_program_over_all_of_them(kind, seed):
    rng = np.random.default_rng(seed)
    P, free, q = random_problem(rng, kind)
    cost = rng.integers(-2, 3, len(P)) * (rng.random(len(P)) < 0.4) * 1.0
    engine = engine_for(sparse.csr_array(P), free)
    some, best = engine.solve(q), engine.best(q, None, Linear(cost))
    for s in np.flatnonzero(some.status == SOLVED):
        end = best_by_highs(P, free, q[s], some.y[s], cost)
        assert (best.status[s] == SOLVED) == (end.status == 0)
        if end.status == 0:
            assert cost @ best.y[s] == pytest.approx(end.fun, abs=1e-6)


@pytest.mark.parametrize("kind", ["lp", "qp", "game"])
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_a_scenario_that_the_kernel_gives_up_goes_to_another_solver(kind, seed):
    P, free, q = random_problem(np.random.default_rng(seed), kind)
    engine = unsplit_engine(sparse.csr_array(P), free)
    expected, run = engine.solve(q).status, engine._run

    def failing(batch, *rest):
        run(batch, *rest)
        if len(batch.q) > 1:
            batch.status[:] = UNDECIDED

    engine._run = failing
    assert (engine.solve(q).status == expected).all()


def test_clarabel_names_the_basis_of_a_quadratic_program():
    # Two plants meet a load of 3, and the cheaper one is at its limit of 1.
    P = np.array([[1.0, 0, -1, 1], [0, 1, -1, 0], [1, 1, 0, 0], [-1, 0, 0, 0]])
    engine = engine_for(sparse.csr_array(P), np.arange(4) == 2)
    assert engine._basis_from_elsewhere(np.array([-1.0, -2, 3, -1])).all()
    assert engine._basis_from_elsewhere(np.array([-1.0, -9, 0.5, -1])).tolist() == [1, 0, 1, 0]


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_a_singular_guess_keeps_as_many_coordinates_as_its_rank(seed):
    rng = np.random.default_rng(seed)
    P, _, _ = random_problem(rng, "game")
    engine, guess = (
        MonotoneEngine(sparse.csr_array(P), np.zeros(len(P), bool)),
        np.ones(len(P), bool),
    )
    found = engine.solve(np.zeros((1, len(P))), guess[None])
    assert found.active.sum() == np.linalg.matrix_rank(P)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("size", [2, 3, 5, 8, 13])
def test_basis_systems_of_a_full_matrix(size, transposed):
    rng = np.random.default_rng(size)
    root, skew, right = rng.normal(size=(3, size, size))
    P = root @ root.T + skew - skew.T
    engine = engine_for(sparse.csr_array(P))
    found = engine.solve_bases(np.ones((size, size), bool), right, transposed)
    assert found == pytest.approx(np.linalg.solve(P.T if transposed else P, right.T).T)


@pytest.mark.parametrize("linear", [False, True])
def test_factors_that_fill_in_get_more_room(linear, monkeypatch):
    monkeypatch.setattr(semidefinite, "FILL", 2)
    rng, n = np.random.default_rng(0), 40
    links = rng.uniform(size=(n, n)) * (rng.uniform(size=(n, n)) < 0.15)
    P = np.diag(links.sum(axis=0) + links.sum(axis=1) + 1) - links
    P = np.block([[0 * P, -P.T], [P, 0 * P]]) if linear else P
    engine = unsplit_engine(sparse.csr_array(P), np.zeros(len(P), bool))
    y = rng.uniform(1, 2, (1, len(P)))
    assert engine.solve(y @ P.T).y == pytest.approx(y)
    assert engine.solve_bases(y > 0, y @ P, transposed=True) == pytest.approx(y)
