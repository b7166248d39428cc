"""What the methods need of a set of scenarios, and the simplest such set: a table in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_clock


class Chunk(NamedTuple):
    """Some scenarios: their values, their probabilities, and their rows in the source."""

    values: Array
    weights: Array
    rows: Array

    def batches(self, size: int) -> Iterator["Chunk"]:
        for first in range(0, len(self.rows), size):
            yield Chunk(*(part[first : first + size] for part in self))


class Source(ABC):
    """Scenarios that can be visited a chunk at a time, in any order and on any machine."""

    count: int
    chunk_size: int
    notes: Sequence[str] = ()
    # Whether the scenarios are the whole distribution rather than a sample from one.
    exact = False
    # The number of equal, independent parts, if single scenarios are not independent.
    replicates = 0

    @abstractmethod
    def chunk(self, number: int) -> Chunk: ...

    @abstractmethod
    def subsample(self, size: int) -> "Table":
        """At most `size` scenarios that stand for all of them."""

    @abstractmethod
    def part(self, numbers: range) -> tuple["Source", range]:
        """The least that another process needs to visit these chunks, and their numbers there."""

    @property
    def chunk_count(self) -> int:
        return -(-self.count // self.chunk_size)

    @property
    def probabilities(self) -> Array:
        return np.broadcast_to(1 / self.count, self.count)

    def chunks(self) -> Iterator[Chunk]:
        for number in range(self.chunk_count):
            if number:
                check_clock()
            yield self.chunk(number)

    def labels(self, rows: Array) -> pd.Index:
        return pd.Index(rows, name="scenario")

    def label(self, row: int) -> str:
        return str(self.labels(np.array([row]))[0])

    def ranges(self) -> Array:
        """The least and the greatest value of each column, as two rows."""
        ends = np.array([(c.values.min(axis=0), c.values.max(axis=0)) for c in self.chunks()])
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])


@dataclass(eq=False)
class Table(Source):
    values: Array
    weights: Array
    rows: Array
    chunk_size: int = 2048
    names: pd.Index | None = None
    exact: bool = False
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.count = len(self.values)

    @classmethod
    def of_one(cls, values: Array, label: str) -> "Table":
        row = np.array(values, float)[None]
        return cls(row, np.ones(1), np.zeros(1, int), names=pd.Index([label]), exact=True)

    def chunk(self, number: int) -> Chunk:
        part = slice(number * self.chunk_size, (number + 1) * self.chunk_size)
        return Chunk(self.values[part], self.weights[part], self.rows[part])

    @property
    def probabilities(self) -> Array:
        return self.weights

    def whole(self) -> Chunk:
        return Chunk(self.values, self.weights, self.rows)

    def subsample(self, size: int) -> "Table":
        if size >= self.count:
            return self
        # One row from each of `size` strata: a fixed stride could fall in step with a daily cycle.
        marks = (np.arange(size) + np.random.default_rng(0).random(size)) / size
        picks, counts = np.unique(self.rows_at(marks), return_counts=True)
        return Table(
            self.values[picks], counts / size, self.rows[picks], self.chunk_size, self.names
        )

    def rows_at(self, marks: Array, cumulative: Array | None = None) -> Array:
        """The positions that numbers in [0, 1) select, by probability."""
        cumulative = self.weights.cumsum() if cumulative is None else cumulative
        return np.searchsorted(cumulative, marks * cumulative[-1], side="right")

    def part(self, numbers: range) -> tuple[Source, range]:
        part = slice(numbers.start * self.chunk_size, numbers.stop * self.chunk_size)
        piece = Table(self.values[part], self.weights[part], self.rows[part], self.chunk_size)
        return piece, range(len(numbers))

    def labels(self, rows: Array) -> pd.Index:
        return (
            super().labels(rows) if self.names is None else self.names[rows].set_names("scenario")
        )


def rarest(source: Source | None) -> float:
    """The least probability of a scenario that can happen."""
    weights = np.ones(1) if source is None else source.probabilities
    return float(weights[weights > 0].min())
