"""A sparse matrix of independent blocks. Those that are equal share an engine, and their bases."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.engine import NO_SOLUTION, SOLVED, UNBOUNDED, UNDECIDED, Preference, Solutions
from pyomo_tsp.lcp.sparse.kernel_data import Batch
from pyomo_tsp.lcp.sparse.semidefinite import LEAST_BATCH, PivotingEngine, SparseEngine
from pyomo_tsp.lcp.sparse.structure import Sides, rows_of
from pyomo_tsp.lcp.sparse.ties import break_linear_ties, watch_for
from pyomo_tsp.lcp.variation import Variation
from pyomo_tsp.runtime.arrays import Array

# Blocks are lumped up to this many coordinates: below it a call costs more than its pivots.
LUMP = 200
# Or up to one in so many of all, since each engine takes some milliseconds to build.
MOST_LUMPS = 32
# A scenario has the status of its block that comes last here.
SEVERITY = np.argsort([SOLVED, UNBOUNDED, UNDECIDED, NO_SOLUTION])


def find_parts(
    P: sparse.csr_array, free: Array, variation: Variation | None, sides: Sides
) -> list[Array]:
    """The coordinates of each engine, with a row for each copy of its matrix."""
    blocks, sizes = sides.parts, np.bincount(sides.parts)
    order, starts = np.argsort(blocks, kind="stable"), np.cumsum(sizes) - sizes
    local = np.argsort(order) - starts[blocks]
    ordered = P[order].sorted_indices()
    records = np.column_stack(
        [local[order][rows_of(ordered)], local[ordered.indices], ordered.data]
    )
    entries, signs = records.tobytes(), free[order].tobytes()
    ends = np.append(starts, len(order))
    cuts = np.column_stack([ordered.indptr[ends].astype(int) * 3 * records.itemsize, ends]).tolist()
    first: dict[tuple[bytes, bytes], int] = {}
    twins = np.array([
        first.setdefault((entries[a:b], signs[i:j]), k)
        for k, ((a, i), (b, j)) in enumerate(zip(cuts, cuts[1:]))
    ])  # fmt: skip
    if variation:
        twins[blocks[variation.terms.rows]] = sides.count + blocks[variation.terms.rows]

    lump, copies = max(LUMP, len(blocks) // MOST_LUMPS), np.bincount(twins)[twins]
    shared = (copies > 1) & (copies * sizes >= lump)
    parts = [
        starts[twins == k, None] + np.arange(sizes[k]) for k in np.unique(twins[shared]).tolist()
    ]
    parts = [order[each] for each in parts]
    for linear in (sides.is_linear, ~sides.is_linear):
        # The smallest come first, so that a few stray coordinates join a large block.
        rest = np.flatnonzero(linear & ~shared)
        rest = rest[np.argsort(sizes[rest], kind="stable")]
        lumps = np.full(sides.count, -1)
        lumps[rest] = (np.cumsum(sizes[rest]) - sizes[rest]) // lump
        parts += [np.flatnonzero(lumps[blocks] == k)[None] for k in np.unique(lumps[rest])]
    return parts


class Part(NamedTuple):
    """Its engine has a row for each copy and scenario. A copy's scenarios are neighbours."""

    engine: PivotingEngine
    places: Array

    def split(self, whole: Array) -> Array:
        return whole.take(self.places, axis=1).swapaxes(0, 1).reshape(-1, self.engine.size)

    def put(self, whole: Array, rows: Array) -> None:
        whole[:, self.places] = rows.reshape(len(self.places), -1, self.engine.size).swapaxes(0, 1)


class BlockEngine(SparseEngine):
    def __init__(
        self, P: Any, free: Array, variation: Variation | None, parts: list[Array],
        unsplit: Callable[..., PivotingEngine], primal: Array | None = None,
    ) -> None:  # fmt: skip
        self._parts, units = [], np.empty(len(free))
        for places in parts:
            own, varying = places[0], variation and variation.within(places[0])
            known = None if primal is None else primal[own]
            self._parts.append(Part(unsplit(P[own][:, own], free[own], varying, known), places))
            units[places] = self._parts[-1].engine.units
        # A first basis is found once for all the copies.
        super().__init__(P, free, variation, units, -(-LEAST_BATCH // min(map(len, parts))))
        # Built when first needed, and shared with the copies that `at` makes.
        self._unsplit, self._whole = unsplit, list[PivotingEngine]()

    def solve(self, q: Array, guess: Array | None = None) -> Solutions:
        return self._joined(list(self._runs(q, guess, np.zeros(0))), len(q))._replace(tied=None)

    def best(self, q: Array, guess: Array | None, preference: Preference) -> Solutions:
        runs = list(self._runs(q, guess, watch_for(preference)))
        found = self._joined(runs, len(q))
        assert found.tied is not None
        if not len(rows := np.flatnonzero(found.tied)):
            return found
        if not preference.linear:
            if not self._whole:
                self._whole.append(self._unsplit(self.P, self.free, self.variation))
            return self._whole[0].at(self.theta).best(q, found.active, preference)
        slopes = np.zeros(q.shape)
        slopes[rows] = preference.slopes(rows, found.y[rows])[:, 0]
        for part, batch in runs:
            own = part.split(slopes)
            tied = np.flatnonzero(batch.tied & own.any(axis=1))
            break_linear_ties(part.engine, batch, tied, own[tied])
        return self._joined(runs, len(q))

    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        solution = np.empty(right.shape)
        for part in self._bound_parts():
            own = part.engine.solve_bases(part.split(active), part.split(right), transposed)
            part.put(solution, own)
        return solution

    def _bound_parts(self) -> Iterator[Part]:
        for engine, places in self._parts:
            yield Part(engine.at(self.theta) if engine.variation else engine, places)

    def _runs(self, q: Array, guess: Array | None, watch: Array) -> Iterator[tuple[Part, Batch]]:
        bases = np.zeros(q.shape, bool)
        if guess is not None:
            bases[: len(guess)] = guess
        for part in self._bound_parts():
            # A block's empty basis is a true guess, unless the whole scenario's is empty.
            guessed = np.tile(bases.any(axis=1), len(part.places))
            own = watch[part.places].max(axis=0) if len(watch) else watch
            start = None if guess is None else part.split(bases)
            yield part, part.engine.run(part.split(q), start, own if own.any() else None, guessed)

    def _joined(self, runs: list[tuple[Part, Batch]], count: int) -> Solutions:
        y, active = np.empty((count, self.size)), np.empty((count, self.size), bool)
        status, tied = np.full(count, SOLVED, np.int8), np.zeros(count, bool)
        certificates = np.zeros(y.shape)
        for part, batch in runs:
            part.put(y, batch.y)
            part.put(active, batch.active)
            tied |= batch.tied.reshape(len(part.places), count).any(axis=0)
            ends = batch.status.reshape(len(part.places), count)
            worst = SEVERITY[ends].argmax(axis=0)
            ends = ends[worst, np.arange(count)]
            rows = np.flatnonzero((ends == NO_SOLUTION) & (status != NO_SOLUTION))
            certificates[rows[:, None], part.places[worst[rows]]] = batch.y[
                worst[rows] * count + rows
            ]
            status = np.where(SEVERITY[ends] > SEVERITY[status], ends, status)
        failed = (empty := status == NO_SOLUTION) | (status == UNDECIDED)
        y[failed], tied[failed] = 0, False
        return Solutions(y, active, status, certificates if empty.any() else None, tied)
