"""Price scenarios that come in no fixed order, each from the best basis that is known for it."""

import numpy as np

from pyomo_tsp.oracle.oracle import Oracle, Priced, Response
from pyomo_tsp.oracle.selection import rows_of
from pyomo_tsp.oracle.sweep import BASIS_BYTES, LEAST_SHARE
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.threads import in_threads
from pyomo_tsp.scenarios.source import Chunk, Table


class WarmPricer:
    """For a sparse engine, whose first basis is dear. It remembers those of a table's rows."""

    def __init__(self, oracle: Oracle, table: Table | None) -> None:
        self._oracle, width = oracle, -(-oracle.problem.m // 8)
        count = (
            0 if table is None or not oracle.problem.lcp.batch_size else int(table.rows.max()) + 1
        )
        count *= count * width <= BASIS_BYTES
        self._bases, self._known = np.zeros((count, width), np.uint8), np.zeros(count, bool)
        self._last: Array | None = None

    def __call__(self, x: Array, chunk: Chunk, slopes: bool = True) -> Priced:
        oracle, problem, count = self._oracle, self._oracle.problem, len(chunk.rows)
        if problem.lcp.batch_size is None:
            return oracle.price(x, chunk, slopes=slopes)
        size = min(problem.lcp.batch_size, max(-(-count // 2), LEAST_SHARE // problem.m))

        def price(first: int) -> Priced:
            part = slice(first, first + size)
            batch, guess = Chunk(*(each[part] for each in chunk)), self._last
            if len(self._known) and (known := self._known[batch.rows]).any():
                # A row of zeros asks the engine for the neighbour's basis.
                guess = np.unpackbits(self._bases[batch.rows], axis=1, count=problem.m).view(bool)
                guess[0] = guess[0] if known[0] else self._last
            return oracle.price(rows_of(x, part), batch, guess, slopes)

        parts = list(in_threads(price, range(0, count, size)))
        priced = parts[0] if len(parts) == 1 else _joined(parts)
        self._last = priced.response.active[-1:]
        if len(self._known):
            self._bases[chunk.rows] = np.packbits(priced.response.active, axis=1)
            self._known[chunk.rows] = True
        return priced


def _joined(parts: list[Priced]) -> Priced:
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
    return Priced(Response(q, y, active, status, certificates, tied), cost, gradient)
