"""Levenberg's damping of a Newton step, adapted to how well the model foretold the last one.

It is measured as a cost: what a move of the plan's own size is charged. `steepness` is what such a
move changes the cost by, at the present slopes.
"""

from dataclasses import dataclass

from pyomo_tsp.runtime.arrays import Array, largest

# Without curvature, a first step is some thirty times the plan's size, so bounds are met at once.
INITIAL = 0.03
# The least damping keeps the step's QP definite: beside the slopes, and beside the curvature.
FLOOR, FLOOR_BY_CURVATURE = 1e-6, 1e-13
# (share of the predicted gain that came true, divisor). Newton's speed needs damping gone soon.
RELIEF = ((0.9, 30), (0.5, 4))
# A step that gains too little to prove anything is tried again with this much less damping.
TIMID_RELIEF = 10
# Factors after a step that found no point of the region, did not move, left the cost's domain,
# contradicted the model, or only went too far past a kink. The less was learnt, the larger.
AFTER_MISS, AFTER_STALL, AFTER_OBSTACLE, AFTER_MISFIT, AFTER_OVERSHOOT = 10, 100, 4, 3, 1.5
# After a miss, damping restarts from here at least, since the floor is many misses away.
LEAST_AFTER_MISS = 1e-3
# One wild value may charge a step this many times its predicted gain, and no more.
WORST_MISFIT = 10


@dataclass
class Damping:
    value: float

    @classmethod
    def initial(cls, steepness: float) -> "Damping":
        return cls(INITIAL * steepness)

    @staticmethod
    def floor(steepness: float, curvatures: Array) -> float:
        return max(FLOOR * steepness, FLOOR_BY_CURVATURE * largest(curvatures))

    def after_success(self, fall: float, gain: float) -> None:
        self.value /= next((divisor for share, divisor in RELIEF if fall > share * gain), 1)

    def after_miss(self, steepness: float) -> None:
        self.value = AFTER_MISS * max(self.value, LEAST_AFTER_MISS * steepness)

    def after_stall(self) -> None:
        self.value *= AFTER_STALL

    def after_obstacle(self, gain: float, length: float) -> None:
        """`length` is the step's, squared, in units of the plan's size."""
        self.value = max(AFTER_OBSTACLE * self.value, AFTER_OBSTACLE * gain / length)

    def after_misfit(self, fall: float, gain: float, length: float) -> None:
        self.value = max(AFTER_MISFIT * self.value, min(gain - fall, WORST_MISFIT * gain) / length)

    def after_overshoot(self) -> None:
        self.value *= AFTER_OVERSHOOT
