"""The master problem of the L-shaped method: a linear program in the plan and the groups' costs.

    min Σ_g θ_g    with  θ_g >= value_k + gradient_k·(z - z_k)  for each cut k of group g,

over the region and a box around the centre. HiGHS keeps its basis from one solve to the next.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.methods.shared.region import Region
from pyomo_tsp.runtime import highs
from pyomo_tsp.runtime.arrays import Array

# A cut that has been slack in this many solves running is dropped, to keep the master small.
IDLE_SOLVES = 6
# A cut steeper than this, in the master's units, comes from a prohibitive cost far away. HiGHS
# would meet it only to its rounding error, so it is scaled down to this.
STEEPEST = 1e4


class Proposal(NamedTuple):
    z: Array
    # The model's value at z. If z is not `boxed`, no plan costs less.
    value: float
    boxed: bool
    multipliers: Array


class Master:
    """In units of `sizes` from `origin`, and each group's cost in `unit`s from its base."""

    def __init__(
        self, region: Region, origin: Array, sizes: Array, bases: Array, unit: float
    ) -> None:
        self.region, self.origin, self.sizes, self.unit = region, origin, sizes, unit
        self._bases, n, count = bases, len(origin), len(bases)
        endless, none = np.full(n + count, np.inf), np.zeros(0)
        costs = np.append(np.zeros(n), np.ones(count))
        self._solver = highs.linear_program(
            costs, -endless, endless, np.zeros((0, n + count)), none, none
        )
        self._solver.setOptionValue("presolve", "off")
        # For each row of the LP: its group, or -1 if it is the region's; and its idle solves.
        self._groups, self._idle = np.zeros((2, 0), int)
        self._norms = np.zeros(0)
        self._costs = np.full(count, -np.inf)

    def add_cuts(self, z: Array, tangents: Array, every: bool = False) -> int:
        """`tangents` has each group's value and gradient at z. How many say anything new."""
        values = (tangents[:, 0] - self._bases) / self.unit
        groups = np.flatnonzero(every | (values > self._costs + highs.TOLERANCE))
        slopes = tangents[groups, 1:] * self.sizes / self.unit
        lower = values[groups] - slopes @ ((z - self.origin) / self.sizes)
        shares = 1 / np.maximum(np.abs(slopes).max(axis=1, initial=0) / STEEPEST, 1)
        own = sparse.csr_array(
            (shares, (np.arange(len(groups)), groups)), (len(groups), len(values))
        )
        rows = sparse.hstack([sparse.csr_array(-slopes * shares[:, None]), own], format="csr")
        self._add(rows, lower * shares, np.full(len(groups), np.inf), groups)
        return len(groups)

    def solve(self, centre: Array, radius: Array) -> Proposal | None:
        """None if HiGHS fails."""
        region, solver, n = self.region, self._solver, len(centre)
        self._add_new_rows()
        low, high = (
            np.maximum(region.lower, centre - radius),
            np.minimum(region.upper, centre + radius),
        )
        ends = [(each - self.origin) / self.sizes for each in (low, high)]
        solver.changeColsBounds(n, np.arange(n), *ends)
        if highs.run(solver) != highs.OPTIMAL:
            solver.clearSolver()
            if highs.run(solver) != highs.OPTIMAL:
                return None
        solution = solver.getSolution()
        u, pulls = np.array(solution.col_value), np.array(solution.col_dual[:n])
        duals, self._costs = np.array(solution.row_dual), u[n:]
        z = (self.origin + u[:n] * self.sizes).clip(low, high)
        z = np.where(u[:n] == ends[0], low, np.where(u[:n] == ends[1], high, z))
        boxed = (pulls > highs.TOLERANCE) & (low > region.lower)
        boxed |= (pulls < -highs.TOLERANCE) & (high < region.upper)
        multipliers = -duals[self._groups < 0] * self.unit / self._norms
        self._idle = np.where(duals != 0, 0, self._idle + 1)
        value = float(self._bases.sum() + self._costs.sum() * self.unit)
        return Proposal(z, value, bool(boxed.any()), multipliers)

    def drop_idle_cuts(self) -> None:
        idle = (self._idle > IDLE_SOLVES) & (self._groups >= 0)
        if idle.any():
            basic = np.array(self._solver.getBasis().row_status) == highs.BASIC
            rows = np.flatnonzero(idle & basic)
            self._solver.deleteRows(len(rows), rows)
            self._groups, self._idle = np.delete(self._groups, rows), np.delete(self._idle, rows)

    def _add_new_rows(self) -> None:
        region, new = self.region, slice(len(self._norms), None)
        if len(self._norms) == len(region.linear):
            return
        values, slopes = (each[new] for each in region.linearise(self.origin))
        slopes = slopes * self.sizes * region.can_move(self.origin)
        norms = np.abs(slopes).max(axis=1, initial=0)
        # In these units HiGHS's tolerance is below the region's own.
        norms = np.where(norms > 0, norms, 1) / STEEPEST
        lower, upper = (
            (ends[new] - values) / norms for ends in (region.row_lower, region.row_upper)
        )
        self._add(sparse.csr_array(slopes / norms[:, None]), lower, upper, np.full(len(norms), -1))
        self._norms = np.append(self._norms, norms)

    def _add(self, rows: sparse.csr_array, lower: Array, upper: Array, groups: Array) -> None:
        highs.add_rows(self._solver, rows, lower, upper)
        self._groups = np.append(self._groups, groups)
        self._idle = np.append(self._idle, np.zeros(len(groups), int))
