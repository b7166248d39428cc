"""Take the units out of an LCP, so that the slow methods can use absolute tolerances.

Every factor is a power of two, so nothing is rounded.
"""

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.engine import unit_groups
from pyomo_tsp.lcp.sparse.structure import without_traces
from pyomo_tsp.runtime.arrays import Array

# A unit this many times the entries that decide the solution is too coarse to check it by.
COARSE = 1024
# A factor can pass from all rows to all columns. This settles it.
RIDGE = 1e-8


def equilibrate(P: Array) -> tuple[Array, Array, Array]:
    """(R P C, R, C), such that each row and column has its largest entry near one."""
    diagonal = np.abs(P.diagonal())
    rows, columns = [1 / np.sqrt(diagonal)] * 2 if diagonal.all() else _geometric(P)
    for _ in range(30):
        scaled = np.abs(P) * np.outer(rows, columns)
        peaks = np.array([scaled.max(axis=1), scaled.max(axis=0)])
        peaks[peaks == 0] = 1
        if (np.abs(np.log2(peaks)) < 1).all():
            break
        rows, columns = rows / np.sqrt(peaks[0]), columns / np.sqrt(peaks[1])
    for scale, filled in ((rows, P.any(axis=1)), (columns, P.any(axis=0))):
        if filled.any():
            scale[~filled] = np.median(scale[filled])
    rows, columns = np.exp2(np.round(np.log2([rows, columns])))
    return P * np.outer(rows, columns), rows, columns


def _geometric(P: Array) -> Array:
    """The factors that bring the logarithms of the entries nearest to zero, by least squares.

    Unlike the largest entries, they undo any change of units: Curtis and Reid's scaling.
    """
    P = without_traces(sparse.csr_array(P)).toarray()
    filled = 1.0 * (P != 0)
    logs = np.log2(np.abs(P), where=P != 0, out=np.zeros(P.shape))
    links = np.block([[0 * filled, filled], [filled.T, 0 * filled]])
    normal = links + np.diag(links.sum(axis=1) + RIDGE)
    totals = np.append(logs.sum(axis=1), logs.sum(axis=0))
    return np.exp2(-np.linalg.solve(normal, totals)).reshape(2, -1)


def power_above(values: Array) -> Array:
    return np.ldexp(1.0, np.frexp(values)[1])


class Units:
    """The units that P cannot show, and q must: one for each of its `unit_groups`."""

    def __init__(self, P: Array, row_scale: Array, column_scale: Array) -> None:
        _, of_row, of_column = unit_groups(P)
        labels, self._of_row = np.unique(of_row, return_inverse=True)
        # A column of zeros is in no group, and any unit will do for it.
        self._of_column = np.searchsorted(labels, of_column).clip(max=len(labels) - 1)
        self._order = np.argsort(self._of_row)
        self._firsts = np.searchsorted(self._of_row[self._order], np.arange(len(labels)))
        self._row_scale, self._column_scale = row_scale, column_scale

    def of(self, q: Array) -> Array:
        """A unit for each scenario and group: its largest entry."""
        return power_above(self._peaks(q))

    def finer(self, q: Array, y: Array, units: Array) -> tuple[Array, Array]:
        """The scenarios whose units were too coarse, and better units for them.

        A huge q_i < 0 with y_i = 0, such as a far bound, decides nothing and would hide the rest.
        Here y has had its units removed.
        """
        far = (self.remove(q, units) < -1 / COARSE) & (y < 1e-8)
        deciding = self._peaks(np.where(far, 0, q))
        coarse = (deciding > 0) & (COARSE * deciding < units)
        rows = np.flatnonzero(coarse.any(axis=1))
        return rows, np.where(coarse[rows], power_above(deciding[rows]), units[rows])

    def capped(self, cost: Array, q: Array) -> tuple[Array, Array]:
        """The scenarios in which prohibitive costs would hide the others, and milder costs."""
        restore = self.of_y(self.of(q))
        sizes = np.abs(cost * restore)
        hidden = np.where(COARSE**2 * sizes < sizes.max(axis=1, keepdims=True), sizes, 0)
        rows = np.flatnonzero(hidden.any(axis=1))
        caps = COARSE * hidden[rows].max(axis=1, keepdims=True) / restore[rows]
        return rows, cost[rows].clip(-caps, caps)

    def remove(self, q: Array, units: Array) -> Array:
        """q for the equilibrated matrix."""
        return np.ascontiguousarray(q * self._row_scale / units[:, self._of_row])

    def of_y(self, units: Array) -> Array:
        """The factors that restore y."""
        return units[:, self._of_column] * self._column_scale

    def _peaks(self, q: Array) -> Array:
        sizes = np.abs(q * self._row_scale)[:, self._order]
        return np.maximum.reduceat(sizes, self._firsts, axis=1)
