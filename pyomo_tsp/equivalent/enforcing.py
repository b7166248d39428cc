"""Solve single scenarios at a plan, with the conditions of some chances as constraints."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.equivalent.conditions import Conditions
from pyomo_tsp.equivalent.matrices import Expansion
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.scenarios.source import Table


class Enforced(NamedTuple):
    """The least loss and its slope in the plan. Or else the least miss, if it cannot be zero."""

    is_met: bool
    value: float
    slope: Array
    # The second stage, if the conditions are met and it is steered.
    y: Array | None = None


class Enforcer:
    """Each of its two solvers goes from the basis of one scenario to the next."""

    def __init__(self, expansion: Expansion) -> None:
        self._program, self.conditions = expansion.program, Conditions(expansion)
        self._solvers: dict[bool, Highs] = {}
        self._alone = self._program.on(Table.of_one(self._program.table.values[0], ""))

    def solve(self, lp: LinearProgram, z: Array, chances: Array) -> Enforced | None:
        """`lp` is from `Conditions.each_alone`, and `chances` is a mask. None if HiGHS fails."""
        units, n, owners = self._program.units, len(z), self.conditions.chances
        # Cuts hold at any plan, also at one that breaks a first-stage row.
        idle = np.arange(len(lp.row_lower)) < len(units.rows)
        idle[-len(owners) :] = ~chances[owners]
        lp = lp._replace(
            row_lower=np.where(idle, -np.inf, lp.row_lower),
            row_upper=np.where(idle, np.inf, lp.row_upper),
            lower=np.append(z / units.z, lp.lower[n:]),
            upper=np.append(z / units.z, lp.upper[n:]),
        ).relaxed()
        if solver := self._solved(lp, n, True):
            v, slopes, duals, value = solver.solution()
            policy, slope = self._alone.policy(v, duals), slopes[:n] * units.cost / units.z
            return Enforced(True, (value + lp.offset) * units.cost, slope, policy and policy.y[0])
        last = np.arange(len(lp.costs)) == len(lp.costs) - 1
        lp = lp._replace(costs=1.0 * last, upper=np.where(last, np.inf, lp.upper))
        if solver := self._solved(lp, n, False):
            _, slopes, _, value = solver.solution()
            return Enforced(False, value, slopes[:n] / units.z)
        return None

    def slopes_of_misses(self, lp: LinearProgram) -> Array:
        """In the plan, of what each condition is missed by."""
        units = self._program.units.z
        return -lp.rows[-len(self.conditions.chances) :, : len(units)].toarray() / units

    def _solved(self, lp: LinearProgram, n: int, strictly: bool) -> Highs | None:
        if solver := self._solvers.get(strictly):
            solver.change_to(lp)
            solver.set_bounds(lp.lower[:n], lp.upper[:n])
        else:
            self._solvers[strictly] = solver = Highs(lp, presolve="off")
        if (end := solver.solve()) is End.FAILED:
            solver.forget_basis()
            end = solver.solve()
        return solver if end is End.OPTIMAL else None
