"""The cutting-plane model of one convex function, as the level method needs it."""

from typing import NamedTuple

import daqp
import numpy as np
from scipy import sparse

from pyomo_tsp.equivalent.duality import dual_bound
from pyomo_tsp.region.step import DAQP_OPTIMAL
from pyomo_tsp.runtime.arrays import Array, map_eigenvalues
from pyomo_tsp.runtime.highs import SMALLEST_ENTRY, End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram

# The metric is learnt from this many of the latest cuts for each variable, once there are a few.
# No direction counts for less than this share of the mean.
WINDOW, FEWEST_CUTS, FIRMNESS = 3, 6, 1e-3
# The box grows by this factor in each direction in which it binds.
GROWTH = 4
# HiGHS's tolerances are absolute, so the LP is built anew once the gap is this share of its unit.
RESCALING = 1e-3
PROJECTION_TOLERANCE = 1e-11


class Least(NamedTuple):
    """Of the model in its box."""

    point: Array
    value: float
    # Of the cuts. They add up to one.
    weights: Array
    # What each variable would gain if the box were twice as wide.
    hidden: Array


class LevelModel:
    """max over k of  heights_k + slopes_k·v,  in `domain` and in a box around `start`."""

    def __init__(self, domain: LinearProgram, start: Array, sizes: Array) -> None:
        self._domain, self._start, self.sizes = domain, start, sizes.copy()
        self._slopes, self._heights = np.zeros((0, len(start))), np.zeros(0)
        self._solver: Highs | None = None
        self._origin, self._base, self._unit = start, 0.0, np.inf
        # So many cuts HiGHS has, and had when it last found an optimum.
        self._passed = self._solved = 0

    def add_cut(self, point: Array, value: float, slope: Array) -> None:
        self._slopes = np.vstack([self._slopes, slope])
        self._heights = np.append(self._heights, value - slope @ point)

    def restrict(self, domain: LinearProgram) -> None:
        self._domain, self._solver = domain, None

    def widen(self, which: Array) -> None:
        if which.any():
            self.sizes[which] *= GROWTH
            self._solver = None

    def least(self, near: Array, gap: float) -> Least | None:
        """None if HiGHS fails, or the box is empty. It is exact to a small share of `gap`."""
        if self._solver is None or not RESCALING < gap / self._unit < 1 / RESCALING:
            self._origin, self._unit, self._passed = near, gap, len(self._heights)
            self._base = float((self._heights + self._slopes @ near).max())
            lp, self._norms = self._program(*self._box), self._cuts(0)[2]
            self._solver = Highs(lp._replace(rows=_cleaned(lp.rows.toarray())), presolve="off")
        rows, limits, norms = self._cuts(self._passed)
        self._solved, self._norms = 0, np.append(self._norms, norms)
        solver, self._passed = self._solver, len(self._heights)
        solver.add_rows(_cleaned(rows), np.full(len(limits), -np.inf), limits)
        if solver.solve() is not End.OPTIMAL:
            solver.forget_basis()
            if solver.solve() is not End.OPTIMAL:
                return None
        self._found = u, pulls, duals, objective = solver.solution()
        self._solved = self._passed
        (low, high), domain, pulls = self._box, self._domain, pulls[:-1]
        boxed = np.where(pulls > 0, low > domain.lower, high < domain.upper)
        weights = (-duals[len(domain.row_upper) :] / self._norms).clip(0)
        return Least(
            (self._origin + u[:-1] * self.sizes).clip(low, high),
            self._base + self._unit * objective,
            weights / weights.sum(),
            self._unit * np.abs(pulls) * boxed,
        )

    @property
    def is_solved(self) -> bool:
        """Whether the last LP is that of the model as it stands."""
        return self._solver is not None and self._solved == len(self._heights)

    def bound(self) -> float:
        """What the last LP's multipliers prove over the whole domain."""
        whole = self._program(self._domain.lower, self._domain.upper)
        return self._base + self._unit * dual_bound(whole, self._found.x, self._found.duals, None)

    def multipliers(self) -> Array:
        """Of the domain's rows in the last LP."""
        return -self._found.duals[: len(norms := self._domain_rows()[2])] * self._unit / norms

    def project(self, centre: Array, level: float) -> Array | None:
        """The nearest point at which the model is at most `level`."""
        rows = np.vstack([self._slopes, self._domain.rows.toarray()])
        room = np.append(level - self._heights, self._domain.row_upper) - rows @ centre
        norms = np.linalg.norm(rows := rows * self.sizes, axis=1).clip(1e-300)
        low, high = ((end - centre) / self.sizes for end in self._box)
        room = room / norms
        # The solver's tolerance is absolute, and a step may be very short.
        reach = max(-room.min(), low.max(), -high.min())
        if reach <= 0:
            return centre
        upper, lower = np.append(high, room) / reach, np.append(low / reach, -np.inf * norms)
        step, _, flag, _ = daqp.solve(
            self._metric(), np.zeros(len(centre)), np.ascontiguousarray(rows / norms[:, None]),
            upper.clip(max=1e30), lower.clip(-1e30), np.zeros(len(upper), np.int32),
            primal_tol=PROJECTION_TOLERANCE,
        )  # fmt: skip
        usable = flag == DAQP_OPTIMAL and np.isfinite(step).all()
        return (centre + reach * step * self.sizes).clip(*self._box) if usable else None

    def _metric(self) -> Array:
        """Steps are short in the directions in which the slopes have lately differed most."""
        n = len(self.sizes)
        slopes = self._slopes[-WINDOW * n - FEWEST_CUTS :] * self.sizes
        slopes -= slopes.mean(axis=0)
        if len(slopes) < FEWEST_CUTS or not slopes.any():
            return np.eye(n)
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
        spread = slopes.T @ slopes * n / len(slopes) + FIRMNESS * np.eye(n)
        return map_eigenvalues(spread, np.sqrt)

    @property
    def _box(self) -> Array:
        ends = np.array([self._start - self.sizes, self._start + self.sizes])
        return ends.clip(self._domain.lower, self._domain.upper)

    def _program(self, lower: Array, upper: Array) -> LinearProgram:
        """In the distance from the origin, and one more column for the model's value."""
        lp = LinearProgram.of_box(*((end - self._origin) / self.sizes for end in (lower, upper)))
        rows, limits, _ = self._domain_rows()
        lp = lp.with_rows(rows, upper=limits).with_columns(np.ones(1), -np.inf, np.inf)
        rows, limits, _ = self._cuts(0)
        return lp.with_rows(rows, upper=limits)

    def _domain_rows(self) -> tuple[Array, Array, Array]:
        rows = self._domain.rows.toarray()
        limits, rows = self._domain.row_upper - rows @ self._origin, rows * self.sizes
        peaks = np.abs(rows).max(axis=1, initial=0)
        # Scaled up, so that HiGHS's tolerance lies below that of the region.
        norms = np.where(peaks > 0, peaks * RESCALING, 1)
        return rows / norms[:, None], limits / norms, norms

    def _cuts(self, first: int) -> tuple[Array, Array, Array]:
        """Their rows and limits, and what those were divided by: one, unless a cut is steep."""
        slopes, heights = self._slopes[first:], self._heights[first:]
        limits = (self._base - heights - slopes @ self._origin) / self._unit
        rows = np.column_stack([slopes * self.sizes / self._unit, -np.ones(len(limits))])
        norms = (np.abs(rows).max(axis=1) * RESCALING**2).clip(1)
        return rows / norms[:, None], limits / norms, norms


def _cleaned(rows: Array) -> sparse.csr_array:
    """The bound comes from the rows with every entry, so HiGHS may do without the least."""
    return sparse.csr_array(rows * (np.abs(rows) > SMALLEST_ENTRY))
