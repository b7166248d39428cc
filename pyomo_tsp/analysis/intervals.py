"""Confidence bounds for a mean."""

import math

import numpy as np
from scipy import special

from pyomo_tsp.runtime.arrays import Array


def half_width(count: int, variance: float, third_moment: float, level: float = 0.975) -> float:
    """Student's bound, widened by the first Cornish-Fisher term since costs are often skewed."""
    if count < 2:
        return math.inf
    if variance <= 0:
        return 0.0
    t, skew = float(special.stdtrit(count - 1, level)), abs(third_moment) / variance**1.5
    return (t + skew * (2 * t * t + 1) / (6 * math.sqrt(count))) * math.sqrt(variance / (count - 1))


def half_width_of(values: Array, level: float = 0.975) -> float:
    """For independent estimates of the same mean."""
    centred = values - values.mean()
    return half_width(len(values), float(np.mean(centred**2)), float(np.mean(centred**3)), level)
