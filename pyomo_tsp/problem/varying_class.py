"""What can be proved of  P = base + Σ θ_k P_k  for every θ in a box.

Only the symmetric part decides whether P is semidefinite. Where P_k is semidefinite that is least
at one end of θ_k's range, and otherwise the semidefinite matrices are convex, so corners suffice.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp import MatrixClass, classify
from pyomo_tsp.lcp.sparse import structure
from pyomo_tsp.lcp.variation import Terms, Variation
from pyomo_tsp.runtime.arrays import Array

# Both ends are tried of at most this many factors.
MOST_INDEFINITE = 6
# A proof is tried first for factors that may fall to this share of their least known size, so that
# it covers scenarios that are drawn later.
MARGIN = 1e-6


class Proof(NamedTuple):
    variation: Variation
    # The coordinates that are equal in all solutions.
    pinned: Array
    # Whether only the skew-symmetric part of P varies, as in the constraints of an LP or a QP.
    skew: bool
    # A matrix whose symmetric part has the largest null space that P's can have.
    flattest: sparse.csr_array
    # Whether some factor can be zero.
    vanishes: bool


def prove_semidefinite(base: sparse.csr_array, terms: Terms, ranges: Array) -> Proof | None:
    m, count = base.shape[0], ranges.shape[1]
    limits = np.tile([[-np.inf], [np.inf]], count)
    curved = np.unique(terms.factors[_unmirrored(terms, m, sign=-1)])
    sides, indefinite = np.zeros(count, int), []
    for k in curved.tolist():
        own = terms.take(terms.factors == k)
        places = np.unique(np.append(own.rows, own.columns), return_inverse=True)[1].reshape(2, -1)
        part = sparse.csr_array((own.weights, tuple(places)), (places.max() + 1,) * 2)
        sides[k] = next((sign for sign in (1, -1) if structure.is_semidefinite(sign * part)), 0)
        indefinite += [k] if not sides[k] else []
    theta = np.select([sides > 0, sides < 0], ranges, 0.0)
    if (
        len(indefinite) > MOST_INDEFINITE
        or not np.isfinite([*theta, *ranges[:, indefinite].flat]).all()
    ):
        return None
    curving = terms.take(np.isin(terms.factors, curved))

    def corners(box: Array) -> Iterator[sparse.csr_array]:
        theta = np.select([sides > 0, sides < 0], box, 0.0)
        for corner in itertools.product(*box[:, indefinite].T):
            theta[indefinite] = corner
            yield _pruned(base + curving.matrix(theta, m))

    wide = _widened(ranges)
    wide[:, sides != 0] = np.where(sides * theta > 0, MARGIN * theta, theta)[sides != 0]
    boxes = (box for box in (wide, ranges) if all(map(structure.is_semidefinite, corners(box))))
    if (box := next(boxes, None)) is None:
        return None
    limits[0, sides > 0], limits[1, sides < 0] = box[0, sides > 0], box[1, sides < 0]
    limits[:, indefinite] = box[:, indefinite]
    pinned = np.all([structure.pinned(corner) for corner in corners(ranges)], axis=0)
    flattest = sparse.csr_array((m, m)) if indefinite else next(corners(ranges))
    definite = bool(pinned.all())
    kind = MatrixClass(_is_symmetric(base, terms), definite, True, definite, False)
    return Proof(
        Variation(base, terms, kind, limits), pinned, not len(curved), flattest, _has_zero(ranges)
    )


def prove_otherwise(base: sparse.csr_array, terms: Terms, ranges: Array) -> Proof:
    """By the range of each entry: nonnegative, or diagonally dominant after some scaling."""
    m, limits = base.shape[0], np.tile([[-np.inf], [np.inf]], ranges.shape[1])
    for box in (_widened(ranges), ranges):
        low, high = (base.toarray() for _ in range(2))
        for matrix, end in zip((low, high), np.sort(terms.weights * box[:, terms.factors], axis=0)):
            np.add.at(matrix, terms[:2], end)
        comparison = np.where(np.eye(m, dtype=bool), low, -np.maximum(np.abs(low), np.abs(high)))
        if unique := bool(np.isfinite(comparison).all() and classify(comparison).unique):
            limits = box
            break
    nonnegative = bool((low >= 0).all() and (low.diagonal() > 0).all())
    kind = MatrixClass(_is_symmetric(base, terms), False, False, unique or None, nonnegative)
    return Proof(
        Variation(base, terms, kind, limits), np.full(m, unique), False, base, _has_zero(ranges)
    )


def _has_zero(ranges: Array) -> bool:
    return bool(((ranges[0] <= 0) & (ranges[1] >= 0)).any())


def _widened(ranges: Array) -> Array:
    """About twice as wide, but with the same sign."""
    low, high = ranges
    reach = np.where(np.isfinite(low) & np.isfinite(high), high - low, 0) / 2
    return np.array([
        np.where(low > 0, np.maximum(low - reach, low / 2), low - reach * (low < 0)),
        np.where(high < 0, np.minimum(high + reach, high / 2), high + reach * (high > 0)),
    ])  # fmt: skip


def _unmirrored(terms: Terms, m: int, sign: int) -> Array:
    """Which terms are not `sign` times the term of the same factor across the diagonal."""
    if not len(terms.rows):
        return np.zeros(0, bool)
    rows, columns = (terms.factors.astype(np.int64) * m + each for each in terms[:2])
    keys = np.append(rows * m + terms.columns, columns * m + terms.rows)
    places = np.unique(keys, return_inverse=True)[1]
    excess = np.bincount(places, np.append(terms.weights, -sign * terms.weights))
    return np.abs(excess[places[: len(rows)]]) > structure.SAME * np.abs(terms.weights)


def _is_symmetric(base: sparse.csr_array, terms: Terms) -> bool:
    apart = abs(base - base.T) - structure.SAME * abs(base)
    return bool((apart.data <= 0).all() and not _unmirrored(terms, base.shape[0], sign=1).any())


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.eliminate_zeros()
    return matrix
