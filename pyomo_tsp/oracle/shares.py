"""Cut scenarios into chunks by their cost, and keep what pays of each share between passes.

Results are added along one binary tree over the chunks, and a share is a branch of it. So no answer
depends on the number of shares, threads or workers.
"""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk, Source, Table

# Any work on a chunk, given its last bases: something that adds up, and the bases to remember.
Visit = Callable[[Oracle, Chunk, Array | None], tuple[Any, Array | None]]
# Packed, by chunk and batch.
Bases = dict[tuple[int, int], Array]

# The work of a call to the oracle, in the units of `Problem.effort`.
CALL_EFFORT = 400
# A chunk starts by factorising a basis, which this many scenarios at least should share.
FEWEST_HEAVY = 4
# A chunk of heavy scenarios takes about this many, which is several times a task's overhead.
CHUNK_MICROSECONDS = 12_000
# Light scenarios are cut into this many chunks at least, if each then has so many pairs.
FEWEST_CHUNKS, LEAST_PAIRS = 8, 10_000
# Drawn scenarios are cut anew only if they have at most this many values.
RECUT_VALUES = 10_000_000
# Drawn scenarios and their last bases are kept up to these sizes; the rest are made anew each pass.
VALUE_BYTES = 320_000_000
BASIS_BYTES = 64_000_000


def pass_work(problem: Problem, count: int) -> float:
    """About the microseconds of one pass over so many scenarios."""
    return count * (problem.effort + problem.stage.pivoting)


def call_work(problem: Problem, count: int) -> float:
    """With the overhead of the call, which is most of a small pass."""
    return CALL_EFFORT + pass_work(problem, count)


def chunk_size(problem: Problem, count: int) -> int:
    """For `count` sparse scenarios. Equal chunks, a power of two of them, divide evenly."""
    heavy = max(FEWEST_HEAVY, int(CHUNK_MICROSECONDS / problem.stage.pivoting))
    worth_sharing = min(FEWEST_CHUNKS, count * problem.m // LEAST_PAIRS)
    chunks = max(-(-count // min(heavy, problem.stage.batch_size)), worth_sharing, 1)
    return -(-count // (1 << (chunks - 1).bit_length()))


def recut(source: Source, problem: Problem) -> Source:
    """The same scenarios, in chunks that keep many cores busy even if there are few."""
    small = isinstance(source, Table) or source.count * problem.layout.width <= RECUT_VALUES
    if not problem.stage.warm_starts or not small:
        return source
    return replace(source.subsample(source.count), chunk_size=chunk_size(problem, source.count))


def branches(chunks: int, fewest: int) -> list[range]:
    """At least `fewest` shares, if there are so many chunks."""
    size = 1 << max((chunks // fewest).bit_length() - 1, 0)
    return [range(first, min(first + size, chunks)) for first in range(0, chunks, size)]


def tree_sum(parts: Iterable[Any]) -> Any:
    sums: list[Any] = []
    for count, part in enumerate(parts, 1):
        for _ in range((count & -count).bit_length() - 1):
            part = sums.pop() + part
        sums.append(part)
    total = sums.pop()
    while sums:
        total = sums.pop() + total
    return total


class Share:
    """The chunks from `first` on. `count` is the scenarios of all shares, or zero to keep none."""

    def __init__(
        self, oracle: Oracle, source: Source, numbers: range, first: int, count: int
    ) -> None:
        self._oracle, self._source, self._numbers, self._first = oracle, source, numbers, first
        problem, drawn = oracle.problem, not isinstance(source, Table)
        self._values_kept = count and drawn * VALUE_BYTES / (8 * count * (problem.layout.width + 2))
        # Newton's method starts from the whole solution, which is as dear to lose as the values.
        each = (
            8 * problem.m / VALUE_BYTES if problem.nonlinear else (problem.m // 8 + 1) / BASIS_BYTES
        )
        self._bases_kept = count and 1 / (count * each)
        self._values: dict[int, Chunk] = {}
        self._bases: Bases = {}

    def run(
        self, visit: Visit, seed: Array | None, check: Callable[[], None] = lambda: None
    ) -> Any:
        """A chunk with no bases of its own starts from `seed`."""
        return tree_sum(self._chunk(number, visit, seed, check) for number in self._numbers)

    def start_from(self, bases: Bases) -> None:
        """Its passes then read and update these."""
        self._bases = bases

    def run_from(self, visit: Visit, seed: Array | None, bases: Bases) -> tuple[Any, Bases]:
        """With bases that the caller keeps, so that they outlive a worker."""
        # After a worker's death, Dask may run an earlier pass again beside this one.
        own = copy(self)
        own._bases = bases
        return own.run(visit, seed), bases

    def _is_kept(self, number: int, share: float) -> bool:
        """Those that are kept lie evenly among all the chunks."""
        place = self._first + number - self._numbers.start
        return int((place + 1) * share) > int(place * share)

    def _chunk(
        self, number: int, visit: Visit, seed: Array | None, check: Callable[[], None]
    ) -> Any:
        chunk = self._values.get(number) or self._source.chunk(number)
        if self._is_kept(number, self._values_kept):
            self._values[number] = chunk
        return tree_sum(self._batches(number, chunk, visit, seed, check))

    def _batches(
        self,
        number: int,
        chunk: Chunk,
        visit: Visit,
        neighbour: Array | None,
        check: Callable[[], None],
    ) -> Iterator[Any]:
        problem = self._oracle.problem
        for k, batch in enumerate(chunk.batches(problem.stage.batch_size)):
            check()
            guess = neighbour
            if (packed := self._bases.get((number, k))) is not None and problem.nonlinear:
                guess = packed
            elif packed is not None:
                bits = np.unpackbits(packed, count=len(batch.rows) * problem.m)
                guess = bits.view(bool).reshape(len(batch.rows), -1)
            result, active = visit(self._oracle, batch, guess)
            if active is not None and problem.stage.warm_starts:
                neighbour = active[-1:]
            if active is not None and self._is_kept(number, self._bases_kept):
                self._bases[number, k] = active if problem.nonlinear else np.packbits(active)
            yield result
