"""Iteration (29), run in epochs. Each has twice the draws of the last, and one fixed step rule."""

from contextlib import suppress

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.descent import Descent
from pyomo_tsp.methods.feasibility import nearest
from pyomo_tsp.methods.scaling import cost_size, current_sizes
from pyomo_tsp.methods.sqg.batches import Batches
from pyomo_tsp.methods.sqg.directions import Exact
from pyomo_tsp.methods.sqg.epoch import LEGS, Epoch, settled
from pyomo_tsp.methods.sqg.step_rules import Adaptive, Textbook
from pyomo_tsp.methods.sqg.stopping import estimate_gap, mean_direction
from pyomo_tsp.methods.starts import Start
from pyomo_tsp.methods.step import positive_part, project, solve_step
from pyomo_tsp.methods.task import Task
from pyomo_tsp.problem.sweep import Sweep
from pyomo_tsp.problem.verdicts import Verdict
from pyomo_tsp.runtime.arrays import Array, largest, rms

DESCENT_SCENARIOS = 4096
# The draws after which a plan that crawls is helped on.
FIRST_LEAP = 90_000


class Iteration:
    """`plan` is the mean of the settled iterates. With a `batch_size`, epochs grow in steps."""

    def __init__(
        self, task: Task, start: Start, rule: Adaptive | Textbook, direction: Exact,
        batch_size: int | None, budget: int,
    ) -> None:  # fmt: skip
        self.task, self.region, self.rule = task, task.region, rule
        self.z = self.plan = start.z
        self.sizes = self._first_sizes = start.sizes
        self.batches = Batches(task, direction, *start)
        self.batches.warm_up(min(32, -(-budget // 8)))
        self.spent = self.batches.drawn >= budget
        self._batch_size, self._budget = batch_size, budget
        # Under CVaR a batch should see the tail.
        risk = task.oracle.risk
        self._leg_draws = batch_size or max(
            2, min(int(1 / (1 - risk.alpha)) if risk else 0, budget // 5000)
        )
        self.multipliers: Array | None = None
        self._epochs: list[Epoch] = []
        self._steps, self._far, self._next_leap = 0, 1e3, FIRST_LEAP
        self._may_leap = isinstance(rule, Adaptive) and type(direction) is Exact
        self._local = self.batches.local(self.z)

    def run_epoch(self) -> None:
        legs, repeats, batch = self._next_epoch()
        rule, batches, z = self.rule, self.batches, self.z
        recent = self._epochs[-1].directions if self._epochs else self._local.directions
        rule.prepare(self._local.curvature, recent, self.sizes, repeats)
        batches.direction.prepare(self.plan, self.sizes, self._local.probe, batches.drawn)
        points, directions, values = np.zeros((legs, len(z))), np.zeros((legs, len(z))), np.zeros(2)

        for s in range(legs * repeats):
            z, xi, value = batches.sample(z, batch)
            points[s // repeats] += z / repeats
            directions[s // repeats] += xi / repeats
            values += value / (legs * repeats)
            z = self._project(z - rule(self._steps + s, xi), z)  # x ← π(x - ρ_s γ_s ξ_s)

        self.z, self._steps = z, self._steps + legs * repeats
        self._epochs.append(Epoch(points, directions, values[0], values[1], legs * repeats * batch))
        self._average()

    def passes(self, tolerance: float) -> bool:
        """Apply the stopping test to the plan, and adapt the next epoch to what it finds."""
        last, sizes = self._epochs[-1], self.sizes
        self._local = self.batches.local(self.plan)
        if self._local.level is not None:
            self.z = np.append(self.plan[:-1], self._local.level)
        curvature = positive_part(self._local.curvature, sizes)
        slopes = np.maximum(rms(self._local.directions), rms(last.directions))
        target = max(tolerance, 1e-15) * cost_size(last.magnitude, slopes, curvature, sizes)
        earlier = self._epochs[:-1][-8:]
        gap = estimate_gap(self.region, self.plan, self._settled, earlier, curvature, sizes, target)
        self.task.history.record(
            last.value, gap=gap.total, draws=self.batches.drawn, steps=self._steps
        )

        self.rule.review(last, sizes, too_short=gap.scatter < target / 4 and gap.total > target)
        # Far from the optimum small batches do as well as large ones.
        if not last.travelling or len(self._epochs) % 4 == 0 or self._batch_size:
            self._leg_draws *= 2
        self._check_bounded()
        crawling = gap.slope > max(target, gap.scatter) and self.batches.drawn >= self._next_leap
        if crawling and self._may_leap:
            self._leap()
        # A plan that is still on its way may gain more than a short move would.
        allowed = target / 30 if last.travelling else target
        return gap.total <= allowed and len(last.points) >= LEGS // 2

    def _next_epoch(self) -> tuple[int, int, int]:
        """Legs, steps in a leg, and draws in a step. The last epoch takes all that is left."""
        left = self._budget - self.batches.drawn
        self.spent = left < 2.2 * LEGS * self._leg_draws
        leg_draws = max(1, left // LEGS) if self.spent else self._leg_draws
        batch = min(self._batch_size or leg_draws, left)
        repeats = max(1, leg_draws // batch)
        return left // (repeats * batch) if self.spent else LEGS, repeats, batch

    def _project(self, target: Array, z: Array) -> Array:
        # A textbook step that is far too long must not overflow.
        target = target.clip(z - 1e9 * self.sizes, z + 1e9 * self.sizes)
        found = project(self.region, target, self.rule.metric, z, self.sizes)
        return z if found is None else found

    def _average(self) -> None:
        self._settled = settled(self._epochs, self.rule.metric)
        centre = self._settled[0].mean
        offsets, draws = zip(*((epoch.mean - centre, epoch.draws) for epoch in self._settled))
        self.sizes = current_sizes(self.task, self._first_sizes, centre, self._settled[0].magnitude)
        self.plan = nearest(self.region, centre + np.average(offsets, 0, draws), self.sizes)
        # Noise lifts single iterates off a constraint that binds, so their mean lies inside it.
        # One undamped step along the mean direction puts it back.
        slope, metric = mean_direction(self._settled)[None], self.rule.curvature
        step = solve_step(self.region, self.plan, metric, slope, np.zeros(1), self.sizes)
        self.multipliers = None if step is None else step.multipliers
        if step is not None and not self._settled[0].travelling:
            # A rare, huge direction can make that step longer than any iterate's distance.
            moves = np.vstack([step.z, *(epoch.points for epoch in self._settled)]) - self.plan
            lengths = np.sqrt(np.einsum("si,si->s", moves @ metric, moves).clip(0))
            if lengths[0] <= 2 * lengths[1:].max():
                self.plan = step.z
        self.task.incumbent = (self.plan, None)

    def _check_bounded(self) -> None:
        """If the iterates have run far, a descent on a sample tells whether there is no end."""
        if (reach := largest((self.plan / self._first_sizes)[: self.task.problem.n])) > self._far:
            self._far = 1e3 * reach
            self._descend()

    def _leap(self) -> None:
        """Steps crawl along the ridge of a kink, so go on from where a descent on a sample ends."""
        self._next_leap = 16 * self.batches.drawn
        with suppress(DomainError, Verdict):
            end, judge = self._descend(), self._sweep(8 * DESCENT_SCENARIOS)
            here, there = judge.sums(self.plan), judge.sums(end)
            if there.value < here.value and there.unsolved <= here.unsolved:
                self.z = end

    def _descend(self) -> Array:
        descent = Descent(self.task, self._sweep(DESCENT_SCENARIOS), self.plan, self._first_sizes)
        descent.run(1e-6, 100)
        return descent.z

    def _sweep(self, count: int) -> Sweep:
        return Sweep(self.task.oracle, self.task.source.subsample(count), self.task.clock)
