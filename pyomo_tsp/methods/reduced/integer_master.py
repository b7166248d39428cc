"""The master problem for integer plans: a mixed-integer linear program in the plan and the groups.

min Σ_g θ_g    with  θ_g >= value_k + gradient_k·(z - z_k)  for each cut k of group g.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.methods.shared.farkas import Rows
from pyomo_tsp.methods.shared.feasibility import no_whole_plan, tangents
from pyomo_tsp.methods.shared.master import STEEPEST
from pyomo_tsp.methods.shared.region import Region
from pyomo_tsp.oracle.termination import Infeasible
from pyomo_tsp.runtime import highs
from pyomo_tsp.runtime.arrays import Array

# Where the cuts do not yet bound the master, it looks this many times further each time.
BOX = 10
# Besides HiGHS's best plan, up to so many of those that it found on the way are proposed.
SPARE_PLANS = 8
# The master is small, dense and solved often, so plain branching is the fastest way through it.
_HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
_OPTIONS = {f"mip_heuristic_run_{name}": False for name in _HEURISTICS} | {
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_improving_solution_save": True,
}


class Proposals(NamedTuple):
    plans: list[Array]
    # No plan costs less.
    bound: float


class IntegerMaster:
    """Continuous variables are in units of `sizes`, and the groups' costs in `unit`s."""

    def __init__(self, region: Region, sizes: Array, bases: Array, unit: float) -> None:
        self._region, self._bases, self._unit = region, bases, unit
        self._sizes, self._reach = np.where(region.integer, 1, sizes), BOX * sizes
        self._slopes, self._levels = np.zeros((0, len(sizes))), np.zeros(0)
        self._groups, self._rows = np.zeros(0, int), list[Rows]()

    def add_cuts(self, z: Array, groups: Array) -> None:
        """`groups` has each one's value and gradient at z. Cuts that add nothing are left out."""
        values, u = (groups[:, 0] - self._bases) / self._unit, z / self._sizes
        known = np.full(len(values), -np.inf)
        np.maximum.at(known, self._groups, self._levels + self._slopes @ u)
        new = np.flatnonzero(values > known + highs.TOLERANCE)
        slopes = groups[new, 1:] * self._sizes / self._unit
        self._slopes = np.vstack([self._slopes, slopes])
        self._levels = np.append(self._levels, values[new] - slopes @ u)
        self._groups = np.append(self._groups, new)

    def add_tangents(self, z: Array) -> None:
        """Of the curved constraints."""
        if not self._region.linear.all():
            self._rows.append(tangents(self._region, z))

    def exclude(self, z: Array) -> bool:
        """Rule out these whole values, if each is at an end of a range of two."""
        region, integer = self._region, self._region.integer
        if not (region.upper[integer] - region.lower[integer] <= 1).all():
            return False
        signs = np.where(z > region.lower, 1.0, -1.0) * integer
        self._rows.append(Rows(signs[None], np.array([signs @ z - 1]), np.zeros(1, int)))
        return True

    def keep_cuts_near(self, z: Array, slack: float) -> None:
        """Drop those that lie more than `slack`, a cost, below their group's highest at z."""
        heights, tops = (
            self._levels + self._slopes @ (z / self._sizes),
            np.full(len(self._bases), -np.inf),
        )
        np.maximum.at(tops, self._groups, heights)
        kept = (tops[self._groups] - heights) * self._unit * len(tops) <= slack
        self._slopes, self._levels, self._groups = (
            self._slopes[kept],
            self._levels[kept],
            self._groups[kept],
        )

    def solve(self, centre: Array, cutoff: float, gap: float) -> Proposals | None:
        """Plans that may cost less than `cutoff`, the first within `gap` of the least.

        None if HiGHS fails.
        """
        region, offset = self._region, self._bases.sum()
        for reach in (np.inf, self._reach):
            solver = self._program(
                np.maximum(region.lower, centre - reach), np.minimum(region.upper, centre + reach)
            )
            solver.setOptionValue("mip_abs_gap", gap / self._unit)
            solver.setOptionValue("objective_bound", (cutoff - offset) / self._unit)
            status = highs.run(solver)
            if reach is not np.inf:
                self._reach = BOX * self._reach
            if status == highs.INFEASIBLE and reach is np.inf:
                if np.isinf(cutoff):
                    raise Infeasible(no_whole_plan(region))
                return Proposals([], cutoff)
            if status == highs.OPTIMAL:
                found = [each.col_value for each in solver.getSavedMipSolutions()][
                    -1 - SPARE_PLANS : -1
                ]
                plans = np.array([solver.getSolution().col_value, *found[::-1]])[:, : len(centre)]
                plans = np.where(region.integer, plans.round() + 0.0, plans * self._sizes)
                bound = offset + self._unit * solver.getInfo().mip_dual_bound
                bound = min(bound, cutoff) if reach is np.inf else -np.inf
                return Proposals(list(plans.clip(region.lower, region.upper)), bound)
        return None

    def _program(self, lower: Array, upper: Array) -> highs.Solver:
        region, count = self._region, len(self._bases)
        rows = tangents(region, np.zeros(len(lower)).clip(lower, upper))
        for more in self._rows:
            rows = rows.joined(more)
        matrix = rows.matrix * self._sizes
        norms = np.abs(matrix).max(axis=1, initial=0)
        norms[norms == 0] = 1
        shares = 1 / np.maximum(np.abs(self._slopes).max(axis=1, initial=0) / STEEPEST, 1)
        own = sparse.csr_array(
            (shares, (np.arange(len(shares)), self._groups)), (len(shares), count)
        )
        blocks = [
            [sparse.csr_array(self._slopes * shares[:, None]), -own],
            [sparse.csr_array(matrix / norms[:, None]), None],
        ]
        limits, endless = (
            np.append(-self._levels * shares, rows.limits / norms),
            np.full(count, np.inf),
        )
        solver = highs.linear_program(
            np.append(0 * self._sizes, np.ones(count)), np.append(lower / self._sizes, -endless),
            np.append(upper / self._sizes, endless), sparse.block_array(blocks, format="csr"),
            np.full(len(limits), -np.inf), limits,
        )  # fmt: skip
        highs.require_whole(solver, region.integer)
        for name, value in _OPTIONS.items():
            solver.setOptionValue(name, value)
        return solver
