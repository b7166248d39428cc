"""Check a solver's answer to the deterministic equivalent, whatever it says of itself."""

import numpy as np

from pyomo_tsp.region.tangent_bound import gains, slope_noise
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.tolerances import INTERIOR_SLOPE, ROW_FEASIBILITY


def is_feasible(tangents: LinearProgram, v: Array, duals: Array) -> bool:
    """Whether v meets each row, within its own terms, and gains nothing from what it misses."""
    values, terms = tangents.rows @ v, abs(tangents.rows) @ np.abs(v)
    missed = np.maximum(tangents.row_lower - values, values - tangents.row_upper).clip(0)
    gained = np.abs(duals) @ missed <= ROW_FEASIBILITY * np.abs(tangents.costs) @ np.abs(v)
    inside = np.allclose(
        v, v.clip(tangents.lower, tangents.upper), ROW_FEASIBILITY, ROW_FEASIBILITY
    )
    return bool(inside and gained and (missed <= ROW_FEASIBILITY * (terms + 1)).all())


def dual_bound(tangents: LinearProgram, v: Array, duals: Array, traces: Array | None) -> float:
    """The least of the Lagrangian's tangent at v over the columns' bounds.

    An interior method leaves traces of slope, which are forgiven in the columns that are marked.
    """
    ends = np.where(duals > 0, tangents.row_lower, tangents.row_upper)
    duals, ends = np.where(np.isfinite(ends), [duals, ends], 0)
    value = tangents.offset + tangents.costs @ v - duals @ (tangents.rows @ v - ends)
    slope = tangents.costs - duals @ tangents.rows
    terms, sizes = np.abs(tangents.costs) + np.abs(duals) @ abs(tangents.rows), np.abs(v).clip(1)
    noise = slope_noise(terms, sizes, abs(value))
    if traces is not None:
        noise += INTERIOR_SLOPE * (terms + typical(tangents.costs) * traces)
    return float(value - gains(tangents, v, slope, noise, sizes).sum())
