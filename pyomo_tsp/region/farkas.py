"""Find a point of linear rows, or multipliers that prove in the model's units that none exists."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.tolerances import CERTIFICATE


class Rows(NamedTuple):
    """matrix z <= limits. `owners` are the region's rows that these come from."""

    matrix: Array
    limits: Array
    owners: Array

    def joined(self, other: "Rows") -> "Rows":
        return Rows(*(np.concatenate(both) for both in zip(self, other)))


def least_violation(
    rows: Rows, lower: Array, upper: Array, origin: Array, sizes: Array
) -> tuple[Array, Array] | None:
    """The point of the box whose worst violation is least, and the rows' multipliers there."""
    norms = np.abs(rows.matrix * sizes).max(axis=1, initial=0)
    norms[norms == 0] = 1
    count, n = rows.matrix.shape
    solver = Highs(
        np.append(np.zeros(n), 1),
        np.append((lower - origin) / sizes, 0),
        np.append((upper - origin) / sizes, np.inf),
    )
    solver.add_rows(
        np.hstack([rows.matrix * sizes / norms[:, None], -np.ones((count, 1))]),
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
    moving = np.abs(slopes) > CERTIFICATE * (weights @ np.abs(rows.matrix))
    least = slopes[moving] * np.where(slopes > 0, lower, upper)[moving]
    terms = np.abs(least).sum() + weights @ np.abs(rows.limits)
    return bool(np.isfinite(terms) and least.sum() - weights @ rows.limits > CERTIFICATE * terms)
