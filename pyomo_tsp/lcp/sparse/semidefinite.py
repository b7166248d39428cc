"""What every engine for a sparse semidefinite P does around its kernel."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.engine import (
    NO_SOLUTION,
    SOLVED,
    UNDECIDED,
    Engine,
    Preference,
    Solutions,
    forcing_size,
)
from pyomo_tsp.lcp.sparse.factors import Packed
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.residuals import ROUNDING, SMALL_PIVOT
from pyomo_tsp.lcp.sparse.structure import classify_semidefinite, find_sides, find_units, rows_of
from pyomo_tsp.lcp.sparse.ties import break_ties
from pyomo_tsp.lcp.variation import NO_PATCH, Patch, Variation, places_in
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm

# A batch has about this many numbers in each array: few enough for the processor's cache, and
# enough to outweigh the cost of a call.
BATCH_VALUES = 300_000
# With fewer scenarios than this, a batch would spend its time on finding its first basis.
LEAST_BATCH = 32
# A certificate may miss its signs by the pivots that were too small to take, times this.
CERTIFICATE_MARGIN = 100
# A bound is far at this many times the usual size, and is drawn in to so many.
FAR, DRAWN_IN = 1e5, 1e3


class SemidefiniteEngine(Engine):
    """It keeps no state between calls, so answers do not depend on who called first."""

    sparse = True

    def __init__(self, P: Any, free: Array, variation: Variation | None = None) -> None:
        self.P, self.free, self.size, self.variation = P, free, P.shape[0], variation
        self.kind = variation.kind if variation else classify_semidefinite(P)
        self.sides = find_sides(P)
        self.batch_size = max(LEAST_BATCH, BATCH_VALUES // self.size)
        self.units = find_units(P, self.sides)
        entries = P.data * self.units[rows_of(P)] * self.units[P.indices]
        self.matrix = sparse.csr_array((entries, P.indices, P.indptr), P.shape)
        groups, columns = np.zeros(self.size, np.uint8), self.matrix.tocsc()
        self.scaled = Scaled(Packed.of(columns), self.units, free, groups, self._patch(columns))

    def _patch(self, matrix: Any, transposed: bool = False) -> Patch:
        """For a matrix whose leading block is the scaled P."""
        if self.variation is None:
            return NO_PATCH
        rows, columns = self.variation.terms[:2]
        places = places_in(matrix, *((columns, rows) if transposed else (rows, columns)))
        return self.variation.patch(places, (self.units, self.units))

    def _own_scaled(self) -> Scaled:
        if self.variation is None:
            return self.scaled
        return self.scaled._replace(columns=self.scaled.columns.with_own_values())

    @abstractmethod
    def _run(self, batch: Batch) -> None:
        """The kernel."""

    @abstractmethod
    def _basis_from_elsewhere(self, q: Array) -> Array | None:
        """Another solver's basis, for its first row, which the kernel could not decide."""

    @property
    def equilibrated(self) -> tuple[Any, Array, Array]:
        return self.matrix, self.units, self.units

    def solve(self, q: Array, guess: Array | None = None) -> Solutions:
        return _solutions(self.run(q, guess))

    def best(self, q: Array, guess: Array | None, preference: Preference) -> Solutions:
        weights = np.random.default_rng(0).uniform(1, 2, self.size)
        batch = self.run(q, guess, weights * preference.watched)
        found = _solutions(batch)
        if batch.tied.any():
            break_ties(self, batch, preference)
        return found._replace(tied=batch.tied)

    def certificate(self, q: Array) -> Array | None:
        batch = self.run(q[None], None)
        return batch.y[0] if batch.status[0] == NO_SOLUTION else None

    def run(self, q: Array, guess: Array | None, watch: Array | None = None) -> Batch:
        batch = self._attempt(q, guess, np.zeros(0) if watch is None else watch)
        self._leave_far_bounds(batch)
        for s in np.flatnonzero(batch.status == UNDECIDED):
            if (basis := (one := self.take([s]))._basis_from_elsewhere(q[s])) is not None:
                _put(batch, [s], one._attempt(q[[s]], basis[None], batch.watch), [0])
        return batch

    def _leave_far_bounds(self, batch: Batch) -> None:
        """A vertex on a far bound that has no price drowns the other values in rounding error.

        The solution with such bounds drawn in is as good, provided that they still have no price.
        """
        if not len(batch.q):
            return
        first, usual = batch.q[0] * self.units, np.empty(self.size)
        for group in (self.scaled.groups == 0, self.scaled.groups != 0):
            usual[group] = forcing_size(first[group], self.free[group])
        if not len(far := np.flatnonzero((first < -FAR * usual) & ~self.free)):
            return
        idle = (batch.active[:, far] & (batch.y[:, far] == 0)).any(axis=1)
        if len(rows := np.flatnonzero(idle | (batch.status == UNDECIDED))):
            q = batch.q[rows]
            q[:, far] = q[:, far].clip(-DRAWN_IN * usual[far] / self.units[far])
            again = self.take(rows)._attempt(q, batch.active[rows], batch.watch)
            kept = (again.status == SOLVED) & ~again.y[:, far].any(axis=1)
            _put(batch, rows[kept], again, kept)

    def _attempt(self, q: Array, guess: Array | None, watch: Array) -> Batch:
        count, active = len(q), np.zeros(q.shape, bool)
        if guess is not None:
            active[: len(guess)] = guess
        guessed = np.asarray(active.any(axis=1))
        batch = Batch(
            np.ascontiguousarray(q), self.theta, guessed, watch, np.empty(q.shape),
            active, np.empty(count, np.int8), np.zeros(count, bool), np.zeros(count, np.int64),
            np.empty((count, 2)),
        )  # fmt: skip
        self._run(batch)
        check_alarm()
        if len(rows := np.flatnonzero(batch.status == NO_SOLUTION)):
            batch.y[rows], proved = self.take(rows)._checked_certificates(batch.y[rows], q[rows])
            batch.status[rows[~proved]] = UNDECIDED
        return batch

    def _checked_certificates(self, v: Array, q: Array) -> tuple[Array, Array]:
        """Cleared of rounding error, and whether Pᵀv <= 0 and v·q > 0 hold."""
        v = v / self.units
        v /= np.abs(v).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
        v[np.where(self.free, np.abs(v), v) < ROUNDING] = 0
        slopes = self.products(v * self.units, transposed=True) * self.units
        signs = np.where(self.free, np.abs(slopes), slopes) <= CERTIFICATE_MARGIN * SMALL_PIVOT
        v *= self.units
        return v, signs.all(axis=1) & (np.einsum("si,si->s", v, q) > 0)


def _put(batch: Batch, rows: Any, other: Batch, which: Any) -> None:
    for name in ("y", "active", "status", "tied", "tolerances"):
        getattr(batch, name)[rows] = getattr(other, name)[which]


def _solutions(batch: Batch) -> Solutions:
    empty = batch.status == NO_SOLUTION
    certificates = batch.y * empty[:, None] if empty.any() else None
    batch.y[batch.status != SOLVED] = 0
    return Solutions(batch.y, batch.active, batch.status, certificates)
