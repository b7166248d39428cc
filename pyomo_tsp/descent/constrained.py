"""A local method under constraints on expectations and CVaRs that need not be convex or smooth.

Each step solves a quadratic program with a bundle of tangents for the cost and for each row. An
exact penalty judges it, as in Kiwiel, "Exact penalty functions in proximal bundle methods for
constrained convex nondifferentiable minimization", Mathematical Programming 52 (1991).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import meets
from pyomo_tsp.descent.divergence import DIVERGED
from pyomo_tsp.descent.starts import first_start, other_starts, rescaled_start, start_count
from pyomo_tsp.equivalent.clarabel import solve_quadratic
from pyomo_tsp.equivalent.matrices import Curvature
from pyomo_tsp.errors import DomainError, listing
from pyomo_tsp.oracle.hessian import require_dense
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.feasibility import Uncompensated, compensating, nearest
from pyomo_tsp.region.step import positive_part
from pyomo_tsp.runtime.arrays import Array, finite, largest, row_peaks
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.runtime.options import positive_number, whole_number
from pyomo_tsp.task.scaling import Start, gauged_start
from pyomo_tsp.task.task import Task

# Unless the user sets them: the gain that ends a run, as a share of the cost, and the most passes.
TOLERANCE, PASSES = 1e-8, 600
# A step moves the centre if the first share of its promise comes true. The second eases damping.
SERIOUS, GOOD = 0.05, 0.5
# The damping, where the plan's and the cost's sizes are one: its range, and the most that a
# stopping test may have, since short steps promise little.
LEAST_DAMPING, MOST_DAMPING, TRUSTED_DAMPING = 1e-12, 1e9, 1.0
# The price of a miss in those units: at first, and beyond which no nearby plan meets the rows.
FIRST_PENALTY, MOST_PENALTY = 4.0, 1e7
# A row counts as met within this share of its terms, a tenth of what `Task.evaluate` allows.
MET = 1e-8
# Without convexity, a stopping test believes only tangents from within this share of the plan.
NEARBY = 1e-2
# The bundle holds so many passes, and so many more for each variable.
KEPT, KEPT_A_VARIABLE = 20, 2
# Further starts are tried if a pass takes at most this effort, or if no plan has been found.
LIGHT_PASS = 2000


def suits_descent(problem: Problem) -> bool:
    """Whether the cost and the standards are proved continuous in the plan, and have slopes."""
    return has_slopes(problem) and not problem.standards.ties_matter


def has_slopes(problem: Problem) -> bool:
    """The same, but that a measure may jump at a tie."""
    standards = problem.standards
    rough = problem.jumps or problem.side_names or problem.roughness == Roughness.STEPPED
    return not (rough or standards.conditions or standards.steered or problem.integer_recourse)


class _Pass(NamedTuple):
    """The cost and then each row, with their slopes."""

    z: Array
    values: Array
    slopes: Array
    magnitude: float


class ConstrainedDescent:
    """After `run`, the incumbent has been offered its plan, which costs `value`."""

    def __init__(self, task: Task, z: Array, sizes: Array) -> None:
        require_dense(task.problem.n, "The metric of the steps")
        self.task, self.region, self.evaluator = task, task.region, task.evaluator()
        self._probe = task.source.subsample(task.hessian.usual_size).whole()
        z = compensating(self.evaluator, self.region, nearest(self.region, z, sizes), sizes)[0]
        z, self.sizes = gauged_start(task, Start(z, sizes))
        self._first_sizes, self._penalty, self._damping = self.sizes, FIRST_PENALTY, 1.0
        self._bundle = [self._pass(z)]
        spans = np.abs(self._bundle[0].slopes) @ self.sizes + np.abs(self._bundle[0].values)
        self._units = np.where(spans > 0, spans, 1)
        self.value, self.multipliers = np.inf, np.zeros(len(self.region.linear))
        self.prices = np.zeros(len(spans) - 1)
        self._move_to(self._bundle[0])

    def run(self, tolerance: float = TOLERANCE, most: int = PASSES) -> bool:
        """Whether it ended at a plan that meets the standards, and that no short step improves."""
        for _ in range(most):
            self.task.clock.check()
            if (step := self._step()) is None:
                self._damping, self._bundle = 10 * self._damping, [self._at]
                if self._damping > MOST_DAMPING:
                    break
                continue
            z, gain, left = step
            target = tolerance * (self._at.magnitude / self._units[0] or 1) / 10
            missed = self._miss(self._at)
            if left > MET and missed - left < missed / 10 and gain <= self._penalty * missed / 10:
                if (penalty := 10 * self._penalty) > MOST_PENALTY:
                    break
                self._penalty = penalty
            elif gain > target:
                self._try(z, gain)
            elif not self._is_tested():
                continue
            elif self._offer():
                return True
            else:
                self._try(z, gain)
        self._offer()
        return False

    def _is_tested(self) -> bool:
        """If not, the next step is one that tests more."""
        near = [each for each in self._bundle if self._distance(each) <= NEARBY]
        tested = len(near) == len(self._bundle) and self._damping <= TRUSTED_DAMPING
        self._bundle, self._damping = near, min(self._damping, TRUSTED_DAMPING)
        return tested

    def _distance(self, other: _Pass) -> float:
        return largest((other.z - self._at.z) / self.sizes)

    def _offer(self) -> bool:
        self.value = self.task.evaluate(self._at.z).value
        return bool(np.isfinite(self.value))

    def _pass(self, z: Array) -> _Pass:
        z = nearest(self.region, z, self.sizes)
        z, sums = compensating(self.evaluator, self.region, z, self.sizes)
        table = np.vstack([np.append(sums.value, sums.gradient), sums.outputs])
        return _Pass(z, table[:, 0], table[:, 1:], sums.magnitude)

    def _miss(self, at: _Pass) -> float:
        return float((at.values / self._units)[1:].max(initial=0))

    def _merit(self, at: _Pass) -> float:
        return float(at.values[0] / self._units[0] + self._penalty * self._miss(at))

    def _move_to(self, at: _Pass) -> None:
        task, self._at, self.sizes = self.task, at, np.maximum(self._first_sizes, np.abs(at.z))
        if largest(reach := self.region.reach(at.z) / self._first_sizes) > DIVERGED:
            raise Unbounded.along(task.problem.first.names, at.z, reach)
        curvature = task.hessian(at.z, self._probe, task.oracle.evaluate(at.z, self._probe))
        if len(self.multipliers) == len(self.region.linear):
            curvature = curvature + self.region.curvature(at.z, self.multipliers)
        self._curvature = positive_part(curvature, self.sizes) / self._units[0]
        task.history.record(at.values[0], scenarios=task.source.count)
        if self._miss(at) <= MET:
            task.incumbent.suggest(at.z)

    def _try(self, z: Array, gain: float) -> None:
        try:
            there = self._pass(z)
        except (DomainError, Uncompensated):
            self._damping *= 10
            return
        kept = self._bundle[-KEPT - KEPT_A_VARIABLE * len(z) :]
        self._bundle = [self._at, *(each for each in kept if each is not self._at), there]
        if (gained := self._merit(self._at) - self._merit(there)) > SERIOUS * max(gain, 0):
            self._damping = max(self._damping / (4 if gained > GOOD * gain else 1), LEAST_DAMPING)
            self._move_to(there)
        else:
            self._damping = min(2 * self._damping, MOST_DAMPING)

    def _step(self) -> tuple[Array, float, float] | None:
        """The plan to try, the gain that it promises, and the miss that it would leave."""
        at, sizes, units, region = self._at, self.sizes, self._units, self.region
        n, count, bundle = len(sizes), len(units), self._bundle
        errors = [at.values - each.values - each.slopes @ (at.z - each.z) for each in bundle]
        room = (np.abs(errors) - np.append(0, at.values[1:])) / units
        # The columns are the move, the change in the cost, and the largest miss.
        heights = np.tile(-np.eye(2)[np.arange(count).clip(max=1)], (len(bundle), 1))
        tangents = np.vstack([each.slopes * sizes / units[:, None] for each in bundle])
        values, slopes = region.linearise(at.z)
        slopes = sparse.csr_array(finite(slopes) * sizes)
        peaks = np.where((peaks := row_peaks(slopes)) > 0, peaks, 1)
        first = np.c_[slopes.toarray() / peaks[:, None], np.zeros((len(peaks), 2))]
        program = LinearProgram(
            np.r_[np.zeros(n), 1, self._penalty],
            np.r_[((region.lower - at.z) / sizes).clip(-1), -np.inf, 0],
            np.r_[((region.upper - at.z) / sizes).clip(max=1), np.inf, np.inf],
            sparse.csr_array(np.vstack([first, np.c_[tangents, heights]])),
            np.append((region.row_lower - values) / peaks, np.full(room.size, -np.inf)),
            np.append((region.row_upper - values) / peaks, room),
            np.zeros(n + 2, bool),
        )
        metric = self._curvature * np.outer(sizes, sizes) + self._damping * np.eye(n)
        curvature = Curvature(sparse.csr_array(np.pad(metric, (0, 2))), {})
        answer = solve_quadratic(program, curvature, True, 1.0, lambda _: None)
        if answer.v is None or answer.duals is None:
            return None
        duals = -answer.duals * units[0]
        self.multipliers = np.where(
            np.abs(answer.duals[: len(peaks)]) > MET, duals[: len(peaks)], 0
        )
        self.multipliers /= peaks
        prices = duals[len(peaks) :].reshape(-1, count).sum(axis=0)[1:]
        self.prices = np.where(prices > MET * units[0], prices, 0) / units[1:]
        move = answer.v[:n]
        model = (tangents @ move - room.ravel()).reshape(-1, count).max(axis=0)
        left = model[1:].max(initial=0)
        # An interior point stops just short of a bound.
        z, near = at.z + move * sizes, MET / 10 * sizes
        z = np.where(z < region.lower + near, region.lower, z)
        z = np.where(z > region.upper - near, region.upper, z)
        return z, self._penalty * (self._miss(at) - left) - model[0], left


def descend_under_standards(
    task: Task, *, tolerance: float = TOLERANCE, max_iterations: int = PASSES,
    starts: int | None = None,
) -> Evidence:  # fmt: skip
    tolerance = positive_number("tolerance", tolerance)
    most, count = whole_number("max_iterations", max_iterations), start_count(task, starts)
    first, ends = rescaled_start(task, first_start(task)), []
    light = starts is not None or task.source.count * task.problem.effort <= LIGHT_PASS
    for start in (first, *other_starts(task, first, count - 1)):
        with suppress(*(() if start is first else (DomainError, Uncompensated))):
            descent = ConstrainedDescent(task, start.z, first.sizes)
            ends += [descent] if descent.run(tolerance, most) else []
        if ends and not light:
            break
    if (best := task.incumbent.best) is None:
        names = listing(task.problem.standards.names)
        return Evidence(note=f"No plan was found that meets {names}, but one may exist.")
    end = min(ends, key=lambda each: each.value, default=None)
    if end is None or not meets(task, *best, end.value):
        text = "This plan meets the standards, and has passed no test. Raise max_iterations."
        return Evidence(*best, note=text)
    note = task.local_note if task.nonconvexity else "No nearby plan is better. No bound is proved."
    return Evidence(*best, None, Passed.LOCAL, note, end.multipliers, prices=end.prices)
