"""Price scenarios that come in no fixed order, each from the best basis that is known for it."""

from functools import partial
from typing import Any

import numpy as np

from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.oracle.shares import BASIS_BYTES, chunk_size
from pyomo_tsp.recourse.solver import Response, rows_of
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.cluster import Workers
from pyomo_tsp.runtime.threads import in_threads
from pyomo_tsp.scenarios.source import Chunk, Table


class WarmOracle:
    """For a sparse engine, whose first basis is dear. It remembers those of a table's rows."""

    def __init__(self, oracle: Oracle, table: Table | None, client: Any = None) -> None:
        self._oracle, width = oracle, -(-oracle.problem.m // 8)
        self._workers = None if client is None else Workers(client, oracle)
        count = (
            0
            if table is None or not oracle.problem.stage.warm_starts
            else int(table.rows.max()) + 1
        )
        count *= count * width <= BASIS_BYTES
        self._bases = np.zeros((count, width), np.uint8)
        self._last: Array | None = None

    def __call__(self, x: Array, chunk: Chunk) -> Costed:
        problem, guess = self._oracle.problem, None
        if not problem.stage.warm_starts:
            return self._oracle.evaluate(x, chunk)
        if len(self._bases):
            guess = np.unpackbits(self._bases[chunk.rows], axis=1, count=problem.m).view(bool)
        costed = self.evaluate_from(x, chunk, guess)
        self._last = costed.response.active[-1:]
        if len(self._bases):
            self._bases[chunk.rows] = np.packbits(costed.response.active, axis=1)
        return costed

    def evaluate_from(self, x: Array, chunk: Chunk, guess: Array | None) -> Costed:
        """A row of zeros in `guess` asks for the neighbour's basis."""
        oracle, count = self._oracle, len(chunk.rows)
        if not oracle.problem.stage.warm_starts:
            return oracle.evaluate(x, chunk)
        size, parts = chunk_size(oracle.problem, count), []
        for first, batch in zip(range(0, count, size), chunk.batches(size)):
            bases = self._last if guess is None else guess[first : first + size].copy()
            if (
                guess is not None
                and bases is not None
                and self._last is not None
                and not bases[0].any()
            ):
                bases[0] = self._last
            parts.append((rows_of(x, slice(first, first + size)), batch, bases))
        if self._workers and len(parts) > 1:
            return _joined(list(self._workers.map(_evaluate, parts)))
        found = list(in_threads(partial(_evaluate, oracle), parts))
        return found[0] if len(found) == 1 else _joined(found)


def _evaluate(oracle: Oracle, arguments: tuple[Array, Chunk, Array | None]) -> Costed:
    return oracle.evaluate(*arguments)


def _joined(parts: list[Costed]) -> Costed:
    responses = [part.response for part in parts]
    q, y, active, status = (np.concatenate(each) for each in list(zip(*responses))[:4])
    certificates = tied = None
    if any(each.certificates is not None for each in responses):
        certificates = np.vstack(
            [0 * r.y if r.certificates is None else r.certificates for r in responses]
        )
    if responses[0].tied is not None:
        tied = np.concatenate([each.tied for each in responses])
    cost, gradient = (np.concatenate(each) for each in list(zip(*parts))[1:])
    return Costed(Response(q, y, active, status, certificates, tied), cost, gradient)
