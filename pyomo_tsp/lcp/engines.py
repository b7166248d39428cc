"""Choose the engine for a matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.engine import Engine
from pyomo_tsp.lcp.monotone.monotone_engine import MonotoneEngine
from pyomo_tsp.lcp.simplex.simplex_engine import SimplexEngine
from pyomo_tsp.lcp.sparse.blocks import BlockEngine, find_parts
from pyomo_tsp.lcp.sparse.structure import find_sides
from pyomo_tsp.lcp.variation import Variation
from pyomo_tsp.runtime.arrays import Array


def engine_for(
    P: Any, free: Array | None = None, variation: Variation | None = None,
    primal: Array | None = None,
) -> Engine:  # fmt: skip
    """A sparse P must be semidefinite, and only such a one may have `free` coordinates.

    `primal` marks the variables, if P is known to be the KKT matrix of programs.
    """
    free = np.zeros(P.shape[0], bool) if free is None else free
    if sparse.issparse(P):
        parts = find_parts(P, free, variation, find_sides(P, primal))
        if parts[0].shape[1] < len(free):
            return BlockEngine(P, free, variation, parts, unsplit_engine, primal)
    return unsplit_engine(P, free, variation, primal)


def unsplit_engine(
    P: Any, free: Array, variation: Variation | None = None, primal: Array | None = None
) -> Any:
    if not sparse.issparse(P):
        return DenseEngine(P, free, variation)
    sides = find_sides(P, primal)
    return (SimplexEngine if sides.is_linear.all() else MonotoneEngine)(P, free, variation, sides)
