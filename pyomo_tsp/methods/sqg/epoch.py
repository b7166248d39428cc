"""A stretch of SQG steps with one step rule, and what can be learnt from it."""

from dataclasses import dataclass

import numpy as np

from pyomo_tsp.runtime.arrays import Array

# An epoch has this many legs. A leg is one step, or the mean of several where batches cannot grow.
LEGS = 48
# Above this `wandering`, a coordinate is still travelling.
TRAVELLING = 30.0


@dataclass
class Epoch:
    """One row a leg."""

    points: Array
    directions: Array
    value: float
    magnitude: float
    draws: int

    @property
    def mean(self) -> Array:
        return self.points[0] + (self.points - self.points[0]).mean(axis=0)

    @property
    def offsets(self) -> Array:
        return self.points - self.mean

    @property
    def scatter(self) -> float:
        """What the iterates lose by scattering around their mean."""
        return abs(float(np.einsum("si,si->", self.directions, self.offsets))) / len(self.points)

    @property
    def wandering(self) -> Array:
        """Spread over step size, squared; NaN for a coordinate that did not move.

        It is about 0.25 for a zigzag, 8 for a random walk and 200 for a straight line. A sawtooth
        of rare kicks and slow returns would pass for a drift, so uneven steps lower it.
        """
        steps = np.square(np.diff(self.points, axis=0))
        total = steps.sum(axis=0)
        total[total <= 1e-24 * np.square(self.mean)] = np.nan
        evenness = 4 / len(self.points) / np.square(steps / total).sum(axis=0).clip(1e-9)
        return np.minimum(evenness, 1) * np.square(self.offsets).sum(axis=0) / total

    @property
    def travelling(self) -> bool:
        return bool((self.wandering > TRAVELLING).any())


def settled(epochs: list[Epoch], metric: Array) -> list[Epoch]:
    """The last epochs, back to one that lies further away than the steps' own scatter."""
    last = epochs[-1]
    scatter = float(np.einsum("si,si->", last.offsets @ metric, last.offsets)) / len(last.points)
    kept = [last]
    for epoch in epochs[-2:-5:-1]:
        apart = epoch.mean - last.mean
        if epoch.travelling or apart @ metric @ apart > 4 * scatter:
            break
        kept.append(epoch)
    return kept
