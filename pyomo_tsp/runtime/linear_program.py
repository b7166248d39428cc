"""A linear program, perhaps with integers, and the scaling that solvers need of it."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks, typical

# A bound is far at this many times its variable's size.
FAR_BOUND = 1e7
# From this size on, one step of an integer is lost in a solver's tolerances, and mostly in the gap.
LARGE_COUNT = 1e6
# Presolve and cuts make most of a model as it was written, so sizes in this range keep their units.
COMFORTABLE = (0.5, 2.0**16)
# One size is only an estimate, so it gets a unit of its own only this many times outside the range.
OUTLYING = 64


class LinearProgram(NamedTuple):
    """min offset + costs·v  with  lower <= v <= upper  and  row_lower <= rows v <= row_upper."""

    costs: Array
    lower: Array
    upper: Array
    rows: sparse.csr_array
    row_lower: Array
    row_upper: Array
    integer: Array = np.array(False)
    offset: float = 0.0

    @classmethod
    def of_box(cls, lower: Array, upper: Array, integer: Array | bool = False) -> Self:
        """With no costs and no rows."""
        n, none = len(lower), np.zeros(0)
        rows = sparse.csr_array((0, n))
        return cls(np.zeros(n), lower, upper, rows, none, none, np.full(n, integer))

    def with_rows(
        self, rows: sparse.csr_array, lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> Self:
        return self._replace(
            rows=sparse.vstack([self.rows, sparse.csr_array(rows)], format="csr"),
            row_lower=np.append(self.row_lower, np.full(rows.shape[0], lower)),
            row_upper=np.append(self.row_upper, np.full(rows.shape[0], upper)),
        )

    def with_columns(self, costs: Array, lower: Array | float, upper: Array | float) -> Self:
        """Continuous ones, which the rows so far do not mention."""
        count = len(costs)
        return self._replace(
            costs=np.append(self.costs, costs),
            lower=np.append(self.lower, np.full(count, lower)),
            upper=np.append(self.upper, np.full(count, upper)),
            rows=sparse.hstack([self.rows, sparse.csr_array((len(self.row_lower), count))], "csr"),
            integer=np.append(np.full(len(self.costs), self.integer), np.zeros(count, bool)),
        )

    def within(self, low: Array | float, high: Array | float) -> Self:
        return self._replace(lower=self.lower.clip(low, high), upper=self.upper.clip(low, high))

    def relaxed(self) -> Self:
        return self._replace(integer=self.integer & False)

    def without_far_bounds(self, far: float = FAR_BOUND, row_far: float = FAR_BOUND) -> Self:
        lower, upper = without_far_bounds(self.lower, self.upper, far)
        row_lower, row_upper = without_far_bounds(self.row_lower, self.row_upper, row_far)
        return self._replace(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def without_far_bounds(lower: Array, upper: Array, far: float = FAR_BOUND) -> tuple[Array, Array]:
    """Solvers compute with a scaled bound, however far. What they prove without it still holds."""
    return np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper)


def mild(sizes: Array) -> Array:
    """Powers of two that make sizes comfortable: one for them all, and one for each outlier."""
    low, high = COMFORTABLE
    middle, usual = np.sqrt(low * high), typical(sizes)
    common = 1.0 if low <= usual <= high else usual / middle
    outlier = (sizes > 0) & ((sizes < common * low / OUTLYING) | (sizes > common * high * OUTLYING))
    return np.exp2(np.log2(np.where(outlier, sizes / middle, common)).round())


def small_integers(integer: Array, sizes: Array, lower: Array, upper: Array) -> Array:
    """Those to branch on. The others are scaled and relaxed, which keeps a bound, then rounded."""
    return integer & (np.minimum(sizes, upper - lower) < LARGE_COUNT)


class Scaler:
    """`lp` is the program in u, where v = origin + units u, with its rows divided by `norms`."""

    def __init__(
        self, lp: LinearProgram, origin: Array, sizes: Array | float, counted: Array | bool = True
    ) -> None:
        self._given, self.units = lp, np.where(lp.integer, 1.0, sizes)
        self.origin = np.where(lp.integer, origin.round(), origin)
        rows, self.norms = normalised(lp.rows, self.units, counted)
        lower, upper = (np.array([lp.lower, lp.upper]) - self.origin) / self.units
        low, high = (np.array([lp.row_lower, lp.row_upper]) - lp.rows @ self.origin) / self.norms
        costs, offset = lp.costs * self.units, lp.offset + lp.costs @ self.origin
        self.lp = LinearProgram(costs, lower, upper, rows, low, high, lp.integer, offset)

    def point(self, u: Array) -> Array:
        """The v of a solver's u, without any columns that were added to it."""
        lp, u = self._given, u[: len(self.units)]
        v = self.origin + self.units * np.where(lp.integer, u.round(), u)
        return v.clip(lp.lower, lp.upper)


def normalised(
    rows: sparse.csr_array, units: Array, counted: Array | bool = True
) -> tuple[sparse.csr_array, Array]:
    """The rows in these units over their norms: the largest entry that is `counted`, or of all."""
    rows = sparse.csr_array(rows * units)
    norms = row_peaks(sparse.csr_array(rows * counted))
    norms = np.where(norms > 0, norms, row_peaks(rows))
    norms[norms == 0] = 1
    return sparse.csr_array(rows / norms[:, None]), norms
