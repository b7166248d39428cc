"""Add up the scenarios' pieces along a line, and find where their sum is least."""

import heapq
from typing import NamedTuple

import numpy as np

from pyomo_tsp.oracle.pieces import Pieces, resolution_at
from pyomo_tsp.problem.measures import Measure
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm

# A running sum below this share of the terms that went through it is rounding error.
CANCELLED = 1e-14
# A term in the plan alone starts as this many chords, which are halved at most so often.
CHORDS, HALVINGS = 32, 40
# The distances of further knots from a point that matters.
FOCUS = 0.5 ** np.arange(1, 24)
# The scenario that stands for such terms. Its probability is one.
OWN = -1


class Minimum(NamedTuple):
    """`value` is the cost at t as the pieces have it, and none on the line is below `bound`."""

    t: float
    value: float
    bound: float


class Profile(NamedTuple):
    """The cost at the places along a line where it can be least, in their order."""

    t: Array
    cost: Array

    def least(self) -> Minimum:
        best = self.cost.argmin()
        return Minimum(float(self.t[best]), self.cost[best], self.cost[best])

    def valley(self) -> tuple[float, float]:
        """The other valley with the lowest prospect: its cost less its depth. That, and its place.

        Its depth is how far it lies below the highest point on the way to the best one. A cost
        that varies so much along the line may well do so across it.
        """
        best, finite = self.cost.argmin(), np.isfinite(self.cost)
        heights = np.where(finite, self.cost, self.cost[finite].max(initial=self.cost[best]))
        rims = np.append(
            np.maximum.accumulate(heights[best::-1])[:0:-1], np.maximum.accumulate(heights[best:])
        )
        prospects = np.where(finite & (rims > heights), 2 * heights - rims, np.inf)
        return prospects.min(), self.t[prospects.argmin()]


def _valued(sums: Array, t: Array) -> Array:
    return np.where(sums[3] > 0, np.inf, sums[0] + t * (sums[1] + t * sums[2]))


def summed_pieces(pieces: Pieces, probabilities: Array) -> tuple[Array, Array, Array]:
    """The knots and the mean at each. Between them: its three coefficients, and what blocks it."""
    p, count = pieces, len(pieces.low)
    weights, blocked = np.append(probabilities, 1)[p.scenario], np.isinf(p.value)
    ends = np.column_stack([p.low, p.high]).ravel()
    ordered = np.sort(ends)
    knots = ordered[np.append(True, np.diff(ordered) > resolution_at(ordered[1:]))]
    places = np.searchsorted(knots, ends, side="right") - 1
    first, last = places.reshape(count, 2).T
    constant = np.where(blocked, 0, p(0.0))
    terms = [
        weights * constant,
        weights * (p.slope - p.at * p.curvature),
        weights * p.curvature / 2,
        blocked,
    ]

    def summed(begin: Array) -> Array:
        """At each knot, the sum of the pieces that have begun and not ended."""
        sums, live = np.empty((4, len(knots))), last > first
        for row, term in zip(sums, terms):
            rises, falls = (np.bincount(k, term * live, len(knots) + 1) for k in (begin, last))
            row[:] = (rises - falls).cumsum()[:-1]
            row[np.abs(row) <= CANCELLED * np.abs(term).sum()] = 0
        return sums

    # A scenario that breaks at a knot takes the best of its pieces there.
    owners = p.scenario.repeat(2)
    starts = np.flatnonzero(np.append(True, (np.diff(places) != 0) | (np.diff(owners) != 0)))
    own = np.minimum.reduceat(np.column_stack([p(p.low), p(p.high)]).ravel(), starts)
    own = np.where(np.isinf(own), np.inf, np.nan_to_num(own, posinf=0) * weights.repeat(2)[starts])
    at_knots = _valued(summed(first + 1), knots) + np.bincount(places[starts], own, len(knots))
    return knots, at_knots, summed(first)[:, :-1]


def mean_profile(pieces: Pieces, probabilities: Array) -> Profile:
    knots, at_knots, between = summed_pieces(pieces, probabilities)
    lows, highs = knots[:-1], knots[1:]
    vertices = -between[1] / np.where(between[2] > 0, 2 * between[2], np.inf)
    inside = np.flatnonzero((vertices > lows) & (vertices < highs))
    inner = _valued(between[:, inside], vertices[inside])
    return Profile(
        np.insert(knots, inside + 1, vertices[inside]), np.insert(at_knots, inside + 1, inner)
    )


def least_on_line(
    pieces: Pieces, probabilities: Array, measure: Measure, gap: float, most: int
) -> Minimum:
    """By branch and bound. A measure is at least the mean under any plan's envelope."""

    def measured(part: Pieces, t: float) -> tuple[float, Array]:
        costs, own = part.costs_at(t, len(probabilities)), part.take(part.scenario == OWN)
        if not np.isfinite(costs).all():
            return np.inf, probabilities
        weights, own = measure.envelope(costs, probabilities), own.within(t, t)
        return weights @ costs + (own(t).min() if len(own.low) else 0), weights

    start = mean_profile(pieces, probabilities).least()
    if np.isinf(start.value) or not measure.levels:
        return start
    best = measured(pieces, start.t)[0], start.t
    nodes = [(start.bound, pieces.low.min(), pieces.high.max(), start.t)]
    for _ in range(most):
        if not nodes or nodes[0][0] >= best[0] - gap:
            break
        check_alarm()
        bound, low, high, t = heapq.heappop(nodes)
        part, middle = pieces.within(low, high), float(np.sinh(np.arcsinh([low, high]).mean()))
        for ends in ((low, middle), (middle, high)):
            side = part.within(*ends)
            found = mean_profile(side, measured(side, float(np.clip(t, *ends)))[1]).least()
            if np.isfinite(found.value):
                best = min(best, (measured(side, found.t)[0], found.t))
                heapq.heappush(nodes, (max(found.bound, bound), ends[0], ends[1], found.t))
    return Minimum(best[1], best[0], min(best[0], nodes[0][0] if nodes else np.inf))


def chords(
    own: Tape, x: Array, d: Array, low: float, high: float, gap: float, foci: list[float]
) -> Pieces:
    """Lines close to a term in the plan alone, and below it if it is convex or concave.

    They are closest where the term is least, and around the `foci`.
    """
    knots = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), CHORDS + 1))
    knots[0], knots[-1] = low, high
    around = np.add.outer(foci, np.r_[0, FOCUS, -FOCUS]).clip(low, high)
    knots = np.unique(np.append(knots, around))
    for _ in range(HALVINGS):
        values, slopes = (each[:, 0] for each in own(x + knots[:, None] * d, d))
        starts, widths, defined = knots[:-1], np.diff(knots), np.isfinite(values)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            # A convex function lies at most this far below its chord.
            sags, rises = widths * np.diff(slopes) / 4, np.diff(values) / widths
            close = np.abs(sags) <= gap * (1 + np.abs(values[1:] - np.nanmin(values)) / gap) ** 0.5
        coarse = ~close & (defined[1:] | defined[:-1]) & (widths > 4 * resolution_at(starts))
        if not coarse.any():
            break
        before, knots = knots, np.sort(np.append(knots, (starts + widths / 2)[coarse]))
    else:
        knots = before
    usable = np.isfinite(rises)
    value = np.where(usable, values[:-1] - np.nan_to_num(sags, posinf=0).clip(0), np.inf)
    found = Pieces.of_points(np.full(len(starts), OWN), starts, value)
    return found._replace(high=knots[1:], slope=np.where(usable, rises, 0))
