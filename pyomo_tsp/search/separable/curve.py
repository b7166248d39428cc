"""An expected cost as a function of one form, and the convex envelopes of its stretches."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.oracle.pieces import Pieces, resolution_at
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.search.profile import CANCELLED, mean_profile

# Long arcs are cut at these multiples of the form's size, so that their far parts can be dropped.
MARKS = 4.0 ** np.arange(1, 11)
# A solver's t is on an arc within this many resolutions of it.
ON_ARC = 100
# A breakpoint is an arc of its own if it is below both its sides by this share of its terms.
BELOW = 1e-10


class Curve(NamedTuple):
    """Arcs in their order, with the cost  terms · (1, t, t²)  for low <= t <= high.

    Where arcs meet the least counts, and where there is none some scenario has no compensation.
    A cell is a run of arcs that is relaxed to its convex envelope.
    """

    low: Array
    high: Array
    terms: Array
    cell: Array

    @classmethod
    def of(cls, pieces: Pieces, probabilities: Array) -> "Curve":
        knots, at_knots = mean_profile(pieces, probabilities)
        middles, blocked = (knots[:-1] + knots[1:]) / 2, np.isinf(pieces.value)
        first, last = np.searchsorted(middles, [pieces.low, pieces.high])
        own = np.c_[pieces(0.0), pieces.slope - pieces.at * pieces.curvature, pieces.curvature / 2]
        own[blocked] = 0
        own = np.c_[own * np.append(probabilities, 1)[pieces.scenario, None], blocked]
        sums = np.column_stack([running_sums(each, first, last, len(middles)) for each in own.T])
        sums[np.abs(sums[:, 2]) <= CANCELLED * np.abs(own[:, 2]).sum(), 2] = 0
        arcs = cls(knots[:-1], knots[1:], sums[:, :3], np.zeros(len(sums), int))
        closed = np.where(sums[:, 3] > 0, np.inf, 0)
        sides = np.minimum(
            np.append(arcs(arcs.low) + closed, np.inf), np.append(np.inf, arcs(arcs.high) + closed)
        )
        noise = BELOW * np.abs(own[:, :3]).sum(axis=0) @ np.abs(knots) ** np.c_[:3] / len(knots)
        t, cost = (each[at_knots + noise < sides] for each in (knots, at_knots))
        points = cls(t, t, np.c_[cost, 0 * t, 0 * t], np.zeros(len(t), int))
        both = cls(*map(np.concatenate, zip(arcs.take(closed == 0), points)))
        return both.take(np.lexsort((both.high, both.low))).cut(np.r_[-MARKS[::-1], MARKS])

    def take(self, which: Array) -> "Curve":
        return Curve(*(part[which] for part in self))

    def __call__(self, t: Array | float) -> Array:
        return self.terms[:, 0] + t * (self.terms[:, 1] + t * self.terms[:, 2])

    def at(self, t: float) -> tuple[int, float]:
        """The cheapest arc at t and its cost; or the nearest, and infinity."""
        inside = np.clip(t, self.low, self.high)
        costs = np.where(abs(inside - t) <= ON_ARC * resolution_at(inside), self(inside), np.inf)
        arc = int(np.lexsort((abs(inside - t), costs))[0])
        return arc, float(costs[arc])

    def cut(self, places: Array) -> "Curve":
        """The same function, with arcs that end at these ascending places."""
        curve = self
        for t in places[(places > self.low.min(initial=np.inf))]:
            near = resolution_at(t)
            for k in np.flatnonzero((curve.low + near < t) & (t < curve.high - near)):
                curve = curve.take(np.insert(np.arange(len(curve.low)), k, k))
                curve.high[k] = curve.low[k + 1] = t
        return curve

    def corners(self) -> tuple[Array, Array]:
        """Three points for each arc, whose hull holds it: its ends, and where its tangents meet."""
        t = np.array([self.low, (self.low + self.high) / 2, self.high])
        costs = self(t)
        costs[1] -= self.terms[:, 2].clip(0) * (self.high - self.low) ** 2 / 4
        return t, costs

    def envelopes(self) -> tuple[Array, Array, Array]:
        """The vertices of each cell's envelope: their cell, numbered from zero, t and cost."""
        t, costs = self.corners()
        needed = np.ones(t.shape, bool)
        needed[1] = self.terms[:, 2] > 0
        cells = np.broadcast_to(np.unique(self.cell, return_inverse=True)[1], t.shape)
        points = np.array([cells[needed], t[needed], costs[needed]])
        points = points[:, np.lexsort(points[::-1])]
        points = points[:, np.append(True, np.diff(points[:2]).any(axis=0))]
        while True:
            apart, run, rise = np.diff(points)
            inner = (apart[1:] == 0) & (apart[:-1] == 0)
            if not (above := inner & (rise[:-1] * run[1:] >= rise[1:] * run[:-1])).any():
                return points[0].astype(int), points[1], points[2]
            points = np.delete(points, 1 + np.flatnonzero(above), axis=1)

    def refined(self, t: float, relaxed: float, gap: float) -> "Curve":
        """With envelopes that are exact at t, where they gave only `relaxed`."""
        arc, cost = self.at(t)
        if cost - relaxed <= gap:
            return self
        curve, (_, slope, bend) = self, self.terms[arc]
        if bend and np.isfinite(cost):
            # Neighbours on either side, or each round would only halve the distance to the best t.
            low, high = self.low[arc], self.high[arc]
            curve = self.cut(t + np.array([low - t, 0, high - t]) / 8)
            # If the tangent at t is below its whole cell, the envelope now touches the curve there.
            places, costs = curve.take(curve.cell == self.cell[arc]).corners()
            if bend > 0 and (costs >= cost + (slope + 2 * bend * t) * (places - t) - gap).all():
                return curve
            arc = curve.at(t)[0]
        order = np.arange(len(curve.low))
        return curve._replace(cell=curve.cell + (order >= arc) + (order > arc))


def running_sums(terms: Array, first: Array, last: Array, count: int) -> Array:
    """For each k below `count`, the sum of the terms with first <= k < last.

    In plain doubles a large term would leave its rounding error in all the sums after its end. So
    each is split into a multiple of one power of two, and a rest that is 1e-16 of their total. The
    multiples add up exactly: Rump, Ogita and Oishi's error-free extraction.
    """

    def summed(parts: Array) -> Array:
        rises, falls = (np.bincount(k, parts, count + 1) for k in (first, last))
        return (rises - falls).cumsum()[:-1]

    above_all = np.ldexp(2.0, np.frexp(np.abs(terms).sum())[1])
    coarse = (terms + above_all) - above_all
    return summed(coarse) + summed(terms - coarse)
