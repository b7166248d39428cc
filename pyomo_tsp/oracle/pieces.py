"""Each scenario's cost along a line of plans x + t d, as quadratic pieces in t."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.runtime.arrays import Array

# Two values of t are one breakpoint within this, times 1 + |t|. A step of t = 1 is the plan's size.
RESOLUTION = 1e-10


def resolution_at(t: Array) -> Array:
    return RESOLUTION * (1 + np.abs(t))


class Pieces(NamedTuple):
    """On [low, high] the cost is  value + slope (t - at) + curvature (t - at)² / 2.

    They are ordered by scenario and then by t. An infinite value means no compensation. A piece of
    no length is a breakpoint that may cost less than either side of it.
    """

    scenario: Array
    low: Array
    high: Array
    at: Array
    value: Array
    slope: Array
    curvature: Array
    # False where the piece is a guess.
    sure: Array
    # For its two ends: whether it would go on for ever.
    endless: Array
    # Of each further quantity: its value, slope and curvature, and the size of its terms.
    burdens: Array

    @classmethod
    def joined(cls, parts: "list[Pieces]") -> "Pieces":
        return cls(*map(np.concatenate, zip(*parts)))

    @classmethod
    def of_points(
        cls, scenario: Array, t: Array, value: Array, burdens: Array | None = None
    ) -> "Pieces":
        flat, sure = np.zeros(len(t)), np.ones(len(t), bool)
        burdens = np.zeros((len(t), 0, 4)) if burdens is None else burdens
        return cls(scenario, t, t, t, value, flat, flat, sure, np.zeros((len(t), 2), bool), burdens)

    def of_burden(self, k: int) -> "Pieces":
        value, slope, curvature, _ = self.burdens[:, k].T
        value = np.where(np.isinf(self.value), np.inf, value)
        return self._replace(value=value, slope=slope, curvature=curvature)

    def take(self, which: Array) -> "Pieces":
        return Pieces(*(part[which] for part in self))

    def within(self, low: float, high: float) -> "Pieces":
        kept = self.take((self.high >= low) & (self.low <= high))
        return kept._replace(low=kept.low.clip(low), high=kept.high.clip(max=high))

    def __call__(self, t: Array | float) -> Array:
        step = t - self.at
        return self.value + step * (self.slope + step * self.curvature / 2)

    def costs_at(self, t: float, count: int) -> Array:
        """Of the scenarios 0 to count - 1."""
        near = resolution_at(np.array(t))
        here = self.take((self.low <= t + near) & (self.high >= t - near) & (self.scenario >= 0))
        costs = np.full(count, np.inf)
        np.minimum.at(costs, here.scenario, here(t))
        return costs

    def least_of_each(self) -> tuple[Array, Array]:
        """For each scenario on its own, the best t and its cost."""
        vertex = self.at - self.slope / np.where(self.curvature > 0, self.curvature, np.inf)
        t = np.array([self.low, self.high, vertex.clip(self.low, self.high)])
        values = self(t)
        best = values.argmin(axis=0), np.arange(len(vertex))
        order = np.lexsort((values[best], self.scenario))
        first = order[np.unique(self.scenario[order], return_index=True)[1]]
        return t[best][first], values[best][first]
