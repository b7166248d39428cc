"""Tell a descent that will never end from one that has far to go."""

from dataclasses import dataclass

from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array, largest

# This many times its first size, a variable has left the model's constants below rounding.
DIVERGED = 1e13
# A step that still gains this share of the first steepness is not nearing an asymptote.
STILL_FALLING = 1e-4


@dataclass(frozen=True)
class DivergenceTest:
    """`sizes` and `steepness` are those at the start."""

    region: Region
    sizes: Array
    steepness: float

    def check(self, z: Array, value: float, fall: float) -> None:
        reach = self.region.reach(z) / self.sizes
        # An exponential overflows long before its argument is far.
        steep = value < -(DIVERGED**4) * self.steepness and reach.any()
        if steep or (largest(reach) > DIVERGED and fall > STILL_FALLING * self.steepness):
            raise Unbounded.along(self.region.problem.first.names, z, reach)
