"""Hand a program to HiGHS. Its `threads` option is left alone: users' own solves share that pool.

HiGHS's tolerances are absolute, so callers scale what they hand over.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.clock import running_clock
from pyomo_tsp.runtime.linear_program import LinearProgram

HIGHS_TOLERANCE = 1e-9
# HiGHS refuses all the rows of a call for one entry of 1e15, and errs well before. A row with an
# entry above this is scaled down.
LARGEST_ENTRY = 1e9
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": HIGHS_TOLERANCE,
    "dual_feasibility_tolerance": HIGHS_TOLERANCE,
    "mip_feasibility_tolerance": 10 * HIGHS_TOLERANCE,
    "mip_rel_gap": 0,
    "small_matrix_value": 1e-12,
}
# For a small MILP near its relaxation, where restarts and heuristics take most of the time.
_HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
PLAIN_BRANCHING = {f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
PLAIN_BRANCHING["mip_allow_restart"] = False


class End(Enum):
    OPTIMAL = highspy.HighsModelStatus.kOptimal
    INFEASIBLE = highspy.HighsModelStatus.kInfeasible
    UNBOUNDED = highspy.HighsModelStatus.kUnbounded
    LATE = highspy.HighsModelStatus.kTimeLimit
    # Any other status, or a call that HiGHS refused.
    FAILED = None

    @classmethod
    def _missing_(cls, value: object) -> "End":
        return cls.FAILED


class Solution(NamedTuple):
    x: Array
    reduced_costs: Array
    duals: Array
    objective: float


class Highs:
    """Objectives and bounds leave out the program's offset. The basis outlasts a change."""

    def __init__(self, lp: LinearProgram, **options: Any) -> None:
        self._solver, self._refused, self._scales = highspy.Highs(), False, np.zeros(0)
        self._entries = lp.rows.data
        self.set_options(**_OPTIONS | options)
        self._read(self._solver.addVars(len(lp.costs), lp.lower, lp.upper))
        self._set_costs(lp.costs)
        self.add_rows(lp.rows, lp.row_lower, lp.row_upper)
        if len(columns := np.flatnonzero(lp.integer)):
            kinds = np.ones(len(columns), np.uint8)
            self._read(self._solver.changeColsIntegrality(len(columns), columns, kinds))
        # The running clock's. The callbacks must not hold `self`, or it is never freed.
        self._alarm = alarm = [np.zeros(1, bool)]
        self.stop_when(lambda pivots: alarm[0][0])

    def set_options(self, **options: Any) -> None:
        """One that this version of HiGHS lacks is passed over."""
        for name, value in options.items():
            self._solver.setOptionValue(name, value)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        """Of the first columns."""
        self._read(self._solver.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper))

    def set_start(self, columns: Array, values: Array) -> None:
        self._solver.setSolution(len(columns), columns.astype(np.int32), values)

    def change_to(self, new: LinearProgram) -> None:
        """A program with the bounds of the first, and the same pattern in its rows."""
        self._set_costs(new.costs)
        ends = new.row_lower * self._scales, new.row_upper * self._scales
        change = self._solver.changeRowsBounds  # type: ignore[attr-defined]
        self._read(change(len(self._scales), np.arange(len(self._scales)), *ends))
        changed, self._entries = np.flatnonzero(new.rows.data != self._entries), new.rows.data
        rows = np.searchsorted(new.rows.indptr, changed, side="right") - 1
        entries = new.rows.data[changed] * self._scales[rows]
        for entry in zip(rows.tolist(), new.rows.indices[changed].tolist(), entries.tolist()):
            self._read(self._solver.changeCoeff(*entry))

    def add_rows(self, rows: sparse.csr_array | Array, lower: Array, upper: Array) -> None:
        rows = sparse.csr_array(rows)
        if not np.isfinite(rows.data).all():
            self._refused = True
            return
        scales = 1 / np.maximum(row_peaks(rows) / LARGEST_ENTRY, 1)
        self._scales = np.append(self._scales, scales)
        entries = rows.indptr, rows.indices, rows.data * scales.repeat(np.diff(rows.indptr))
        ends = lower * scales, upper * scales
        self._read(self._solver.addRows(len(lower), *ends, rows.nnz, *entries))

    def delete_rows(self, rows: Array) -> None:
        self._read(self._solver.deleteRows(len(rows), rows))
        self._scales = np.delete(self._scales, rows)

    def watch(self, report: Callable[[Array | None, float, float], None], n: int) -> None:
        """`report` hears of a better point's first n columns, the best objective and the bound."""

        def tell(x: Array | None, at: Any) -> None:
            report(x, at.mip_primal_bound, at.mip_dual_bound)

        self._solver.cbMipInterrupt.subscribe(lambda event: tell(None, event.data_out))
        self._solver.cbMipImprovingSolution.subscribe(
            lambda event: tell(np.array(event.data_out.mip_solution[:n]), event.data_out)
        )

    def stop_when(self, is_over: Callable[[int], bool]) -> None:
        """`is_over` is asked during a solve, with the count of pivots."""

        def ask(event: Any) -> None:
            if is_over(event.data_out.simplex_iteration_count):
                event.interrupt()

        solver = self._solver
        for callback in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt):
            callback.subscribe(ask)

    def forget_basis(self) -> None:
        self._solver.clearSolver()

    def solve(self, share: float = 1.0) -> End:
        """Within this share of the time that is left."""
        if self._refused:
            return End.FAILED
        # Presolve and some heuristics call nothing back, but do watch this.
        clock = running_clock()
        self._alarm[0] = clock.alarm
        self.set_options(time_limit=self._solver.getRunTime() + min(share * clock.remaining, 1e9))
        failed = self._solver.run() == highspy.HighsStatus.kError
        clock.check()
        return End.FAILED if failed else End(self._solver.getModelStatus())

    def least(self, costs: Array) -> float:
        """The optimum with these costs, or -inf if none is found."""
        self._set_costs(costs)
        return self._solver.getObjectiveValue() if self.solve() is End.OPTIMAL else -np.inf

    def pivots(self) -> int:
        return max(self._solver.getInfo().simplex_iteration_count, 0)

    def bound(self) -> float:
        """Of branch and bound."""
        return self._solver.getInfo().mip_dual_bound

    def has_solution(self) -> bool:
        return self._solver.getSolution().value_valid and self._solver.getObjectiveValue() < np.inf

    def saved_points(self) -> list[Array]:
        """Each better than the one before. Needs the option `mip_improving_solution_save`."""
        return [np.array(each.col_value) for each in self._solver.getSavedMipSolutions()]

    def solution(self) -> Solution:
        found = self._solver.getSolution()
        x, reduced, duals = map(np.array, (found.col_value, found.col_dual, found.row_dual))
        return Solution(x, reduced, duals * self._scales, self._solver.getObjectiveValue())

    def basis(self) -> tuple[Array, Array] | None:
        """Which columns and which rows are basic."""
        basis, basic = self._solver.getBasis(), highspy.HighsBasisStatus.kBasic
        if self._refused or not basis.valid:
            return None
        return np.array(basis.col_status) == basic, np.array(basis.row_status) == basic

    def _set_costs(self, costs: Array) -> None:
        self._refused |= not np.isfinite(costs).all()
        columns = np.arange(len(costs), dtype=np.int32)
        self._read(self._solver.changeColsCost(len(costs), columns, costs))

    def _read(self, status: highspy.HighsStatus) -> None:
        self._refused |= status == highspy.HighsStatus.kError
