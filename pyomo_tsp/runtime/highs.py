"""Hand arrays to HiGHS. Its `threads` option is left alone: users' own solves share that pool."""

import highspy
import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import alarm, check_alarm

Solver = highspy.Highs
OPTIMAL = highspy.HighsModelStatus.kOptimal
INFEASIBLE = highspy.HighsModelStatus.kInfeasible
BASIC = highspy.HighsBasisStatus.kBasic
TOLERANCE = 1e-9
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "mip_feasibility_tolerance": 10 * TOLERANCE,
    "mip_rel_gap": 0,
    "small_matrix_value": 1e-12,
}


def linear_program(
    costs: Array, lower: Array, upper: Array, rows: sparse.csr_array | Array, row_lower: Array,
    row_upper: Array,
) -> highspy.Highs:  # fmt: skip
    solver = highspy.Highs()
    for name, value in _OPTIONS.items():
        solver.setOptionValue(name, value)
    solver.addVars(len(costs), lower, upper)
    solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
    add_rows(solver, rows, row_lower, row_upper)
    ringing = alarm()
    for callback in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt):
        callback.subscribe(lambda event: event.interrupt() if ringing[0] else None)
    return solver


def add_rows(
    solver: highspy.Highs, rows: sparse.csr_array | Array, lower: Array, upper: Array
) -> None:
    packed = sparse.csr_array(rows)
    solver.addRows(len(lower), lower, upper, packed.nnz, packed.indptr, packed.indices, packed.data)


def require_whole(solver: highspy.Highs, integer: Array) -> None:
    """Of the first columns, those that `integer` marks."""
    if len(columns := np.flatnonzero(integer)):
        solver.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))


def run(solver: highspy.Highs) -> highspy.HighsModelStatus:
    solver.run()
    check_alarm()
    return solver.getModelStatus()
