import pickle
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, engine_for
from pyomo_tsp.lcp.engine import forcing_size, forcing_sizes
from pyomo_tsp.lcp.engines import unsplit_engine
from pyomo_tsp.lcp.monotone.monotone_engine import MonotoneEngine
from pyomo_tsp.lcp.simplex.simplex_engine import SimplexEngine
from pyomo_tsp.lcp.sparse import blocks
from pyomo_tsp.lcp.variation import Terms, Variation
from tests.lcp.test_sparse_engines import Linear, best_by_highs, is_feasible, random_problem

SEEDS, LUMPS = st.integers(0, 10**6), st.sampled_from([1, 8, 40])


def random_blocks(rng):
    """Copies of a few matrices, whose coordinates are dealt out among each other."""
    each = []
    for kind in rng.choice(["lp", "lp", "qp", "game"], rng.integers(1, 4)):
        P, free, q = random_problem(rng, kind)
        # Only every third row can lack a solution.
        rows = [[0, 1, 2, 4, 5, 7], *rng.choice([1, 2, 4, 5, 7, 8], (rng.integers(3), 6))]
        each += [(P, free, q[rng.permutation(own)]) for own in rows]
    matrices, free, q = zip(*each)
    owners = rng.permutation(np.repeat(np.arange(len(each)), list(map(len, matrices))))
    order = np.argsort(np.argsort(owners, kind="stable"))
    P = linalg.block_diag(*matrices)[np.ix_(order, order)]
    return P, np.hstack(free)[order], np.hstack(q)[:, order]


def split_engine(P, free, lump, variation=None):
    with patch.object(blocks, "LUMP", lump):
        return engine_for(sparse.csr_array(P), free, variation)


def residual(P, free, q, y):
    return np.abs(np.where(free, P @ y - q, np.minimum(y, P @ y - q))).max()


@settings(max_examples=60)
@given(seed=SEEDS, lump=LUMPS)
def test_each_scenario_has_a_solution_or_the_certificate_of_one_block(seed, lump):
    P, free, q = random_blocks(np.random.default_rng(seed))
    engine = pickle.loads(pickle.dumps(split_engine(P, free, lump)))
    cold = engine.solve(q)
    assert (cold.status == unsplit_engine(sparse.csr_array(P), free).solve(q).status).all()
    for found in (cold, engine.solve(q, cold.active[::-1]), engine.solve(q, cold.active[:1])):
        for s, status in enumerate(found.status):
            if status == SOLVED:
                assert residual(P, free, q[s], found.y[s]) < 1e-7
                continue
            assert status == NO_SOLUTION and not is_feasible(P, free, q[s])
            v = found.certificates[s] / np.abs(found.certificates[s]).max()
            assert v @ q[s] > 1e-7 and np.where(free, np.abs(v @ P), v @ P).max() < 1e-7
            assert len(set(engine.blocks[v != 0])) == 1 and not found.y[s].any()
    assert engine.solve(q[:0]).y.shape == (0, len(P))


@settings(max_examples=60)
@given(seed=SEEDS, lump=LUMPS)
def test_ties_are_broken_as_by_highs_and_leave_a_regular_basis(seed, lump):
    rng = np.random.default_rng(seed)
    P, free, q = random_blocks(rng)
    cost = rng.integers(-1, 4, len(P)) * (rng.random(len(P)) < 0.3) * ~free * 1.0
    engine = split_engine(P, free, lump)
    some, best = engine.solve(q), engine.best(q, None, Linear(cost))
    right = rng.normal(size=q.shape)
    adjoints = engine.solve_bases(best.active, right, transposed=True)
    for s in np.flatnonzero(some.status == SOLVED):
        end = best_by_highs(P, free, q[s], some.y[s], cost)
        assert (best.status[s] == SOLVED) == (end.status == 0)
        if end.status == 0:
            assert cost @ best.y[s] == pytest.approx(end.fun, abs=1e-6)
            assert (adjoints[s] @ P - right[s])[best.active[s]] == pytest.approx(0, abs=1e-7)


class Nearest:
    linear, convex, equalities = False, True, np.zeros(0, bool)

    def __init__(self, target):
        self.target, self.watched = target, np.ones(len(target), bool)

    def values(self, rows, y):
        return np.square(y - self.target).sum(axis=1, keepdims=True)

    def slopes(self, rows, y):
        return 2 * (y - self.target)[:, None]

    def violations(self, rows, y):
        return np.zeros((len(y), 0), bool)


def test_a_cost_that_is_not_linear_sees_all_the_blocks():
    # Two plants of one price share a load of 1, and of 2.
    P = np.kron(np.eye(2), [[0, 0, -1], [0, 0, -1], [1, 1, 0]])
    q, target = np.array([[-1.0, -1, 1, -1, -1, 2]]), np.array([0.25, 0.75, 1, 1.5, 0.5, 1])
    found = split_engine(P, None, 1).best(q, None, Nearest(target))
    assert found.y[0] == pytest.approx(target, abs=1e-6)


@settings(max_examples=30)
@given(seed=SEEDS, lump=LUMPS)
def test_each_block_gets_its_own_terms_of_a_variation(seed, lump):
    rng = np.random.default_rng(seed)
    P, free, q = random_blocks(rng)
    # A factor on both of two opposite entries keeps the matrix semidefinite.
    rows, columns = np.nonzero(np.triu(P * (P == -P.T)) * (rng.random(P.shape) < 0.1))
    rows, columns = np.append(rows, columns), np.append(columns, rows)
    terms = Terms(rows, columns, (rows + columns) % 2, P[rows, columns])
    base = sparse.csr_array(P) - terms.matrix(np.ones(2), len(P))
    variation = Variation(base, terms, engine_for(sparse.csr_array(P)).kind, np.zeros((2, 2)))
    theta = rng.choice([0.5, 1, 2], (len(q), 2))
    found = split_engine(P, free, lump, variation).at(theta).solve(q)
    for s, status in enumerate(found.status):
        own = variation.matrix(theta[s]).toarray()
        assert status == (SOLVED if is_feasible(own, free, q[s]) else NO_SOLUTION)
        assert status != SOLVED or residual(own, free, q[s], found.y[s]) < 1e-7


def test_equal_blocks_share_an_engine_and_a_linear_one_gets_the_simplex_method():
    lp, qp = [[0, -1.0], [1, 0]], [[1, -1.0], [1, 0]]
    engine = engine_for(sparse.csr_array(sparse.block_diag([lp] * 500 + [qp] * 300 + [[[2.0]]])))
    parts = {(type(part.engine), part.places.shape) for part in engine._parts}
    assert parts == {
        (SimplexEngine, (500, 2)),
        (MonotoneEngine, (300, 2)),
        (MonotoneEngine, (1, 1)),
    }
    assert (engine.blocks == np.arange(1601) // 2).all() and engine.work == 800 * 4 + 1


def test_small_blocks_that_differ_are_lumped():
    P = sparse.diags_array(np.arange(1.0, 60_001), format="csr")
    engine = engine_for(P)
    assert len(engine._parts) <= blocks.MOST_LUMPS
    assert engine.solve(np.ones((2, 60_000))).y[1] == pytest.approx(1 / P.diagonal())


def test_a_dense_engine_knows_its_blocks():
    engine = engine_for(np.array([[1.0, 0, 1], [0, 1, 0], [0, 0, 1]]))
    assert engine.blocks.tolist() == [0, 1, 0] and engine.work == 5


def test_forcing_sizes_pass_over_far_bounds():
    q, groups = np.array([1, 3, -1e9, -2, -1e9, 0, -5, 4, 9]), np.array([0, 0, 0, 1, 1, 2, 3, 3, 3])
    assert forcing_sizes(q, q == -5, groups, 5).tolist() == [2, 2, 1, 5, 1]
    assert forcing_size(q.reshape(3, 3), np.array([True, False, False])) == 3.5
