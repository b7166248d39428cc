"""Hand arrays to HiGHS. Its `threads` option is left alone: users' own solves share that pool.

HiGHS's tolerances are absolute, so callers scale what they hand over.
"""

from enum import Enum
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.clock import running_clock

TOLERANCE = 1e-9
# HiGHS refuses all the rows of a call for one entry of 1e15, and errs well before. A row with an
# entry above this is scaled down.
LARGEST_ENTRY = 1e9
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "mip_feasibility_tolerance": 10 * TOLERANCE,
    "mip_rel_gap": 0,
    "small_matrix_value": 1e-12,
}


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
    """min costs·x  with  lower <= x <= upper, and rows. The basis outlasts a change."""

    def __init__(self, costs: Array, lower: Array, upper: Array, **options: Any) -> None:
        self.solver, self._refused, self._scales = highspy.Highs(), False, np.zeros(0)
        self.set_options(**_OPTIONS | options)
        self._read(self.solver.addVars(len(costs), lower, upper))
        self.set_costs(np.arange(len(costs)), costs)
        # The clock's, and its own. The callbacks must not hold `self`, or it is never freed.
        self.stop = np.zeros(1, bool)
        self._alarms = alarms = [self.stop, self.stop]
        solver = self.solver
        for callback in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt):
            callback.subscribe(
                lambda event: event.interrupt() if alarms[0][0] or alarms[1][0] else None
            )

    def set_options(self, **options: Any) -> None:
        """One that this version of HiGHS lacks is passed over."""
        for name, value in options.items():
            self.solver.setOptionValue(name, value)

    def set_costs(self, columns: Array, costs: Array) -> None:
        self._refused |= not np.isfinite(costs).all()
        self._read(self.solver.changeColsCost(len(columns), columns.astype(np.int32), costs))

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._read(self.solver.changeColsBounds(len(columns), columns, lower, upper))

    def set_row_bounds(self, lower: Array, upper: Array) -> None:
        rows, scales = np.arange(len(lower)), self._scales
        change = self.solver.changeRowsBounds  # type: ignore[attr-defined]
        self._read(change(len(rows), rows, lower * scales, upper * scales))

    def set_entries(self, rows: Array, columns: Array, entries: Array) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), (entries * self._scales[rows]).tolist()):
            self._read(self.solver.changeCoeff(*entry))

    def set_whole(self, integer: Array, whole: bool = True) -> None:
        """Of the first columns, those that `integer` marks."""
        if len(columns := np.flatnonzero(integer)):
            kinds = np.full(len(columns), whole, np.uint8)
            self._read(self.solver.changeColsIntegrality(len(columns), columns, kinds))

    def add_rows(self, rows: sparse.csr_array | Array, lower: Array, upper: Array) -> None:
        rows = sparse.csr_array(rows)
        if not np.isfinite(rows.data).all():
            self._refused = True
            return
        scales = 1 / np.maximum(row_peaks(rows) / LARGEST_ENTRY, 1)
        self._scales = np.append(self._scales, scales)
        entries = rows.indptr, rows.indices, rows.data * scales.repeat(np.diff(rows.indptr))
        ends = lower * scales, upper * scales
        self._read(self.solver.addRows(len(lower), *ends, rows.nnz, *entries))

    def delete_rows(self, rows: Array) -> None:
        self._read(self.solver.deleteRows(len(rows), rows))
        self._scales = np.delete(self._scales, rows)

    def solve(self, share: float = 1.0) -> End:
        """Within this share of the time that is left."""
        if self._refused:
            return End.FAILED
        # Presolve and some heuristics call nothing back, but do watch this.
        clock = running_clock()
        self._alarms[0] = clock.alarm
        self.set_options(time_limit=self.solver.getRunTime() + min(share * clock.remaining, 1e9))
        failed = self.solver.run() == highspy.HighsStatus.kError
        clock.check()
        return End.FAILED if failed else End(self.solver.getModelStatus())

    def solution(self) -> Solution:
        found = self.solver.getSolution()
        x, reduced, duals = map(np.array, (found.col_value, found.col_dual, found.row_dual))
        return Solution(x, reduced, duals * self._scales, self.solver.getObjectiveValue())

    def basis(self) -> tuple[Array, Array] | None:
        """Which columns and which rows are basic."""
        basis, basic = self.solver.getBasis(), highspy.HighsBasisStatus.kBasic
        if self._refused or not basis.valid:
            return None
        return np.array(basis.col_status) == basic, np.array(basis.row_status) == basic

    def _read(self, status: highspy.HighsStatus) -> None:
        self._refused |= status == highspy.HighsStatus.kError
