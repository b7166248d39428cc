"""Draw batches of scenarios, and evaluate a plan on them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pyomo_tsp.descent.curvature import probe_size
from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.sqg import levels
from pyomo_tsp.methods.sqg.directions import Exact
from pyomo_tsp.oracle.oracle import Costed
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
    # The plan at better levels, where its own are far off.
    moved: Array | None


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
        measure, xi, values = self.task.problem.measure, np.zeros(len(z)), np.zeros(2)
        for chunk in self._stream.batch(size):
            self.task.clock.check()
            z, costed = self._evaluate(z, chunk)
            # A small table, seen whole, shows its quantiles; steps would zigzag across its atoms.
            whole = len(chunk.rows) == self.task.source.count < size
            if settles := whole and levels.shows_levels(measure, size):
                z = measure.at_best_levels(z, costed.cost, chunk.weights)
            loss = measure.loss(z, costed.cost, costed.gradient)[0]
            xi += chunk.weights @ self.direction(z, chunk, costed)
            if settles:
                xi = levels.at_quantiles(measure, z, xi, chunk, costed)
            values += chunk.weights @ loss, chunk.weights @ np.abs(loss)
            self._remember(chunk)
        self.drawn += size
        return z, levels.damped(measure, xi, size), values

    def warm_up(self, size: int) -> None:
        """Draw the scenarios that the first step rule is set by."""
        for chunk in self._stream.batch(size):
            self._remember(chunk)
        self.drawn += size

    def local(self, z: Array) -> Local:
        values, weights, rows = (np.concatenate(p)[-self._probe_size :] for p in zip(*self._recent))
        probe = Chunk(values, weights / (weights.sum() or 1), rows)
        z, costed = self._evaluate(z, probe)
        hessian, measure, moved = self.task.hessian, self.task.problem.measure, None
        seen = levels.shows_levels(measure, len(np.unique(rows)))
        if seen and levels.are_far_off(measure, z, costed.cost, probe.weights):
            z = moved = measure.at_best_levels(z, costed.cost, probe.weights)
        curvature = hessian(z, probe, costed) + hessian.of_edges(z, probe, costed)
        return Local(probe, curvature, measure.loss(z, costed.cost, costed.gradient)[1], moved)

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
