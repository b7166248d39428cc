"""The list of engines."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.engine import Engine
from pyomo_tsp.lcp.monotone.monotone_engine import MonotoneEngine
from pyomo_tsp.lcp.simplex.simplex_engine import SimplexEngine
from pyomo_tsp.lcp.sparse.blocks import BlockEngine, find_parts
from pyomo_tsp.lcp.variation import Variation
from pyomo_tsp.runtime.arrays import Array

# The most specialised first.
ENGINES: tuple[type[Engine], ...] = (SimplexEngine, MonotoneEngine, DenseEngine)


def engine_for(P: Any, free: Array | None = None, variation: Variation | None = None) -> Engine:
    """A sparse P must be semidefinite, and only such a one may have `free` coordinates."""
    free = np.zeros(P.shape[0], bool) if free is None else free
    if sparse.issparse(P):
        parts = find_parts(P, free, variation)
        if parts[0].shape[1] < len(free):
            return BlockEngine(P, free, variation, parts, unsplit_engine)
    return unsplit_engine(P, free, variation)


def unsplit_engine(P: Any, free: Array, variation: Variation | None = None) -> Any:
    return next(engine for engine in ENGINES if engine.accepts(P))(P, free, variation)
