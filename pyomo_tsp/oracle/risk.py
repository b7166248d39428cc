"""Conditional value at risk."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pyomo_tsp.errors import OptionError
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.arrays import Array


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


def measure(risk: CVaR | None, costs: Array, weights: Array) -> float:
    """The objective. It is infinite, or else NaN, if a cost is."""
    if not (costs < np.inf).all():
        return np.inf if np.isposinf(costs).any() else np.nan
    return risk.measure(costs, weights) if risk else float(weights @ costs)


def at_best_level(risk: CVaR | None, z: Array, costs: Array, weights: Array) -> Array:
    return np.append(z[:-1], risk.level(costs, weights)) if risk else z


def decisions(problem: Problem) -> Array:
    """Which first-stage variables are the model's own: all but the level of a CVaR."""
    return np.arange(problem.n) < problem.n - bool(problem.risk)
