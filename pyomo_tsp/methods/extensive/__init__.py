"""The sampled deterministic equivalent, solved by Ipopt."""

from pyomo_tsp.methods.extensive.foresight import with_foresight
from pyomo_tsp.methods.extensive.method import DEFAULT_SCENARIOS, run
from pyomo_tsp.methods.extensive.program import too_large

__all__ = ["DEFAULT_SCENARIOS", "run", "too_large", "with_foresight"]
