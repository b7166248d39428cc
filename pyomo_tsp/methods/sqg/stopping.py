"""SQG's stopping test: an estimate of how much the averaged plan could still gain."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.descent.newton import gap_bound
from pyomo_tsp.methods.sqg.epoch import LEGS, Epoch
from pyomo_tsp.region.region import Region
from pyomo_tsp.region.step import solve_step
from pyomo_tsp.runtime.arrays import Array, largest

# A plan that is still on its way may gain more than a short move would, so its gap counts this
# many times over.
TRAVELLING_MARGIN = 30
# Scatter this many times below the target leaves room for longer steps.
QUIET = 4


class Gap(NamedTuple):
    # What the iterates lose by scattering around their mean. It bounds what noise costs the plan.
    scatter: float
    # What a longer move could gain, given the slopes that were seen. It catches a slow drift.
    slope: float

    @property
    def total(self) -> float:
        return self.scatter + self.slope

    def passes(self, target: float, epoch: Epoch) -> bool:
        """An epoch cut to under half its length shows too little to pass."""
        allowed = target / TRAVELLING_MARGIN if epoch.travelling else target
        return self.total <= allowed and len(epoch.points) >= LEGS // 2

    def steps_too_short(self, target: float) -> bool:
        return self.scatter < target / QUIET and self.total > target

    def crawling(self, target: float) -> bool:
        return self.slope > max(target, self.scatter)


def estimate_gap(
    region: Region, plan: Array, epochs: list[Epoch], earlier: list[Epoch],
    curvature: Array, sizes: Array, target: float,
) -> Gap:  # fmt: skip
    """For a convex cost, the direction ξ at x gives a tangent about ξ·(x - plan) below the plan.

    The `earlier` epochs scattered more widely, and may have seen the far side of a kink that the
    settled ones no longer cross. They are noisier, so each of their tangents pays for its scatter.
    """
    near = [epoch for epoch in earlier if epoch.scatter < 2 * target][-4:]
    seen = [(epoch, 0.0) for epoch in epochs[:2]] + [(epoch, epoch.scatter) for epoch in near]
    tangents = np.vstack([epoch.directions for epoch, _ in seen])
    offsets = np.vstack([epoch.points for epoch, _ in seen]) - plan
    least = np.concatenate([np.full(len(epoch.points), fee) for epoch, fee in seen])
    errors = np.maximum(np.abs(np.einsum("si,si->s", tangents, offsets)), least)
    # Their mean is a tangent too, and `scatter` has counted its error.
    tangents, errors = np.vstack([mean_direction(epochs), tangents]), np.append(0, errors)
    reach = 0.1 * sizes
    floor = max(
        target, 1e-6 * largest(tangents * reach), 1e-12 * largest(curvature.diagonal() * reach**2)
    )
    step = solve_step(region, plan, curvature + np.diag(floor / reach**2), tangents, errors, sizes)
    slope = np.inf if step is None else gap_bound(step, curvature, reach, target) / 2
    return Gap(epochs[0].scatter, slope)


def mean_direction(epochs: list[Epoch]) -> Array:
    draws = [epoch.draws for epoch in epochs]
    return np.average([epoch.directions.mean(axis=0) for epoch in epochs], axis=0, weights=draws)
