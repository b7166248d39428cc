"""The best plan on a line that meets the standards, from each scenario's quadratic pieces.

A mean and a probability add up exactly. A CVaR is at least the mean under the weights that give it
at any one plan. So each plan that is tried cuts away more of the line, or raises its bounds.
"""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.oracle.pieces import Pieces, resolution_at
from pyomo_tsp.problem.burdens import objective_weights
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.search.profile import Minimum, summed_pieces
from pyomo_tsp.tolerances import FLAT_SLOPE, SIDE_FEASIBILITY

# A row may be missed by this share of its terms, so that an equation leaves a stretch of the line.
# A plan that misses a CVaR by the larger share is near enough, and `Task.evaluate` takes it too.
ROW_SLACK, NEAR_ENOUGH = 1e-11, SIDE_FEASIBILITY / 100
# A condition that is missed by this share of its terms is met. That is rounding error.
CONDITION_SLACK = 1e-13


class Aims:
    """The objective and then each row, as weighted means, CVaRs and probabilities of a miss."""

    def __init__(self, problem: Problem) -> None:
        self.measure, self.standards = problem.measure, problem.standards
        standards, count = self.standards, len(problem.standards.limits)
        misses, in_objective = standards.miss_weights, objective_weights(problem)
        weights = np.c_[
            np.zeros(count), np.eye(count), standards.sides @ standards.tail_weights, misses,
            -standards.limits - misses.sum(axis=1),
        ]  # fmt: skip
        aim = np.r_[1, np.zeros(count), in_objective, np.zeros(misses.shape[1] + 1)]
        if standards.ceiling is not None:
            own = np.isfinite(standards.upper).sum() - 1
            aim, weights = aim + weights[own], np.delete(weights, own, axis=0)
        table = np.vstack([aim, weights])
        self.weights, self.constants, self.in_objective = table[:, :-1], table[:, -1], in_objective
        self.tails = dict(enumerate(standards.tails, 1 + count))
        # So many quantities come before the chances.
        self.plain = 1 + count + len(standards.tails)

    def varies(self, k: int) -> bool:
        """Whether the scenarios' weights in the k-th quantity depend on its values."""
        return k in self.tails or (k == 0 and bool(self.measure.levels))

    def envelope(self, k: int, values: Array, probabilities: Array) -> Array:
        if k not in self.tails:
            return self.measure.envelope(values, probabilities) if k == 0 else probabilities
        if (alpha := self.tails[k].alpha) < 1:
            return CVaR(alpha).envelope(values, probabilities)
        return 1.0 * (np.arange(len(values)) == np.where(probabilities, values, -np.inf).argmax())


class _Cells(NamedTuple):
    """Stretches that may hold the best plan. `place` is twice their knot, plus one if beyond it."""

    low: Array
    high: Array
    place: Array
    bound: Array
    t: Array

    def take(self, which: Array) -> "_Cells":
        return _Cells(*(part[which] for part in self))

    def split(self, points: Array) -> "_Cells":
        """At the points, of which each cell has a row."""
        rows, lows, highs = _split(self.low, self.high, points)
        return self.take(rows)._replace(low=lows, high=highs)


def least_feasible(
    pieces: Pieces, probabilities: Array, aims: Aims, gap: float, most: int
) -> Minimum:
    """The value is infinite if no plan was found, and the bound too if there is none."""
    parts = _quantities(pieces, aims)
    sums = [_polynomials(part, probabilities) for part in parts]
    knots, blocked = sums[0][0], sums[0][2]
    usable = np.isfinite(parts[0].value)
    place = np.flatnonzero(~blocked)
    low, high = knots[place // 2], knots[(place + 1) // 2]
    cells = _Cells(low, high, place, np.full(len(place), -np.inf), low)
    below = np.array([each[1] for each in sums])
    best, floor = Minimum(0.0, np.inf, np.inf), np.inf
    for _ in range(most if usable.any() else 0):
        check_alarm()
        cells = _cut(cells, below, aims)
        if not len(cells.low):
            break
        first = int(cells.bound.argmin())
        t, at = float(cells.t[first]), cells.place[first]
        if cells.bound[first] >= best.value - gap:
            break
        means, sizes = np.zeros((2, len(parts)))
        for k, part in enumerate(parts):
            if aims.varies(k):
                values = _values(part, knots, at, t, len(probabilities))
                below[k] = _polynomials(part, aims.envelope(k, values, probabilities))[1]
            terms = below[k, :, at] * [1, t, t * t]
            means[k], sizes[k] = terms.sum(), np.abs(terms).sum()
        value, *rows = aims.weights @ means + aims.constants
        slack = NEAR_ENOUGH * (aims.weights @ sizes + np.abs(aims.constants))[1:]
        if (rows <= slack).all():
            best = min(best, Minimum(t, value, value), key=lambda each: each.value)
        # One plan's weights bound only a short stretch well, so its stretch is halved.
        middle = np.full((len(cells.low), 1), np.nan)
        middle[first] = (cells.low[first] + cells.high[first]) / 2
        settled = cells.bound >= best.value - gap
        floor = min(floor, cells.bound[settled].min(initial=np.inf))
        cells = cells.take(~settled).split(middle[~settled])
    return best._replace(bound=min(best.value, floor, cells.bound.min(initial=np.inf)))


def worsens_beyond(
    pieces: Pieces, probabilities: Array, aims: Aims, end: float, side: int, best: float
) -> bool:
    """Whether every plan past this end of the line misses a standard, or costs `best` at least."""
    ends = pieces.high if side > 0 else pieces.low
    last = pieces.take((ends == end) & (pieces.low < pieces.high))
    endless = last.endless[:, int(side > 0)]
    if (endless & np.isinf(last.value)).any():
        return True
    if not endless.all() or len(endless) != len(probabilities):
        return False
    # No chance is taken to be missed.
    means, sizes = np.zeros((2, aims.weights.shape[1], 3))
    for k, part in enumerate([last, *map(last.of_burden, range(aims.plain - 1))]):
        weights = aims.envelope(k, part(end), probabilities)
        slopes = side * (part.slope + part.curvature * (end - part.at))
        terms = np.c_[part(end), slopes, part.curvature]
        means[k], sizes[k] = weights @ terms, weights @ np.abs(terms)
    totals, noise = aims.weights @ means, FLAT_SLOPE * aims.weights @ sizes
    limits = np.append(best - noise[0, 0], noise[1:, 0]) - aims.constants
    return bool(((totals[:, 0] > limits) & (totals >= -noise)[:, 1:].all(axis=1)).any())


def _quantities(pieces: Pieces, aims: Aims) -> list[Pieces]:
    """The cost, the burdens before the chances, and whether each chance is missed.

    All have the same pieces, which end where a condition begins or ceases to be met.
    """
    first, conditions = aims.plain - 1, aims.standards.conditions
    if conditions:
        taylor = pieces.burdens[:, first:].copy()
        value, slope, curvature, terms = taylor.transpose(2, 0, 1)
        # A slack that should be zero throughout is noise, and so are its roots.
        taylor[np.abs(taylor[..., :3]).max(axis=2) <= SIDE_FEASIBILITY * terms, :3] = 0
        value -= CONDITION_SLACK * (np.abs(value) + np.abs(slope) * np.abs(pieces.at)[:, None])
        roots = np.hstack(_roots(value, slope, curvature / 2)) + pieces.at[:, None]
        rows, lows, highs = _split(pieces.low, pieces.high, roots)
        pieces = pieces.take(rows)._replace(low=lows, high=highs)
        step = ((lows + highs) / 2 - pieces.at)[:, None]
        broken = value[rows] + step * (slope[rows] + step * curvature[rows] / 2) > 0
    parts, flat = [pieces, *map(pieces.of_burden, range(first))], np.zeros(len(pieces.low))
    for each in np.hsplit(broken, np.cumsum(conditions)[:-1]) if conditions else ():
        missed = np.where(np.isinf(pieces.value), np.inf, each.any(axis=1))
        parts.append(pieces._replace(value=missed, slope=flat, curvature=flat))
    return parts


def _polynomials(part: Pieces, weights: Array) -> tuple[Array, Array, Array]:
    """The knots. For each place, the weighted sum in powers of t, and whether it is blocked."""
    knots, at_knots, between = summed_pieces(part, weights)
    table = np.zeros((4, 2 * len(knots) - 1))
    table[:, 1::2], table[3, ::2] = between, np.isinf(at_knots)
    table[0, ::2] = np.nan_to_num(at_knots, posinf=0)
    return knots, table[:3], table[3] > 0


def _values(part: Pieces, knots: Array, place: int, t: float, count: int) -> Array:
    """In each scenario. At the end of a stretch they are those of that stretch."""
    inside = (knots[place // 2] + knots[(place + 1) // 2]) / 2
    near = 0 if place % 2 else 4 * resolution_at(inside)
    here = np.flatnonzero((part.low <= inside + near) & (part.high >= inside - near))
    values, found = np.full(count, np.inf), part.take(here)
    np.minimum.at(values, found.scenario, found(t))
    return np.nan_to_num(values, posinf=0)


def _cut(cells: _Cells, below: Array, aims: Aims) -> _Cells:
    """Less what these lower estimates of the quantities rule out, and with better bounds."""

    def of(k: int) -> Array:
        total = np.tensordot(aims.weights[k], below[:, :, cells.place], 1)
        total[0] += aims.constants[k]
        if k:
            terms = aims.weights[k] @ np.abs(below[:, 0, cells.place]) + abs(aims.constants[k])
            total[0] -= ROW_SLACK * (terms + np.abs(total[1] * cells.low))
        return total

    def at(total: Array, t: Array) -> Array:
        return total[0] + t * (total[1] + t * total[2])

    for k in range(1, len(aims.weights)):
        cells = cells.split(np.column_stack(_roots(*of(k))))
        cells = cells.take(at(of(k), (cells.low + cells.high) / 2) <= 0)
    total = of(0)
    vertex = -total[1] / np.where(total[2] > 0, 2 * total[2], np.inf)
    places = np.array([cells.low, cells.high, vertex.clip(cells.low, cells.high)])
    values = at(total, places)
    least = values.argmin(axis=0), np.arange(len(vertex))
    t = np.where(values[least] >= cells.bound, places[least], cells.t.clip(cells.low, cells.high))
    return cells._replace(bound=np.maximum(cells.bound, values[least]), t=t)


def _roots(constant: Array, slope: Array, square: Array) -> tuple[Array, Array]:
    """Of a quadratic, without cancellation. One that it lacks is infinite or NaN."""
    with np.errstate(all="ignore"):
        half = -(slope + np.copysign(np.sqrt(slope**2 - 4 * square * constant), slope)) / 2
        return constant / half, half / square


def _split(low: Array, high: Array, points: Array) -> tuple[Array, Array, Array]:
    """Each stretch cut at those of its points that lie inside: which it was, and the new ends."""
    inside = (points > low[:, None]) & (points < high[:, None])
    ends = np.sort(np.c_[low, np.where(inside, points, np.nan), high], axis=1)
    rows, columns = np.nonzero(~np.isnan(ends[:, 1:]))
    return rows, ends[rows, columns], ends[rows, columns + 1]
