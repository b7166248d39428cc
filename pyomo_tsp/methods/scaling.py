"""Typical sizes of the variables and of the cost, so that no tolerance depends on units."""

import numpy as np

from pyomo_tsp.methods.task import Task
from pyomo_tsp.runtime.arrays import Array, rms


def first_guess(task: Task, x: Array) -> Array:
    """From the bounds and the values alone."""
    first = task.problem.first
    width = first.upper - first.lower
    sizes = np.where((width > 0) & (width < 1e15), width, 1.0)
    return np.where(x != 0, np.maximum(np.abs(x), np.minimum(sizes, 1e3 * np.abs(x))), sizes)


def plan_sizes(task: Task, x: Array, omega: Array) -> Array:
    """How far each variable must move to change the shortfall by its own size."""
    q, slopes = _shortfall_and_slopes(task, x, omega)
    first = task.problem.first
    sizes = _per_slope(rms(q) + slopes @ np.abs(x), slopes)
    width = np.where(first.upper > first.lower, first.upper - first.lower, np.inf)
    sizes = np.where(sizes > 0, np.minimum(sizes, width), first_guess(task, x))
    return np.maximum(sizes, np.abs(x))


def current_sizes(task: Task, first: Array, z: Array, magnitude: float) -> Array:
    """Sizes grow with the plan. That of a CVaR's level follows the cost, which may fall far."""
    sizes = np.maximum(first, np.abs(z))
    if task.oracle.risk:
        sizes[-1] = max(magnitude, abs(z[-1]), 1e-9 * first[-1])
    return sizes


def plan_spreads(task: Task, x: Array, omega: Array) -> Array:
    """How far each must move to change the shortfall as much as chance does; zero if unknown."""
    q, slopes = _shortfall_and_slopes(task, x, omega)
    return _per_slope(np.where(np.ptp(q, axis=0) > 0, q.std(axis=0), 0), slopes)


def cost_size(magnitude: float, gradient_sizes: Array, curvature: Array, sizes: Array) -> float:
    """The cost's mean magnitude, or its variation over the plan if a constant has inflated that."""
    variation = float(gradient_sizes @ sizes + np.abs(curvature.diagonal()) @ sizes**2)
    return max(min(magnitude, variation), 1e-5 * variation, 1e-150)


def _shortfall_and_slopes(task: Task, x: Array, omega: Array) -> tuple[Array, Array]:
    q = np.nan_to_num(task.oracle.shortfall(x, omega[:256])[0], posinf=0, neginf=0)
    return q, rms(task.hessian.shortfall_jacobians(x, omega[:8]))


def _per_slope(changes: Array, slopes: Array) -> Array:
    """For each column, the lower quartile of change / slope over the rows that have both."""
    usable = (slopes > 0) & (changes[:, None] > 0)
    ratios = np.sort(
        np.where(usable, changes[:, None] / np.where(usable, slopes, 1), np.inf), axis=0
    )
    picked = ratios[usable.sum(axis=0) // 4, np.arange(slopes.shape[1])]
    return np.where(np.isfinite(picked), picked, 0)
