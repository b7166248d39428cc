"""Test identities of arithmetic at random points.

Such points could miss a narrow step or bump, so every function but + - * / is replaced by an
arbitrary one first. An identity that survives this holds everywhere.
"""

import casadi as ca
import numpy as np

from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array

# A wide model has fewer points, down to one for each power of ten, lest they outweigh the model.
MOST_PROBES, FEWEST_PROBES, MOST_NUMBERS = 96, 13, 200_000
# With fewer points at which all is finite, nothing is concluded.
FEWEST = 4
# Two sides of an identity may differ by this share of their terms.
AGREEMENT = 1e-9


class Probe:
    """Plans, solutions and scenarios of many sizes and both signs."""

    def __init__(self, symbols: tuple[ca.SX, ca.SX, ca.SX]) -> None:
        rng, widths = np.random.default_rng(0), [each.numel() for each in symbols]
        count = np.clip(MOST_NUMBERS // sum(widths), FEWEST_PROBES, MOST_PROBES)
        sizes = 10.0 ** np.linspace(-3, 9, count)
        self._symbols, self._points = symbols, []
        for width in widths:
            spread = 10.0 ** (rng.uniform(-1, 1, count) + rng.uniform(-1, 1, (width, count)))
            self._points.append((sizes * np.sign(rng.uniform(-1, 1, (width, count))) * spread).T)

    def __call__(self, expression: ca.SX, at_zero: bool = False) -> Array:
        """Its nonzeros, one row a point; NaN where one overflows. With `at_zero`, y is zero."""
        x, y, omega = self._points
        values = Tape(self._symbols, [expression]).rippled()(x, np.abs(y) * (not at_zero), omega)[0]
        return np.where(np.abs(values) < 1e100, values, np.nan)


def close(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= AGREEMENT * (np.abs(a) + np.abs(b))).all())


def ratios(a: Array, b: Array) -> Array:
    """For each column, the median of a / b over the rows where b is not zero; else NaN."""
    known = b != 0
    ordered = np.sort(np.where(known, a / np.where(known, b, 1), np.nan), axis=0)
    return ordered[known.sum(axis=0) // 2, np.arange(a.shape[1])]


def by_group(values: Array, groups: Array, count: int) -> Array:
    """One of each group's values, if it has any that is not NaN."""
    picked, known = np.full(count, np.nan), np.isfinite(values)
    picked[groups[known]] = values[known]
    return picked
