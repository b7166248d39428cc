"""Linear complementarity problems  0 <= y ⊥ P y - q >= 0:  arrays in, arrays out."""

from pyomo_tsp.lcp.basis import NO_SOLUTION, SOLVED, UNBOUNDED, UNDECIDED
from pyomo_tsp.lcp.batch import LcpSolution, solve_lcp
from pyomo_tsp.lcp.classes import MatrixClass, classify, is_semidefinite, is_symmetric
from pyomo_tsp.lcp.solver import Lcp

__all__ = [
    "NO_SOLUTION",
    "SOLVED",
    "UNBOUNDED",
    "UNDECIDED",
    "Lcp",
    "LcpSolution",
    "MatrixClass",
    "classify",
    "is_semidefinite",
    "is_symmetric",
    "solve_lcp",
]
