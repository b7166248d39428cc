"""Solve a pack's principal systems by one elimination order, where P is sparse or small.

With the entries outside a basis set to zero, every scenario's matrix fits the pattern of P's own
factors. So all lanes take the same steps, and none has to gather its own submatrix.

The order is Tinney and Walker's minimum degree, Proceedings of the IEEE 55 (1967).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import inlined
from pyomo_tsp.runtime.lanes import Lanes, if_greater, load, splat, store

# A pivot this much smaller than its diagonal entry is rounding error left of a zero.
LEAST_PIVOT_SHARE = 1e-11


class Pattern(NamedTuple):
    """Step k eliminates index order[k] from the indices later[starts[k] : starts[k + 1]]."""

    order: Array
    starts: Array
    later: Array
    # Where each entry of the factors is kept. Those of the diagonal come first.
    slots: Array
    rows: Array
    columns: Array
    entries: Array


def find_pattern(P: Array, symmetric: bool, budget: float) -> Pattern:
    """By least degree. Its `order` is empty if it would take more than `budget` multiply-adds."""
    m = len(P)
    filled = (P != 0) | (P.T != 0)
    left, degrees = np.ones(m, bool), filled.sum(axis=1)
    order: list[int] = []
    later: list[Array] = []
    while len(order) < m and budget > 0:
        k = int(degrees.argmin())
        left[k], degrees[k] = False, m + 1
        others = np.flatnonzero(filled[k] & left)
        filled[others[:, None], others] = True
        degrees[others] = (filled[others] & left).sum(axis=1)
        order.append(k)
        later.append(others)
        budget -= len(others) ** 2 / (2 if symmetric else 1) + 3 * len(others)
    if budget <= 0:
        order, later, filled = [], [np.zeros(0, int)], np.zeros_like(filled)

    off_diagonal = np.triu(filled, 1) if symmetric else filled & ~np.eye(m, dtype=bool)
    rows, columns = (np.append(np.arange(m), each) for each in np.nonzero(off_diagonal))
    slots = np.zeros((m, m), np.uint32)
    slots[columns, rows] = np.arange(len(rows))
    slots[rows, columns] = np.arange(len(rows))
    unsigned = partial(np.array, dtype=np.uint32)
    return Pattern(
        unsigned(order), unsigned(np.cumsum([0, *map(len, later)])), unsigned(np.hstack(later)),
        slots, unsigned(rows), unsigned(columns), P[rows, columns],
    )  # fmt: skip


@inlined
def reciprocal(pivot: Lanes, diagonal: Lanes) -> Lanes:
    """NaN where the pivot is too small."""
    return if_greater(pivot, diagonal * splat(LEAST_PIVOT_SHARE), splat(1.0) / pivot, splat(np.nan))


@inlined
def eliminate(pattern: Pattern, symmetric: bool, basis: Array, U: Array, factors: Array) -> None:
    """Replace U, which is zero off the basis, by P_AA⁻¹ U_A. `basis` holds ones and zeros."""
    order, starts, later, slots, rows, columns, entries = pattern
    m = len(order)
    for s in range(m):
        store(factors, s, splat(entries[s]))
    for s in range(np.uint32(m), np.uint32(len(entries))):
        store(factors, s, splat(entries[s]) * load(basis, rows[s]) * load(basis, columns[s]))

    for step in range(m):
        k, first, end = order[step], starts[step], starts[step + 1]
        inverse, known = reciprocal(load(factors, k), splat(entries[k])), load(U, k)
        store(factors, k, inverse)
        for a in range(first, end):
            i = later[a]
            share = load(factors, slots[i, k]) * inverse
            store(U, i, load(U, i) - share * known)
            for b in range(a if symmetric else first, end):
                target, source = slots[i, later[b]], slots[k, later[b]]
                store(factors, target, load(factors, target) - share * load(factors, source))

    for step in range(m - 1, -1, -1):
        k = order[step]
        value = load(U, k)
        for a in range(starts[step], starts[step + 1]):
            value -= load(factors, slots[k, later[a]]) * load(U, later[a])
        store(U, k, value * load(factors, k))
