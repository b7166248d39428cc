"""What can be proved of P, and so of the solutions of its LCPs."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import kernel

# The exact test for positive principal minors visits all 2^m of them.
MAX_EXACT_SIZE = 22
ROUNDING = 1e-14


@dataclass(frozen=True)
class MatrixClass:
    """`positive_minors` is None where it was neither proved nor disproved."""

    symmetric: bool
    definite: bool
    semidefinite: bool
    positive_minors: bool | None
    nonnegative: bool  # and with a positive diagonal, as in Lemma 3

    @property
    def unique(self) -> bool:
        """Every q has exactly one solution."""
        return self.positive_minors is True

    @property
    def always_solvable(self) -> bool:
        return self.unique or self.nonnegative

    @property
    def one_value(self) -> bool:
        """All solutions have the same y·q, so any one is the cheapest."""
        return self.unique or self.semidefinite

    def __str__(self) -> str:
        symmetric = "symmetric " if self.symmetric else ""
        if self.definite:
            return symmetric + "positive definite"
        if self.unique:
            return "positive principal minors"
        open_question = "; positive principal minors not established"
        tail = open_question if self.positive_minors is None else ""
        if self.semidefinite:
            return symmetric + "positive semidefinite" + tail
        return ("nonnegative with a positive diagonal" if self.nonnegative else "general") + tail


def classify(P: Array) -> MatrixClass:
    least = _least_eigenvalue(P)
    definite = least > 10 * ROUNDING * len(P)
    return MatrixClass(
        symmetric=is_symmetric(P),
        definite=definite,
        semidefinite=least >= -ROUNDING * len(P),
        positive_minors=True if definite else _has_positive_minors(P),
        nonnegative=bool((P >= 0).all() and (P.diagonal() > 0).all()),
    )


def is_symmetric(P: Array) -> bool:
    diagonal = np.sqrt(np.abs(P.diagonal()))
    return bool((np.abs(P - P.T) <= ROUNDING * (np.abs(P) + np.outer(diagonal, diagonal))).all())


def is_semidefinite(P: Array) -> bool:
    """Whether y P y >= 0 for every y, to rounding."""
    return _least_eigenvalue(P) >= -ROUNDING * len(P)


def _least_eigenvalue(P: Array) -> float:
    """Of the symmetric part scaled to a unit diagonal, which takes the units out of it."""
    part = P + P.T
    part[np.abs(part) <= ROUNDING * np.abs(P)] = 0
    diagonal = part.diagonal()
    if (diagonal < 0).any() or part[diagonal == 0].any():
        return -np.inf
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return float(np.linalg.eigvalsh(part * np.outer(scale, scale)).min(initial=np.inf))


def _has_positive_minors(P: Array) -> bool | None:
    if (P.diagonal() <= 0).any():
        return False
    scale = 1 / np.sqrt(P.diagonal())
    unit = P * np.outer(scale, scale)
    if (unit * unit.T - np.eye(len(P)) >= 1 - ROUNDING).any():
        return False
    # The minors of a block triangular matrix are products of the minors of its diagonal blocks.
    count, labels = connected_components(P != 0, connection="strong")
    answers = {_judge_block(unit[np.ix_(labels == k, labels == k)]) for k in range(count)}
    return False if False in answers else None if None in answers else True


def _judge_block(unit: Array) -> bool | None:
    m = len(unit)
    margin = 10 * ROUNDING * m
    if _least_eigenvalue(unit) > margin:
        return True
    if is_symmetric(unit):
        return False
    # Some scaling of the columns makes the diagonal dominant.
    if np.abs(np.linalg.eigvals(np.abs(unit) - np.eye(m))).max() < 1 - 1e-9:
        return True
    if m <= MAX_EXACT_SIZE:
        return bool(_all_minors_positive(unit))
    if not _all_minors_positive(np.ascontiguousarray(unit[:12, :12])):
        return False
    return None


@kernel
def _all_minors_positive(P: Array) -> bool:
    """They are iff P₁₁ > 0, and both the rest of P and its Schur complement pass in turn."""
    m = len(P)
    stack = np.empty((m + 1, m, m))
    corners = np.zeros(m + 1, np.int64)
    for i in range(m):
        for j in range(m):
            stack[0, i, j] = P[i, j]
    top = 0
    while top >= 0:
        A, k = stack[top], corners[top]
        if A[k, k] <= 1e-12:
            return False
        if k == m - 1:
            top -= 1
            continue
        for i in range(k + 1, m):
            factor = A[i, k] / A[k, k]
            for j in range(k + 1, m):
                stack[top + 1, i, j] = A[i, j] - factor * A[k, j]
        corners[top] = corners[top + 1] = k + 1
        top += 1
    return True
