"""The factors ρ_s and γ_s of iteration (29), and the metric of its projection."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from pyomo_tsp.errors import OptionError
from pyomo_tsp.methods.sqg.epoch import Epoch
from pyomo_tsp.region.step import positive_part
from pyomo_tsp.runtime.arrays import Array, largest, map_eigenvalues, rms
from pyomo_tsp.runtime.options import positive_number

# The share of a Newton step that one leg takes.
NEWTON_SHARE = 0.15
# The `wandering` of iterates that forget their past in a few legs.
BALANCED = 2.0
# A typical step in the first epoch, and at most, as a share of the variable's size.
FIRST, LONGEST = 0.2, 10.0
# A direction this many times the median one is a kick, and may move this share of the size.
KICK, KICK_LENGTH = 15.0, 0.05


class Adaptive:
    """A damped Newton step, stiffened where the iterates zigzag and loosened where they drift.

    The metric is H / NEWTON_SHARE + S. S takes over where the cost has kinks instead of curvature:
    its diagonal is adapted after each epoch, and its shape follows the directions' correlation.
    Both terms change with the units of x exactly as a metric should.
    """

    def __init__(self, sizes: Array) -> None:
        self._stiffness, self._kicks = np.zeros((2, len(sizes)))

    def prepare(self, curvature: Array, directions: Array, sizes: Array, repeats: int) -> None:
        """Called before each epoch, with recent directions and the number of steps in a leg."""
        typical = rms(directions)
        self._typical = np.maximum(typical, 1e-4 * (largest(typical * sizes) or 1.0) / sizes)
        reach = LONGEST if self._stiffness.any() else FIRST
        self._stiffness = np.maximum(self._stiffness, self._typical / (reach * sizes))
        self._longest = np.maximum(10 * self._typical, KICK_LENGTH * sizes * self._stiffness)
        n = len(sizes)
        unit = directions / self._typical
        trust = 1 - min(1.0, max(1e-3, (n / len(directions)) ** 2))
        correlation = trust * unit.T @ unit / len(unit)
        np.fill_diagonal(correlation, 1)
        spread = map_eigenvalues(correlation, lambda v: np.sqrt(v.clip(1e-3)))
        weights = np.sqrt(self._stiffness)
        newton = positive_part(curvature, sizes, mirror=True) / NEWTON_SHARE
        self.metric = repeats * (newton + spread * np.outer(weights, weights))
        # What the steps take the curvature to be.
        self.curvature = NEWTON_SHARE * self.metric / repeats
        self._inverse, self._repeats = _inverse(self.metric), repeats

    def __call__(self, s: int, direction: Array) -> Array:
        # γ: a long step along a direction far beyond all recent ones is cut short.
        excess = largest(direction / self._longest) / self._repeats
        return self._inverse @ direction / max(1.0, excess)

    def review(self, epoch: Epoch, sizes: Array, too_short: bool) -> None:
        factor = (np.nan_to_num(epoch.wandering, nan=BALANCED) / BALANCED).clip(0.2, 40) ** 0.75
        self._stiffness /= np.maximum(factor, 1.5) if too_short else factor
        # Between the rare kicks of a steep penalty, the iterates drift as if steps were too short.
        slopes, batch = np.abs(epoch.directions), epoch.draws / len(epoch.points)
        peaks = slopes.max(axis=0)
        kicks = batch * peaks * (peaks > KICK * np.median(slopes, axis=0))
        self._kicks = np.maximum(0.7 * self._kicks, kicks)
        self._stiffness = np.maximum(self._stiffness, self._kicks / (batch * KICK_LENGTH * sizes))


class Textbook:
    """ρ_s = ρ / (s + 1) or any other sequence, with γ = 1 and the Euclidean projection."""

    def __init__(self, sizes: Array, rho: Callable[[int], float] | None) -> None:
        self._rho = rho
        self.metric = np.eye(len(sizes))

    def prepare(self, curvature: Array, directions: Array, sizes: Array, repeats: int) -> None:
        if self._rho is None:
            rho = float(np.linalg.norm(sizes) / (np.linalg.norm(rms(directions)) or 1.0))
            self._rho = lambda s: rho / (s + 1)

    def __call__(self, s: int, direction: Array) -> Array:
        assert self._rho
        rho = positive_number(f"step({s})", self._rho(s))
        self.curvature = self.metric / rho
        return rho * direction

    def review(self, epoch: Epoch, sizes: Array, too_short: bool) -> None:
        pass


def choose_rule(step: Any) -> Callable[[Array], Adaptive | Textbook]:
    if isinstance(step, Real):
        rho = positive_number("step", step)
        return lambda sizes: Textbook(sizes, lambda s: rho / (s + 1))
    if callable(step):
        return lambda sizes: Textbook(sizes, step)
    if step == "textbook":
        return lambda sizes: Textbook(sizes, None)
    if step == "adaptive":
        return Adaptive
    raise OptionError(
        f'step must be "adaptive", "textbook", a number ρ for the rule ρ/(s+1), or a function of '
        f"s; got {step!r}."
    )


def _inverse(metric: Array) -> Array:
    units = np.outer(*[np.sqrt(metric.diagonal())] * 2)
    return np.linalg.inv(metric / units + 1e-13 * np.eye(len(metric))) / units
