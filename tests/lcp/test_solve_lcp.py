import json

import numpy as np
import pandas as pd
import pytest
from builders import all_solutions, least_value
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import pyomo_tsp as tsp
from pyomo_tsp.lcp import classify, engine_for

KINDS = ["symmetric", "definite", "minors", "semidefinite", "skew", "nonnegative", "general"]


def matrix(kind, m, rng):
    A, B = rng.normal(size=(2, m, m))
    low = A[:, : (m + 1) // 2]
    return {
        "symmetric": A @ A.T + 0.1 * np.eye(m),
        "definite": A @ A.T + 0.1 * np.eye(m) + B - B.T,
        "minors": np.triu(3 * A, 1) + np.diag(rng.uniform(0.5, 2, m)),
        "semidefinite": low @ low.T,
        "skew": low @ low.T + B - B.T,
        "nonnegative": np.abs(A) + 0.1 * np.eye(m),
        "general": A,
    }[kind]


def assert_solves(P, q, y):
    w, size = P @ y - q, np.abs(P) @ y + np.abs(q)
    tolerance = 1e-8 * size.max()
    assert (
        y.min() >= 0
        and w.min() >= -tolerance
        and np.abs(w[y > 1e-9 * y.max()]).max(initial=0) <= tolerance
    )


@pytest.mark.parametrize(
    ("P", "q", "y", "value"),
    [
        ([[2, 1], [1, 2]], [3, 3], [1, 1], 6),
        ([[2, 1], [1, 2]], [3, -1], [1.5, 0], 4.5),
        ([[2, 1], [0, 2]], [3, 2], [1, 1], 5),
        ([[1, 2], [2, 1]], [1, 1], [1 / 3, 1 / 3], 2 / 3),
        ([[1, 2], [2, 1]], [1, 0.499], [1, 0], 1),
        ([[1, 2], [2, 1]], [1, 0.5], [0, 0.5], 0.25),
        ([[1, 1], [0, 1]], [4, 2], [2, 2], 12),
    ],
)
def test_worked_examples(P, q, y, value):
    found = tsp.solve_lcp(P, q)
    assert found.solved and found.value == pytest.approx(value)
    assert found.y == pytest.approx(y)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40)
@given(m=st.integers(1, 6), seed=st.integers(0, 10**6))
def test_least_value_matches_enumeration(kind, m, seed):
    rng = np.random.default_rng(seed)
    P, q = matrix(kind, m, rng), rng.normal(size=(5, m))
    found = tsp.solve_lcp(P, q)
    for row, y, value, status in zip(q, found.y, found.value, found.status):
        expected = least_value(P, row)
        assert status == ("solved" if np.isfinite(expected) else "no solution")
        if status == "solved":
            assert value == pytest.approx(expected, rel=1e-7, abs=1e-9)
            assert_solves(P, row, y)


def least_by_linear_programs(P, q):
    m, values = len(q), []
    for code in range(2**m):
        A = np.array([code >> i & 1 for i in range(m)], bool)
        bounds = [(0, None if a else 0) for a in A]
        end = optimize.linprog(q, -P, -q, P[A], q[A], bounds, options={"presolve": False})
        values.append({0: end.fun, 2: np.inf, 3: -np.inf}[end.status])
    return min(values)


@settings(max_examples=120)
@given(m=st.integers(1, 3), seed=st.integers(0, 10**6))
def test_degenerate_problems_match_linear_programs(m, seed):
    rng = np.random.default_rng(seed)
    P, q = rng.integers(-1, 3, (m, m)).astype(float), rng.integers(-1, 2, m).astype(float)
    found = tsp.solve_lcp(P, q)
    assert found.status != "undecided"
    assert (found.value if found.solved else np.inf) == pytest.approx(
        least_by_linear_programs(P, q), abs=1e-9
    )


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15)
@given(m=st.integers(1, 5), seed=st.integers(0, 10**6))
def test_units_of_each_row_do_not_matter(kind, m, seed):
    rng = np.random.default_rng(seed)
    P, q, units = matrix(kind, m, rng), rng.normal(size=(4, m)), 10.0 ** rng.integers(-6, 7, m)
    plain, scaled = tsp.solve_lcp(P, q), tsp.solve_lcp(P * np.outer(units, units), q * units)
    assert scaled.value == pytest.approx(plain.value, rel=1e-6, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize(
    ("a", "b"), [(1, 1), (1e-10, 1e-10), (1e10, 1e10), (1e10, 1e-10), (1e-10, 1e10)]
)
def test_public_problems(data, a, b):
    files = sorted((data / "lcp").glob("*.json"))
    assert len(files) == 25
    for file in files:
        case = json.loads(file.read_text())
        P, q = np.array(case["P"], float), np.array(case["q"], float)
        found = tsp.solve_lcp(a * P, b * q)
        assert found.status == ("solved" if case["solvable"] else "no solution"), file.name
        if case["solvable"]:
            assert_solves(P, q, found.y * a / b)
            least = (
                case["value_computed"]
                if case["value_same_for_all_solutions"]
                else least_value(P, q)
            )
            assert found.value * a / b**2 == pytest.approx(least, rel=1e-8, abs=1e-12), file.name


@pytest.mark.parametrize("kind", ["symmetric", "definite", "semidefinite"])
def test_large_batches_and_warm_starts(kind):
    rng = np.random.default_rng(0)
    P = matrix(kind, 40, rng)
    y = rng.random((999, 40)) * (rng.random((999, 40)) < 0.3)
    q = y @ P.T - rng.random(y.shape) * (y == 0)
    cold = tsp.solve_lcp(sparse.csr_array(P), q)
    assert cold.value == pytest.approx((y * q).sum(axis=1), rel=1e-8)
    for start in (cold, rng.random(40) - 0.5):
        assert tsp.solve_lcp(P, q, start=start).value == pytest.approx(cold.value, rel=1e-8)


@settings(max_examples=40)
@given(
    m=st.integers(1, 70),
    density=st.sampled_from([0.03, 1]),
    twist=st.sampled_from([0, 1]),
    ridge=st.sampled_from([1e-5, 1]),
    seed=st.integers(0, 10**6),
)
def test_planted_solutions_of_every_size(m, density, twist, ridge, seed):
    """Sparse and dense, with bases from empty to full: each way of solving a pack is taken."""
    rng = np.random.default_rng(seed)
    ties = rng.random((m, m)) * (rng.random((m, m)) < density)
    P = sparse.csgraph.laplacian(ties + ties.T) + twist * (ties - ties.T) + ridge * np.eye(m)
    basis = rng.random((37, m)) < np.linspace(0, 1, 37)[:, None]
    y = rng.uniform(0.5, 1, basis.shape) * basis
    q = y @ P.T - rng.uniform(0.5, 1, basis.shape) * ~basis
    lcp = engine_for(P)
    assert lcp.solve(q).y == pytest.approx(y, rel=1e-7)
    assert lcp.solve_bases(basis, y @ P, transposed=True) == pytest.approx(y, rel=1e-7)
    if ridge == 1:
        lcp._by_lemke = None
        assert lcp.solve(q, basis).y == pytest.approx(y, rel=1e-11)


def test_cheapest_of_many_at_a_size_beyond_enumeration():
    blocks = [np.abs(np.random.default_rng(k).normal(size=(4, 4))) + 0.1 for k in range(6)]
    q = np.random.default_rng(9).uniform(0.5, 1, 24)
    assert any(len(list(all_solutions(P, q[4 * k :][:4]))) > 1 for k, P in enumerate(blocks))
    expected = sum(least_value(P, q[4 * k :][:4]) for k, P in enumerate(blocks))
    assert tsp.solve_lcp(sparse.block_diag(blocks), q).value == pytest.approx(expected)


def test_no_solution_comes_with_a_certificate():
    P, q = np.array([[1.0, -1], [-1, 1]]), np.ones(2)
    v = engine_for(P).certificate(q)
    assert not tsp.solve_lcp(P, q).solved
    assert v.min() >= 0 and (P.T @ v).max() <= 0 and v @ q > 0


@settings(max_examples=150)
@given(m=st.integers(1, 5), seed=st.integers(0, 10**6))
def test_positive_minors_are_judged_exactly(m, seed):
    P = np.random.default_rng(seed).integers(-2, 3, (m, m)) + 2.0 * np.eye(m)
    subsets = ([i for i in range(m) if code >> i & 1] for code in range(1, 2**m))
    assert classify(P).positive_minors == all(np.linalg.det(P[np.ix_(s, s)]) > 0.5 for s in subsets)


def test_a_class_is_not_claimed_without_proof():
    P = np.eye(40) + 1.5 * np.roll(np.eye(40), 1, axis=1)
    assert classify(P).positive_minors is None
    assert "not established" in str(classify(P))


def test_search_size_is_limited():
    P = np.ones((70, 70)) * 2 - np.eye(70)
    with pytest.raises(tsp.LimitError, match="64 rows"):
        tsp.solve_lcp(P, np.ones(70))
    assert_solves(P, np.ones(70), tsp.solve_lcp(P, np.ones(70), cheapest=False).y)


@pytest.mark.parametrize(
    ("P", "q", "words"),
    [
        ([[1, 2]], [1], "square"),
        ([[1]], [1, 2], "shape"),
        ([[1]], [np.nan], "finite"),
        ("a", [1], "real"),
    ],
)
def test_bad_arrays(P, q, words):
    with pytest.raises(tsp.DataError, match=words):
        tsp.solve_lcp(P, q)


def test_labels_in_two_orders_are_refused():
    P = pd.DataFrame([[2, 1], [0, 2]], ["a", "b"], ["a", "b"])
    with pytest.raises(tsp.DataError, match="different orders"):
        tsp.solve_lcp(P, pd.Series({"b": 1, "a": 2}))


@pytest.mark.parametrize("P", [[[0, -1], [1, 0]], [[0, -1], [2, 0]]])
@pytest.mark.parametrize(("price", "need"), [(1e-12, 1e9), (1e9, 1e-12)])
def test_prices_and_quantities_have_units_of_their_own(P, price, need):
    found = tsp.solve_lcp(P, [-price, need])
    assert found.y == pytest.approx([need / P[1][0], price], rel=1e-12, abs=0)


def test_a_far_bound_hides_nothing():
    P = [[1, 2, 1], [2, 1, 0], [-1, 0, 0]]
    assert tsp.solve_lcp(P, [1, 1, -1e15]).y == pytest.approx([1 / 3, 1 / 3, 0])
    assert tsp.solve_lcp([[0, 1, 1], [-1, 0, 0], [-1, 0, 0]], [0, 1, -1e15]).status == "no solution"


@settings(max_examples=200)
@given(m=st.integers(2, 5), power=st.integers(4, 9), seed=st.integers(0, 10**6))
def test_one_far_entry_changes_no_verdict(m, power, seed):
    rng = np.random.default_rng(seed)
    P, q = rng.normal(size=(m, m)), np.append(rng.normal(size=m - 1), -(10.0**power))
    found, values = tsp.solve_lcp(P, q), [y @ q for y in all_solutions(P, q)]
    assert found.status == "solved" or (found.status == "no solution" and not values)
    if found.solved:
        slack = P @ found.y - q
        assert np.abs(np.minimum(slack, found.y)).max() <= 1e-9 * (1 + found.y.max())
        assert found.value <= min(values, default=np.inf) + 1e-8 * found.y @ np.abs(q)


@given(seed=st.integers(0, 10**6), m=st.integers(1, 5))
@settings(max_examples=25)
def test_a_stack_of_matrices_matches_enumeration(seed, m):
    rng = np.random.default_rng(seed)
    P, q = rng.normal(size=(12, m, m)), rng.normal(size=(12, m))
    P[::2] = P[::2] @ P[::2].swapaxes(1, 2) + 0.1 * np.eye(m)
    units = 10.0 ** rng.integers(-6, 7, 12)
    found = tsp.solve_lcp(P * units[:, None, None], q)
    expected = np.array(list(map(least_value, P, q)))
    assert np.where(found.solved, found.value * units, np.inf) == pytest.approx(expected, rel=1e-7)
    assert tsp.solve_lcp(P, q[0]).y.shape == q.shape
    with pytest.raises(tsp.DataError, match="shape"):
        tsp.solve_lcp(P, q[:5])
