"""The allowed plans and their forms, in units of their sizes, and linear programs over them."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.highs import End, Highs

# A limit beyond this many sizes would only cost digits. Leaving it out keeps every bound valid.
FAR = 1e6
# To move the forms by a small distance, a variable may go this many times as far.
LEVERAGE = 100


class Plans:
    """x = sizes v, and the forms are u = form_sizes t with t = forms @ v."""

    def __init__(self, region: Region, forms: sparse.csr_array, sizes: Array) -> None:
        self.integer, self.sizes = region.integer, np.where(region.integer, 1, sizes)
        scaling = sparse.diags_array(self.sizes)
        self.forms, self.form_sizes = _normalised(forms @ scaling)
        offsets, slopes = region.linearise(np.zeros(len(sizes)))
        self.rows, peaks = _normalised(slopes @ scaling)
        self._true_bounds = region.lower, region.upper
        self.bounds = _near(np.array(self._true_bounds) / self.sizes)
        self.limits = _near((np.array([region.row_lower, region.row_upper]) - offsets) / peaks)

    def program(self, costs: Array, lower: Array, upper: Array, **options: Any) -> Highs:
        """With more columns after the plan's, between these bounds."""
        highs = Highs(costs, np.r_[self.bounds[0], lower], np.r_[self.bounds[1], upper], **options)
        highs.add_rows(self.rows, *self.limits)
        return highs

    def plan(self, v: Array) -> Array:
        return (np.where(self.integer, v.round(), v) * self.sizes).clip(*self._true_bounds)

    def ranges(self) -> Array | None:
        """The least and the greatest t of each form. None if no plan is allowed."""
        n, ends = len(self.sizes), np.tile([-np.inf, np.inf], (self.forms.shape[0], 1))
        highs = self.program(np.zeros(n), np.zeros(0), np.zeros(0), presolve="off")
        if highs.solve() is not End.OPTIMAL:
            return None
        for side, sign in enumerate((1, -1)):
            for k in range(len(ends)):
                highs.set_costs(np.arange(n), sign * self.forms[[k]].toarray()[0])
                if highs.solve() is End.OPTIMAL:
                    ends[k, side] = sign * highs.solver.getObjectiveValue()
        return np.sort(ends)

    def inside(self, x: Array, ends: Array, distance: float) -> Array:
        """A plan beside x whose t are so far inside their `ends`, as nearly as the rows allow."""
        v, count = x / self.sizes, len(ends)
        low, high = (ends.T - self.forms @ v) / distance
        margin, reach = np.minimum((high - low) / 2, 1), LEVERAGE * ~self.integer
        lower, upper = ((self.bounds - v) / distance).clip(-reach, reach)
        # The columns are the step up, the step down, and what each form misses.
        costs = np.r_[np.full(2 * len(v), LEVERAGE**-2.0), np.ones(count)]
        highs = Highs(costs, 0 * costs, np.r_[upper, -lower, np.full(count, np.inf)].clip(0))
        limits, each = _near((self.limits - self.rows @ v) / distance), sparse.eye_array(count)
        highs.add_rows(sparse.hstack([self.rows, -self.rows]), *limits)
        for sign, least in ((1, low + margin), (-1, margin - high)):
            rows = sparse.hstack([sign * self.forms, -sign * self.forms, each])
            highs.add_rows(rows, least, np.full(count, np.inf))
        if highs.solve() is not End.OPTIMAL:
            return x
        up, down = highs.solution().x[: 2 * len(v)].reshape(2, -1)
        return self.plan(v + distance * (up - down))


def _normalised(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    peaks = row_peaks(matrix := sparse.csr_array(matrix))
    peaks = np.where(peaks > 0, peaks, 1)
    return sparse.csr_array(sparse.diags_array(1 / peaks) @ matrix), peaks


def _near(ends: Array) -> Array:
    sides = np.array([[-1], [1]])
    return np.where(sides * ends > FAR, sides * np.inf, ends)
