"""The allowed plans and their forms, in units of their sizes, and linear programs over them."""

import numpy as np
from scipy import sparse

from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram, Scaler, normalised

# A limit beyond this many sizes would only cost digits. Leaving it out keeps every bound valid.
TRACED_REACH = 1e6
# To move the forms by a small distance, a variable may go this many times as far.
LEVERAGE = 100


class Plans:
    """x = sizes v, and the forms are u = form_sizes t with t = forms @ v."""

    def __init__(self, region: Region, forms: sparse.csr_array, sizes: Array) -> None:
        offsets, slopes = region.linearise(zero := np.zeros(len(sizes)))
        box = LinearProgram.of_box(region.lower, region.upper, region.integer)
        lp = box.with_rows(slopes, region.row_lower - offsets, region.row_upper - offsets)
        scaler = Scaler(lp, zero, sizes)
        self.lp = scaler.lp.without_far_bounds(TRACED_REACH, TRACED_REACH)
        self.sizes, self.plan = scaler.units, scaler.point
        self.forms, self.form_sizes = normalised(forms, self.sizes)

    def ranges(self) -> Array | None:
        """The least and the greatest t of each form. None if no plan is allowed."""
        highs, ends = Highs(self.lp.relaxed(), presolve="off"), np.empty((len(self.form_sizes), 2))
        if highs.solve() is not End.OPTIMAL:
            return None
        for side, sign in enumerate((1, -1)):
            for k in range(len(ends)):
                ends[k, side] = sign * highs.least(sign * self.forms[[k]].toarray()[0])
        return np.sort(ends)

    def inside(self, x: Array, ends: Array, distance: float) -> Array:
        """A plan beside x whose t are so far inside their `ends`, as nearly as the rows allow."""
        v, count = x / self.sizes, len(ends)
        low, high = (ends.T - self.forms @ v) / distance
        margin, reach = np.minimum((high - low) / 2, 1), LEVERAGE * ~self.lp.integer
        step = Scaler(self.lp.relaxed(), v, distance).lp.without_far_bounds(
            TRACED_REACH, TRACED_REACH
        )
        step = step.within(-reach, reach)
        # The columns are the step up, the step down, and what each form misses.
        costs, tops = np.full(2 * len(v), LEVERAGE**-2.0), np.r_[step.upper, -step.lower].clip(0)
        rows = sparse.hstack([step.rows, -step.rows], format="csr")
        lp = LinearProgram(costs, 0 * costs, tops, rows, step.row_lower, step.row_upper)
        lp, each = lp.with_columns(np.ones(count), 0, np.inf), sparse.eye_array(count)
        for sign, least in ((1, low + margin), (-1, margin - high)):
            lp = lp.with_rows(sparse.hstack([sign * self.forms, -sign * self.forms, each]), least)
        if (highs := Highs(lp)).solve() is not End.OPTIMAL:
            return x
        up, down = highs.solution().x[: 2 * len(v)].reshape(2, -1)
        return self.plan(v + distance * (up - down))
