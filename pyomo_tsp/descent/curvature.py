"""The curvature of the expected cost near the current plan."""

from collections import deque

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.region.step import positive_part
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.task.task import Task

# From this many scenarios on, their kinks are small enough to be treated as curvature.
MANY = 1000


def probe_size(task: Task) -> int:
    """How many scenarios to take curvature from, so that enough of them count."""
    return int(task.hessian.usual_size * min(16, task.problem.measure.rarity))


class Curvature:
    """Exact on a subsample and, where the cost is smooth, corrected by gradients of the whole."""

    def __init__(self, task: Task, source: Source, learnt: Array | None = None) -> None:
        self._task, self.learnt = task, learnt
        self._smooth = task.problem.smooth and not task.problem.measure.levels
        rough = not (task.problem.smooth or task.problem.measure.levels)
        self._many_kinks = source.count >= MANY and rough
        self.probe = source.subsample(probe_size(task)).whole()
        self._is_whole = len(self.probe.rows) == source.count
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=max(4, task.problem.n // 2))
        self._at: Array | None = None
        self._guess: Array | None = None

    def move_to(self, z: Array, sizes: Array) -> None:
        task = self._task
        if self._at is None or largest((z - self._at) / sizes) > (0 if self._is_whole else 3e-3):
            costed = task.oracle.evaluate(z, self.probe, self._guess)
            self._guess = costed.response.start
            self.exact = task.hessian(z, self.probe, costed)
            self._tail = task.hessian.of_edges(z, self.probe, costed)
            self._certain = positive_part(self.exact, sizes)
            self._safe = (
                positive_part(self.exact, sizes, mirror=True)
                if task.nonconvexity
                else self._certain
            )
            self._at = z

    def lost_at(self, z: Array, sizes: Array) -> Array:
        """The part of the present curvature that is gone at z."""
        task = self._task
        try:
            costed = task.oracle.evaluate(z, self.probe, self._guess)
        except DomainError:
            return 0 * self.exact
        # A scenario that cannot be compensated there bars the way, which is as good.
        if not costed.response.solved.all():
            return 0 * self.exact
        return positive_part(self.exact - task.hessian(z, self.probe, costed), sizes)

    def learn(self, move: Array, change: Array, sizes: Array) -> None:
        unexplained = change - self._safe @ move
        if self._many_kinks and (rise := move @ unexplained) > 0.1 * abs(move @ change):
            if self.learnt is None:
                self.learnt = np.diag(rise / np.square(move / sizes).sum() / sizes**2)
            self.learnt = _updated(self.learnt, move, unexplained, sizes)
        elif self.learnt is not None and move @ change < 0.2 * (move @ self.learnt @ move):
            # The plan has left the kinks behind, and a stale estimate would make it crawl.
            self.learnt = _updated(self.learnt, move, 0.2 * self.learnt @ move, sizes)
        if self._smooth and not self._is_whole:
            self._secants.append((move, change))

    def of_kinks(self) -> Array:
        """What many small kinks add up to. It is an estimate, good for steps but not for proofs."""
        return self._tail if self.learnt is None else self._tail + self.learnt

    def matrices(self, sizes: Array) -> tuple[Array, Array]:
        """A matrix to step by, and one that does not overstate the curvature."""
        corrected = self._safe
        latest = largest(self._secants[-1][0] / sizes) if self._secants else 0
        for move, change in self._secants:
            # Long moves of the past average over curvature that no longer applies.
            if 1e-9 < largest(move / sizes) <= max(latest, 0.01) and move @ change > 0:
                corrected = _bfgs(corrected, move, change)
        if corrected is not self._safe:
            corrected = positive_part(corrected, sizes)
        return corrected, self._certain if self._task.nonconvexity else corrected


def _updated(matrix: Array, move: Array, change: Array, sizes: Array) -> Array:
    """At a kink the estimate grows without limit, and the update's rounding makes it indefinite."""
    return positive_part(_bfgs(matrix, move, change), sizes)


def _bfgs(matrix: Array, move: Array, change: Array) -> Array:
    image, rise = matrix @ move, move @ change
    if move @ image > 1e-12 * rise:
        matrix = matrix - np.outer(image, image) / (move @ image)
    return matrix + np.outer(change, change) / rise
