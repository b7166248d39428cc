"""How much of a line of plans the first-stage constraints allow."""

import numpy as np

from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.tolerances import ROW_FEASIBILITY

# A direction keeps to a linear row if it leaves it by less than this share of its terms.
PARALLEL = 1e-10
# Halvings that find where a curved constraint ends a line.
BISECTIONS = 50


def is_allowed(region: Region, x: Array, sizes: Array) -> bool:
    inside = region.contains(x, sizes, ROW_FEASIBILITY / 10)
    return inside and region.problem.is_integral(x)


def linear_limits(region: Region, x: Array, d: Array) -> tuple[Array, Array]:
    """For each row of x, the least and the greatest t that bounds and linear rows allow."""
    first = region.problem.first
    rows, origin = np.flatnonzero(region.linear), x[0]
    values, slopes = region.linearise(origin)
    slopes = slopes.toarray()[rows]
    values = np.hstack([x, values[rows] + (x - origin) @ slopes.T])
    rates = d @ slopes.T
    rates = np.hstack(
        [d, np.where(np.abs(rates) > PARALLEL * np.abs(d) @ np.abs(slopes.T), rates, 0)]
    )
    below = (values - np.append(first.lower, region.row_lower[rows])).clip(0)
    above = (np.append(first.upper, region.row_upper[rows]) - values).clip(0)
    back, forth = (
        np.divide(room, np.abs(rates), out=np.full(room.shape, np.inf), where=rates != 0).min(
            axis=1
        )
        for room in (np.where(rates > 0, below, above), np.where(rates > 0, above, below))
    )
    return -back, forth


def moves_along(rows: Array, columns: Array, partners: Array, rng: np.random.Generator) -> Array:
    """A move of each column, which up to so many `partners` make up for in one of its rows."""
    each, moves = np.arange(len(columns)), np.zeros((len(columns), rows.shape[1]))
    moves[each, columns] = 1
    if not len(rows):
        return moves
    terms = rows[(rng.random((len(rows), len(each))) * (rows[:, columns] != 0)).argmax(axis=0)]
    own, others = terms[each, columns], terms * (1 - moves)
    ranks = (rng.random(terms.shape) + (others == 0)).argsort(axis=1).argsort(axis=1)
    others *= ranks < partners[:, None]
    squares = (others**2).sum(axis=1)
    moves -= others * (own / np.where(squares > 0, squares, np.inf))[:, None]
    return moves / np.abs(moves).max(axis=1, keepdims=True)


def segment(
    region: Region, x: Array, d: Array, span: tuple[float, float], sizes: Array
) -> tuple[float, float, Array]:
    """The allowed t around zero, and for each end whether only `span` stops it."""
    limits = np.concatenate(linear_limits(region, x[None], d[None]))
    ends, first = limits.clip(*span), region.problem.first
    cut_short = ends != limits

    def holds(t: float) -> bool:
        return is_allowed(region, (x + t * d).clip(first.lower, first.upper), sizes)

    for side in range(0 if region.linear.all() else 2):
        if not holds(outside := ends[side]):
            ends[side], cut_short[side] = 0.0, False
            for _ in range(BISECTIONS):
                middle = np.sinh((np.arcsinh(ends[side]) + np.arcsinh(outside)) / 2)
                ends[side], outside = (middle, outside) if holds(middle) else (ends[side], middle)
    return float(ends[0]), float(ends[1]), cut_short
