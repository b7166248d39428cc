"""Typical sizes of the variables and of the cost, so that no tolerance depends on units.

They come from the model's data and from the plan. A bound can only make a size smaller, unless
nothing else tells of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.oracle.oracle import Costed
from pyomo_tsp.region.feasibility import WIDE
from pyomo_tsp.runtime.arrays import Array, finite, rms
from pyomo_tsp.scenarios.source import Chunk, Table
from pyomo_tsp.task.task import Task

# A bound this many times beyond a size, or a start this many times below the size that the model's
# own numbers suggest, says nothing of a variable.
LOOSE = 1e3
# Sizes are taken from scenarios with about this many pairs, within limits.
PROBE_PAIRS, PROBE_SCENARIOS = 12_800, (8, 64)
# A size passes along at most so many first-stage rows.
LINKS = 4


class Start(NamedTuple):
    z: Array
    sizes: Array


def probe_of(task: Task) -> Table:
    return task.source.subsample(int(np.clip(PROBE_PAIRS // task.problem.m, *PROBE_SCENARIOS)))


def usual_sizes(task: Task, z: Array) -> Array:
    """Without solving a second stage."""
    return plan_sizes(task, z, probe_of(task).whole())


def plan_sizes(task: Task, x: Array, probe: Chunk, costed: Costed | None = None) -> Array:
    """How far each variable must move to change the shortfall by its own size.

    One that the shortfall does not see takes its size from the first-stage rows, or from the cost
    if that is `costed`.
    """
    first = task.problem.first
    width = np.where(first.upper > first.lower, first.upper - first.lower, np.inf)
    sizes = _felt_by_shortfall(task, x, probe)
    if (x != (origin := np.zeros(len(x)).clip(first.lower, first.upper))).any():
        least = _felt_by_shortfall(task, origin, probe)
        sizes = np.where(LOOSE * sizes < least, least, sizes)
    sizes = np.where(first.integer & (width <= 1), 1, np.minimum(sizes, width))
    if not sizes.all():
        sizes = _felt_by_rows(task, x, sizes, width)
    if not sizes.all():
        guess = np.where(width < np.inf, width, np.abs(x).clip(1))
        if costed:
            felt = _felt_by_cost(task, x, probe, costed, sizes, guess)
            fitted = np.maximum(np.abs(x).clip(1).clip(felt / 100, felt * 100), 1)
            guess = np.where((felt > 0) & (width > LOOSE * fitted), fitted, guess)
        sizes = np.where(sizes > 0, sizes, guess)
    return np.maximum(np.maximum(sizes, first.integer), np.abs(x))


def gauged_start(task: Task, start: Start) -> Start:
    """With each hidden variable of the measures at its best, and as large as its quantity."""
    standards, sizes = task.problem.standards, start.sizes.copy()
    if not standards.hidden:
        return start
    z, found = task.gauge(task.evaluator(once=True), start.z)
    terms = np.nan_to_num(found.weights @ found.terms)[len(standards.names) :]
    for tail, size in zip(standards.tails, terms):
        sizes[tail.level] = size or sizes[tail.level]
    if standards.ceiling is not None:
        sizes[standards.ceiling] = np.abs(standards.chance_weights[-1]).sum()
    return Start(z, sizes)


def current_sizes(task: Task, first: Array, z: Array, magnitude: float) -> Array:
    """Sizes grow with the plan. That of a level follows the cost, which may fall far."""
    least = np.where(task.problem.decisions, first, np.maximum(magnitude, 1e-4 * first))
    return np.maximum(least, np.abs(z))


def plan_spreads(task: Task, x: Array, probe: Chunk) -> Array:
    """How far each must move to change the shortfall as much as chance does; zero if unknown."""
    q, _, slopes = _shortfall_and_slopes(task, x, probe)
    return _per_slope(np.where(np.ptp(q, axis=0) > 0, q.std(axis=0), 0), slopes)


def cost_size(
    magnitude: float, gradient_sizes: Array, curvature: Array | None, sizes: Array
) -> float:
    """The cost's mean magnitude, or its variation over the plan if a constant has inflated that."""
    variation = float(gradient_sizes @ sizes)
    variation += 0 if curvature is None else float(np.abs(curvature.diagonal()) @ sizes**2)
    return max(min(magnitude, variation), 1e-5 * variation, 1e-150)


def _shortfall_and_slopes(
    task: Task, x: Array, probe: Chunk
) -> tuple[Array, Array, sparse.coo_array]:
    """q in the likeliest scenarios of the probe, their weights, and the size of ∂q/∂x."""
    count = min(256, np.count_nonzero(probe.weights) or 1)
    likely = np.argsort(-probe.weights, kind="stable")[:count]
    omega, weights = probe.values[likely], probe.weights[likely]
    q = np.nan_to_num(task.oracle.solver.shortfall(x, omega)[0], posinf=0, neginf=0)
    return q, weights / (weights.sum() or 1), task.hessian.slope_sizes(x, omega[:8])


def _felt_by_shortfall(task: Task, x: Array, probe: Chunk) -> Array:
    q, weights, slopes = _shortfall_and_slopes(task, x, probe)
    sizes = rms(q, weights)
    usual = task.problem.stage.usual_sizes(np.copysign(sizes, q.max(axis=0)))[0]
    # A row such as  output <= capacity  has no size of its own.
    return _per_slope(np.where(sizes > 0, sizes, usual) + slopes @ np.abs(x), slopes)


def _felt_by_rows(task: Task, x: Array, sizes: Array, width: Array) -> Array:
    """For those that have no size yet: the move that matches the other terms of their rows."""
    first = task.problem.first
    slopes = sparse.coo_array(abs(finite(task.region.linearise(x)[1][: len(first.linear)])))
    # Neither a big M nor a right-hand side that stands for no limit is a size.
    forced = np.maximum(first.row_lower, -first.row_upper).clip(0)
    for _ in range(LINKS):
        felt = _per_slope(slopes @ (sizes * ~first.integer) + forced, slopes)
        sizes = np.where(sizes > 0, sizes, np.minimum(felt, width))
    return sizes


def _felt_by_cost(
    task: Task, x: Array, probe: Chunk, costed: Costed, known: Array, guess: Array
) -> Array:
    """The move that changes the cost by its own size; zero where the cost does not tell."""
    n, slopes = len(x), rms(costed.gradient, probe.weights)
    magnitude = max(probe.weights @ np.abs(costed.cost), slopes @ known)
    # Below every cost, a level leaves no scenario out.
    z = np.where(task.problem.decisions, x, -np.inf)
    curved = n <= WIDE and not task.problem.piecewise_linear
    rates = slopes + (
        curved and np.sqrt(magnitude * np.abs(task.hessian(z, probe, costed).diagonal()))
    )
    # A slope that is only rounding error would make a variable look huge.
    usable = np.isfinite(rates) & (rates * guess > 1e-13 * magnitude)
    return np.divide(magnitude, rates, out=np.zeros(n), where=usable)


def _per_slope(changes: Array, slopes: sparse.coo_array) -> Array:
    """For each column, the lower quartile of change / slope over the rows that have both."""
    usable = (slopes.data > 0) & (changes[slopes.row] > 0)
    columns, ratios = slopes.col[usable], changes[slopes.row[usable]] / slopes.data[usable]
    counts = np.bincount(columns, minlength=slopes.shape[1])
    ordered = np.append(ratios[np.lexsort((ratios, columns))], 0)
    return np.where(counts > 0, ordered[counts.cumsum() - counts + counts // 4], 0)
