"""Choose a point on each curve, by a MILP over envelopes that are refined where the plan lands."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.highs import PLAIN_BRANCHING, End, Highs
from pyomo_tsp.search.separable.curve import Curve
from pyomo_tsp.search.separable.plans import Plans
from pyomo_tsp.tolerances import PROOF_GAP

# The gap to close, which leaves room for rounding: as a share of the cost, or of a curve's height.
GAP, HEIGHT_GAP = PROOF_GAP / 10, 1e-10
# A round's MILP is solved to this share of the gap that is open, since its envelopes are rough too.
ROUND_GAP = 0.05
# The budget: rounds, and nodes in each.
MOST_ROUNDS, ROUND_NODES = 200, 20_000
# The share of the time that a round may take. The rest is for costing its plan.
TIME_SHARE = 0.8
# HiGHS's tolerances are absolute, so a usual curve is made this high.
HEIGHT = 100
_OPTIONS = PLAIN_BRANCHING | {"mip_detect_symmetry": False, "mip_max_nodes": ROUND_NODES}


class Relaxed(NamedTuple):
    v: Array
    bound: float
    # Of each curve: the envelope's cost, and its slope if the program was an LP.
    costs: Array
    slopes: Array
    finished: bool


class Choice:
    """min  constant + linear · v + Σ curves[k](t[k])  over the plans."""

    def __init__(self, plans: Plans, constant: float, linear: Array, curves: list[Curve]) -> None:
        self.plans, self.curves, self._constant, self._linear = plans, curves, constant, linear
        self.value, self.bound = np.inf, -np.inf
        # The best plan, and the ends of the arc that each of its forms is on.
        self.x, self.arcs = np.zeros(0), np.zeros((0, 2))
        # With no binaries. Its slopes show which arcs no better plan can use.
        self.root: Relaxed | None = None
        heights = [np.ptp(c(np.clip([[-1], [1]], c.low, c.high))[:, _central(c)]) for c in curves]
        self.height = typical(np.append(heights, linear))

    def rounds(self) -> Iterator[None]:
        """Yields whenever it has a new plan or bound."""
        found = self.root = self._relax(integer=False, gap=0)
        for _ in range(MOST_ROUNDS):
            if found is None:
                return
            t, before = self.plans.forms @ found.v, self.curves
            self._consider(found, t)
            yield
            target = max(GAP * abs(self.bound), HEIGHT_GAP * self.height)
            if (gap := self.value - self.bound) <= target or not found.finished:
                return
            share = target / (2 * len(t))
            self.curves = [c.refined(u, cost, share) for c, u, cost in zip(before, t, found.costs)]
            exact = all(new is old for new, old in zip(self.curves, before))
            self._drop_arcs(target)
            wanted = 0 if exact or np.isinf(gap) else ROUND_GAP * gap
            found = self._relax(integer=True, gap=max(wanted, target / 2))

    def _consider(self, found: Relaxed, t: Array) -> None:
        self.bound, integers = max(self.bound, found.bound), found.v[self.plans.lp.integer]
        arcs, costs = zip(*(curve.at(place) for curve, place in zip(self.curves, t)))
        value = self._constant + self._linear @ found.v + sum(costs)
        if value < self.value and (found is not self.root or (integers % 1 == 0).all()):
            self.value, self.x = float(value), self.plans.plan(found.v)
            self.arcs = np.array([(c.low[k], c.high[k]) for c, k in zip(self.curves, arcs)])

    def _drop_arcs(self, margin: float) -> None:
        """A plan costs the root's bound, and at least its forms' heights above their tangents."""
        assert self.root
        for k, (curve, slope) in enumerate(zip(self.curves, self.root.slopes)):
            t, costs = curve.corners()
            above = (costs - slope * t).min(axis=0)
            allowed = self.value - self.root.bound + margin
            self.curves[k] = curve.take(above - above.min() <= allowed)

    def _relax(self, integer: bool, gap: float) -> Relaxed | None:
        """The columns are the plan, the constant, each cell's binary and each vertex's weight."""
        plans, count, unit = self.plans, len(self.curves), self.height / HEIGHT
        parts = [curve.envelopes() for curve in self.curves]
        cells, t, costs = map(np.concatenate, zip(*parts))
        owners = np.arange(count).repeat([len(part[0]) for part in parts])
        choices = np.array([part[0][-1] + 1 for part in parts])
        cells += (choices.cumsum() - choices)[owners]
        n, binaries, shrink = len(plans.sizes), choices.sum(), 1 / np.abs(t).clip(1)

        def sums(rows: Array, entries: Array) -> sparse.csr_array:
            return sparse.csr_array((entries, (rows, np.arange(len(rows)))))

        of_curve = sums(np.arange(count).repeat(choices), np.ones(binaries))
        rows = sparse.block_array([
            [plans.forms, sparse.csr_array((count, 1)), None, sums(owners, -t * shrink)],
            [None, None, -sparse.eye_array(binaries), sums(cells, shrink)],
            [None, None, of_curve, None],
        ])  # fmt: skip
        added = np.r_[np.zeros(binaries), costs * shrink] / unit
        sides = np.repeat([0.0, 1], [count + binaries, count])
        lp = plans.lp._replace(costs=self._linear / unit)
        lp = lp.with_columns(np.array([self._constant / unit]), 1, 1).with_columns(added, 0, np.inf)
        lp.integer[n + 1 : -len(t)] = (choices > 1).repeat(choices)
        lp = (lp if integer else lp.relaxed()).with_rows(rows, sides, sides)
        highs = Highs(lp, mip_abs_gap=gap / unit, **_OPTIONS)
        finished, branched = highs.solve(TIME_SHARE) is End.OPTIMAL, lp.integer.any()
        if not ((finished or branched) and highs.has_solution()):
            return None
        found = highs.solution()
        bound = highs.bound() if branched else found.objective
        relaxed = np.bincount(owners, found.x[-len(t) :] * shrink * costs)
        slopes = -unit * found.duals[plans.lp.rows.shape[0] :][:count]
        return Relaxed(found.x[:n], unit * bound, relaxed, slopes, finished)


def _central(curve: Curve) -> Array:
    """The arcs within one size of zero, or else the nearest."""
    distances = np.abs(np.clip(0, curve.low, curve.high))
    return distances <= max(1, distances.min())
