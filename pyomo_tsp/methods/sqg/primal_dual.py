"""Iteration (29) on an augmented Lagrangian, with a step in the prices after each in the plan.

The method of multipliers is Rockafellar's, SIAM J. Control 12 (1974). The level of a CVaR takes no
steps: it is each batch's own quantile, whose bias falls as the batches grow.
"""

import numpy as np

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.region.feasibility import compensating, nearest
from pyomo_tsp.region.step import positive_part, solve_step
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.draws import MAX_COUNT, Draws, Purpose, generator
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.scenarios.stream import Stream
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task

# An epoch has so many steps, and each goes this share of the way to the optimum of its model.
STEPS, STEP_SHARE = 24, 0.5
# The first batch has so many scenarios, and so many in the narrowest tail. Each epoch doubles it.
FIRST_BATCH, IN_TAIL = 128, 16
# Where the plan, the cost and the rows have size one: the weight of a squared miss, the least
# curvature, and the longest step.
AUGMENTATION, LEAST_CURVATURE, LONGEST_STEP = 30.0, 0.01, 0.1
# Curvature comes from slopes this share of the plan's size apart, so that it takes in the kinks.
DIFFERENCE = 0.02


class PrimalDual:
    """`plan` and `prices` are the means over the last epoch."""

    def __init__(self, task: Task, start: Start, batch_size: int | None) -> None:
        problem, source = task.problem, task.source
        self.task, (self.plan, self.sizes), self.drawn = task, start, 0
        if isinstance(source, Draws) and task.fresh_draws:
            source = Draws(source.layout, MAX_COUNT, task.seed, "mc", Purpose.STEPS)
        self._stream = Stream(source, generator(task.seed, Purpose.STEPS, 3))
        self._own = problem.decisions.copy()
        self._own[[tail.level for tail in problem.standards.tails if not tail.in_recourse]] = False
        self.prices = np.zeros(len(problem.standards.limits))
        self.multipliers: Array | None = None
        rarity = max(
            [problem.measure.rarity, *(1 / (1 - t.alpha) for t in problem.standards.tails)]
        )
        self._batch = batch_size or max(FIRST_BATCH, round(IN_TAIL * rarity))
        _, values, slopes = self._measured(self._drawn(), self.plan, self.prices)
        spans = np.abs(slopes) @ self.sizes + np.abs(values)
        self._units = np.where(spans > 0, spans, 1)

    def run_epoch(self) -> float:
        """What the move of the plan was worth, as a share of the cost's size."""
        z, prices, region, ends = self.plan, self.prices, self.task.region, []
        curvature, weights = self._curvature(self._drawn()), self._weights()
        for _ in range(STEPS):
            z, values, slopes = self._measured(self._drawn(), z, prices)
            pull, rows = (prices + weights * values[1:]).clip(0), slopes[1:]
            metric = curvature + (rows.T * weights * (pull + prices > 0)) @ rows
            xi = slopes[0] + pull @ rows
            step = solve_step(region, z, metric, xi[None], np.zeros(1), self.sizes)
            move = np.zeros(len(z)) if step is None else step.z - z
            share = min(STEP_SHARE, LONGEST_STEP / np.abs(move / self.sizes).max(initial=1e-300))
            wanted = (prices + weights * (values[1:] + rows @ move)).clip(0)
            z = nearest(region, z + share * move, self.sizes)
            most = self._price_steps(prices)
            prices = prices + (share * (wanted - prices)).clip(-most, most)
            self.multipliers = None if step is None else step.multipliers
            ends.append(np.r_[z, prices, values[0], self._magnitude])
        mean, before = np.mean(ends, axis=0), self.plan
        self.plan, self.prices = nearest(region, mean[: len(z)], self.sizes), mean[len(z) : -2]
        self.sizes, self._batch = np.maximum(self.sizes, np.abs(self.plan)), 2 * self._batch
        moved = (self.plan - before) * self._own
        gap = float(moved @ metric @ moved) / 2
        self.task.incumbent.suggest(self.plan)
        self.task.history.record(mean[-2], gap=gap, draws=self.drawn)
        return gap / (min(mean[-1], self._units[0]) or self._units[0])

    def final(self) -> tuple[Array, Policy | None]:
        """The plan on the task's scenarios, with its second stages if they are steered."""
        task = self.task
        return compensating(task.evaluator(), task.region, self.plan, self.sizes)[0], None

    @property
    def _oracle(self) -> Oracle:
        return self.task.oracle

    def _weights(self) -> Array:
        """How far each price moves for a miss of one."""
        return AUGMENTATION * self._units[0] / self._units[1:] ** 2

    def _price_steps(self, prices: Array) -> Array:
        """The longest that are allowed."""
        return np.full(len(prices), np.inf)

    def _drawn(self) -> Evaluator:
        self.task.clock.check()
        self.drawn += self._batch
        values, weights, rows = map(np.concatenate, zip(*self._stream.batch(self._batch)))
        return Evaluator(self._oracle, Table(values, weights, rows), self.task.clock)

    def _measured(self, batch: Evaluator, z: Array, prices: Array) -> tuple[Array, Array, Array]:
        """z at the batch's levels. The cost and each row there, and their slopes."""
        problem = self.task.problem
        z, sums = compensating(batch, self.task.region, z, self.sizes)
        if not self._own.all():
            z, found = self.task.gauge(batch, z)
            z = problem.measure.at_best_levels(z, found.costs, found.probabilities)
            sums = batch.sums(z)
        table, self._magnitude = (
            np.vstack([np.r_[sums.value, sums.gradient], sums.outputs]),
            sums.magnitude,
        )
        return z, table[:, 0], table[:, 1:] * self._own

    def _curvature(self, batch: Evaluator) -> Array:
        """Of the Lagrangian, by differences on one batch."""
        region, n = self.task.region, len(self.plan)
        moves, changes = np.zeros((2, n, n))
        for j in np.flatnonzero(self._own):
            for sign in (1, -1):
                z = self.plan + sign * DIFFERENCE * self.sizes * (np.arange(n) == j)
                z, _, slopes = self._measured(batch, nearest(region, z, self.sizes), self.prices)
                moves[j] += sign * z * self._own / self.sizes
                changes[j] += sign * np.append(1, self.prices) @ slopes * self.sizes
        scaled = np.linalg.lstsq(moves, changes, rcond=DIFFERENCE)[0]
        scaled = positive_part((scaled + scaled.T) / 2, np.ones(n))
        scaled = scaled + LEAST_CURVATURE * self._units[0] * np.eye(n)
        return scaled / np.outer(self.sizes, self.sizes)
