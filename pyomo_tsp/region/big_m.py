"""Shrink a big M to what its row needs. Times an integer tolerance, it would void the row."""

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.highs import End, Highs

# A coefficient of an integer variable is big at this many times its row's others, once scaled.
BIG = 1e4
# A bound is far at this many times its variable's size.
FAR = 1e7


def without_far_bounds(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Solvers compute with a scaled bound, however far. What they prove without it still holds."""
    return np.where(lower < -FAR, -np.inf, lower), np.where(upper > FAR, np.inf, upper)


def big_rows(rows: sparse.csr_array, integer: Array, big: float = BIG) -> Array:
    whole, others = (row_peaks(rows[:, np.flatnonzero(each)]) for each in (integer, ~integer))
    return (whole > big * others) & (others > 0)


def implied_box(
    rows: sparse.csr_array, limits: Array, lower: Array, upper: Array, integer: Array
) -> tuple[Array, Array]:
    """The bounds that the other rows put on the continuous variables of those with a big M."""
    big, lower, upper = big_rows(rows, integer), lower.copy(), upper.copy()
    solver, entries = Highs(0 * integer, lower, upper), sparse.coo_array(rows[big])
    solver.add_rows(rows[~big], np.full((~big).sum(), -np.inf), limits[~big])
    for j, sign in sorted({*zip(entries.col.tolist(), np.sign(entries.data).tolist())}):
        if not integer[j]:
            solver.set_costs(np.arange(len(lower)), -sign * (np.arange(len(lower)) == j))
            if solver.solve() is End.OPTIMAL:
                # One unit more keeps the solver's tolerance from cutting anything off.
                end = solver.solution().x[j] + sign
                (upper if sign > 0 else lower)[j] = np.clip(end, lower[j], upper[j])
    return lower, upper


def tightened(
    rows: sparse.csr_array, limits: Array, lower: Array, upper: Array, integer: Array
) -> tuple[sparse.csr_array, Array]:
    """rows z <= limits, with the same whole points inside the box and no needlessly big M."""
    entries, count = sparse.coo_array(rows), len(limits)
    row, a, whole = entries.row, entries.data, integer[entries.col]
    ends = np.where(a > 0, upper[entries.col], lower[entries.col]) * (a != 0)
    with np.errstate(invalid="ignore"):
        left = limits - np.bincount(row[whole], (a * ends)[whole], count)
        excess = np.bincount(row[~whole], (a * ends)[~whole], count) - left
        shrinks = big_rows(rows, integer) & np.isfinite(excess)
        most = np.where(shrinks, excess.clip(0), np.inf)[row]
        a = np.where(whole, a.clip(-most, most), a)
        limits = np.where(shrinks, left + np.bincount(row[whole], (a * ends)[whole], count), limits)
    return sparse.csr_array((a, (row, entries.col)), rows.shape), np.where(
        excess < 0, np.inf, limits
    )
