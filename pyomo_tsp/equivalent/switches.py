"""Rows that a binary can switch off, written as tightly as a limit on the misses allows.

Rows with the same left side form a mixing set. It gets the extended formulation of Luedtke, Ahmed
and Nemhauser, "An integer programming approach for linear programs with probabilistic constraints",
Mathematical Programming 122 (2010). Any other row gets a big M.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.linear_program import LinearProgram

# Left sides are the same if so many random sums of their entries agree to so many decimals.
MARKS, DECIMALS = 3, 12
# Probabilities that add up to a limit may pass it by this share, from rounding alone.
ROUNDING = 1e-9
NO_BIG_M = (
    "Optimality was not proved, because nothing limits how far a condition of a probability can "
    "be missed. Give bounds to the Vars in the conditions."
)


def least_in_box(rows: sparse.csr_array, lower: Array, upper: Array) -> Array:
    entries = sparse.coo_array(rows)
    ends = np.where(entries.data > 0, lower[entries.col], upper[entries.col])
    terms = entries.data * np.where(entries.data != 0, ends, 0)
    return np.bincount(entries.row, terms, rows.shape[0]).astype(float)


def quantile(heights: Array, shares: Array) -> float:
    """The least that the highest can be, after some are left out whose shares add up to one."""
    order = np.argsort(-heights)
    return float(heights[order][shares[order].cumsum() > 1 + ROUNDING].max(initial=-np.inf))


def shares_of(probabilities: Array, weights: Array, room: Array) -> Array:
    """For each scenario and chance, how much of what may be missed its miss uses up.

    Each row of the standards has `weights` for the chances, and at most this `room` for them.
    """
    rates = weights / room.clip(np.finfo(float).eps)[:, None]
    return np.outer(probabilities, rates.max(axis=0))


class Switches:
    """rows v >= heights, each unless one of its `owners` is missed.

    A miss is a binary. It belongs to one of the `chances`, and uses up a share of what that allows.
    """

    def __init__(
        self, rows: sparse.csr_array, heights: Array, owners: sparse.csr_array, chances: Array,
        shares: Array,
    ) -> None:  # fmt: skip
        peaks = row_peaks(rows)
        # What each row is divided by. One without entries is left with a height of one, or less.
        self.norms = np.where(peaks > 0, peaks, np.where(heights > 0, heights, 1))
        self.rows, self.heights = sparse.csr_array(rows / self.norms[:, None]), heights / self.norms
        self.owners, self._chances, self._shares = owners, chances, shares
        self._owner = owners.indices[owners.indptr[:-1]]

    @cached_property
    def _sets(self) -> list[Array]:
        """The rows of each mixing set, from the highest down."""
        single = np.flatnonzero(np.diff(self.owners.indptr) == 1)
        single = single[np.argsort(-self.heights[single], kind="stable")]
        mixers = np.random.default_rng(0).uniform(1, 2, (self.rows.shape[1], MARKS))
        marks = (self.rows[single] @ mixers).round(DECIMALS) + 0.0
        marks = np.column_stack([marks, self._chances[self._owner[single]]])
        labels = np.unique(marks, axis=0, return_inverse=True)[1].ravel()
        shared = np.flatnonzero(np.bincount(labels)[labels] > 1)
        shared = shared[np.argsort(labels[shared], kind="stable")]
        ends = np.flatnonzero(np.diff(labels[shared])) + 1
        return np.split(single[shared], ends) if len(shared) else []

    @property
    def allowed(self) -> Array:
        """Which misses can happen at all."""
        return self._shares <= 1 + ROUNDING

    def floors(self, lower: Array, upper: Array) -> Array:
        """The least of each left side, missed or not. Its height less this is a row's big M."""
        floors = least_in_box(self.rows, lower, upper)
        floors = np.where(self.owners @ (1.0 * self.allowed) > 0, floors, self.heights)
        for members in self._sets:
            owners, firsts = np.unique(self._owner[members], return_index=True)
            least = quantile(self.heights[members[firsts]], self._shares[owners])
            floors[members] = max(least, floors[members].max())
        return floors

    def added_to(self, lp: LinearProgram, uses: sparse.csr_array, floors: Array) -> LinearProgram:
        """The misses follow its columns, and have the entries `uses` in its rows.

        A row without a finite floor is left out, which relaxes the program.
        """
        lp = lp.with_columns(np.zeros(count := len(self._shares)), 0, 1.0 * self.allowed)
        width = len(lp.costs) - count
        lp.integer[width:] = True
        lp = lp._replace(rows=sparse.hstack([lp.rows[:, :width], uses], "csr"))
        alone, sets = np.isfinite(floors), []
        for members in self._sets:
            if alone[members].all():
                sets.append((members, floors[members].max()))
                alone[members] = False
        big_ms = (self.heights[alone] - floors[alone]).clip(0)
        rows = sparse.hstack([self.rows[alone], self.owners[alone] * big_ms[:, None]], "csr")
        lp = lp.with_rows(rows, self.heights[alone])
        return self._mixed(lp, sets) if sets else lp

    def _mixed(self, lp: LinearProgram, sets: list[tuple[Array, float]]) -> LinearProgram:
        """Each set is one row, which steps down from the highest for as long as all are missed."""
        tops = np.array([members[0] for members, _ in sets])
        heights = np.maximum(self.heights[tops], [floor for _, floor in sets])
        above = [members[self.heights[members] > floor] for members, floor in sets]
        drops = [-np.diff(self.heights[a], append=floor) for a, (_, floor) in zip(above, sets)]
        members, labels = np.concatenate(above), np.arange(len(sets)).repeat([*map(len, above)])
        steps = sparse.eye_array(count := len(members), format="csr")
        down = sparse.csr_array(
            (np.concatenate(drops), (labels, np.arange(count))), (len(sets), count)
        )
        follows = np.flatnonzero(np.diff(labels) == 0)
        rows = sparse.block_array(
            [
                [self.rows[tops], None, down],
                [None, self.owners[members], -steps],
                [None, None, steps[follows] - steps[follows + 1]],
            ],
            format="csr",
        )
        lower = np.append(heights, np.zeros(count + len(follows)))
        return lp.with_columns(np.zeros(count), 0, 1).with_rows(rows, lower)
