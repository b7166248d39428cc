"""Draw batches of scenarios, and price a plan on them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pyomo_tsp.descent.curvature import probe_size
from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.sqg.directions import Exact
from pyomo_tsp.oracle.oracle import Costed
from pyomo_tsp.oracle.risk import quantiles
from pyomo_tsp.oracle.sums import sum_up
from pyomo_tsp.region.feasibility import CUT_ROUNDS, Uncompensated, nearest
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.draws import MAX_COUNT, Draws, Purpose, generator
from pyomo_tsp.scenarios.source import Chunk, Source
from pyomo_tsp.scenarios.stream import Stream
from pyomo_tsp.task.task import Task


class Local(NamedTuple):
    """The cost near one plan, as the scenarios drawn last show it."""

    probe: Chunk
    curvature: Array
    directions: Array
    # A better level for CVaR, where the plan's is far from the quantile.
    level: float | None


class Batches:
    def __init__(self, task: Task, direction: Exact, z: Array, sizes: Array) -> None:
        self.task, self.direction, self.drawn = task, direction, 0
        self._last_good, self._sizes = z, sizes
        self._recent: deque[Chunk] = deque()
        self._probe_size, self._held = 2 * probe_size(task), 0
        self._warm = direction.warm
        source: Source = task.source
        if isinstance(source, Draws) and task.fresh_draws:
            source = Draws(source.layout, MAX_COUNT, task.seed, "mc", Purpose.STEPS)
        elif source.count <= 64 * source.chunk_size:
            source = source.subsample(source.count)
        self._stream = Stream(source, generator(task.seed, Purpose.STEPS, 3))

    def sample(self, z: Array, size: int) -> tuple[Array, Array, Array]:
        """z, the mean direction of a batch there, and the batch's mean cost and magnitude.

        A z that cannot compensate a scenario, or lies outside a domain, is moved first.
        """
        risk, xi, values = self.task.problem.risk, np.zeros(len(z)), np.zeros(2)
        for chunk in self._stream.batch(size):
            self.task.clock.check()
            z, costed = self._evaluate(z, chunk)
            # A small table, seen whole, shows its quantile; steps would zigzag across its atoms.
            whole = len(chunk.rows) == self.task.source.count < size
            settles = risk is not None and whole and size * (1 - risk.alpha) >= 4
            if risk and settles:
                z = np.append(z[:-1], risk.level(costed.cost, chunk.weights))
            loss = risk.loss(costed.cost, z[-1]) if risk else costed.cost
            xi += chunk.weights @ self.direction(z, chunk, costed)
            if settles:
                edge = chunk.weights * (costed.cost == z[-1])
                xi = np.append((xi + xi[-1] * edge @ costed.gradient / edge.sum())[:-1], 0)
            values += chunk.weights @ loss, chunk.weights @ np.abs(loss)
            self._remember(chunk)
        self.drawn += size
        if risk:
            # With the level far too low, every scenario counts 1 / (1 - alpha) times over.
            usual = 2 * risk.weight + 6 * risk.tail_weight / size
            xi *= usual / max(usual, -xi[-1])
        return z, xi, values

    def warm_up(self, size: int) -> None:
        """Draw the scenarios that the first step rule is set by."""
        for chunk in self._stream.batch(size):
            self._remember(chunk)
        self.drawn += size

    def local(self, z: Array) -> Local:
        values, weights, rows = (np.concatenate(p)[-self._probe_size :] for p in zip(*self._recent))
        probe = Chunk(values, weights / (weights.sum() or 1), rows)
        z, costed = self._evaluate(z, probe)
        hessian, risk, level = self.task.hessian, self.task.problem.risk, None
        if risk and len(np.unique(rows)) * (1 - risk.alpha) >= 4:
            tails = np.array([0.25, 4]) * (1 - risk.alpha)
            high, low = quantiles(costed.cost, probe.weights, (1 - tails).clip(0))
            if not low <= z[-1] <= high:
                level = risk.level(costed.cost, probe.weights)
                z = np.append(z[:-1], level)
        curvature = hessian(z, probe, costed) + hessian.of_tail(z, probe, costed)
        return Local(
            probe, curvature, self.task.oracle.with_risk(z, costed.cost, costed.gradient)[1], level
        )

    def _remember(self, chunk: Chunk) -> None:
        self._recent.append(chunk)
        self._held += len(chunk.rows)
        while self._held - len(self._recent[0].rows) >= self._probe_size or len(self._recent) > 256:
            self._held -= len(self._recent.popleft().rows)

    def _evaluate(self, z: Array, chunk: Chunk) -> tuple[Array, Costed]:
        oracle, region = self.task.oracle, self.task.region
        retreats = 0
        for _ in range(CUT_ROUNDS):
            try:
                costed = self._warm(z, chunk)
            except DomainError:
                if retreats > 8:
                    raise
            else:
                if costed.response.solved.all():
                    self._last_good = z
                    return z, costed
                sums = sum_up(oracle, z, chunk, costed)
                if sums.cuts:
                    region.add(sums.cuts)
                    z = nearest(region, z, self._sizes)
                    continue
                if retreats > 8:
                    break
            retreats += 1
            back = (z + self._last_good) / 2 if retreats <= 8 else self._last_good
            z = nearest(region, back, self._sizes)
        raise Uncompensated(
            f"Scenario {self.task.source.label(sums.first_unsolved)} has no solution at the "
            f'plans that were tried, and no cut says where to look. Try method="extensive".'
        )
