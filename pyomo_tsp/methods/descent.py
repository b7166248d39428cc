"""Minimise the sampled cost in x alone: a proximal bundle method in the Newton metric.

On a smooth cost the bundle is the one tangent at the centre, and this is Newton's method with
Levenberg's damping. At kinks the rejected steps add tangents, until a mixture of them proves that
no step can gain more than the tolerance.
"""

from collections.abc import Callable

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.bundle import Bundle
from pyomo_tsp.methods.curvature import Curvature
from pyomo_tsp.methods.feasibility import compensating, nearest
from pyomo_tsp.methods.scaling import cost_size, current_sizes
from pyomo_tsp.methods.step import Step, project, solve_step
from pyomo_tsp.methods.task import Task
from pyomo_tsp.problem.sums import Sums
from pyomo_tsp.problem.sweep import Sweep
from pyomo_tsp.problem.verdicts import Unbounded
from pyomo_tsp.runtime.arrays import Array, largest

# Costs that differ by less than this share of their magnitude are equal to rounding.
NOISE = 4e-15
FAR = 1e13
# So many steps that find no point of the region show a corner that tangents cannot describe.
MISSED_STEPS = 25


def gap_bound(step: Step, curvature: Array, sizes: Array, target: float) -> float:
    """What a move of about `sizes` could gain, given the step's lower bound and the curvature."""
    values, vectors = np.linalg.eigh((curvature + step.bend) * np.outer(sizes, sizes))
    slopes = vectors.T @ (step.slope * sizes)
    return step.error + float(slopes @ (slopes / (values.clip(0) + target)))


class Descent:
    """After `run`, `z` is the best plan, `at` its sums, and `multipliers` those of the rows."""

    def __init__(
        self, task: Task, sweep: Sweep, z: Array, sizes: Array, after: "Descent | None" = None
    ) -> None:
        """`after` is a descent on a subsample, whose knowledge of the curvature carries over."""
        self.task, self.sweep, self.region = task, sweep, task.region
        self.z, self.at = compensating(sweep, self.region, nearest(self.region, z, sizes), sizes)
        self._first_sizes = sizes
        self.sizes = current_sizes(task, sizes, self.z, self.at.magnitude)
        self.multipliers = np.zeros(len(self.region.linear))
        self.gap, self.obstacle = np.inf, ""
        learnt = after._curvature.learnt if after else None
        self._curvature: Curvature = Curvature(task, sweep.source, learnt)
        self._bundle = Bundle(self.z, self.at.value, self.at.gradient)
        self._first_steepness = self._steepness()
        self._damping: float = after._damping if after else 0.03 * self._first_steepness
        self._smooth = task.problem.smooth and not task.oracle.risk

    def run(
        self, tolerance: float, most: int, report: Callable[["Descent"], None] | None = None
    ) -> bool:
        """Whether the tolerance was met within `most` passes over the scenarios."""
        passed, previous, misses = False, None, 0
        for _ in range(most if len(self.z) else 0):
            self.task.clock.check()
            step, gain, target = self._propose(tolerance)
            if report:
                report(self)
            if step is None:
                if (misses := misses + 1) > MISSED_STEPS:
                    self.obstacle = "No step could be found that keeps to the constraints."
                    return False
                self._damping = 10 * max(self._damping, 1e-3 * self._steepness())
                continue
            stuck = (step.z == self.z).all() or (
                previous is not None and (step.z == previous).all()
            )
            # Curvature can vanish just beyond the centre, so the test must pass again after a step.
            if self.gap <= target and (passed or stuck or gain <= NOISE * self.at.magnitude):
                if not (self.task.doubt and self._leave_saddle(target)):
                    return True
                passed = False
                continue
            if stuck and self._damping > 1e12 * self._steepness():
                return False
            passed, previous = self.gap <= target, step.z
            if stuck:
                self._damping *= 100
            else:
                self._try(step, gain)
        return not len(self.z)

    def _steepness(self) -> float:
        slopes = np.maximum(np.abs(self.at.gradient), 1e-3 * np.sqrt(self.at.gradient_squares))
        return largest(slopes * self.sizes) or self.at.magnitude or 1.0

    def _propose(self, tolerance: float) -> tuple[Step | None, float, float]:
        """A step, the gain that the model predicts, and the gap that would be small enough."""
        at, sizes, bundle = self.at, self.sizes, self._bundle
        self._curvature.move_to(self.z, sizes)
        newton, certain = self._curvature.matrices(sizes)
        scale = cost_size(at.magnitude, np.sqrt(at.gradient_squares), certain, sizes)
        target = tolerance * scale + 10 * NOISE * at.magnitude
        errors = bundle.errors(0.1 * scale / sizes**2 if self.task.doubt else None)
        least = max(1e-6 * self._steepness(), 1e-13 * largest(newton.diagonal() * sizes**2))
        tail = self._curvature.of_kinks()
        while True:
            self._damping = max(self._damping, least)
            metric = newton + tail + np.diag(self._damping / sizes**2)
            step = solve_step(self.region, self.z, metric, bundle.gradients, errors, sizes)
            if step is None:
                return None, 0.0, target
            d = step.z - self.z
            gain = float((errors - bundle.gradients @ d).min() - d @ (newton + tail) @ d / 2)
            self.gap, self.multipliers = gap_bound(step, certain, sizes, target), step.multipliers
            # A step too timid to gain anything cannot prove anything either.
            timid = self.gap > target and gain < 0.1 * target and not self.obstacle
            if not (
                timid and (self._damping > least or largest(tail.diagonal() * sizes**2) > least)
            ):
                return step, gain, target
            self._damping, tail = self._damping / 10, tail / 10

    def _price(self, z: Array) -> Sums | None:
        """None where the cost is undefined or some scenario has no compensation."""
        try:
            sums = self.sweep.sums(z)
        except DomainError as error:
            self.obstacle = str(error).replace("\n", " ")
            return None
        if not sums.unsolved:
            return sums
        if sums.cuts:
            self.region.add(sums.cuts)
        if not sums.cuts or self.region.contains(z, self.sizes):
            label = self.sweep.source.label(sums.first_unsolved)
            self.obstacle = f"Nearby plans cannot compensate scenario {label}."
        return None

    def _try(self, step: Step, gain: float) -> None:
        d = step.z - self.z
        length = float(np.square(d / self.sizes).sum())
        self.obstacle = ""
        there = self._price(step.z)
        if there is None:
            if self.obstacle:
                self._damping = max(4 * self._damping, 4 * gain / length)
            return
        self._curvature.learn(d, there.gradient - self.at.gradient, self.sizes)
        fall, noise = self.at.value - there.value, NOISE * self.at.magnitude
        if abs(fall) <= 10 * noise:
            # The values cannot tell, but the gradients still can.
            fall = -float((self.at.gradient + there.gradient) @ d) / 2
        if fall > 0 and fall >= 0.02 * gain:
            self._accept(step.z, there, step.weights, fall)
            self._damping /= 30 if fall > 0.9 * gain else 4 if fall > 0.5 * gain else 1
            return
        if not self._smooth:
            self._bundle.add(step.z, there.value, there.gradient, step.weights, as_centre=False)
        below = self.at.value - there.value + float(there.gradient @ d)
        if self._smooth or (self.task.doubt and not 0 <= below <= 10 * abs(gain) + noise):
            self._damping = max(3 * self._damping, min(gain - fall, 10 * gain) / length)
        elif below > 3 * gain:
            self._damping *= 1.5

    def _accept(self, z: Array, there: Sums, weights: Array, fall: float) -> None:
        if self._smooth or not len(weights):
            self._bundle = Bundle(z, there.value, there.gradient)
        else:
            self._bundle.add(z, there.value, there.gradient, weights, as_centre=True)
        self.z, self.at = z, there
        n, region = self.task.problem.n, self.region
        self.sizes = current_sizes(self.task, self._first_sizes, z, there.magnitude)
        open_ended = np.isinf(np.where(z > 0, region.upper, region.lower))
        reach = (np.abs(z) / self._first_sizes * open_ended)[:n]
        steep = there.value < -(FAR**4) * self._first_steepness and reach.any()
        if steep or (largest(reach) > FAR and fall > 1e-4 * self._first_steepness):
            raise Unbounded.along(self.task.problem.first.names, z, reach)

    def _leave_saddle(self, target: float) -> bool:
        """A zero slope may also mark a ridge, so try a few short moves."""
        sizes, rng = self.sizes, np.random.default_rng(0)
        values, vectors = np.linalg.eigh(self._curvature.exact * np.outer(sizes, sizes))
        if values[0] > target and self._smooth:
            return False
        for direction in (vectors[:, 0], rng.normal(size=len(sizes))):
            for length in (1e-2, -1e-2):
                aim = self.z + length * sizes * direction / largest(direction)
                z = project(self.region, aim, np.diag(sizes**-2.0), self.z, sizes)
                there = None if z is None or (z == self.z).all() else self._price(z)
                if z is not None and there and there.value < self.at.value - target:
                    self._accept(z, there, np.zeros(0), self.at.value - there.value)
                    self._damping = 0.03 * self._steepness()
                    return True
        self.obstacle = ""
        return False
