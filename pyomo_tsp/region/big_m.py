"""Shrink a big M to what its row needs. Times an integer tolerance, it would void the row."""

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.highs import Highs
from pyomo_tsp.runtime.linear_program import LinearProgram

# A coefficient of an integer variable is big at this many times its row's others, once scaled.
BIG = 1e4


def big_rows(rows: sparse.csr_array, integer: Array, big: float = BIG) -> Array:
    own, others = (row_peaks(rows[:, np.flatnonzero(each)]) for each in (integer, ~integer))
    return (own > big * others) & (others > 0)


def implied_box(lp: LinearProgram) -> tuple[Array, Array]:
    """The bounds that the other rows put on the continuous variables of those with a big M."""
    big, lower, upper = big_rows(lp.rows, lp.integer), lp.lower.copy(), lp.upper.copy()
    others = LinearProgram.of_box(lower, upper).with_rows(lp.rows[~big], upper=lp.row_upper[~big])
    solver, entries = Highs(others), sparse.coo_array(lp.rows[big])
    for j, sign in sorted({*zip(entries.col.tolist(), np.sign(entries.data).tolist())}):
        if not lp.integer[j]:
            # One unit more keeps the solver's tolerance from cutting anything off.
            end = sign * (1 - solver.least(-sign * (np.arange(len(lower)) == j)))
            (upper if sign > 0 else lower)[j] = np.clip(end, lower[j], upper[j])
    return lower, upper


def tightened(lp: LinearProgram) -> LinearProgram:
    """With the same integer points and no needlessly big M. The rows have upper ends only."""
    entries, limits, count = sparse.coo_array(lp.rows), lp.row_upper, len(lp.row_upper)
    row, a, integer = entries.row, entries.data, lp.integer[entries.col]
    ends = np.where(a > 0, lp.upper[entries.col], lp.lower[entries.col]) * (a != 0)
    with np.errstate(invalid="ignore"):
        left = limits - np.bincount(row[integer], (a * ends)[integer], count)
        excess = np.bincount(row[~integer], (a * ends)[~integer], count) - left
        shrinks = big_rows(lp.rows, lp.integer) & np.isfinite(excess)
        most = np.where(shrinks, excess.clip(0), np.inf)[row]
        a = np.where(integer, a.clip(-most, most), a)
        shrunk = left + np.bincount(row[integer], (a * ends)[integer], count)
    limits = np.where(excess < 0, np.inf, np.where(shrinks, shrunk, limits))
    rows = sparse.csr_array((a, (row, entries.col)), lp.rows.shape)
    return lp._replace(rows=rows, row_upper=limits)
