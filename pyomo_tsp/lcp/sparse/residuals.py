"""Tolerances that follow a scenario's own numbers, and the check that every answer must pass."""

import math

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.sparse.factors import Packed, add_column
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import inlined, routine

# A sign is wrong beyond this share of the typical number that decides the basis, plus the rounding
# error of the largest. A far bound or a prohibitive price decides nothing until it binds.
SIGN_TOLERANCE, ROUNDING = 1e-10, 1e-13
# The check allows this many tolerances, since one row adds up the errors of several variables.
# Within as many, a value counts as tied with its bound.
CHECK_MARGIN = 100
# Or it allows this share of the row's own terms.
RELATIVE = 1e-9
# Values below this many tolerances are returned as zero.
ZEROED = 1e-3
# An entry of B⁻¹ times a column is no pivot below this. The matrix is scaled to entries near one.
SMALL_PIVOT = 1e-9


@routine
def tolerance_for(values: Array) -> float:
    """Zero if all the values are. The typical one is their geometric mean, by exponents alone."""
    exponents = count = highest = 0
    for i in range(len(values)):
        exponent = int(np.float64(values[i]).view(np.int64) >> 52) & 0x7FF
        exponents += exponent
        count += exponent > 0
        highest = max(highest, exponent)
    if count == 0:
        return 0.0
    typical, peak = math.ldexp(1.0, exponents // count - 1023), math.ldexp(1.0, highest - 1022)
    return SIGN_TOLERANCE * typical + ROUNDING * peak


@routine
def least_tolerance(one: Array, other: Array) -> float:
    """Where only zeros decide the basis, the least of the other numbers sets the scale."""
    least = np.inf
    for j in range(len(one)):
        least = min(least, abs(one[j]) or np.inf, abs(other[j]) or np.inf)
    return SIGN_TOLERANCE * (least if least < np.inf else 1.0)


@routine
def holds(
    columns: Packed, free: Array, groups: Array, tolerances: Array, q: Array, y: Array, w: Array
) -> bool:
    """Whether y, which has no wrong sign, solves the LCP. Row i has tolerances[groups[i]]."""
    for i in range(len(q)):
        w[i] = -q[i]
    for j in range(len(q)):
        if y[j] != 0:
            add_column(columns, j, y[j], w)
    doubtful = False
    for i in range(len(q)):
        w[i] = abs(w[i]) if free[i] | (y[i] != 0) else -w[i]
        w[i] -= CHECK_MARGIN * tolerances[groups[i]] + RELATIVE * abs(q[i])
        doubtful |= not w[i] <= 0
    if not doubtful:
        return True
    for j in range(len(q)):
        for k in range(columns.starts[j], columns.starts[j + 1]):
            w[columns.indices[k]] -= RELATIVE * abs(columns.values[k] * y[j])
    failures = 0
    for i in range(len(q)):
        failures += not w[i] <= 0
    return failures == 0


def tolerances_at(q: Array, active: Array, groups: Array) -> Array:
    """For each of an LP's two groups, the tolerance that the kernel would have at this basis."""
    parts = [(q[active & (groups == group)], q[groups == group]) for group in range(2)]
    return np.array([
        tolerance_for.py_func(deciding) or least_tolerance.py_func(each, each)
        for deciding, each in parts
    ])  # fmt: skip


def is_solution(P: sparse.csr_array, free: Array, tolerances: Array, q: Array, y: Array) -> bool:
    """As `holds`, which only a kernel can call, with a tolerance for each row."""
    w, terms = P @ y - q, abs(P) @ np.abs(y) + np.abs(q)
    misses = np.where(free | (y != 0), np.abs(w), -w)
    allowed = CHECK_MARGIN * tolerances + RELATIVE * terms
    return bool(((misses <= allowed) & (misses < np.inf)).all())


@inlined
def scatter_of(index: int, turn: int) -> float:
    """A number between 1 and 2 that looks random, and is the same on every run."""
    return 1 + ((index + 1) * 2654435761 + turn * 40503 * (index + 7)) % 1048573 / 1048573
