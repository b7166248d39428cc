"""Find a point of linear rows, or multipliers that prove in the model's units that none exists."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.tolerances import CERTIFICATE


class Rows(NamedTuple):
    """matrix z <= limits. `owners` are the region's rows that these come from."""

    matrix: sparse.csr_array
    limits: Array
    owners: Array

    def joined(self, other: "Rows") -> "Rows":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Rows(matrix, *(np.concatenate(both) for both in zip(self[1:], other[1:])))


def least_violation(
    rows: Rows, lower: Array, upper: Array, origin: Array, sizes: Array
) -> tuple[Array, Array] | None:
    """The point of the box whose worst violation is least, and the rows' multipliers there."""
    matrix = sparse.csr_array(rows.matrix * sizes)
    norms = row_peaks(matrix)
    norms[norms == 0] = 1
    count, n = rows.matrix.shape
    solver = Highs(
        np.append(np.zeros(n), 1),
        np.append((lower - origin) / sizes, 0),
        np.append((upper - origin) / sizes, np.inf),
    )
    solver.add_rows(
        sparse.hstack([matrix / norms[:, None], -np.ones((count, 1))]),
        np.full(count, -np.inf),
        (rows.limits - rows.matrix @ origin) / norms,
    )
    if solver.solve() is not End.OPTIMAL:
        return None
    solution = solver.solution()
    point, pulls = (origin + sizes * solution.x[:n]).clip(lower, upper), np.abs(solution.duals)
    return point, np.where(pulls > CERTIFICATE, pulls, 0) / norms


def proves_empty(rows: Rows, lower: Array, upper: Array, weights: Array) -> bool:
    """Whether this mixture of the rows is violated everywhere in the box."""
    slopes = weights @ rows.matrix
    moving = np.abs(slopes) > CERTIFICATE * (weights @ abs(rows.matrix))
    least = slopes[moving] * np.where(slopes > 0, lower, upper)[moving]
    terms = np.abs(least).sum() + weights @ np.abs(rows.limits)
    return bool(np.isfinite(terms) and least.sum() - weights @ rows.limits > CERTIFICATE * terms)
