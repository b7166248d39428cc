"""LCPs that each have a matrix of their own."""

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.classes import ROUNDING, MatrixClass
from pyomo_tsp.lcp.dense.branch_and_bound import MAX_PAIRS
from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.dense.units import power_above
from pyomo_tsp.lcp.engine import Solutions
from pyomo_tsp.lcp.variation import Terms, Variation
from pyomo_tsp.runtime.arrays import Array

# Sweeps that bring the largest entry of each row and column near one.
SCALING_SWEEPS = 4
_DEFINITE = MatrixClass(False, True, True, True, False)
_GENERAL = MatrixClass(False, False, False, None, False)


def solve_stack(P: Array, q: Array, guess: Array | None, cheapest: bool) -> Solutions:
    count, m = q.shape
    definite = _are_definite(P)
    found = Solutions(
        np.empty_like(q), q > 0 if guess is None else guess.copy(), np.empty(count, np.int8)
    )
    # Classes that take longer to prove matter only where the exact search cannot stand in.
    for s in np.flatnonzero(~definite) if m > MAX_PAIRS else ():
        engine, rows = DenseEngine(P[s]), np.array([s])
        exact = cheapest and not engine.kind.one_value
        found.put(rows, engine.cheapest(q[rows], q[rows]) if exact else engine.solve(q[rows]))
    for kind, rows in ((_DEFINITE, definite), (_GENERAL, ~definite & (m <= MAX_PAIRS))):
        if not len(rows := np.flatnonzero(rows)):
            continue
        scaled, before, after = _equilibrated(P[rows])
        engine, right = _engine(scaled, kind), q[rows] * before
        if cheapest and kind is _GENERAL:
            part = engine.cheapest(right, q[rows] * after)
        else:
            part = engine.solve(right, found.active[rows])
        found.put(rows, part._replace(y=part.y * after))
    return found


def _are_definite(P: Array) -> Array:
    diagonal = np.einsum("sii->si", P)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = (P + P.swapaxes(1, 2)) * scale[:, :, None] * scale[:, None, :]
    return np.linalg.eigvalsh(unit)[:, 0] > 20 * ROUNDING * P.shape[1]


def _equilibrated(P: Array) -> tuple[Array, Array, Array]:
    rows, columns = np.ones((2, *P.shape[:2]))
    for _ in range(SCALING_SWEEPS):
        sizes = np.abs(P)
        down, across = (1 / power_above(np.sqrt(sizes.max(axis=axis))) for axis in (2, 1))
        P, rows, columns = P * down[:, :, None] * across[:, None, :], rows * down, columns * across
    return P, rows, columns


def _engine(P: Array, kind: MatrixClass) -> DenseEngine:
    """Each entry that is not always zero is a factor of its own."""
    typical = np.abs(P).max(axis=0)
    rows, columns = np.nonzero(typical)
    terms = Terms(rows, columns, np.arange(len(rows)), np.ones(len(rows)))
    variation = Variation(sparse.csr_array(typical.shape), terms, kind, np.zeros((2, 0)))
    return DenseEngine(typical, None, variation).at(P[:, rows, columns])
