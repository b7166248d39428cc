"""Scenarios drawn from the model's distributions. Each chunk is a function of the seed alone."""

import math
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.stats import qmc

from pyomo_tsp.errors import LimitError
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.options import one_of
from pyomo_tsp.scenarios.distributions import samplers_of
from pyomo_tsp.scenarios.layout import SAMPLERS, Layout
from pyomo_tsp.scenarios.source import Chunk, Source, Table

MAX_COUNT = 10**11
MAX_STRATIFIED = 2**30
MAX_VALUES_IN_MEMORY = 500_000_000
# A sample up to this size is drawn once, and then behaves exactly as its table would.
KEPT_VALUES = 1_000_000


class Purpose(IntEnum):
    """Draws for different purposes are independent, even with the same seed."""

    SAMPLE = 0
    STEPS = 1
    PRICING = 2
    CHECKING = 3
    STARTS = 4
    REPLICATION = 5  # and upwards


def generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Draws(Source):
    """`count` scenarios. Stratified samplers may be split into independent `replicates`."""

    def __init__(
        self,
        layout: Layout,
        count: int,
        seed: int,
        sampler: str = "mc",
        purpose: int = Purpose.SAMPLE,
        replicates: int = 1,
    ) -> None:
        self.sampler = one_of("sampler", sampler, SAMPLERS)
        most = MAX_COUNT if sampler == "mc" else MAX_STRATIFIED
        if count > most:
            raise LimitError(
                f"{count:,} scenarios are past the limit of {most:,} for sampler={sampler!r}. "
                f'method="sqg" without a count draws as many as it needs.'
            )
        self.layout, self.count, self.seed, self.purpose = layout, count, seed, int(purpose)
        self.chunk_size = layout.chunk_size
        self.replicates = 0 if sampler == "mc" else min(replicates, count)
        self._samplers = samplers_of(layout)
        self._table: Table | None = None
        self.notes = [
            f"{each.name} was drawn by plain Monte Carlo: sampler={sampler!r} needs a "
            f"distribution with a quantile function."
            for each in self._samplers
            if sampler != "mc" and not each.invertible
        ] + [
            f"The distribution of {each.name} does not draw from the rng that it is given, so the "
            f"seed does not fix its scenarios, and passes over a large sample may disagree."
            for each in self._samplers
            if each.ignores_seed
        ]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def chunk(self, number: int) -> Chunk:
        if self._table:
            return self._table.chunk(number)
        first = number * self.chunk_size
        # NumPy 1 on Windows would choose 32 bits, in which products of rows overflow.
        rows = np.arange(first, min(first + self.chunk_size, self.count), dtype=np.int64)
        rng = generator(self.seed, self.purpose, 0, number)
        uniform = None if self.sampler == "mc" else self._uniform(rows, rng)
        values = np.empty((len(rows), self.layout.width))
        for each in self._samplers:
            if uniform is not None and each.invertible:
                values[:, each.columns] = each.invert(uniform[:, each.columns])
            else:
                # A whole chunk is drawn, so that a small sample is the start of a large one.
                values[:, each.columns] = each.draw(rng, self.chunk_size)[: len(rows)]
        return Chunk(values, np.full(len(rows), 1 / self.count), rows)

    def subsample(self, size: int) -> Table:
        if self.count * self.layout.width > KEPT_VALUES:
            return self._first(min(size, self.count))
        self._table = self._table or self._first(self.count)
        return self._table.subsample(size)

    def _first(self, size: int) -> Table:
        if size * self.layout.width > MAX_VALUES_IN_MEMORY:
            raise LimitError(
                f"A table of {size:,} scenarios with {self.layout.width} columns is past the "
                f"limit of {MAX_VALUES_IN_MEMORY:,} values. Pass the count as scenarios= to "
                f'method="reduced" or "sqg", which never hold the whole sample.'
            )
        values = np.empty((size, self.layout.width))
        for number, first in enumerate(range(0, size, self.chunk_size)):
            values[first : first + self.chunk_size] = self.chunk(number).values[: size - first]
        return Table(values, np.full(size, 1 / size), np.arange(size), self.chunk_size)

    def part(self, numbers: range) -> tuple[Source, range]:
        return self, numbers

    def support(self) -> Array:
        """Bounds on every value that could be drawn, as two rows."""
        ends = np.empty((2, self.layout.width))
        for each in self._samplers:
            ends[:, each.columns] = each.support()
        return ends

    def mean(self) -> Array:
        """Exact where the distribution knows it, and else the mean of these draws."""
        known = [(each.columns, each.mean()) for each in self._samplers]
        mean = np.zeros(self.layout.width)
        if any(value is None for _, value in known):
            mean += sum(chunk.weights @ chunk.values for chunk in self.chunks())
        for columns, value in known:
            if value is not None:
                mean[columns] = value
        return mean

    def _uniform(self, rows: Array, rng: np.random.Generator) -> Array:
        """Replicate r is the rows with  row * replicates // count == r."""
        uniform = np.empty((len(rows), self.layout.width))
        owners = rows * self.replicates // self.count
        for owner in np.unique(owners).tolist():
            first, end = (-(-r * self.count // self.replicates) for r in (owner, owner + 1))
            mine = owners == owner
            key = (self.seed, self.purpose, 1, owner)
            if self.sampler == "sobol":
                uniform[mine] = _sobol(rows[mine] - first, end - first, self.layout.width, key)
            else:
                uniform[mine] = _latin(
                    rows[mine] - first, end - first, uniform.shape[1], generator(*key), rng
                )
        return uniform.clip(2.0**-53, 1 - 2.0**-53)


def _sobol(positions: Array, count: int, width: int, key: tuple[int, ...]) -> Array:
    """Any points of a scrambled sequence. scipy reaches one only through all those before it."""
    origin, directions = _sobol_basis((count - 1).bit_length(), width, key)
    points, gray = np.tile(origin, (len(positions), 1)), positions ^ (positions >> 1)
    for bit, direction in enumerate(directions):
        points ^= (gray >> bit & 1).astype(np.uint32)[:, None] * direction
    return (points + 0.5) / MAX_STRATIFIED


@lru_cache(maxsize=64)
def _sobol_basis(bits: int, width: int, key: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """Point k is the origin XOR the directions in k's Gray code, which is 2^b at 2^(b+1) - 1."""
    engine, points = qmc.Sobol(width, rng=generator(*key)), []
    for bit in range(bits + 1):
        if skip := 2**bit - 1 - engine.num_generated:
            engine.fast_forward(skip)
        points.append((engine.random(1)[0] * MAX_STRATIFIED).astype(np.uint32))
    return points[0], [point ^ points[0] for point in points[1:]]


def _latin(
    positions: Array, count: int, width: int, design: np.random.Generator, rng: np.random.Generator
) -> Array:
    """Part of a Latin hypercube of `count` points, without a permutation of all of them.

    A stride coprime to `count` gives each chunk its own strata, spread over the whole range.
    """
    stride = int(count * 0.6180339887)
    while math.gcd(stride, count) != 1:
        stride += 1
    strata = (
        positions.astype(np.int64)[:, None] * stride + design.integers(count, size=width)
    ) % count
    return (rng.permuted(strata, axis=0) + rng.random(strata.shape)) / count
