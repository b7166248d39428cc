"""What is minimised over the scenarios: the mean of the cost, or its blend with CVaRs."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pyomo_tsp.errors import OptionError
from pyomo_tsp.runtime.arrays import Array

# The density of costs at a level is taken from this share of its tail, and so many at least.
NEAR_SHARE, FEWEST_NEAR = 0.4, 8


@dataclass(frozen=True)
class CVaR:
    """Optimise (1 - weight) E + weight CVaR, where CVaR is the mean of the worst 1 - alpha.

    The worst outcomes are the highest costs, or the lowest profits when maximising. The methods use
    the formula of Rockafellar and Uryasev,  CVaR = min over t of  t + E[(f - t)₊] / (1 - alpha).

    Parameters
    ----------
    alpha : in [0, 1); 0.95 takes the worst 5% of outcomes
    weight : in [0, 1]; 1 is CVaR alone, and 0 the plain mean
    """

    alpha: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, Real) and 0 <= self.alpha < 1):
            raise OptionError(f"CVaR's alpha must lie in [0, 1), as 0.95 does; got {self.alpha!r}.")
        if not (isinstance(self.weight, Real) and 0 <= self.weight <= 1):
            raise OptionError(f"CVaR's weight must lie in [0, 1]; got {self.weight!r}.")

    @property
    def tail_weight(self) -> float:
        return self.weight / (1 - self.alpha)

    def loss(self, costs: Array, level: float) -> Array:
        """Its mean is least, and equals the measure, where `level` is the alpha quantile."""
        excess = np.maximum(costs - level, 0)
        return (1 - self.weight) * costs + self.weight * level + self.tail_weight * excess

    def slope(self, costs: Array, level: float) -> Array:
        """The derivative of `loss` in the cost. That in the level is one minus this."""
        return 1 - self.weight + self.tail_weight * (costs > level)

    def level(self, costs: Array, weights: Array) -> float:
        return float(quantiles(costs, weights, [self.alpha])[0])

    def envelope(self, costs: Array, weights: Array) -> Array:
        """Probabilities under which the mean is the measure here, and no more elsewhere."""
        level = self.level(costs, weights)
        shares, edge = weights * self.slope(costs, level), weights * (costs == level)
        return shares + edge * (1 - shares.sum()) / edge.sum()

    def measure(self, costs: Array, weights: Array) -> float:
        return float(weights @ self.loss(costs, self.level(costs, weights)))


def quantiles(values: Array, weights: Array, levels: Any) -> Array:
    if (weights == weights[0]).all():
        return np.quantile(values, levels, method="inverted_cdf")
    order = np.argsort(values)
    order = order[weights[order] > 0]
    cumulative = weights[order].cumsum()
    marks = np.asarray(levels) * cumulative[-1] * (1 - 1e-14)
    return values[order[np.searchsorted(cumulative, marks)]]


def check_risk(risk: Any) -> CVaR | None:
    """None where the measure is the plain mean."""
    if not (risk is None or isinstance(risk, CVaR)):
        raise OptionError(f"risk must be None or CVaR(alpha, weight); got {risk!r}.")
    return risk if risk and risk.alpha > 0 and risk.weight > 0 else None


@dataclass(frozen=True)
class Measure:
    """The mean of the cost, of which each of the `tails` replaces its weight by a CVaR.

    Each tail adds a level to the plan z, after the model's own variables. At given levels the
    measure is the mean of a `loss`, so a method minimises it as it would any expected cost.
    """

    tails: tuple[CVaR, ...] = ()

    @classmethod
    def of(cls, risk: CVaR | None) -> "Measure":
        return cls((risk,) if risk else ())

    @property
    def levels(self) -> int:
        return len(self.tails)

    @property
    def mean_weight(self) -> float:
        return 1 - sum(tail.weight for tail in self.tails)

    @property
    def rarity(self) -> float:
        """One scenario in so many lies in the narrowest tail."""
        return max((1 / (1 - tail.alpha) for tail in self.tails), default=1.0)

    def may_ignore(self, probability: float) -> bool:
        """Whether a scenario of this probability may count for nothing, if it is the cheapest."""
        return not self.mean_weight and all(probability <= tail.alpha for tail in self.tails)

    def value(self, costs: Array, weights: Array) -> float:
        """It is infinite, or else NaN, if a cost is."""
        if not (costs < np.inf).all():
            return np.inf if np.isposinf(costs).any() else np.nan
        parts = [tail.measure(costs, weights) for tail in self.tails]
        return float(self._blend(weights @ costs, parts))

    def values(self, costs: Array, weights: Array) -> Array:
        """Of several plans, one a row."""
        return np.array([self.value(c, weights) for c in costs]) if self.tails else costs @ weights

    def envelope(self, costs: Array, weights: Array) -> Array:
        """Probabilities under which the mean is the measure here, and no more elsewhere."""
        return self._blend(weights, [tail.envelope(costs, weights) for tail in self.tails])

    def at_best_levels(self, z: Array, costs: Array, weights: Array) -> Array:
        levels = [tail.level(costs, weights) for tail in self.tails]
        return np.append(z[: len(z) - self.levels], levels)

    def loss(self, z: Array, costs: Array, gradients: Array) -> tuple[Array, Array]:
        """In each scenario, with its gradient in the plan and the levels."""
        if not self.tails:
            return costs, gradients
        slopes = [tail.slope(costs, level) for tail, level in self._at(z)]
        own = self._blend(1, slopes)[:, None] * gradients[:, : -self.levels]
        losses = [tail.loss(costs, level) for tail, level in self._at(z)]
        return self._blend(costs, losses), np.column_stack([own, *(1 - each for each in slopes)])

    def balanced_slopes(self, costs: Array, gradients: Array, weights: Array) -> Array:
        """Each scenario's slope of the loss at the best levels, less the mean of those slopes."""
        some = np.where(weights > 0, weights, 1)
        shares = [tail.envelope(costs, weights) / some for tail in self.tails]
        own = (
            np.reshape(self._blend(1, shares), (-1, 1))
            * gradients[:, : gradients.shape[1] - self.levels]
        )
        slopes = np.column_stack([own, *(1 - each for each in shares)])
        return slopes - weights @ slopes

    def epigraph(self, cost: Any, levels: Any, excesses: Any) -> tuple[Any, list[Any]]:
        """The loss of a scenario that has a variable for each excess, and rows that are >= 0."""
        loss, rows = self.mean_weight * cost, []
        for k, tail in enumerate(self.tails):
            loss += tail.weight * levels[k] + tail.tail_weight * excesses[k]
            rows.append(excesses[k] + levels[k] - cost)
        return loss, rows

    def excesses(self, z: Array, costs: Array) -> Array:
        return (costs[:, None] - z[len(z) - self.levels :]).clip(0)

    def curvature_weights(self, z: Array, costs: Array, weights: Array) -> Array:
        """Of each scenario's Hessian. No tail gets more than its share at the best level."""
        total = self.mean_weight * weights
        for tail, level in self._at(z):
            above = weights * (costs > level)
            total += above * min(tail.tail_weight, tail.weight / (above.sum() or 1))
        return total

    def edge_curvature(self, z: Array, costs: Array, gradients: Array, weights: Array) -> Array:
        """What scenarios that cross a level add to the curvature, by a kernel estimate."""
        total = np.zeros((len(z), len(z)))
        for k, (tail, level) in enumerate(self._at(z), len(z) - self.levels):
            distances, beyond = np.abs(costs - level), min(tail.alpha, 1 - tail.alpha) * len(costs)
            nearest = max(FEWEST_NEAR, int(NEAR_SHARE * beyond))
            # A tail of less than one scenario is a single kink, and no density.
            if beyond < 1 or len(costs) < 4 * nearest:
                continue
            if width := np.partition(distances, nearest)[nearest]:
                slopes = gradients[near := distances < width] - (np.arange(len(z)) == k)
                total += tail.tail_weight / (2 * width) * (slopes.T * weights[near]) @ slopes
        return total

    def _at(self, z: Array) -> list[tuple[CVaR, float]]:
        return list(zip(self.tails, z[len(z) - self.levels :]))

    def _blend(self, plain: Any, parts: list[Any]) -> Any:
        """Each part blends one tail with the `plain` figure, which so enters once for each."""
        return parts[0] if len(parts) == 1 else sum(parts) + (1 - len(parts)) * plain
