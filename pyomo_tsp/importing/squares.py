"""Write a convex quadratic cost, whose coefficients differ by scenario, as a sum of squares.

Convexity is proved over the range of each random column by itself. That loses the tie between the
coefficients of (x + a y)², while d t² with d >= 0 and t = x + a y is convex for any d and a.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# What elimination leaves of an entry is rounding, below this share of its diagonal entries.
ELIMINATION_ROUNDING = 1e-12

# By (column, other) with column <= other: a number, or an array with one for each scenario.
Products = dict[tuple[int, int], Any]


class Square(NamedTuple):
    """``weight * (x[column] + sum(a * x[j] for j, a in rest.items())) ** 2``."""

    weight: Any
    column: int
    rest: dict[int, Any]


def as_squares(products: Products, sense: float) -> Iterator[tuple[Products, list[Square]]]:
    """Each connected group that is random, has cross terms, and is convex (`sense` -1: concave)."""
    if not products:
        return
    ends = np.array(list(products)).T
    graph = sparse.coo_array((np.ones(len(products)), tuple(ends)), (ends.max() + 1,) * 2)
    labels = connected_components(graph, directed=False)[1]
    groups: dict[int, Products] = defaultdict(dict)
    for (j, k), value in products.items():
        groups[labels[j]][j, k] = value
    for group in groups.values():
        random = len(group) > 1 and any(map(np.ndim, group.values()))
        if random and (squares := _eliminate(group, sense)):
            yield group, squares


def _eliminate(products: Products, sense: float) -> list[Square] | None:
    """A sparse L D Lᵀ in all scenarios at once, or None if one is not semidefinite."""
    diagonal: dict[int, Any] = {j: 0.0 for pair in products for j in pair}
    right: dict[int, dict[int, Any]] = {j: {} for j in diagonal}
    for (j, k), value in products.items():
        if j == k:
            diagonal[j] = sense * value
        else:
            right[j][k] = sense * value / 2
    noise = {j: np.sqrt(ELIMINATION_ROUNDING * np.abs(value)) for j, value in diagonal.items()}
    squares = []
    for j in sorted(diagonal):
        pivot, row = diagonal[j], right[j]
        flat = np.abs(pivot) <= noise[j] ** 2
        coupled = (flat & (np.abs(a) > noise[j] * noise[k]) for k, a in row.items())
        if np.any(~flat & (pivot < 0)) or any(map(np.any, coupled)):
            return None
        rest = {k: ~flat * a / np.where(flat, 1.0, pivot) for k, a in row.items()}
        for k, share in rest.items():
            diagonal[k] = diagonal[k] - share * row[k]
            for other in (each for each in row if each > k):
                right[k][other] = right[k].get(other, 0.0) - share * row[other]
        if not np.all(flat):
            squares.append(Square(~flat * sense * pivot, j, rest))
    return squares
