"""Typical sizes of the variables and of the cost, so that no tolerance depends on units."""

import numpy as np

from pyomo_tsp.methods.shared.task import Task
from pyomo_tsp.oracle.oracle import Priced
from pyomo_tsp.runtime.arrays import Array, rms
from pyomo_tsp.scenarios.source import Chunk

# A bound this many times beyond a start, or a start this many times below the size that the model's
# own numbers suggest, says nothing of a variable's size.
LOOSE = 1e3


def first_guess(task: Task, x: Array) -> Array:
    """From the bounds and the values alone."""
    first = task.problem.first
    width = first.upper - first.lower
    sizes = np.where((width > 0) & (width < 1e15), width, 1.0)
    return np.where(
        x != 0, np.maximum(np.abs(x), np.minimum(sizes, (LOOSE * np.abs(x)).clip(1))), sizes
    )


def plan_sizes(task: Task, x: Array, probe: Chunk, priced: Priced | None = None) -> Array:
    """How far each variable must move to change the shortfall by its own size.

    One that the shortfall does not see keeps its first guess, unless `priced` shows that to be far
    from the move that changes the cost by its own size.
    """
    first = task.problem.first
    sizes, guess = _felt_by_shortfall(task, x, probe), first_guess(task, x)
    if (x != (origin := np.zeros(len(x)).clip(first.lower, first.upper))).any():
        least = _felt_by_shortfall(task, origin, probe)
        sizes = np.where(
            LOOSE * sizes < np.where(least > 0, least, guess.clip(max=1)), least, sizes
        )
    if priced and not sizes.all():
        felt = _felt_by_cost(task, x, probe, priced, sizes, guess)
        fitted = np.maximum(guess.clip(felt / 100, felt * 100), guess.clip(max=1))
        guess = np.where(felt > 0, fitted, guess)
    width = np.where(first.upper > first.lower, first.upper - first.lower, np.inf)
    return np.maximum(np.minimum(np.where(sizes > 0, sizes, guess), width), np.abs(x))


def current_sizes(task: Task, first: Array, z: Array, magnitude: float) -> Array:
    """Sizes grow with the plan. That of a CVaR's level follows the cost, which may fall far."""
    sizes = np.maximum(first, np.abs(z))
    if task.oracle.risk:
        sizes[-1] = max(magnitude, abs(z[-1]), 1e-4 * first[-1])
    return sizes


def plan_spreads(task: Task, x: Array, probe: Chunk) -> Array:
    """How far each must move to change the shortfall as much as chance does; zero if unknown."""
    q, _, slopes = _shortfall_and_slopes(task, x, probe)
    return _per_slope(np.where(np.ptp(q, axis=0) > 0, q.std(axis=0), 0), slopes)


def cost_size(magnitude: float, gradient_sizes: Array, curvature: Array, sizes: Array) -> float:
    """The cost's mean magnitude, or its variation over the plan if a constant has inflated that."""
    variation = float(gradient_sizes @ sizes + np.abs(curvature.diagonal()) @ sizes**2)
    return max(min(magnitude, variation), 1e-5 * variation, 1e-150)


def _shortfall_and_slopes(task: Task, x: Array, probe: Chunk) -> tuple[Array, Array, Array]:
    """q in the likeliest scenarios of the probe, their weights, and the size of ∂q/∂x."""
    count = min(256, np.count_nonzero(probe.weights) or 1)
    likely = np.argsort(-probe.weights, kind="stable")[:count]
    omega, weights = probe.values[likely], probe.weights[likely]
    q = np.nan_to_num(task.oracle.shortfall(x, omega)[0], posinf=0, neginf=0)
    return q, weights / (weights.sum() or 1), rms(task.hessian.shortfall_jacobians(x, omega[:8]))


def _felt_by_shortfall(task: Task, x: Array, probe: Chunk) -> Array:
    q, weights, slopes = _shortfall_and_slopes(task, x, probe)
    return _per_slope(rms(q, weights) + slopes @ np.abs(x), slopes)


def _felt_by_cost(
    task: Task, x: Array, probe: Chunk, priced: Priced, known: Array, guess: Array
) -> Array:
    """The move that changes the cost by its own size; zero where the cost does not tell."""
    n, slopes = len(x), rms(priced.gradient, probe.weights)
    magnitude = max(probe.weights @ np.abs(priced.cost), slopes @ known)
    z = np.append(x, [-np.inf] * (task.oracle.size - n))
    rates = slopes + np.sqrt(magnitude * np.abs(task.hessian(z, probe, priced).diagonal()[:n]))
    # A slope that is only rounding error would make a variable look huge.
    usable = np.isfinite(rates) & (rates * guess > 1e-13 * magnitude)
    return np.divide(magnitude, rates, out=np.zeros(n), where=usable)


def _per_slope(changes: Array, slopes: Array) -> Array:
    """For each column, the lower quartile of change / slope over the rows that have both."""
    usable = (slopes > 0) & (changes[:, None] > 0)
    ratios = np.sort(
        np.where(usable, changes[:, None] / np.where(usable, slopes, 1), np.inf), axis=0
    )
    picked = ratios[usable.sum(axis=0) // 4, np.arange(slopes.shape[1])]
    return np.where(np.isfinite(picked), picked, 0)
