"""The units in which a solver sees the deterministic equivalent. Its tolerances are absolute."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.region.feasibility import WIDE
from pyomo_tsp.runtime.arrays import Array, finite, rms, row_peaks, typical
from pyomo_tsp.runtime.linear_program import mild, small_integers
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.task.scaling import Start, cost_size, probe_of, usual_sizes
from pyomo_tsp.task.task import Task

# A term of the cost that is this many times the usual one is a penalty that is seldom paid.
PROHIBITIVE = 100


class Units(NamedTuple):
    """Of the plan, y, the LCP's rows, the side constraints, the first-stage rows and the cost."""

    z: Array
    y: Array
    q: Array
    side: Array
    rows: Array
    cost: float


def branched(task: Task, sizes: Array | None = None) -> Array:
    """The integers that are small at these sizes, or at those of the data."""
    first = task.problem.first
    if not first.integer.any():
        return first.integer
    if sizes is None:
        sizes = usual_sizes(task, np.zeros(task.problem.n).clip(first.lower, first.upper))
    return small_integers(first.integer, sizes, first.lower, first.upper)


def units_of_data(task: Task, whole: Array | None = None) -> Units:
    """For a linear or quadratic program. No second stage is solved for them.

    The variables that stay `whole`, by default all the integers, have the unit one.
    """
    whole = task.problem.first.integer if whole is None else whole
    problem, probe = task.problem, probe_of(task).whole()
    x = np.zeros(problem.n).clip(problem.first.lower, problem.first.upper)
    sizes, (q,) = usual_sizes(task, x), task.oracle.solver.shortfall(x, probe.values)
    # Rows that have no constant, such as  output <= capacity,  get theirs from a usual plan.
    q = np.where(
        q.any(axis=0), q, -np.abs(task.oracle.solver.shortfall(x + sizes, probe.values)[0])
    )
    rows, columns = problem.stage.usual_sizes(np.copysign(rms(q), q.max(axis=0)))
    own = columns * problem.form.variables
    z, y = np.where(whole, 1, mild(sizes * ~whole)), mild(own)
    if (integer := problem.stage.integer) is not None:
        y = np.where(integer, 1, mild(own * ~integer))
    both = ca.vertcat(*problem.symbols[:2])
    slopes = Tape(problem.symbols, [ca.densify(ca.gradient(problem.relaxed_cost, both))])
    prices = rms(slopes(x + sizes, own, probe.values)[0])
    cost = float(mild(np.array(typical(prices * np.append(z, y * problem.form.variables)))))
    z[~problem.decisions] = cost
    entries = sparse.csr_array(finite(task.region.linearise(x)[1])[: len(problem.first.linear)] * z)
    others = row_peaks(sparse.csr_array(entries * ~whole))
    first = mild(np.where(others > 0, others, row_peaks(entries)))
    return Units(z, y, mild(rows * problem.form.rows), np.ones(0), first, cost)


def units_at(task: Task, table: Table, start: Start, convex: bool, proving: bool = False) -> Units:
    """Those in which the values near a plan are about one."""
    problem, probe = task.problem, table.subsample(256).whole()
    whole = branched(task, start.sizes) if proving else problem.first.integer
    x, sizes = start.z, np.where(whole, 1, start.sizes)
    costed = task.oracle.evaluate(x, probe)
    slopes, q = task.hessian.slope_sizes(x, probe.values[:8]), costed.response.q
    own = rms(q, probe.weights)
    rows, columns = problem.stage.usual_sizes(np.copysign(own, q.max(axis=0)))
    q_sizes = np.maximum(own, 0.1 * slopes @ (sizes * ~whole))
    q_sizes = np.where(q_sizes > 0, q_sizes, rows)
    if proving:
        # Divided by a far bound, a row's entries would be lost, and a proof needs them.
        q_sizes = q_sizes.clip(max=PROHIBITIVE * (rows + slopes @ np.abs(x)))
    # No y is much smaller than the size at which it matters to some row.
    reach = abs(problem.stage.coefficients).multiply(1 / q_sizes[:, None])
    reach = reach.max(axis=0).toarray().ravel()
    felt = 1 / np.where(reach > 0, reach, np.inf)
    y_sizes = np.maximum(
        rms(costed.response.y, probe.weights), felt.clip(max=PROHIBITIVE * columns)
    )
    y_sizes = np.where(y_sizes > 0, y_sizes, columns)
    curvature = task.hessian(x, probe, costed) if problem.n <= WIDE else None
    magnitude = float(probe.weights @ np.abs(costed.cost))

    symbols = problem.symbols
    both = ca.vertcat(*symbols[:2])
    moves = np.append(sizes, y_sizes)
    terms = [
        ca.densify(ca.mtimes(ca.fabs(ca.jacobian(each, both)), moves))
        for each in (problem.side, problem.rows)
    ]
    terms.append(ca.fabs(ca.gradient(problem.cost, both)) * moves)
    side, first, cost = (
        rms(np.nan_to_num(each, posinf=0), probe.weights)
        for each in Tape(symbols, terms)(x, costed.response.y, probe.values)
    )
    # One prohibitive price must not loosen every tolerance.
    usual = np.quantile(cost[cost > 0], 0.5, method="lower") if cost.any() else 0
    size = cost_size(magnitude, rms(costed.gradient, probe.weights), curvature, sizes)
    affordable = cost.clip(max=PROHIBITIVE * usual)
    scale = max(size, 1e-3 * affordable.sum())
    if convex and usual:
        # Nor may the trace that a barrier leaves in such a variable show in the cost.
        shares = (affordable / np.where(cost > 0, cost, 1) + (cost == 0))[problem.n :]
        y_sizes *= np.where(costed.response.y.any(axis=0), 1, shares)
    side, first = (np.where(each > 0, each, 1) for each in (side, first))
    return Units(sizes, y_sizes, q_sizes, side, first, scale if scale > 1e-100 else 1.0)
