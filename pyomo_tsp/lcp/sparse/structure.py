"""What exact algebra shows of a sparse matrix: whether it is semidefinite, and a KKT system."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_tsp.lcp.classes import MatrixClass
from pyomo_tsp.runtime.arrays import Array, row_peaks

# Two entries that differ by less than this share are equal: they have only been rounded apart.
SAME = 1e-12
# An eigenvalue of a matrix with a unit diagonal is zero within this.
FLAT = 1e-11
# Sweeps of geometric scaling. Many more would compound the ratios along a chain of periods.
SWEEPS = 12
# An entry of this share of the others is rounding error, such as a difference of equal numbers.
TRACE = 1e-15


class Sides(NamedTuple):
    """The connected parts of P, each split into variables and multipliers if it is a KKT system.

    A part without curvature is a linear program, and either of its sides can be the primal.
    """

    count: int  # type: ignore[assignment]
    parts: Array
    primal: Array
    # For each part.
    is_kkt: Array
    is_linear: Array


def rows_of(P: sparse.csr_array) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(P.shape[0]), np.diff(P.indptr))


def entries_at(P: sparse.csr_array, rows: Array, columns: Array) -> Array:
    return np.asarray(P[rows, columns]).ravel() if len(rows) else np.zeros(0)


def mirrored(P: sparse.csr_array) -> Array:
    """P_ji for each stored entry P_ij."""
    # SciPy cannot index by an array that has just been unpickled.
    return entries_at(P, P.indices.copy(), rows_of(P))


def symmetric_part(P: sparse.csr_array) -> sparse.csr_array:
    """P + Pᵀ, with exact zeros where entries cancel."""
    kept = np.abs(P.data + mirrored(P)) > SAME * np.abs(P.data)
    half = sparse.csr_array((P.data * kept, P.indices, P.indptr), P.shape)
    return sparse.csr_array(half + half.T)


def is_semidefinite(P: sparse.csr_array) -> bool:
    part = symmetric_part(P)
    diagonal = part.diagonal()
    if (diagonal < 0).any() or (diagonal[part.indices] == 0).any():
        return False
    return bool((_pivots(part, FLAT) > 0).all())


def pinned(P: sparse.csr_array) -> Array:
    """Which coordinates lie in a definite block of P + Pᵀ, and so are equal in all solutions."""
    part = symmetric_part(P)
    blocks = connected_components(part, directed=False)[1]
    flat = (part.diagonal() == 0) | (_pivots(part, -FLAT) <= 0)
    return ~np.isin(blocks, blocks[flat])


def _pivots(part: sparse.csr_array, shift: float) -> Array:
    """Of the LDLᵀ factors, after scaling to a unit diagonal and adding `shift` to that."""
    diagonal = part.diagonal()
    if part.nnz == np.count_nonzero(diagonal):
        return np.ones(len(diagonal))
    scale = sparse.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    unit = scale @ part @ scale + sparse.diags_array(shift + (diagonal == 0))
    try:
        factors = splu(unit.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return np.zeros(len(diagonal))
    return np.where(factors.perm_r == factors.perm_c, factors.U.diagonal()[factors.perm_c], 0)


def classify_semidefinite(P: sparse.csr_array) -> MatrixClass:
    definite = bool(P.diagonal().all() and pinned(P).all())
    symmetric = bool((np.abs(P.data - mirrored(P)) <= SAME * np.abs(P.data)).all())
    return MatrixClass(symmetric, definite, True, definite, False)


def find_sides(P: sparse.csr_array, primal: Array | None = None) -> Sides:
    """Variables meet each other symmetrically, and their multipliers skew-symmetrically.

    Programs that were kept as written know their `primal` coordinates.
    """
    (count, parts), curved = connected_components(P, directed=False), P.diagonal() != 0

    def anywhere(coordinates: Array) -> Array:
        return np.bincount(parts[coordinates], minlength=count) > 0

    if primal is not None:
        return Sides(count, parts, primal, np.ones(count, bool), ~anywhere(curved))
    m, rows, mirror = P.shape[0], rows_of(P), mirrored(P)
    # Each coordinate appears twice, as a variable and as a multiplier, joined to what that implies.
    opposite = m * (P.data * mirror < 0)
    ends = np.append(rows, rows + m), np.append(P.indices + opposite, P.indices + m - opposite)
    graph = sparse.csr_array((np.ones(2 * P.nnz), ends), (2 * m, 2 * m))
    as_variable, as_multiplier = connected_components(graph, directed=False)[1].reshape(2, m)
    primal = as_variable < as_multiplier
    primal ^= anywhere(curved & ~primal)[parts]
    uneven = np.abs(np.abs(P.data) - np.abs(mirror)) > SAME * np.abs(P.data)
    faulty = anywhere(rows[uneven]) | anywhere((as_variable == as_multiplier) | (curved & ~primal))
    return Sides(count, parts, primal, ~faulty, ~faulty & ~anywhere(curved))


def fingerprints(P: sparse.csr_array) -> Array:
    """A number for each row. Only equal rows share one, and opposite rows have opposite ones."""
    return P.sorted_indices() @ np.random.default_rng(0).uniform(1, 2, P.shape[1])


def without_traces(P: sparse.csr_array) -> sparse.csr_array:
    """Without the entries that are lost beside both their row and their column.

    They say nothing of units, and would drag a scaling far away from all the others.
    """
    peaks = np.minimum(row_peaks(P)[rows_of(P)], row_peaks(sparse.csr_array(P.T))[P.indices])
    if (kept := np.abs(P.data) > TRACE * peaks).all():
        return P
    return sparse.csr_array((P.data[kept], (rows_of(P)[kept], P.indices[kept])), P.shape)


def find_units(P: sparse.csr_array, sides: Sides) -> Array:
    """Powers of two d, such that the entries d_i P_ij d_j are near one."""
    P = without_traces(P)
    m, sizes = P.shape[0], np.log2(np.abs(P.data))
    rows, columns = np.append(rows_of(P), P.indices), np.append(P.indices, rows_of(P))
    sizes, counts, logs = np.tile(sizes, 2), np.bincount(rows, minlength=m).clip(1), np.zeros(m)
    curved, sign = P.diagonal() != 0, np.where(sides.primal, 1, -1) * sides.is_kkt[sides.parts]
    curvatures = np.log2(np.abs(P.diagonal()[curved]))
    curved_counts = np.bincount(sides.parts[curved], minlength=sides.count).clip(1)
    for _ in range(SWEEPS):
        for side in (sides.primal, ~sides.primal):
            excess = np.bincount(rows, sizes + logs[rows] + logs[columns], m) / counts
            logs -= excess * side / np.where(sides.is_linear[sides.parts], 1, 2)
        # Only curvature relates the unit of a program's prices to that of its quantities.
        excess = np.bincount(sides.parts[curved], curvatures + 2 * logs[curved], sides.count)
        logs -= sign * (excess / curved_counts / 2)[sides.parts]
    return np.exp2(np.round(logs))
