"""A matrix that differs from one scenario to the next:  P = base + Σ_k θ_k P_k."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.classes import MatrixClass
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import routine


class Terms(NamedTuple):
    """Entry (row, column) of P holds  weight * θ[factor],  among others."""

    rows: Array
    columns: Array
    factors: Array
    weights: Array

    def take(self, which: Array) -> "Terms":
        return Terms(*(part[which] for part in self))

    def matrix(self, theta: Array, size: int) -> sparse.csr_array:
        entries = self.weights * theta[self.factors]
        return sparse.csr_array((entries, (self.rows, self.columns)), (size, size))


class Patch(NamedTuple):
    """The terms as a kernel needs them: by their places in one array of its entries."""

    places: Array
    base: Array
    factors: Array
    weights: Array


NO_PATCH = Patch(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64), np.zeros(0))


@dataclass(frozen=True)
class Variation:
    """`kind` is proved for every θ between the two rows of `limits`."""

    base: sparse.csr_array
    terms: Terms
    kind: MatrixClass
    limits: Array

    def matrix(self, theta: Array) -> sparse.csr_array:
        return self.base + self.terms.matrix(theta, self.base.shape[0])

    def within(self, own: Array) -> "Variation | None":
        """Of the blocks that have these coordinates, which are in rising order."""
        rows, columns, factors, weights = self.terms.take(np.isin(self.terms.rows, own))
        terms = Terms(own.searchsorted(rows), own.searchsorted(columns), factors, weights)
        return replace(self, base=self.base[own][:, own], terms=terms) if len(rows) else None

    def products(self, theta: Array, y: Array, transposed: bool) -> Array:
        rows, columns, factors, weights = self.terms
        rows, columns = (columns, rows) if transposed else (rows, columns)
        adding = sparse.csr_array((weights, (np.arange(len(rows)), rows)), (len(rows), y.shape[1]))
        base = self.base if transposed else self.base.T
        return y @ base + (y[:, columns] * theta[:, factors]) @ adding

    def patch(self, places: Array, scales: tuple[Array, Array], kept: Any = slice(None)) -> Patch:
        """For the `kept` terms, in a matrix whose rows and columns have been scaled."""
        rows, columns, factors, weights = self.terms.take(kept)
        if not len(rows):
            return NO_PATCH
        scale, base = scales[0][rows] * scales[1][columns], self.base[rows, columns]
        return Patch(
            places.astype(np.int64), base * scale, factors.astype(np.int64), weights * scale
        )


def places_in(matrix: Any, rows: Array, columns: Array) -> Array:
    """Where a compressed matrix keeps these entries."""
    numbers = 1 + np.arange(matrix.nnz)
    numbered = type(matrix)((numbers, matrix.indices, matrix.indptr), matrix.shape)
    found = np.asarray(numbered[rows, columns]).ravel() if len(rows) else numbers[:0]
    assert found.all(), "The typical matrix lacks an entry that varies."
    return found - 1


@routine
def is_new(theta: Array, s: int) -> bool:
    """Whether scenario s has another matrix than the one before. `theta` may have one row."""
    new = s == 0 and theta.shape[1] > 0
    for k in range(theta.shape[1] if 0 < s < len(theta) else 0):
        new |= theta[s, k] != theta[s - 1, k]
    return new


@routine
def apply_patch(patch: Patch, theta: Array, s: int, entries: Array) -> None:
    for k in range(len(patch.places)):
        entries[patch.places[k]] = patch.base[k]
    for k in range(len(patch.places)):
        entries[patch.places[k]] += patch.weights[k] * theta[s, patch.factors[k]]
