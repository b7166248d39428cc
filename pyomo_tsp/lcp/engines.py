"""The list of engines."""

from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.engine import Engine
from pyomo_tsp.runtime.arrays import Array

# The most specialised first.
ENGINES: tuple[type[Engine], ...] = (DenseEngine,)


def engine_for(P: Array) -> Engine:
    return next(engine for engine in ENGINES if engine.accepts(P))(P)
