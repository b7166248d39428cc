"""Visit every scenario of a source at one plan, in threads or on a Dask cluster.

Chunks are grouped into shards by their count alone, and sums are added in a fixed order, so the
answer does not depend on the number of threads or workers.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pyomo_tsp.oracle.oracle import Oracle, Priced
from pyomo_tsp.oracle.sums import Sums, costs_of, mean_of, sum_up
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.cluster import Remote
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import in_threads
from pyomo_tsp.scenarios.source import Chunk, Source, Table

# Turns one chunk's prices into something that adds up.
Job = Callable[[Oracle, Array, Chunk, Priced], Any]

# Any work on a chunk, given its last bases: something that adds up, and the bases to remember.
Visit = Callable[[Oracle, Chunk, Array | None], tuple[Any, Array | None]]

SHARDS = 32
# Sparse scenarios are cut into this many shares at least, if each then has so many pairs.
FEWEST_SHARES, LEAST_SHARE = 8, 20_000
# Drawn scenarios and their last bases are kept up to these sizes; the rest are made anew each pass.
VALUE_BYTES = 320_000_000
BASIS_BYTES = 64_000_000


class Shard:
    """Some consecutive chunks, and what it pays to remember of them between passes."""

    def __init__(self, oracle: Oracle, source: Source, numbers: range, share: float) -> None:
        self._arguments = (oracle, source, numbers, share)
        problem, size = oracle.problem, source.chunk_size
        values = 0 if isinstance(source, Table) else VALUE_BYTES * share
        self._keep_values = numbers[: int(values // (8 * size * (problem.layout.width + 2)))]
        self._keep_bases = numbers[: int(BASIS_BYTES * share // (size * (problem.m // 8 + 1)))]
        self._values: dict[int, Chunk] = {}
        self._bases: dict[tuple[int, int], Array] = {}

    def run(self, visit: Visit, check: Callable[[], None] = lambda: None) -> Any:
        return reduce(operator.add, self._results(visit, check))

    def _results(self, visit: Visit, check: Callable[[], None]) -> Iterator[Any]:
        oracle, source, numbers, _ = self._arguments
        problem, neighbour = oracle.problem, None
        for number in numbers:
            chunk = self._values.get(number) or source.chunk(number)
            if number in self._keep_values:
                self._values[number] = chunk
            for k, batch in enumerate(chunk.batches(problem.lcp.batch_size)):
                check()
                guess = neighbour
                if (packed := self._bases.get((number, k))) is not None:
                    bits = np.unpackbits(packed, count=len(batch.rows) * problem.m)
                    guess = bits.view(bool).reshape(len(batch.rows), -1)
                result, active = visit(oracle, batch, guess)
                if active is not None and problem.lcp.batch_size:
                    neighbour = active[-1:]
                if active is not None and number in self._keep_bases:
                    self._bases[number, k] = np.packbits(active)
                yield result


def _pricing(
    job: Job, z: Array, slopes: bool, oracle: Oracle, chunk: Chunk, guess: Array | None
) -> tuple[Any, Array]:
    priced = oracle.price(z[: oracle.problem.n], chunk, guess, slopes)
    return job(oracle, z, chunk, priced), priced.response.active


def in_batches(source: Source, problem: Problem) -> Source:
    """The same scenarios, in chunks that keep several threads busy even if there are few."""
    batch = problem.lcp.batch_size
    if batch is None or not (isinstance(source, Table) or source.chunk_count < SHARDS):
        return source
    worth_sharing = min(FEWEST_SHARES, source.count * problem.m // LEAST_SHARE)
    count = max(-(-source.count // batch), worth_sharing, 1)
    # Equal chunks, whose number is a power of two, divide evenly among threads.
    count = 1 << (count - 1).bit_length()
    return replace(source.subsample(source.count), chunk_size=-(-source.count // count))


class Sweep:
    def __init__(
        self, oracle: Oracle, source: Source, clock: Clock, client: Any = None, once: bool = False
    ) -> None:
        """With `once`, nothing is remembered for another pass."""
        self.oracle, self.source, self.clock = oracle, source, clock
        source = in_batches(source, oracle.problem)
        count = min(SHARDS, source.chunk_count)
        edges = [source.chunk_count * k // count for k in range(count + 1)]
        self._sizes = np.diff(np.minimum(np.array(edges) * source.chunk_size, source.count))
        parts = [
            (*source.part(range(first, end)), 0.0 if once else 1 / count)
            for first, end in zip(edges, edges[1:])
        ]
        self._remote = None if client is None else Remote(client, Shard, oracle, parts)
        self._shards = [] if self._remote else [Shard(oracle, *part) for part in parts]

    def sums(self, z: Array, groups: int = 0) -> Sums:
        sums: Sums = self.run(partial(sum_up, groups=groups), z)
        return sums

    def run(self, job: Job, z: Array, slopes: bool = True) -> Any:
        return self.visit(partial(_pricing, job, z, slopes))

    def mean(self, x: Array) -> tuple[float, int]:
        """The mean cost, and how many scenarios it leaves out for want of compensation."""
        value, unsolved = self.run(mean_of, x, slopes=False)
        return float(value), int(unsolved)

    def costs(self, x: Array) -> Array:
        """Of each scenario; infinite where it has no compensation."""
        return np.concatenate(self.run(costs_of, x, slopes=False))

    def visit(self, visit: Visit) -> Any:
        check = self.clock.check
        if self._remote:
            results = self._remote.call("run", (visit,), check)
        elif len(self._shards) == 1:
            return self._shards[0].run(visit, check)
        else:
            results = in_threads(lambda shard: shard.run(visit, check), self._shards)
        total = None
        with progress("scenarios", self.source.count, "scenarios") as advance:
            for size, result in zip(self._sizes.tolist(), results):
                total = result if total is None else total + result
                advance(size)
        return total
