"""The tangents that a kinked cost has shown so far."""

import numpy as np

from pyomo_tsp.runtime.arrays import Array


class Bundle:
    """Points with their values and gradients. The first is the centre."""

    def __init__(self, z: Array, value: float, gradient: Array) -> None:
        self.points, self.values, self.gradients = z[None], np.array([value]), gradient[None]
        self._most = 3 * len(z) + 20

    def add(self, z: Array, value: float, gradient: Array, weights: Array, as_centre: bool) -> None:
        """`weights` say which tangents the last step rested on. Old idle ones make room."""
        keep = np.arange(len(weights))
        if len(keep) >= self._most:
            keep = np.delete(keep, len(keep) - 1 - weights[:0:-1].argmin())
        at = 0 if as_centre else 1
        self.points = np.insert(self.points[keep], at, z, axis=0)
        self.values = np.insert(self.values[keep], at, value)
        self.gradients = np.insert(self.gradients[keep], at, gradient, axis=0)

    def errors(self, locality: Array | None) -> Array:
        """How far each tangent lies below the centre.

        Without convexity a distant tangent proves nothing here, so it is pushed down by at least
        its squared distance weighted with `locality`.
        """
        offsets = self.points[0] - self.points
        errors = self.values[0] - self.values - np.einsum("jk,jk->j", self.gradients, offsets)
        if locality is None:
            return errors.clip(0)
        return np.maximum(np.abs(errors), np.square(offsets) @ locality)
