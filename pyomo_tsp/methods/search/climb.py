"""A local search that no jump can fool: polish inside the cell, then sweep along its edges."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.search.cell import Cell
from pyomo_tsp.methods.search.landscape import DUST, Landscape, Point
from pyomo_tsp.methods.search.segments import is_allowed, padded
from pyomo_tsp.methods.shared.divergence import FAR
from pyomo_tsp.methods.shared.feasibility import compensating, nearest
from pyomo_tsp.oracle.termination import Termination, Unbounded
from pyomo_tsp.runtime.arrays import Array, largest

# A round that gains less than this share of the cost's size has found nothing.
GAIN = 1e-8
# Newton steps within cells: to polish, and to mend broken side constraints.
POLISHING_STEPS, MENDING_STEPS = 6, 12
# How far past a wall the next cell is entered, as a share of the plan's size.
CROSSING = 1e-6
# A step that the walls rounded to the wrong side is shortened by these shares.
RETREATS = (0, 1e-8, 0.5)
# Two directions whose cosine is nearer to one than this are the same line.
SAME_LINE = 1e-10


@dataclass
class Climb:
    """`reach` is how far lines go, in units of the plan's size. Only `movable` variables change."""

    land: Landscape
    rng: np.random.Generator
    movable: Array
    reach: float
    # Rounds that may find nothing, running, before the plan counts as a local optimum.
    patience: int = 1

    def __call__(self, point: Point, budget: float = np.inf) -> tuple[Point, bool]:
        """The best plan that was reached, and whether it was settled within the budget of work."""
        limit, idle = self.land.work + budget, 0
        point = self.mended(point)
        while idle < self.patience and self.movable.any():
            if self.land.work > limit:
                return point, idle > 0
            before = point
            try:
                point = self._round(point, idle, limit)
            except DomainError:
                break
            # A round that the budget cut short shows nothing.
            idle = 0 if point.beats(before, GAIN) else idle + (self.land.work <= limit)
            self._check_bounded(point.x)
        return point, True

    def mended(self, point: Point) -> Point:
        """A plan that compensates every scenario, if cuts or the walls lead to one."""
        land, region = self.land, self.land.task.region
        if np.isfinite(point.value):
            return point
        with suppress(DomainError, Termination):
            z, sizes = padded(region, point.x), padded(region, land.sizes, 1)
            z = compensating(land.sweep, region, nearest(region, z, sizes), sizes)[0]
            return land.price(z[: len(point.x)])
        with suppress(DomainError):
            for _ in range(MENDING_STEPS if land.problem.side_names else 0):
                if (move := Cell(land, point.x, self.movable).best_move()) is None:
                    break
                if np.isfinite((point := self._priced(point.x + move)).value):
                    break
        return point

    def _round(self, point: Point, idle: int, limit: float) -> Point:
        land, before = self.land, point
        point, cell = self._polished(point)
        edges = cell.edges(self.rng)
        swept: list[Array] = []
        for d in [*edges, *cell.axes(self.rng, 1 + idle)]:
            if land.work > limit:
                break
            unit = d / cell.sizes / np.linalg.norm(d / cell.sizes)
            if any(abs(unit @ other) > 1 - SAME_LINE for other in swept):
                continue
            there = land.best_on_line(point, d, self.reach)
            swept = [*swept, unit] if there is point else [unit]
            point = there
        if not point.beats(before, GAIN):
            return self._across(point, edges)
        # Zigzags along a ridge add up to its direction.
        return land.best_on_line(point, point.x - before.x, self.reach)

    def _polished(self, point: Point) -> tuple[Point, Cell]:
        for _ in range(POLISHING_STEPS):
            cell = Cell(self.land, point.x, self.movable)
            if (move := cell.best_move()) is None:
                break
            tried = (self._priced(point.x + (1 - share) * move) for share in RETREATS)
            if (better := next((each for each in tried if each.beats(point)), None)) is None:
                break
            point = better
        return point, cell

    def _across(self, point: Point, edges: list[Array]) -> Point:
        """Beyond a wall the others bend, so a better plan may lie where no edge leads."""
        for d in edges if np.isfinite(point.value) else ():
            x = point.x - CROSSING * d
            if not is_allowed(self.land.task.region, x, self.land.sizes):
                continue
            if (move := Cell(self.land, x, self.movable).best_move()) is not None:
                there = self._priced(x + move)
                if there.beats(point, GAIN):
                    return there
        return point

    def _priced(self, x: Array) -> Point:
        land, region = self.land, self.land.task.region
        lower, upper, near = region.lower[: len(x)], region.upper[: len(x)], DUST * land.sizes
        x = np.where(x < lower + near, lower, np.where(x > upper - near, upper, x))
        if not is_allowed(region, x, land.sizes):
            with suppress(Termination):
                x = nearest(region, padded(region, x), padded(region, land.sizes, 1))[: len(x)]
        return land.price(x)

    def _check_bounded(self, x: Array) -> None:
        first = self.land.problem.first
        reach = np.abs(x) / self.land.sizes * np.isinf(np.where(x > 0, first.upper, first.lower))
        if largest(reach) > FAR:
            raise Unbounded.along(first.names, x, reach)
