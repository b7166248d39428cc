"""Hand a program to HiGHS, and leave nothing of it behind in the user's process.

HiGHS's tolerances are absolute, so callers scale what they hand over.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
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
# HiGHS drops entries up to this, which is the least that it can be told.
SMALLEST_ENTRY = 1e-12
# A row is scaled up by at most this to save an entry, since its tolerance shrinks by as much.
MOST_LIFT = 2.0**11
# HiGHS's usual tolerance. It may never move an integer whose cost and entries are all below this.
FAINT = 1e-7
_OPTIONS = {
    "output_flag": False,
    # A pool of one starts no thread, and so is made and ended in a microsecond.
    "threads": 1,
    "primal_feasibility_tolerance": HIGHS_TOLERANCE,
    "dual_feasibility_tolerance": HIGHS_TOLERANCE,
    "mip_feasibility_tolerance": 10 * HIGHS_TOLERANCE,
    "mip_rel_gap": 0,
    "small_matrix_value": SMALLEST_ENTRY,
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
    """Objectives and bounds leave out the program's offset. The basis outlasts a change.

    Where entries are too small for HiGHS, a solve fails unless its answer holds with them too.
    """

    def __init__(self, lp: LinearProgram, **options: Any) -> None:
        self._solver, self._refused, self._scales = highspy.Highs(), False, np.zeros(0)
        self._entries, self._options = lp.rows.data, _OPTIONS | options
        self.set_options(**self._options)
        self._read(self._solver.addVars(len(lp.costs), lp.lower, lp.upper))
        self._set_costs(lp.costs)
        self._lost: sparse.csr_array | None = None
        if self._pass_rows(lp.rows, lp.row_lower, lp.row_upper, _lifts(lp, self._smallest)):
            self._note_losses(lp)
        if len(columns := np.flatnonzero(lp.integer)):
            self._refused |= _has_faint_integer(lp)
            kinds = np.ones(len(columns), np.uint8)
            self._read(self._solver.changeColsIntegrality(len(columns), columns, kinds))
        # The running clock's. The callbacks must not hold `self`, or it is never freed.
        self._alarm = alarm = [np.zeros(1, bool)]
        self.stop_when(lambda pivots: alarm[0][0])

    @property
    def _smallest(self) -> Any:
        return self._options["small_matrix_value"]

    def set_options(self, **options: Any) -> None:
        """One that this version of HiGHS lacks is passed over."""
        for name, value in options.items():
            self._solver.setOptionValue(name, value)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        """Of the first columns."""
        self._read(self._solver.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper))

    def set_start(self, x: Array) -> None:
        """Of all columns. HiGHS would complete a part, and give that problem's bound as ours."""
        self._solver.setSolution(len(x), np.arange(len(x), dtype=np.int32), x)

    def hold(self, columns: Array, values: Array) -> None:
        """Fix these integers, which leaves an LP and so gives duals."""
        self._read(self._solver.changeColsBounds(len(columns), columns, values, values))
        self._solver.changeColsIntegrality(len(columns), columns, np.zeros(len(columns), np.uint8))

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
        # Here HiGHS drops entries without a warning.
        if self._lost is not None or (np.abs(entries[entries != 0]) <= self._smallest).any():
            self._note_losses(new)

    def add_rows(self, rows: sparse.csr_array | Array, lower: Array, upper: Array) -> None:
        """The program is refused if HiGHS drops an entry of these, or has dropped one before."""
        if self._pass_rows(sparse.csr_array(rows), lower, upper) or self._lost is not None:
            self._refused = True

    def delete_rows(self, rows: Array) -> None:
        self._read(self._solver.deleteRows(len(rows), rows))
        self._scales = np.delete(self._scales, rows)
        self._refused |= self._lost is not None

    def watch(self, report: Callable[[Array | None, float, float], None], n: int) -> None:
        """`report` hears of a better point's first n columns, the best objective and the bound."""

        whole = self._lost is None

        def tell(x: Array | None, at: Any) -> None:
            report(x, at.mip_primal_bound, at.mip_dual_bound if whole else -np.inf)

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
        ran = self._run()
        clock.check()
        end = End(self._solver.getModelStatus()) if ran else End.FAILED
        return end if end is End.LATE or self._holds_with_losses(end) else End.FAILED

    def least(self, costs: Array) -> float:
        """The optimum with these costs, or -inf if none is found."""
        self._set_costs(costs)
        return self._solver.getObjectiveValue() if self.solve() is End.OPTIMAL else -np.inf

    def pivots(self) -> int:
        return max(self._solver.getInfo().simplex_iteration_count, 0)

    def bound(self) -> float:
        """Of branch and bound. HiGHS gives zero if it was stopped before that began."""
        info = self._solver.getInfo()
        return info.mip_dual_bound if info.mip_node_count >= 0 and self._lost is None else -np.inf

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

    def _run(self) -> bool:
        """Whether it ran without an error.

        HiGHS keeps a pool for each thread that calls it, and refuses a run that asks for another
        size. So ours is ended after each run, and one of the user's is avoided in a new thread.
        """
        is_users = False
        try:
            if self._solver.run() != highspy.HighsStatus.kError:
                return True
            with ThreadPoolExecutor(1) as pool:
                try:
                    status = pool.submit(copy_context().run, self._solver.run).result()
                except BaseException:
                    self._alarm[0] = np.ones(1, bool)
                    raise
            is_users = status != highspy.HighsStatus.kError
            return is_users
        finally:
            if not is_users:
                self._solver.resetGlobalScheduler(False)

    def _pass_rows(
        self, rows: sparse.csr_array, lower: Array, upper: Array, lifts: Array | float = 1.0
    ) -> bool:
        """Whether HiGHS dropped entries."""
        if not np.isfinite(rows.data).all():
            self._refused = True
            return False
        scales = lifts / np.maximum(lifts * row_peaks(rows) / LARGEST_ENTRY, 1)
        self._scales = np.append(self._scales, scales)
        entries = rows.indptr, rows.indices, rows.data * scales.repeat(np.diff(rows.indptr))
        ends, before = (lower * scales, upper * scales), self._solver.getNumNz()
        self._read(status := self._solver.addRows(len(lower), *ends, rows.nnz, *entries))
        # Its only other warning is of ends that cross, and then it rightly finds no solution.
        warned = status == highspy.HighsStatus.kWarning
        return warned and self._solver.getNumNz() - before < int(np.count_nonzero(rows.data))

    def _note_losses(self, lp: LinearProgram) -> None:
        """Keep the entries that HiGHS lacks, unless the bounds leave them no effect on a row."""
        lost = sparse.csr_array(lp.rows * self._scales[:, None])
        lost.data[np.abs(lost.data) > self._smallest] = 0
        lost.eliminate_zeros()
        self._lost = lost if (abs(lost) @ _extents(lp) > HIGHS_TOLERANCE).any() else None

    def _holds_with_losses(self, end: End) -> bool:
        """Only an LP's optimum can be checked: it must meet the tolerances with all entries."""
        if self._lost is None:
            return True
        found = self._solver.getSolution()
        if end is not End.OPTIMAL or not found.dual_valid:
            return False
        misses = self._lost @ np.array(found.col_value), np.array(found.row_dual) @ self._lost
        limits = (self._options[f"{side}_feasibility_tolerance"] for side in ("primal", "dual"))
        return all((np.abs(miss) <= limit).all() for miss, limit in zip(misses, limits))

    def _set_costs(self, costs: Array) -> None:
        self._refused |= not np.isfinite(costs).all()
        columns = np.arange(len(costs), dtype=np.int32)
        self._read(self._solver.changeColsCost(len(costs), columns, costs))

    def _read(self, status: highspy.HighsStatus) -> None:
        self._refused |= status == highspy.HighsStatus.kError


def _extents(lp: LinearProgram) -> Array:
    return np.maximum(np.abs(lp.lower), np.abs(lp.upper))


def _lifts(lp: LinearProgram, smallest: float) -> Array | float:
    """For each row, the power of two that saves the entries that matter and can be saved."""
    sizes = np.abs(lp.rows.data)
    if not len(small := np.flatnonzero((sizes <= smallest) & (sizes > smallest / MOST_LIFT))):
        return 1.0
    small = small[sizes[small] * _extents(lp)[lp.rows.indices[small]] > HIGHS_TOLERANCE]
    lifts, rows = np.ones(len(lp.row_lower)), np.searchsorted(lp.rows.indptr, small, "right") - 1
    np.maximum.at(lifts, rows, np.exp2(np.floor(np.log2(smallest / sizes[small])) + 1))
    return lifts


def _has_faint_integer(lp: LinearProgram) -> bool:
    """One whose steps HiGHS cannot see, though its range is so wide that they add up."""
    peaks = np.abs(lp.costs, dtype=float)
    np.maximum.at(peaks, lp.rows.indices, np.abs(lp.rows.data))
    faint = lp.integer & (peaks > 0) & (peaks < FAINT)
    return bool((peaks[faint] * (lp.upper - lp.lower)[faint] > FAINT).any())
