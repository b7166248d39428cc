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
    forcing_sizes,
)
from pyomo_tsp.lcp.sparse.factors import CRAMPED, Factors, Packed
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.residuals import ROUNDING, SMALL_PIVOT
from pyomo_tsp.lcp.sparse.structure import (
    Sides,
    classify_semidefinite,
    find_sides,
    find_units,
    rows_of,
)
from pyomo_tsp.lcp.sparse.ties import break_ties, watch_for
from pyomo_tsp.lcp.variation import NO_PATCH, Patch, Variation, places_in
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm

# A batch has about this many numbers in each array: few enough for the processor's cache, and
# enough to outweigh the cost of a call.
BATCH_VALUES = 300_000
# With fewer scenarios than this, a batch would spend its time on finding its first basis.
LEAST_BATCH = 32
# Room for fill-in, as a multiple of the matrix's entries. Memory that is not touched costs nothing.
# A large matrix without structure needs more, and its batch is run again with GROWTH times as much.
FILL, GROWTH = 40, 8
# A certificate may miss its signs by the pivots that were too small to take, times this.
CERTIFICATE_MARGIN = 100
# A bound is far at this many times the usual size, and is drawn in to so many.
FAR_SIZES, DRAWN_IN = 1e5, 1e3
# Python sweeps over the matrix at about this pace. It does so several times for a scenario, and for
# a first basis once for every few pairs.
SECONDS_AN_ENTRY, SWEEPS_A_SCENARIO, SWEEPS_A_PAIR = 5e-6, 3, 0.3


class SparseEngine(Engine):
    """It keeps no state between calls, so answers do not depend on who called first."""

    sparse = True

    def __init__(
        self, P: Any, free: Array, variation: Variation | None, units: Array, least_batch: int
    ) -> None:
        self.P, self.free, self.size, self.variation = P, free, P.shape[0], variation
        self.units, self.batch_size = units, max(least_batch, BATCH_VALUES // self.size)
        self.kind = variation.kind if variation else classify_semidefinite(P)
        entries = P.data * units[rows_of(P)] * units[P.indices]
        self.matrix = sparse.csr_array((entries, P.indices, P.indptr), P.shape)

    @property
    def equilibrated(self) -> tuple[Any, Array, Array]:
        return self.matrix, self.units, self.units

    def certificate(self, q: Array) -> Array | None:
        certificates = self.solve(q[None]).certificates
        return None if certificates is None else certificates[0]


class PivotingEngine(SparseEngine):
    """One kernel takes the whole matrix."""

    def __init__(
        self, P: Any, free: Array, variation: Variation | None = None, sides: Sides | None = None
    ) -> None:
        self.sides = sides or find_sides(P)
        super().__init__(P, free, variation, find_units(P, self.sides), LEAST_BATCH)
        groups, columns = np.zeros(self.size, np.uint8), self.matrix.tocsc()
        self.scaled = Scaled(Packed.of(columns), self.units, free, groups, self._patch(columns))

    def _patch(self, matrix: Any, transposed: bool = False) -> Patch:
        """For a matrix whose leading block is the scaled P."""
        if self.variation is None:
            return NO_PATCH
        rows, columns = self.variation.terms[:2]
        places = places_in(matrix, *((columns, rows) if transposed else (rows, columns)))
        return self.variation.patch(places, (self.units, self.units))

    @abstractmethod
    def _run_kernel(
        self, batch: Batch, scaled: Scaled, scratch: Array, transposed: bool, fill: int
    ) -> Factors:
        """Only a batch that keeps its bases is ever `transposed`."""

    def _run(self, batch: Batch, scaled: Scaled, scratch: Array, transposed: bool = False) -> None:
        """To a kernel, a basis whose factors do not fit looks singular."""
        bases, fill = batch.active.copy(), FILL
        while self._run_kernel(batch, scaled, scratch, transposed, fill).counts[CRAMPED]:
            check_alarm()
            batch.active[:], batch.tied[:], batch.pivots[:], scratch[:] = bases, False, 0, 0
            fill *= GROWTH

    @abstractmethod
    def _basis_from_elsewhere(self, q: Array) -> Array | None:
        """Another solver's basis, for its first row, which the kernel could not decide."""

    def solve(self, q: Array, guess: Array | None = None) -> Solutions:
        return _solutions(self.run(q, guess))

    def best(self, q: Array, guess: Array | None, preference: Preference) -> Solutions:
        batch = self.run(q, guess, watch_for(preference))
        found = _solutions(batch)
        if batch.tied.any():
            break_ties(self, batch, preference)
        return found._replace(tied=batch.tied)

    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        batch = self._batch(right, np.ascontiguousarray(active), True, np.zeros(0), keep_bases=True)
        self._run(batch, self.scaled, np.zeros((3, 0)), transposed)
        return batch.y

    def run(
        self, q: Array, guess: Array | None, watch: Array | None = None, guessed: Any = False
    ) -> Batch:
        """The rows that are `guessed` start from their bases even if those are empty."""
        batch = self._attempt(q, guess, np.zeros(0) if watch is None else watch, guessed)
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
        usual = self._forcing_sizes(batch.q) / self.units
        if not (far := (batch.q < np.where(self.free, -np.inf, -FAR_SIZES * usual))).any():
            return
        idle = (far & batch.active & (batch.y == 0)).any(axis=1)
        if len(rows := np.flatnonzero(idle | (batch.status == UNDECIDED))):
            q = np.where(far[rows], -DRAWN_IN * usual, batch.q[rows])
            again = self.take(rows)._attempt(q, batch.active[rows], batch.watch)
            kept = (again.status == SOLVED) & ~(again.y * far[rows]).any(axis=1)
            _put(batch, rows[kept], again, kept)

    def _attempt(self, q: Array, guess: Array | None, watch: Array, guessed: Any = True) -> Batch:
        active = np.zeros(q.shape, bool)
        if guess is not None:
            active[: len(guess)] = guess
        batch = self._batch(q, active, active.any(axis=1) | guessed, watch, keep_bases=False)
        scaled = self.scaled._replace(columns=self.scaled.columns.with_own_values())
        self._run(batch, scaled, np.zeros((3, self.size)))
        check_alarm()
        if len(rows := np.flatnonzero(batch.status == NO_SOLUTION)):
            batch.y[rows], proved = self.take(rows)._checked_certificates(batch.y[rows], q[rows])
            batch.status[rows[~proved]] = UNDECIDED
        return batch

    def _batch(self, q: Array, bases: Array, guessed: Any, watch: Array, keep_bases: bool) -> Batch:
        count = len(q)
        return Batch(
            np.ascontiguousarray(q), self.theta, np.full(count, guessed), watch,
            np.empty(q.shape), bases, np.empty(count, np.int8), np.zeros(count, bool),
            np.zeros(count, np.int64), np.empty((count, 2)), keep_bases,
        )  # fmt: skip

    def _python_seconds(self, batch: Batch) -> float:
        """About how long the kernel takes if it is not compiled."""
        cold = len(batch.q) and not batch.guessed[0]
        sweeps = SWEEPS_A_SCENARIO * len(batch.q) + SWEEPS_A_PAIR * self.size * cold
        return float(SECONDS_AN_ENTRY * (self.P.nnz + self.size) * (1 + sweeps))

    def _checked_certificates(self, v: Array, q: Array) -> tuple[Array, Array]:
        """Of one block, cleared of rounding error, and whether Pᵀv <= 0 and v·q > 0 hold."""
        blocks = self.sides.parts
        gains = (v * q) @ sparse.eye_array(self.sides.count, format="csr")[blocks]
        v = v * (blocks == gains.argmax(axis=1)[:, None]) / self.units
        v /= np.abs(v).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
        v[np.where(self.free, np.abs(v), v) < ROUNDING] = 0
        slopes = self.products(v * self.units, transposed=True) * self.units
        misses = np.where(self.free, np.abs(slopes), slopes.clip(0))
        signs = (misses <= CERTIFICATE_MARGIN * SMALL_PIVOT).all(axis=1)
        # Nearly dependent rows cancel by themselves. So v·q must exceed its own rounding error,
        # and what a y of the usual size would gain from the signs that are missed.
        usual = ((v != 0) * self._forcing_sizes(q)).max(axis=1)
        v *= self.units
        terms = v * q
        doubt = ROUNDING * np.abs(terms).sum(axis=1) + usual * misses.sum(axis=1)
        return v, signs & (terms.sum(axis=1) > doubt)

    def _forcing_sizes(self, q: Array) -> Array:
        """For each coordinate, the usual size of q in its group, in the kernel's units."""
        groups = self.scaled.groups
        return forcing_sizes(q.max(axis=0) * self.units, self.free, groups, 2)[groups]


def _put(batch: Batch, rows: Any, other: Batch, which: Any) -> None:
    for name in ("y", "active", "status", "tied", "tolerances"):
        getattr(batch, name)[rows] = getattr(other, name)[which]


def _solutions(batch: Batch) -> Solutions:
    empty = batch.status == NO_SOLUTION
    certificates = batch.y * empty[:, None] if empty.any() else None
    batch.y[batch.status != SOLVED] = 0
    return Solutions(batch.y, batch.active, batch.status, certificates)
