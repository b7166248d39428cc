"""Iteration (29), run in epochs. Each has twice the draws of the last, and one fixed step rule.

The method is Ermoliev's, "Stochastic quasigradient methods and their application to system
optimization", Stochastics 9 (1983). Its iterates are averaged as in Polyak and Juditsky, SIAM J.
Control Optim. 30 (1992).
"""

import numpy as np

from pyomo_tsp.methods.sqg.batches import Batches
from pyomo_tsp.methods.sqg.directions import Exact
from pyomo_tsp.methods.sqg.epoch import Epoch, settled
from pyomo_tsp.methods.sqg.safeguards import Safeguards
from pyomo_tsp.methods.sqg.schedule import Schedule
from pyomo_tsp.methods.sqg.step_rules import Adaptive, Textbook
from pyomo_tsp.methods.sqg.stopping import estimate_gap, mean_direction
from pyomo_tsp.region.feasibility import nearest
from pyomo_tsp.region.step import positive_part, project, solve_step
from pyomo_tsp.runtime.arrays import Array, rms
from pyomo_tsp.task.scaling import Start, cost_size, current_sizes
from pyomo_tsp.task.task import Task

# A textbook step that is far too long is cut to this many times the plan's size, lest it overflow.
LONGEST_STEP = 1e9
# The closing step may be this many times as long as any iterate is far from the mean.
LONGEST_CLOSING_STEP = 2
# The stopping test looks back on this many epochs for the far side of a kink.
REMEMBERED_EPOCHS = 8
# No tolerance below rounding can be met.
LEAST_TOLERANCE = 1e-15


class Iteration:
    """`plan` is the mean of the settled iterates."""

    def __init__(
        self, task: Task, start: Start, rule: Adaptive | Textbook, direction: Exact,
        batch_size: int | None, budget: int,
    ) -> None:  # fmt: skip
        self.task, self.region, self.rule = task, task.region, rule
        self.z = self.plan = start.z
        self.sizes = self._first_sizes = start.sizes
        self.batches = Batches(task, direction, *start)
        self.schedule = Schedule(budget, batch_size, task.problem.measure.rarity)
        self.batches.warm_up(self.schedule.warm_up)
        self._safeguards = Safeguards(task, start.sizes)
        self.multipliers: Array | None = None
        self._epochs: list[Epoch] = []
        self._steps = 0
        self._may_restart = isinstance(rule, Adaptive) and type(direction) is Exact
        self._local = self.batches.local(self.z)

    def run_epoch(self) -> None:
        legs, repeats, batch = self.schedule.next_epoch(self.batches.drawn)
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
        if self._local.moved is not None:
            self.z = np.where(self.task.problem.decisions, self.plan, self._local.moved)
        curvature = positive_part(self._local.curvature, sizes)
        slopes = np.maximum(rms(self._local.directions), rms(last.directions))
        target = max(tolerance, LEAST_TOLERANCE) * cost_size(
            last.magnitude, slopes, curvature, sizes
        )
        earlier = self._epochs[:-1][-REMEMBERED_EPOCHS:]
        gap = estimate_gap(self.region, self.plan, self._settled, earlier, curvature, sizes, target)
        self.task.history.record(
            last.value, gap=gap.total, draws=self.batches.drawn, steps=self._steps
        )

        self.rule.review(last, sizes, too_short=gap.steps_too_short(target))
        self.schedule.review(len(self._epochs), last.travelling)
        self._safeguards.check_bounded(self.plan)
        if gap.crawling(target) and self._may_restart:
            better = self._safeguards.restart(self.plan, self.batches.drawn)
            self.z = self.z if better is None else better
        return gap.passes(target, last)

    def _project(self, target: Array, z: Array) -> Array:
        target = target.clip(z - LONGEST_STEP * self.sizes, z + LONGEST_STEP * self.sizes)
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
            if lengths[0] <= LONGEST_CLOSING_STEP * lengths[1:].max():
                self.plan = step.z
        self.task.incumbent.suggest(self.plan)
