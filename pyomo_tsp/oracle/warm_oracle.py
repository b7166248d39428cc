"""Price scenarios that come in no fixed order, each from the best basis that is known for it."""

from functools import partial
from typing import Any

import numpy as np

from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.oracle.shares import BASIS_BYTES, VALUE_BYTES, chunk_size
from pyomo_tsp.recourse.solver import Response, rows_of
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.cluster import Workers
from pyomo_tsp.runtime.threads import in_threads
from pyomo_tsp.scenarios.source import Chunk, Table


class WarmOracle:
    """For a sparse engine, whose first basis is dear. It remembers those of a table's rows."""

    def __init__(self, oracle: Oracle, table: Table | None, client: Any = None) -> None:
        self._oracle, self._whole, m = oracle, oracle.problem.nonlinear, oracle.problem.m
        self._workers = None if client is None else Workers(client, oracle)
        count = (
            0
            if table is None or not oracle.problem.stage.warm_starts
            else int(table.rows.max()) + 1
        )
        # Newton's method starts from a whole solution, and pivoting from a bit for each coordinate.
        blank = np.full(m, np.nan) if self._whole else np.packbits(np.zeros(m, bool))
        count *= count * blank.nbytes <= (VALUE_BYTES if self._whole else BASIS_BYTES)
        self._bases = np.tile(blank, (count, 1))
        self._last: Array | None = None

    def __call__(self, x: Array, chunk: Chunk) -> Costed:
        problem, guess = self._oracle.problem, None
        if not problem.stage.warm_starts:
            return self._oracle.evaluate(x, chunk)
        if len(self._bases):
            guess = self._bases[chunk.rows]
            if not self._whole:
                guess = np.unpackbits(guess, axis=1, count=problem.m).view(bool)
            elif self._last is None:
                guess = None
            else:
                guess[np.isnan(guess).all(axis=1)] = self._last
        costed = self.evaluate_from(x, chunk, guess)
        found = costed.response.guess
        self._last = found[-1:]
        if len(self._bases):
            self._bases[chunk.rows] = found if self._whole else np.packbits(found, axis=1)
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
                and not (self._whole or bases[0].any())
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
    start = None if responses[0].start is None else np.vstack([r.guess for r in responses])
    return Costed(Response(q, y, active, status, certificates, tied, start=start), cost, gradient)
