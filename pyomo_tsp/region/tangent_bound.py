"""The least of a tangent over all the plans, which bounds a convex cost from below."""

from typing import Protocol

import numpy as np

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.tolerances import FLAT_SLOPE, IDLE_SLOPE

# A variable whose slope is too gentle to show has its size multiplied by this.
FOLLOWING = 100


class Box(Protocol):
    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...


def slope_noise(terms: Array, sizes: Array, magnitude: float) -> Array:
    """Up to this a slope counts as zero. `terms` are the magnitudes of those that add up to it."""
    return FLAT_SLOPE * terms + IDLE_SLOPE * (magnitude + terms @ sizes) / sizes


def gains(region: Box, z: Array, slope: Array, noise: Array, sizes: Array) -> Array:
    """What each variable gains along the tangent: up to its bound, unless its slope is noise."""
    room = np.where(slope > 0, z - region.lower, region.upper - z)
    room = np.where(np.abs(slope) <= noise, np.minimum(room, sizes), room)
    return np.abs(slope) * room
