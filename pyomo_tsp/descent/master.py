"""The master problem of a cutting-plane method, with or without integers.

    min Σ_g θ_g    with  θ_g >= value_k + gradient_k·(z - z_k)  for each cut k of group g

over the region. As a linear program, it keeps HiGHS's basis from one solve to the next.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.region.region import Region
from pyomo_tsp.region.tangent_bound import gains, slope_noise
from pyomo_tsp.runtime import big_m
from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.budget import count_work
from pyomo_tsp.runtime.highs import HIGHS_TOLERANCE, PLAIN_BRANCHING, SMALLEST_ENTRY, End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram, Scaler

# A cut that has been slack in several solves running is dropped, to keep the master small. The
# fewer cuts a pass adds beside the variables, the longer they must stay: within these limits.
IDLE_SOLVES = (2, 10)
# A cut steeper than this, in the master's units, comes from a prohibitive cost far away. HiGHS
# would meet it only to its rounding error, so it is scaled down to this. The region's rows are
# scaled up to it, which puts HiGHS's tolerance below the region's own.
STEEPEST = 1e4
# In a row whose entries are about one, an entry up to this is their rounding error.
ROUNDING = 1e-15
# Where the cuts do not yet bound the plan, integer plans are sought this many times further.
BOX = 10
# Besides HiGHS's best integer plan, up to so many of those that it found on the way are proposed.
SPARE_PLANS = 8
# In microseconds: a solve, one at a node of a tree, a pivot, and a pivot's share for each nonzero.
SOLVE_WORK, NODE_WORK, PIVOT_WORK, NONZERO_WORK = 3000, 1000, 20, 0.002
# The master is small, dense and solved often, so plain branching is the fastest way through it.
_BRANCHING = PLAIN_BRANCHING | {
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_improving_solution_save": True,
}


class Proposal(NamedTuple):
    z: Array
    # The model's value at z, and what each variable could still gain from there, outside the box.
    value: float
    gains: Array
    # Which variables the box holds back.
    boxed: Array
    multipliers: Array


class Node(NamedTuple):
    """The value is infinite if no plan lies between the bounds."""

    z: Array
    value: float
    reduced_costs: Array


class IntegerPlans(NamedTuple):
    plans: list[Array]
    # No plan costs less.
    bound: float


class Master:
    """Its rows are  slopes·(z - origin) - θ <= limits,  with each θ measured from its group's base.

    HiGHS gets the plan in `sizes`, and each θ in its share of the cost's `scale`.
    """

    def __init__(
        self, region: Region, origin: Array, sizes: Array, bases: Array, scale: float
    ) -> None:
        self.region, self.origin, self.sizes, self.scale = region, origin, sizes, scale
        self._bases, self._reach = bases, BOX
        # The integers that `solve_integer` branches on. It relaxes the others.
        self.whole = region.integer
        self._slopes, self._limits = sparse.csr_array((0, len(origin))), np.zeros(0)
        # For each row: its group, or -1; the region's row that it is, from one and signed, or zero;
        # and its idle solves.
        self._groups, self._owners, self._idle = np.zeros((3, 0), int)
        self._known = 0
        box = LinearProgram.of_box(np.full(len(origin), -np.inf), np.full(len(origin), np.inf))
        self._solver = Highs(self._with_thetas(box), presolve="off")
        # The factors by which the rows that HiGHS has were scaled.
        self._factors = np.zeros(0)

    @property
    def unit(self) -> float:
        return self.scale / len(self._bases)

    @property
    def nonzeros(self) -> int:
        return int(self._slopes.nnz)

    def _count_work(self, solver: Highs) -> None:
        count_work(SOLVE_WORK + solver.pivots() * (PIVOT_WORK + NONZERO_WORK * self._slopes.nnz))

    def steepest(self) -> Array:
        """The most that the cuts let the cost change by, for a step of one in each variable."""
        slopes = abs(self._slopes[self._groups >= 0])
        return len(self._bases) * slopes.max(axis=0).toarray().ravel()

    def add_cuts(self, z: Array, values: Array, gradients: sparse.csr_array) -> int:
        """Of each group at z. How many say anything new."""
        values, move = values - self._bases, z - self.origin
        groups = np.flatnonzero(values > self._model(z)[1] + HIGHS_TOLERANCE * self.unit)
        slopes = gradients[groups]
        self._add(slopes, slopes @ move - values[groups], groups, 0)
        return len(groups)

    def add_rows(self, rows: sparse.csr_array, limits: Array) -> None:
        self._add(rows, limits - rows @ self.origin, -1, 0)

    def keep_cuts_near(self, z: Array, slack: float) -> None:
        """Drop those that lie more than `slack`, a cost, below their group's highest at z.

        The highest stays, also where an inexact descent has made the slack negative.
        """
        heights, tops = self._model(z)
        depths = (tops[self._groups] - heights) * len(tops)
        self._drop((self._groups >= 0) & (depths > max(slack, 0)))

    def drop_idle_cuts(self) -> None:
        patience = np.clip(IDLE_SOLVES[0] * len(self.origin) / len(self._bases), *IDLE_SOLVES)
        idle = (self._idle > patience) & (self._groups >= 0)
        if idle.any() and (basis := self._solver.basis()):
            self._drop(idle & np.append(basis[1], np.zeros(len(idle) - len(basis[1]), bool)))

    def solve(self, centre: Array, radius: Array, magnitude: float) -> Proposal | None:
        """With integers relaxed, in a box. None if HiGHS fails."""
        region, n, solver = self.region, len(centre), self._current_solver()
        low = np.maximum(region.lower, centre - radius)
        high = np.minimum(region.upper, centre + radius)
        ends = [(each - self.origin) / self.sizes for each in (low, high)]
        solver.set_bounds(*ends)
        if solver.solve() is not End.OPTIMAL:
            solver.forget_basis()
            if solver.solve() is not End.OPTIMAL:
                return None
        self._count_work(solver)
        u, pulls, duals, _ = solver.solution()
        z = (self.origin + u[:n] * self.sizes).clip(low, high)
        z = np.where(u[:n] == ends[0], low, np.where(u[:n] == ends[1], high, z))
        boxed = (pulls[:n] > HIGHS_TOLERANCE) & (low > region.lower)
        boxed |= (pulls[:n] < -HIGHS_TOLERANCE) & (high < region.upper)
        self._idle = np.where(duals != 0, 0, self._idle + 1)

        # Any mixture of each group's cuts, plus multiples of the rows, lies below the cost.
        weights, cuts = (-duals * self._factors * self.unit).clip(0), self._groups >= 0
        totals = np.bincount(self._groups[cuts], weights[cuts], len(self._bases))
        if not totals.all():
            return None
        weights[cuts] /= totals[self._groups[cuts]]
        value = float(self._bases.sum() + weights @ self._model(z)[0])
        slope, terms = weights @ self._slopes, weights @ abs(self._slopes)
        sizes = np.maximum(self.sizes, np.abs(z))
        beyond = gains(region, z, slope, slope_noise(terms, sizes, magnitude), sizes)
        signed = np.sign(self._owners) * weights
        multipliers = np.bincount(np.abs(self._owners), signed, len(region.linear) + 1)[1:]
        return Proposal(z, value, beyond, boxed, multipliers)

    def solve_node(self, lower: Array, upper: Array) -> Node | None:
        """With integers relaxed, between these bounds. None if HiGHS fails."""
        n, solver = len(lower), self._current_solver()
        solver.set_bounds((lower - self.origin) / self.sizes, (upper - self.origin) / self.sizes)
        if (end := solver.solve()) not in (End.OPTIMAL, End.INFEASIBLE):
            solver.forget_basis()
            end = solver.solve()
        count_work(NODE_WORK + solver.pivots() * (PIVOT_WORK + NONZERO_WORK * self._slopes.nnz))
        if end is not End.OPTIMAL:
            return Node(lower, np.inf, 0 * self.sizes) if end is End.INFEASIBLE else None
        u, pulls, duals, objective = solver.solution()
        self._idle = np.where(duals != 0, 0, self._idle + 1)
        z = (self.origin + u[:n] * self.sizes).clip(lower, upper)
        return Node(
            z, self._bases.sum() + self.unit * objective, pulls[:n] * self.unit / self.sizes
        )

    def solve_integer(self, cutoff: float, gap: float) -> IntegerPlans | None:
        """Integer plans that may cost less than `cutoff`, the first within `gap` of the least.

        None if HiGHS fails. The origin must be integer, and the sizes of the `whole` one.
        """
        self._add_new_rows()
        region, offset = self.region, self._bases.sum()
        box = LinearProgram.of_box(region.lower, region.upper, self.whole)
        scaler, ceiling = Scaler(box, self.origin, self.sizes), (cutoff - offset) / self.unit
        for reach in (np.inf, self._reach):
            lp = self._integer_program(scaler.lp.within(-reach, reach), ceiling)
            solver = Highs(lp, **_BRANCHING, mip_abs_gap=gap / self.unit, objective_bound=ceiling)
            end = solver.solve()
            self._count_work(solver)
            self._reach *= BOX if reach < np.inf else 1
            if end is End.INFEASIBLE and reach == np.inf:
                return IntegerPlans([], cutoff)
            if end is End.OPTIMAL:
                points = solver.solution().x, *solver.saved_points()[-1 - SPARE_PLANS : -1][::-1]
                # With every integer relaxed, HiGHS solves an LP and has no tree to give a bound.
                least = solver.bound() if self.whole.any() else solver.solution()[3]
                bound = offset + self.unit * least
                bound = min(bound, cutoff) if reach == np.inf else -np.inf
                return IntegerPlans([scaler.point(u) + 0.0 for u in points], bound)
        return None

    def _model(self, z: Array) -> tuple[Array, Array]:
        """Each row's height at z, and each group's highest."""
        heights, cuts = self._slopes @ (z - self.origin) - self._limits, self._groups >= 0
        tops = np.full(len(self._bases), -np.inf)
        np.maximum.at(tops, self._groups[cuts], heights[cuts])
        return heights, tops

    def _scaled(self, first: int, counted: Array) -> tuple[sparse.csr_array, Array, Array]:
        """The rows from `first` on in HiGHS's units, their limits, and the factors that took.

        Only the `counted` variables decide a row's factor, unless it has no others.
        """
        groups, slopes = self._groups[first:], self._slopes[first:]
        slopes.data = slopes.data * self.sizes[slopes.indices]
        peaks, cuts = row_peaks(sparse.csr_array(slopes * counted)), np.flatnonzero(groups >= 0)
        factors = STEEPEST / np.where(peaks > 0, peaks, row_peaks(slopes).clip(1e-300))
        factors[~np.isfinite(factors * self._limits[first:]) | (np.diff(slopes.indptr) == 0)] = 1
        factors[cuts] = 1 / np.maximum(peaks[cuts] / STEEPEST, self.unit)
        places, shape = (cuts, groups[cuts]), (len(groups), len(self._bases))
        own = sparse.csr_array((np.full(len(cuts), -self.unit), places), shape)
        rows = sparse.hstack([slopes, own], format="csr")
        rows.data *= factors.repeat(np.diff(rows.indptr))
        return rows, self._limits[first:] * factors, factors

    def _with_thetas(self, box: LinearProgram) -> LinearProgram:
        return box.with_columns(np.ones(len(self._bases)), -np.inf, np.inf)

    def _current_solver(self) -> Highs:
        self._add_new_rows()
        if len(self._factors) == len(self._limits):
            return self._solver
        rows, limits, factors = self._scaled(len(self._factors), np.ones(len(self.origin)))
        # The bound of a proposal comes from the rows as they are kept here, with every entry.
        rows.data[np.abs(rows.data) <= SMALLEST_ENTRY] = 0
        self._solver.add_rows(rows, np.full(len(limits), -np.inf), limits)
        self._factors = np.append(self._factors, factors)
        return self._solver

    def _integer_program(self, box: LinearProgram, ceiling: float) -> LinearProgram:
        rows, limits, _ = self._scaled(0, 1.0 * ~box.integer)
        lp = self._with_thetas(box).with_rows(rows, upper=limits)
        if big_m.big_rows(rows, lp.integer).any():
            lower, upper = big_m.implied_box(lp.with_rows(lp.costs[None], upper=ceiling))
            lp = big_m.tightened(lp._replace(lower=lower, upper=upper))
        # Branching needs no more digits than HiGHS's own, and is slowed by large entries.
        shares = np.where(self._groups < 0, 1 / STEEPEST, 1)
        rows, limits = sparse.csr_array(lp.rows * shares[:, None]), lp.row_upper * shares
        rows.data[np.abs(rows.data) <= ROUNDING] = 0
        return lp._replace(rows=rows, row_upper=limits).without_far_bounds(row_far=np.inf)

    def _add_new_rows(self) -> None:
        region = self.region
        if self._known == len(region.linear):
            return
        values, slopes = region.linearise(self.origin)
        new = region.linear & (np.arange(len(values)) >= self._known)
        slopes, self._known = sparse.csr_array(slopes * region.can_move(self.origin)), len(values)
        for sign, ends in ((1, region.row_upper), (-1, region.row_lower)):
            k = np.flatnonzero(new & np.isfinite(ends))
            self._add(sign * slopes[k], sign * (ends - values)[k], -1, sign * (k + 1))

    def _add(
        self, slopes: sparse.csr_array, limits: Array, groups: Array | int, owners: Array | int
    ) -> None:
        self._slopes = sparse.vstack([self._slopes, slopes], format="csr")
        self._limits, none = np.append(self._limits, limits), np.zeros(len(limits), int)
        self._groups = np.append(self._groups, none + groups)
        self._owners = np.append(self._owners, none + owners)
        self._idle = np.append(self._idle, none)

    def _drop(self, rows: Array) -> None:
        self._solver.delete_rows(np.flatnonzero(rows[: len(self._factors)]))
        self._factors = self._factors[~rows[: len(self._factors)]]
        self._slopes, self._limits = self._slopes[~rows], self._limits[~rows]
        self._groups, self._owners = self._groups[~rows], self._owners[~rows]
        self._idle = self._idle[~rows]
