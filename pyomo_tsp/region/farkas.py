"""Find a point of A v <= b, or multipliers that prove in the model's units that none exists."""

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram, Scaler
from pyomo_tsp.tolerances import CERTIFICATE


def least_violation(lp: LinearProgram, origin: Array, sizes: Array) -> tuple[Array, Array] | None:
    """The point of the box whose worst violation is least, and the rows' multipliers there."""
    scaler = Scaler(lp.relaxed(), origin, sizes)
    rows = sparse.hstack([scaler.lp.rows, -np.ones((len(lp.row_upper), 1))], format="csr")
    solver = Highs(scaler.lp.with_columns(np.ones(1), 0, np.inf)._replace(rows=rows))
    if solver.solve() is not End.OPTIMAL:
        return None
    u, _, duals, _ = solver.solution()
    return scaler.point(u), np.where(np.abs(duals) > CERTIFICATE, np.abs(duals), 0) / scaler.norms


def proves_empty(lp: LinearProgram, weights: Array) -> bool:
    """Whether this mixture of the rows is violated everywhere in the box."""
    slopes = weights @ lp.rows
    moving = np.abs(slopes) > CERTIFICATE * (weights @ abs(lp.rows))
    least = slopes[moving] * np.where(slopes > 0, lp.lower, lp.upper)[moving]
    terms = np.abs(least).sum() + weights @ np.abs(lp.row_upper)
    return bool(np.isfinite(terms) and least.sum() - weights @ lp.row_upper > CERTIFICATE * terms)
