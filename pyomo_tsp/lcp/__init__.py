"""Linear complementarity problems  0 <= y ⊥ P y - q >= 0:  arrays in, arrays out."""

from pyomo_tsp.lcp.batch import LcpSolution, solve_lcp
from pyomo_tsp.lcp.classes import MatrixClass, classify, is_semidefinite, is_symmetric
from pyomo_tsp.lcp.engine import (
    NO_SOLUTION,
    SOLVED,
    UNBOUNDED,
    UNDECIDED,
    VIOLATED,
    Engine,
    Solutions,
)
from pyomo_tsp.lcp.engines import engine_for

__all__ = [
    "NO_SOLUTION",
    "SOLVED",
    "UNBOUNDED",
    "UNDECIDED",
    "VIOLATED",
    "Engine",
    "LcpSolution",
    "MatrixClass",
    "Solutions",
    "classify",
    "engine_for",
    "is_semidefinite",
    "is_symmetric",
    "solve_lcp",
]
