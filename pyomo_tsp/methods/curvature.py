"""The curvature of the expected cost near the current plan."""

from collections import deque

import numpy as np

from pyomo_tsp.methods.step import positive_part
from pyomo_tsp.methods.task import Task
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.scenarios.source import Source


def probe_size(task: Task) -> int:
    """How many scenarios to take curvature from. Under CVaR only the tail counts."""
    risk = task.oracle.risk
    return int(task.hessian.usual_size * (min(16, 1 / (1 - risk.alpha)) if risk else 1))


class Curvature:
    """Exact on a subsample and, where the cost is smooth, corrected by gradients of the whole."""

    def __init__(self, task: Task, source: Source) -> None:
        self._task = task
        self.probe = source.subsample(probe_size(task)).whole()
        self._is_whole = len(self.probe.rows) == source.count
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=max(4, task.oracle.size // 2))
        self._at: Array | None = None

    def move_to(self, z: Array, sizes: Array) -> None:
        task = self._task
        if self._at is None or largest((z - self._at) / sizes) > (0 if self._is_whole else 3e-3):
            priced = task.oracle.price(z[: task.problem.n], self.probe)
            self.exact = task.hessian(z, self.probe, priced)
            self.tail = task.hessian.of_tail(z, self.probe, priced)
            self._certain = positive_part(self.exact, sizes)
            self._safe = (
                positive_part(self.exact, sizes, mirror=True) if task.doubt else self._certain
            )
            self._at = z

    def learn(self, move: Array, change: Array) -> None:
        if self._task.problem.smooth and not (self._is_whole or self._task.oracle.risk):
            self._secants.append((move, change))

    def matrices(self, sizes: Array) -> tuple[Array, Array]:
        """A matrix to step by, and one that does not overstate the curvature."""
        corrected = self._safe
        latest = largest(self._secants[-1][0] / sizes) if self._secants else 0
        for move, change in self._secants:
            # Long moves of the past average over curvature that no longer applies.
            if 1e-9 < largest(move / sizes) <= max(latest, 0.01) and (rise := move @ change) > 0:
                image = corrected @ move
                if move @ image > 1e-12 * rise:
                    corrected = corrected - np.outer(image, image) / (move @ image)
                corrected = corrected + np.outer(change, change) / rise
        if corrected is not self._safe:
            corrected = positive_part(corrected, sizes)
        return corrected, self._certain if self._task.doubt else corrected
