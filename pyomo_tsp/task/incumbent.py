"""The best plan and the bounds so far. They outlast the step that found them, however it ends."""

from typing import NamedTuple

from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.runtime.arrays import Array


class CostedPlan(NamedTuple):
    z: Array
    value: float


class Incumbent:
    def __init__(self) -> None:
        # The best that has been costed on all of the task's scenarios.
        self.best: CostedPlan | None = None
        # Its second stages, if they were chosen to meet the standards.
        self.policy: Policy | None = None
        # A method's favourite among those that have not.
        self.suggestion: Array | None = None
        # The latest bound on their optimum, by what proved it.
        self.bounds: dict[str, float] = {}
        # Whether a solver found the whole program unbounded, with the standards as its rows.
        self.equivalent_is_unbounded = False
        self._rank: tuple[float, float] | None = None
        # Whether the suggestion is known to leave some scenario without a compensation.
        self.is_refuted = False

    def offer(self, z: Array, value: float, policy: Policy | None = None) -> None:
        """z is allowed, compensates every scenario, and meets the standards."""
        if self.best is None or value < self.best.value:
            self.best, self.policy = CostedPlan(z, value), policy

    def is_best(self, z: Array) -> bool:
        return self.best is not None and bool((self.best.z == z).all())

    def suggest(self, z: Array, rank: tuple[float, float] | None = None) -> None:
        """It replaces the last suggestion, unless both have a rank and that one's is lower."""
        if rank is None or self._rank is None or rank < self._rank:
            self.is_refuted &= self._is_suggested(z)
            self.suggestion, self._rank = z, rank

    def refute(self, z: Array) -> None:
        """z cannot be used, whatever a subsample may show."""
        self.is_refuted |= self._is_suggested(z)

    def _is_suggested(self, z: Array) -> bool:
        return self.suggestion is not None and bool((self.suggestion == z).all())
