"""A matrix that is given sparse is never made dense if it is large."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_tsp as tsp
from pyomo_tsp.modeling.matrix import default_indices, nonzeros

ROWS = 40_000


def chain(m=ROWS, above=-1.0):
    return sparse.diags_array([-1.0, 4.0, above], offsets=[-1, 0, 1], shape=(m, m), format="csr")


@pytest.mark.parametrize("above", [-1.0, 0.5])
def test_solve_lcp(above):
    P, q = chain(above=above), np.random.default_rng(0).normal(-2, 1, (2, ROWS))
    found = tsp.solve_lcp(P, q)
    assert found.solved.all() and np.abs(np.minimum(found.y, found.y @ P.T - q)).max() < 1e-9
    assert np.allclose(tsp.solve_lcp(P, q[0], start=found.y[0]).y, found.y[0])


def test_what_solve_lcp_refuses():
    with pytest.raises(tsp.LimitError, match="semidefinite"):
        tsp.solve_lcp(-chain(), np.ones(ROWS))
    (P := chain())[7, 8] = np.nan
    with pytest.raises(tsp.DataError, match=r"P\[7, 8\] is nan"):
        tsp.solve_lcp(P, np.ones(ROWS))


@pytest.mark.parametrize("form", ["sparse", "dict", "Param"])
def test_reading_a_matrix(form):
    matrix, m = chain(), pyo.ConcreteModel()
    assert default_indices(matrix, "r") == list(range(ROWS))
    if form != "sparse":
        matrix = {(int(i), int(j)): entry for (i, j), entry in matrix.todok().items()}
    if form == "Param":
        m.P = matrix = pyo.Param(range(ROWS), range(ROWS), initialize=matrix, default=0)
    assert sorted(nonzeros(matrix, range(ROWS), "r")[5]) == [(4, -1), (5, 4), (6, -1)]


def test_repeated_entries_add_up():
    twice = sparse.coo_array(([1, 2], ([0, 0], [0, 0])), (1, 1))
    assert nonzeros(twice, [0], "r") == [[(0, 3)]]
