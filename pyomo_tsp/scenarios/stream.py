"""An endless supply of random batches, for stochastic quasi-gradients."""

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_tsp.scenarios.source import Chunk, Source, Table


class Stream:
    """Rows of a table drawn by probability, or the chunks of a drawn sample in turn."""

    def __init__(self, source: Source, rng: np.random.Generator) -> None:
        self._source, self._rng = source, rng
        if isinstance(source, Table):
            self._cumulative = source.weights.cumsum()
        self._numbers = itertools.count()
        self._unused: Chunk | None = None

    def batch(self, size: int) -> Iterator[Chunk]:
        """`size` draws in one or more chunks, whose weights add up to one."""
        source = self._source
        if isinstance(source, Table) and size > source.count:
            counts = self._rng.multinomial(size, source.weights / self._cumulative[-1])
            yield from Table(source.values, counts / size, source.rows).chunks()
            return
        left = size
        while left:
            values, _, rows = self._take(min(left, source.chunk_size))
            left -= len(rows)
            yield Chunk(values, np.full(len(rows), 1 / size), rows)

    def _take(self, most: int) -> Chunk:
        source = self._source
        if isinstance(source, Table):
            picks = source.rows_at(self._rng.random(most), self._cumulative)
            return Chunk(*(part[picks] for part in source.whole()))
        if self._unused is None or not len(self._unused.rows):
            self._unused = source.chunk(next(self._numbers) % source.chunk_count)
        taken = Chunk(*(part[:most] for part in self._unused))
        self._unused = Chunk(*(part[most:] for part in self._unused))
        return taken
