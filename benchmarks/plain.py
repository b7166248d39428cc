"""What an analyst would do without this package: hand the model to a solver, or write Benders."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import clarabel
import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

import pyomo_tsp as tsp

OPTIMAL = highspy.HighsModelStatus.kOptimal
DEVEX = 1


def flattened(model: pyo.ConcreteModel, table: pd.DataFrame, **options: object) -> highspy.Highs:
    """HiGHS, with the extensive form read from an LP file."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:
        flat = tsp.extensive_form(model, table, **options)
        flat.write(path := f"{folder}/flat.lp", io_options={"symbolic_solver_labels": True})
        highs.readModel(path)
    return highs


def by_solver(highs: highspy.Highs, patience: float = 600) -> tuple[float, float]:
    """The solver's own seconds, and the optimum or NaN. An LP gets both methods, a core each."""
    if highs.getHessianNumNz():
        return _by_clarabel(highs.getModel())
    whole = highspy.HighsVarType.kInteger in highs.getLp().integrality_
    ends: list[tuple[float, float]] = []

    def run(method: str) -> None:
        own = highspy.Highs()
        settings = {"output_flag": False, "solver": method, "time_limit": float(patience)}
        for name, value in (settings | {"mip_rel_gap": 1e-6}).items():
            own.setOptionValue(name, value)
        own.passModel(highs.getLp())
        for callback in (own.cbSimplexInterrupt, own.cbIpmInterrupt)[: 2 * (not whole)]:
            callback.subscribe(lambda event: event.interrupt(bool(ends)))
        own.run()
        if own.getModelStatus() == OPTIMAL:
            ends.append((own.getRunTime(), own.getObjectiveValue()))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, ["choose"] if whole else ["simplex", "ipm"]))
    return min(ends, default=(patience, np.nan))


def _matrix(packed: object, height: int, width: int) -> sparse.csc_array:
    return sparse.csc_array((packed.value_, packed.index_, packed.start_), (height, width))


def _by_clarabel(model: highspy.HighsModel) -> tuple[float, float]:
    lp, n = model.lp_, model.lp_.num_col_
    rows = sparse.vstack([_matrix(lp.a_matrix_, lp.num_row_, n), sparse.eye_array(n)], "csr")
    lower, upper = np.r_[lp.row_lower_, lp.col_lower_], np.r_[lp.row_upper_, lp.col_upper_]
    both, ends = sparse.vstack([rows, -rows], "csr"), np.r_[upper, -lower]
    equal = np.flatnonzero(lower == upper)
    others = np.flatnonzero(np.tile(lower < upper, 2) & np.isfinite(ends))
    order, settings = np.r_[equal, others], clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(others))]
    hessian, matrix = map(sparse.csc_matrix, (_matrix(model.hessian_, n, n).T, both[order]))
    found = clarabel.DefaultSolver(
        hessian, lp.col_cost_, matrix, ends[order], cones, settings
    ).solve()
    return found.solve_time, found.obj_val + lp.offset_


def _bounds_by_scenario(model: pyo.ConcreteModel, table: pd.DataFrame) -> tuple[Any, np.ndarray]:
    """The first scenario's LP, and all scenarios' bounds: its columns' two, then its rows'.

    Each bound is affine in one parameter at most, so three flattened scenarios show them all.
    """

    def flat(values: np.ndarray) -> tuple[Any, np.ndarray]:
        lp = flattened(model, pd.DataFrame([values], columns=table.columns)).getLp()
        return lp, np.r_[lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_]

    values = table.to_numpy()
    (lp, first), steps = flat(values[0]), np.arange(1.0, values.shape[1] + 1)
    even, marked = (flat(values[0] + each)[1] for each in (1.0, steps))
    moving, bounds = np.flatnonzero(even != first), np.tile(first, (len(values), 1))
    slopes = even[moving] - first[moving]
    owners = ((marked[moving] - first[moving]) / slopes).round().astype(int) - 1
    bounds[:, moving] += slopes * (values - values[0])[:, owners]
    if not np.allclose(bounds[-1], flat(values[-1])[1]):
        raise SystemExit("Some bound is not affine in a single parameter.")
    return lp, bounds


def by_benders(model: pyo.ConcreteModel, table: pd.DataFrame) -> tuple[float, float]:
    """A multicut loop in which each scenario starts from its own last basis in HiGHS.

    It is for plans that have only bounds, and scenarios that differ only in bounds and right-hand
    sides. Setting it up is not timed.
    """
    lp, bounds = _bounds_by_scenario(model, table)
    plan = np.flatnonzero([not name.startswith(("scenario", "ONE")) for name in lp.col_names_])
    lower, upper = np.array(lp.col_lower_)[plan], np.array(lp.col_upper_)[plan]
    ends = [np.split(row, np.cumsum([lp.num_col_, lp.num_col_, lp.num_row_])) for row in bounds]
    second, master, (n, count) = highspy.Highs(), highspy.Highs(), (len(plan), len(table))
    for highs in (second, master):
        highs.setOptionValue("output_flag", False)
    # Steepest-edge weights would be worked out anew for each basis, at many times a solve's cost.
    second.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX)
    second.passModel(lp)
    master.addVars(n + count, np.r_[lower, [-np.inf] * count], np.r_[upper, [np.inf] * count])
    master.changeColsCost(count, np.arange(n, n + count), np.full(count, 1 / count))
    columns, rows = np.arange(lp.num_col_), np.arange(lp.num_row_)

    start, x, best, bound, bases = time.perf_counter(), lower, np.inf, -np.inf, {}
    while not best - bound <= 1e-7 * abs(bound) < np.inf:
        total = 0.0
        for s, (low, high, row_low, row_high) in enumerate(ends):
            low[plan] = high[plan] = x
            second.changeColsBounds(len(columns), columns, low, high)
            second.changeRowsBounds(len(rows), rows, row_low, row_high)
            if s in bases:
                second.setBasis(bases[s])
            second.run()
            bases[s], cost = second.getBasis(), second.getObjectiveValue()
            slope, total = np.array(second.getSolution().col_dual)[plan], total + cost / count
            master.addRow(cost - slope @ x, np.inf, n + 1, np.r_[:n, n + s], np.r_[-slope, 1])
        master.run()
        best, bound = min(best, total), master.getObjectiveValue()
        x = np.array(master.getSolution().col_value[:n])
    return time.perf_counter() - start, best
