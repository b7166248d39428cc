"""Minimise the sampled cost in x alone: a proximal bundle method in the Newton metric.

On a smooth cost the bundle is the one tangent at the centre, and this is Newton's method with
Levenberg's damping. At kinks the rejected steps add tangents, until a mixture of them proves that
no step can gain more than the tolerance.

Kiwiel, "Proximity control in bundle methods for convex nondifferentiable minimization",
Mathematical Programming 46 (1990); Levenberg, Quarterly of Applied Mathematics 2 (1944).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_tsp.claims.gap import allowed_gap, meets
from pyomo_tsp.descent.bundle import Bundle
from pyomo_tsp.descent.curvature import Curvature
from pyomo_tsp.descent.damping import TIMID_RELIEF, Damping
from pyomo_tsp.descent.divergence import DIVERGED, DivergenceTest
from pyomo_tsp.descent.master import Master
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.region.feasibility import compensating, nearest
from pyomo_tsp.region.step import Step, project, solve_step
from pyomo_tsp.region.tangent_bound import FOLLOWING, gains, slope_noise
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.task.scaling import cost_size, current_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import COST_NOISE

# A predicted gain below this share of the cost's magnitude is not worth a step.
STEP_NOISE = COST_NOISE / 10
# A step is serious, and moves the centre, if this share of its predicted gain comes true.
SERIOUS = 0.02
# A step that promises less than this share of the tolerance cannot prove anything.
TIMID = 0.1
# Without convexity, a tangent from the plan's size away is lowered by this share of the cost.
LOCALITY = 0.1
# A new tangent this many predicted gains below the centre shows a step too long; one this many
# below, or above it at all, shows a cost that is not convex here.
OVERSHOOT, MISFIT = 3, 10
# Where the scenarios' slopes cancel, this share of their size stands in for their mean.
LEAST_SLOPE = 1e-3
# The length of the moves that test a stationary point, as a share of the plan's size.
SADDLE_PROBE = 1e-2
# So many steps that find no point of the region show a corner that tangents cannot describe.
MISSED_STEPS = 25
# So many stalls in a row raise the damping from its floor to where steps are below rounding.
STALLS = 9
# From this many scenarios on, a small gap is not confirmed by a further pass.
DEAR_PASS = 1_000_000
# Curvature limits a gain only if it lasts for so many Newton steps.
BEYOND = 4


def gap_bound(step: Step, curvature: Array, sizes: Array, target: float) -> float:
    """What a move of about `sizes` could gain, given the step's lower bound and the curvature."""
    values, vectors = np.linalg.eigh((curvature + step.curvature) * np.outer(sizes, sizes))
    slopes = vectors.T @ (step.slope * sizes)
    return step.error + float(slopes @ (slopes / (values.clip(0) + target)))


@dataclass
class StoppingTest:
    """Curvature can vanish just beyond the centre, so the gap must be small again after a step."""

    passed_before: bool = False

    def passes(self, gap: float, target: float, can_step: bool) -> bool:
        passed = gap <= target and (self.passed_before or not can_step)
        self.passed_before = gap <= target and not passed
        return passed


class Descent:
    """After `run`, `z` is the best plan, `at` its sums, and `multipliers` those of the rows.

    For a convex program no plan of the region costs less than `bound`.
    """

    def __init__(
        self,
        task: Task,
        evaluator: Evaluator,
        z: Array,
        sizes: Array,
        after: "Descent | None" = None,
    ) -> None:
        """`after` is a descent on a subsample, whose knowledge of the curvature carries over."""
        self.task, self.evaluator, self.region = task, evaluator, task.region
        self.z, self.at = compensating(
            evaluator, self.region, nearest(self.region, z, sizes), sizes
        )
        self._first_sizes = sizes
        self.sizes = current_sizes(task, sizes, self.z, self.at.magnitude)
        self.multipliers = np.zeros(len(self.region.linear))
        self.gap, self.obstacle = np.inf if len(self.z) else 0.0, ""
        self.bound = -np.inf if len(self.z) else self.at.value
        # Steps are damped in these units, where a gentle slope has to be followed beyond `sizes`.
        self.reach = np.zeros(len(z))
        learnt = after._curvature.learnt if after else None
        self._curvature: Curvature = Curvature(task, evaluator.source, learnt)
        self._bundle = Bundle(self.z, self.at.value, self.at.gradient)
        steepness = self._steepness()
        self._divergence = DivergenceTest(self.region, sizes, steepness)
        self._damping: Damping = replace(after._damping) if after else Damping.initial(steepness)
        self._smooth = task.problem.smooth and not task.problem.measure.levels

    def run(
        self, tolerance: float, most: int, report: Callable[["Descent"], None] | None = None
    ) -> bool:
        """Whether the tolerance was met within `most` passes over the scenarios."""
        stopping, previous, misses, stalls = StoppingTest(), None, 0, 0
        for _ in range(most if len(self.z) else 0):
            self.task.clock.check()
            step, gain, target = self._propose(tolerance)
            if report:
                report(self)
            if step is None:
                if (misses := misses + 1) > MISSED_STEPS:
                    self.obstacle = "No step could be found that keeps to the constraints."
                    return False
                self._damping.after_miss(self._steepness())
                continue
            stuck = (step.z == self.z).all() or (
                previous is not None and (step.z == previous).all()
            )
            can_step = not (stuck or gain <= STEP_NOISE * self.at.magnitude)
            if self._is_confirmed(target) or stopping.passes(self.gap, target, can_step):
                if not self.task.nonconvexity:
                    self.bound = max(self.bound, self.at.value - self.gap)
                if not (self.task.nonconvexity and self._leave_saddle(target)):
                    return True
                continue
            previous, stalls = step.z, stalls + 1 if stuck else 0
            if not stuck:
                self._try(step, gain)
            elif stalls > STALLS:
                return meets(self.task, self.z, self.at.value, self.bound)
            else:
                self._damping.after_stall()
        return not len(self.z)

    def tighten_bound(self) -> None:
        """For a run that ends early: the least, over the region, of the tangents that are kept."""
        at, bundle = self.at, self._bundle
        master = Master(self.region, self.z, self.sizes, np.array([at.value]), self._steepness())
        for z, value, gradient in zip(bundle.points, bundle.values, bundle.gradients):
            master.add_cuts(z, np.array([value]), sparse.csr_array(gradient[None]))
        if found := master.solve(self.z, np.inf * self.sizes, at.magnitude):
            self.bound = max(self.bound, found.value - found.gains.sum())

    def _is_confirmed(self, target: float) -> bool:
        """Where a pass is dear, the curvature that a subsample shows beyond the step must do."""
        dear = self._smooth and self.evaluator.source.count >= DEAR_PASS
        return dear and not self.task.nonconvexity and self.gap <= target

    def _steepness(self) -> float:
        slopes = np.maximum(
            np.abs(self.at.gradient), LEAST_SLOPE * np.sqrt(self.at.gradient_squares)
        )
        return largest(slopes * self.sizes) or self.at.magnitude or 1.0

    def _propose(self, tolerance: float) -> tuple[Step | None, float, float]:
        """A step, the gain that the model predicts, and the gap that would be small enough."""
        at, sizes, bundle, damping = self.at, self.sizes, self._bundle, self._damping
        task, z = self.task, self.z
        self._curvature.move_to(self.z, sizes)
        newton, certain = self._curvature.matrices(sizes)
        scale = cost_size(at.magnitude, np.sqrt(at.gradient_squares), certain, sizes)
        target = tolerance * scale + COST_NOISE * at.magnitude
        errors = bundle.errors(LOCALITY * scale / sizes**2 if self.task.nonconvexity else None)
        tail, followed = self._curvature.of_kinks(), bool(self.reach.any())
        while True:
            least = Damping.floor(self._steepness(), (newton + tail).diagonal() * sizes**2)
            damping.value = max(damping.value, least)
            reach = np.maximum(sizes, self.reach)
            metric = newton + tail + np.diag(damping.value / reach**2)
            step = solve_step(self.region, self.z, metric, bundle.gradients, errors, sizes)
            if step is None:
                return None, 0.0, target
            d = step.z - self.z
            gain = float((errors - bundle.gradients @ d).min() - d @ (newton + tail) @ d / 2)
            self.gap, self.multipliers = gap_bound(step, certain, sizes, target), step.multipliers
            if not task.nonconvexity:
                terms = step.terms + step.weights[0] * np.sqrt(at.gradient_squares)
                noise = slope_noise(terms, sizes, at.magnitude)
                linear = step.error + gains(self.region, z, step.slope, noise, sizes).sum()
                self.bound = max(self.bound, at.value - linear)
                if self.gap <= target:
                    target = min(target, allowed_gap(task, z, at.value, self.gap, tolerance))
                    far = self._distant_gains(step, certain, noise)
                    self.gap += far.sum()
                    follow = (far * len(far) > target / 2) & (reach < DIVERGED * self._first_sizes)
                    if self.gap > target and follow.any() and gain < target:
                        self.reach[follow] = FOLLOWING**0.5 * reach[follow]
                        continue
                    if followed and self.gap <= target:
                        # The slope has ended, and so long a step would follow its rounding.
                        self.reach[:], followed = 0, False
                        continue
            timid = self.gap > target and gain < TIMID * target and not self.obstacle
            if not (
                timid and (damping.value > least or largest(tail.diagonal() * sizes**2) > least)
            ):
                return step, gain, target
            damping.value, tail = damping.value / TIMID_RELIEF, tail / TIMID_RELIEF

    def _distant_gains(self, step: Step, curvature: Array, noise: Array) -> Array:
        """What each variable may gain beyond the plan's size, where no curvature holds it back."""
        sizes, region = self.sizes, self.region

        def split(curvature: Array) -> tuple[Array, Array]:
            """The Newton step where it is short, and the slope that is left."""
            values, vectors = np.linalg.eigh((curvature + step.curvature) * np.outer(sizes, sizes))
            slopes = vectors.T @ (step.slope * sizes)
            slopes[np.abs(slopes) <= np.abs(vectors.T) @ (noise * sizes)] = 0
            held = np.abs(slopes) < values
            move = -vectors[:, held] @ (slopes[held] / values[held])
            return move * sizes, vectors[:, ~held] @ slopes[~held] / sizes

        move, slope = split(curvature)
        if move.any():
            beyond = (self.z + BEYOND * move).clip(region.lower, region.upper)
            slope = split(curvature - self._curvature.lost_at(beyond, sizes))[1]
        return gains(region, self.z, slope, noise, 0 * sizes)

    def _evaluate(self, z: Array) -> Sums | None:
        """None where the cost is undefined or some scenario has no compensation."""
        try:
            sums = self.evaluator.sums(z)
        except DomainError as error:
            self.obstacle = str(error).replace("\n", " ")
            return None
        if not sums.unsolved:
            return sums
        if sums.cuts:
            self.region.add(sums.cuts)
        if not sums.cuts or self.region.contains(z, self.sizes):
            label = self.evaluator.source.label(sums.first_unsolved)
            self.obstacle = f"Nearby plans are infeasible in scenario {label}."
        return None

    def _try(self, step: Step, gain: float) -> None:
        d = step.z - self.z
        length = float(np.square(d / self.sizes).sum())
        self.obstacle = ""
        there = self._evaluate(step.z)
        if there is None:
            if self.obstacle:
                self._damping.after_obstacle(gain, length)
            return
        self._curvature.learn(d, there.gradient - self.at.gradient, self.sizes)
        fall, noise = self.at.value - there.value, STEP_NOISE * self.at.magnitude
        if abs(fall) <= COST_NOISE * self.at.magnitude:
            # The values cannot tell, but the gradients still can.
            fall = -float((self.at.gradient + there.gradient) @ d) / 2
        if fall > 0 and fall >= SERIOUS * gain:
            self._accept(step.z, there, step.weights, fall)
            self._damping.after_success(fall, gain)
            return
        if not self._smooth:
            self._bundle.add(step.z, there.value, there.gradient, step.weights, as_centre=False)
        below = self.at.value - there.value + float(there.gradient @ d)
        if self._smooth or (
            self.task.nonconvexity and not 0 <= below <= MISFIT * abs(gain) + noise
        ):
            self._damping.after_misfit(fall, gain, length)
        elif below > OVERSHOOT * gain:
            self._damping.after_overshoot()

    def _accept(self, z: Array, there: Sums, weights: Array, fall: float) -> None:
        if self._smooth or not len(weights):
            self._bundle = Bundle(z, there.value, there.gradient)
        else:
            self._bundle.add(z, there.value, there.gradient, weights, as_centre=True)
        self.z, self.at = z, there
        self.sizes = current_sizes(self.task, self._first_sizes, z, there.magnitude)
        self._divergence.check(z, there.value, fall)

    def _leave_saddle(self, target: float) -> bool:
        """A zero slope may also mark a ridge, so try a few short moves."""
        sizes, rng = self.sizes, np.random.default_rng(0)
        values, vectors = np.linalg.eigh(self._curvature.exact * np.outer(sizes, sizes))
        if values[0] > target and self._smooth:
            return False
        for direction in (vectors[:, 0], rng.normal(size=len(sizes))):
            for length in (SADDLE_PROBE, -SADDLE_PROBE):
                aim = self.z + length * sizes * direction / largest(direction)
                z = project(self.region, aim, np.diag(sizes**-2.0), self.z, sizes)
                there = None if z is None or (z == self.z).all() else self._evaluate(z)
                if z is not None and there and there.value < self.at.value - target:
                    self._accept(z, there, np.zeros(0), self.at.value - there.value)
                    self._damping = Damping.initial(self._steepness())
                    return True
        self.obstacle = ""
        return False
