"""Shrink a big M to what its row needs. Times an integer tolerance, it would void the row."""

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.highs import Highs
from pyomo_tsp.runtime.linear_program import LinearProgram

# A coefficient of an integer variable is big at this many times its row's others, once scaled.
BIG_M = 1e4
# Each round of propagation carries bounds one row further.
PROPAGATIONS = 5


def big_rows(rows: sparse.csr_array, integer: Array, big: float = BIG_M) -> Array:
    own, others = (row_peaks(rows[:, np.flatnonzero(each)]) for each in (integer, ~integer))
    return (own > big * others) & (others > 0)


def with_least_big_ms(lp: LinearProgram) -> LinearProgram:
    """The same rows in the same order, with each big M shrunk to what the other rows allow."""
    if not big_rows(lp.rows, lp.integer).any():
        return lp
    lower, upper = propagated(lp)
    signs = np.where(np.isinf(lp.row_upper), -1.0, 1.0)
    one_sided = np.isinf(lp.row_lower) | np.isinf(lp.row_upper)
    limits = np.where(one_sided, np.where(signs > 0, lp.row_upper, -lp.row_lower), np.nan)
    rows = sparse.csr_array(lp.rows * signs[:, None])
    tight = tightened(lp._replace(lower=lower, upper=upper, rows=rows, row_upper=limits))
    return tight._replace(
        rows=sparse.csr_array(tight.rows * signs[:, None]),
        row_lower=np.where(one_sided & (signs < 0), -tight.row_upper, lp.row_lower),
        row_upper=np.where(one_sided & (signs > 0), tight.row_upper, lp.row_upper),
    )


def propagated(lp: LinearProgram) -> tuple[Array, Array]:
    """The bounds that each row leaves to one column when the others take their least."""
    entries = sparse.coo_array(sparse.vstack([lp.rows, -lp.rows]))
    entries.eliminate_zeros()
    row, column, a = entries.row, entries.col, entries.data
    limits, lower, upper = np.append(lp.row_upper, -lp.row_lower), lp.lower.copy(), lp.upper.copy()
    for _ in range(PROPAGATIONS):
        least = a * np.where(a > 0, lower[column], upper[column])
        least, endless = np.nan_to_num(least, neginf=0), np.isinf(least)
        room = (limits - np.bincount(row, least, len(limits)))[row] + least
        # One unit more, or for an integer its rounding, keeps any point from being cut off.
        with np.errstate(over="ignore"):
            ends = room / a + np.sign(a) * np.where(lp.integer[column], 1e-6, 1)
        ends = np.where(lp.integer[column], np.sign(a) * np.floor(np.sign(a) * ends), ends)
        known = np.bincount(row, endless, len(limits))[row] == endless
        np.minimum.at(upper, column[known & (a > 0)], ends[known & (a > 0)])
        np.maximum.at(lower, column[known & (a < 0)], ends[known & (a < 0)])
    return lower, upper


def most_needed(lp: LinearProgram) -> Array:
    """Upper bounds that keep some optimum. Beyond them a column gains nothing and helps no row."""
    entries = sparse.coo_array(sparse.vstack([lp.rows, -lp.rows]))
    entries.eliminate_zeros()
    row, column, a = entries.row, entries.col, entries.data
    limits, needed = np.append(lp.row_lower, -lp.row_upper), lp.lower.copy()
    least = a * np.where(a > 0, lp.lower[column], lp.upper[column])
    least, endless = np.nan_to_num(least, neginf=0), np.isinf(least)
    ends = ((limits - np.bincount(row, least, len(limits)))[row] + least) / a
    ends[np.bincount(row, endless, len(limits))[row] > endless] = np.inf
    helps = (a > 0) & np.isfinite(limits[row])
    np.maximum.at(needed, column[helps], ends[helps])
    needed = np.where(lp.integer, np.ceil(needed), needed)
    return np.where((lp.costs >= 0) & np.isfinite(needed), np.minimum(needed, lp.upper), lp.upper)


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
