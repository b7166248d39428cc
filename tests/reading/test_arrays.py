import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_tsp as tsp
from pyomo_tsp.reading.arrays import Stage, from_arrays
from pyomo_tsp.reading.reader import read

INF = np.inf
FIRST = Stage(*map(np.array, ([1.0, 2], [[1.0, 1]], [-INF], [9.0], [0.0, 0], [5.0, INF])))
W = sparse.csr_array([[1.0, 1, 0], [0, 2, -1], [1, 0, 1]])
SECOND = Stage(
    np.array([3.0, 4, 1]), W, np.array([0, 1, -2.0]), np.array([INF, 1, 6.0]),
    np.array([0, -INF, 0.0]), np.array([INF, INF, 8.0]),
)  # fmt: skip
T, H = sparse.csr_array([[1.0, 0], [0, 1], [0, 0]]), sparse.csr_array([[1.0, 0], [0, 0], [0, 2]])
D = sparse.csr_array([[0, 0.5], [0, 0], [0, 0]])


def the_same_in_pyomo(curvature):
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.x, b.w = pyo.Var([0, 1], bounds={0: (0, 5), 1: (0, None)}), tsp.RandomParam([0, 1])
    b.limit = pyo.Constraint(expr=b.x[0] + b.x[1] <= 9)
    b.second = r = tsp.Recourse()
    r.v = v = pyo.Var([0, 1, 2], bounds={0: (0, None), 1: (None, None), 2: (0, 8)})
    r.rows = pyo.ConstraintList()
    r.rows.add(v[0] + v[1] + b.x[0] >= b.w[0])
    r.rows.add(2 * v[1] - v[2] + b.x[1] == 1)
    r.rows.add((-2, v[0] + v[2] - 2 * b.w[1], 6))
    linear = b.x[0] + 2 * b.x[1] + (3 + 0.5 * b.w[1]) * v[0] + 4 * v[1] + v[2]
    b.cost = pyo.Objective(expr=linear + curvature * (v[0] - v[1]) ** 2 / 2)
    return m


@pytest.mark.parametrize("curvature", [0, 3])
def test_arrays_give_the_problem_that_the_model_does(curvature):
    Q = curvature * sparse.csr_array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])
    ours, theirs = (
        from_arrays(FIRST, SECOND, T, H, D, Q),
        read(the_same_in_pyomo(curvature)).problem,
    )
    assert ours.form.exact
    assert ours.piecewise_linear == (not curvature)
    assert (ours.form.variables == theirs.form.variables).all()
    assert (ours.lcp.P != theirs.lcp.P).nnz == 0
    point = [np.random.default_rng(0).random(size) for size in (2, ours.m, 2)]
    for mine, other in zip(ours.function(*point), theirs.function(*point)):
        assert mine.full() == pytest.approx(other.full(), rel=1e-13)


def test_a_second_stage_that_is_not_convex_is_refused():
    with pytest.raises(tsp.ModelError, match="semidefinite"):
        from_arrays(FIRST, SECOND, T, H, Q=-sparse.eye_array(3))


def test_the_level_is_a_last_variable_that_nothing_uses():
    reading = read(the_same_in_pyomo(0))
    problem = reading.problem.with_level(tsp.CVaR(0.9))
    assert problem.first.names[-1] == "level"
    assert problem.symbols[0].numel() == problem.n == 3
    point = np.ones(problem.m), np.ones(2)
    assert problem.function([1, 2, 7], *point)[2] == reading.problem.function([1, 2], *point)[2]
    assert reading.plan(np.array([1.0, 2, 7])).tolist() == [1, 2]
