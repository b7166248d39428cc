"""How a cost varies over the solutions of a semidefinite LCP.

Any two differ by a Δ with  (P + Pᵀ) Δ = 0,  q·Δ = 0  and  Δ_i (P Δ)_i = 0  for each i, and
(P Δ)_i = 0  for an equation. In a KKT system, q·Δ = 0 holds of the variables and of the
multipliers apart.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_tsp.lcp.sparse.structure import FLAT, SAME, Sides, entries_at, symmetric_part
from pyomo_tsp.problem.probe import AGREEMENT, FEWEST, Probe, by_group, ratios
from pyomo_tsp.problem.symbols import rows_using
from pyomo_tsp.runtime.arrays import Array, largest

# A singular block of P + Pᵀ beyond this size is taken to restrict nothing.
LARGEST_BLOCK = 1000
# Scaled equations with a smaller pivot repeat the others. Leaving one out only allows more moves.
RANK = 1e-6
# Slopes that are mixed may be this many times apart.
SPREAD = 1e6
# Each round of the least-squares fit removes what its ridge has left.
ROUNDS = 6


def with_defined(pinned: Array, equations: sparse.csr_array) -> Array:
    """Also the coordinates that an equation gives in terms of those that are pinned."""
    uses, count = sparse.csr_array(equations != 0) * 1.0, None
    while count != (count := pinned.sum()):
        pinned = pinned | ((uses @ ~pinned == 1) @ uses > 0)
    return pinned


def is_constant_on_solutions(
    P: sparse.csr_array, equations: sparse.csr_array, sides: Sides, pinned: Array, q: Array,
    slopes: Array,
) -> bool:  # fmt: skip
    """Whether, along every Δ, the slope is a fixed multiple of q in each part."""
    usable = np.isfinite(q).all(axis=1) & np.isfinite(slopes).all(axis=1)
    if usable.sum() < FEWEST:
        return False
    q, slopes, null = q[usable], slopes[usable], _null_space(P, pinned)
    member = null.indices[null.indptr[:-1]]
    groups = (2 * sides.parts + (sides.primal & sides.is_kkt[sides.parts]))[member]
    for group in np.unique(groups[~_is_multiple(slopes, q, null, groups)]):
        moves = _keeping(equations, null[:, groups == group])
        # Mixed with a dear variable, the differences among the others would pass for rounding.
        sizes = np.abs(slopes[:, np.unique(moves.indices)])
        even = (sizes * SPREAD >= sizes.max(axis=1, keepdims=True, initial=0))[sizes > 0].all()
        if not _is_multiple(slopes, q * even, moves, np.zeros(moves.shape[1], int)).all():
            return False
    return True


def _is_multiple(slopes: Array, q: Array, moves: sparse.csc_array, groups: Array) -> Array:
    """For each move, whether the slope along it is its group's multiple of q's."""
    a, b, sizes = slopes @ moves, q @ moves, np.abs(q) @ abs(moves)
    b[np.abs(b) <= SAME * sizes] = 0
    a[np.abs(a) <= SAME * (terms := np.abs(slopes) @ abs(moves))] = 0
    factors = np.nan_to_num(by_group(ratios(a, b), groups, groups.max(initial=0) + 1))[groups]
    return (np.abs(a - factors * b) <= AGREEMENT * (terms + np.abs(factors) * sizes)).all(axis=0)


def _keeping(equations: sparse.csr_array, moves: sparse.csc_array) -> sparse.csc_array:
    """The mixtures of the moves that keep the equations, each with one move of its own."""
    changes, terms = sparse.csr_array(equations @ moves), abs(equations) @ abs(moves)
    changes = sparse.csr_array(changes * (abs(changes) > SAME * terms))
    changes.eliminate_zeros()
    if not changes.nnz or moves.shape[1] > LARGEST_BLOCK:
        return moves
    changes = changes[np.diff(changes.indptr) > 0].toarray()
    changes /= np.abs(changes).max(axis=1, keepdims=True)
    units = 1 / np.where(changes.any(axis=0), np.abs(changes).max(axis=0), 1)
    triangle, order = linalg.qr(changes * units, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > RANK).sum())
    follows = -linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    mixtures = np.vstack([np.where(np.abs(follows) < SAME, 0, follows), np.eye(follows.shape[1])])
    return sparse.csc_array(moves[:, order] @ sparse.csc_array(mixtures * units[order, None]))


def complementary_weights(
    P: sparse.csr_array, pinned: Array, slope: ca.SX, y: ca.SX, probe: Probe
) -> Array | None:
    """κ, if the cost's quadratic part is Σ κ_i y_i (P y)_i, and so linear on the solutions.

    Price times quantity often is.
    """
    moving = np.flatnonzero(~pinned).tolist()
    slope, y, P = slope[moving, 0], y[moving, 0], P[moving][:, moving]
    if rows_using(slope, y, order=2).any():
        return None
    hessian = ca.jacobian(slope, y)
    if not hessian.nnz():
        return np.zeros(len(moving))
    places = tuple(map(np.array, hessian.sparsity().get_triplet()))
    both = abs(P) + abs(P.T) + sparse.csr_array((np.ones(hessian.nnz()), places), P.shape)
    rows, columns = sparse.triu(both).nonzero()
    # One equation for each entry:  H_ij = κ_i P_ij + κ_j P_ji.
    terms = np.array([entries_at(P, rows, columns), entries_at(P, columns, rows)])
    sizes = np.where(terms.any(axis=0), np.abs(terms).max(axis=0), 1)
    fit = multiples_fit(terms / sizes, np.array([rows, columns]), len(moving))
    samples = [each for each in probe(hessian) if np.isfinite(each).all()]
    for entries in samples[:: max(1, len(samples) // FEWEST)]:
        wanted = entries_at(sparse.csr_array((entries, places), P.shape), rows, columns) / sizes
        kappa, left = fit(wanted)
        if left > AGREEMENT * np.abs(wanted[wanted != 0]).min(initial=np.inf):
            return None
    return kappa if len(samples) >= FEWEST else None


def multiples_fit(terms: Array, ends: Array, m: int) -> Callable[[Array], tuple[Array, float]]:
    """Fits κ to  wanted = terms[0] κ[ends[0]] + terms[1] κ[ends[1]],  with the largest error."""
    places = np.tile(np.arange(terms.shape[1]), 2), ends.ravel()
    system = sparse.csr_array((terms.ravel(), places), (terms.shape[1], m))
    normal = splu((system.T @ system + FLAT * sparse.eye_array(m)).tocsc())

    def fit(wanted: Array) -> tuple[Array, float]:
        left, kappa = wanted, np.zeros(m)
        for _ in range(ROUNDS):
            kappa += (step := normal.solve(system.T @ left))
            left = left - system @ step
        return kappa, largest(left)

    return fit


def _null_space(P: sparse.csr_array, pinned: Array) -> sparse.csc_array:
    part, m = symmetric_part(P), P.shape[0]
    labels, whole = connected_components(part, directed=False)[1], ~pinned
    found = []
    for label in np.unique(labels[~pinned & (part.diagonal() > 0)]):
        if len(block := np.flatnonzero(labels == label)) > LARGEST_BLOCK:
            continue
        scale = 1 / np.sqrt(part.diagonal()[block])
        null = linalg.null_space(
            part[block][:, block].toarray() * np.outer(scale, scale), rcond=FLAT
        )
        null = np.where(np.abs(null) < SAME, 0, null) * scale[:, None]
        found.append(sparse.eye_array(m, format="csc")[:, block] @ sparse.csc_array(null))
        whole[block] = False
    return sparse.hstack([sparse.eye_array(m, format="csc")[:, whole], *found], format="csc")
