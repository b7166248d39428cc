"""The levels of CVaRs, which plain stochastic steps would move too slowly or too wildly."""

import numpy as np

from pyomo_tsp.oracle.oracle import Costed
from pyomo_tsp.problem.measures import Measure, quantiles
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk

# So many scenarios in a tail show where its level lies.
TELLING = 4
# A level is far off if its tail has more than this many times its share, or less than that part.
FAR_OFF = 4


def shows_levels(measure: Measure, count: int) -> bool:
    return bool(measure.levels) and count >= TELLING * measure.rarity


def at_quantiles(measure: Measure, z: Array, xi: Array, chunk: Chunk, costed: Costed) -> Array:
    """The direction where each level is its quantile: the scenarios on it make up the tail."""
    for k in range(len(z) - measure.levels, len(z)):
        edge = chunk.weights * (costed.cost == z[k])
        xi = xi + xi[k] * edge @ costed.gradient / edge.sum()
        xi[k] = 0
    return xi


def damped(measure: Measure, xi: Array, size: int) -> Array:
    """With a level far too low, every scenario counts 1 / (1 - alpha) times over."""
    for k, tail in enumerate(measure.tails, len(xi) - measure.levels):
        usual = 2 * tail.weight + 6 * tail.tail_weight / size
        xi = xi * (usual / max(usual, -xi[k]))
    return xi


def are_far_off(measure: Measure, z: Array, costs: Array, weights: Array) -> bool:
    for tail, level in zip(measure.tails, z[len(z) - measure.levels :]):
        shares = np.array([1 / FAR_OFF, FAR_OFF]) * (1 - tail.alpha)
        high, low = quantiles(costs, weights, (1 - shares).clip(0))
        if not low <= level <= high:
            return True
    return False
