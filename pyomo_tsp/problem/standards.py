"""Constraints on measures over the scenarios, in the two forms that a Problem has them.

To judge a plan, `Problem.measured` has what the analyst wrote: for each standard the part that is
averaged, then each tail's quantity, then the slacks of each chance.

For the methods, each finite end of a standard is one row, with the tails restated by their levels:

    E[Problem.outputs] + miss_weights · (the probability that each chance is missed) <= 0
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_tsp.runtime.arrays import Array


class Tail(NamedTuple):
    alpha: float
    # Its level's place in the plan, and whether a Var of the Recourse holds the excess over that.
    level: int
    in_recourse: bool


class Misses(NamedTuple):
    """The variables by which each row may be missed, in `units`, at a `penalty` for each unit."""

    places: slice
    units: Array
    penalty: float


def _empty(*shape: int) -> Array:
    return field(default_factory=lambda: np.zeros(shape))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Standards:
    """It is false if there are none. There may still be tails, which the objective has."""

    names: list[str] = field(default_factory=list)
    lower: Array = _empty(0)
    upper: Array = _empty(0)
    tails: tuple[Tail, ...] = ()
    # How many conditions each chance has, which must all be met.
    conditions: tuple[int, ...] = ()
    # In each standard: of each tail's CVaR, and of each chance's probability of being met.
    tail_weights: Array = _empty(0, 0)
    chance_weights: Array = _empty(0, 0)
    # If the objective has chances: the variable that stands for them, and that the last standard,
    # which is then not the analyst's, keeps above them.
    ceiling: int | None = None
    # Whether the second stage is a Recourse that can change a measure, and is chosen to do so.
    steered: bool = False
    misses: Misses | None = None
    # Whether the solution of a second stage that is best for the cost may not be for a measure.
    ties_matter: bool = False

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def shown(self) -> int:
        """So many are Constraints of the model."""
        return len(self.names) - (self.ceiling is not None)

    @property
    def hidden(self) -> list[int]:
        """The places in the plan that are not the model's."""
        return [tail.level for tail in self.tails] + (
            [] if self.ceiling is None else [self.ceiling]
        )

    @cached_property
    def sides(self) -> Array:
        """For each row, +1 at its standard if it is the upper end, and -1 if the lower."""
        each = np.eye(len(self.names))
        return np.vstack([each[np.isfinite(self.upper)], -each[np.isfinite(self.lower)]])

    @property
    def limits(self) -> Array:
        """What `sides` times the standards' values must not exceed."""
        return np.append(self.upper[np.isfinite(self.upper)], -self.lower[np.isfinite(self.lower)])

    @property
    def miss_weights(self) -> Array:
        """None is negative."""
        return -self.sides @ self.chance_weights

    def slacks_of(self, chance: int) -> slice:
        """In `Problem.measured`."""
        first = len(self.names) + len(self.tails) + sum(self.conditions[:chance])
        return slice(first, first + self.conditions[chance])
