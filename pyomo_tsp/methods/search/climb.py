"""A local search that no jump can fool: polish inside the cell, then sweep along its edges."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.search.cell import Cell
from pyomo_tsp.methods.search.landscape import DUST, Landscape, Point
from pyomo_tsp.methods.search.segments import is_allowed, padded
from pyomo_tsp.methods.shared.divergence import FAR
from pyomo_tsp.methods.shared.feasibility import compensating, nearest
from pyomo_tsp.oracle.termination import Termination, Unbounded
from pyomo_tsp.runtime.arrays import Array, largest

# A round that gains less than this share of the cost's size has found nothing. A hasty climb
# only ranks valleys, and needs fewer digits.
GAIN, HASTY_GAIN = 1e-8, 1e-4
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
    # A hasty climb only sweeps lines, and leaves no bound. Its end need not be a local optimum.
    hasty: bool = False
    # For each plan, the directions in which it is the best.
    _swept: dict[bytes, list[Array]] = field(default_factory=dict)

    def __call__(self, point: Point, budget: float = np.inf) -> tuple[Point, bool]:
        """The best plan that was reached, and whether it was settled within the budget of work."""
        limit, idle = self.land.work + budget, 0
        point = self.mended(point)
        while idle < self.patience and self.movable.any():
            if self.land.work > limit:
                return point, idle > 0
            before = point
            try:
                point, complete = self._round(point, idle, limit)
            except DomainError:
                break
            idle = 0 if self._gains(point, before) else idle + complete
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

    def _round(self, point: Point, idle: int, limit: float) -> tuple[Point, bool]:
        """Also whether it swept all its lines. One that the budget cut short shows nothing."""
        before = point
        point, cell = self._polished(point)
        edges = cell.edges(self.rng)
        for d in [*edges, *cell.axes(self.rng, 1 + idle)]:
            if self.land.work > limit:
                return point, False
            point = self._along(point, d)
        if not self._gains(point, before):
            return point if self.hasty else self._across(point, edges), True
        # Zigzags along a ridge add up to its direction.
        return self._along(point, point.x - before.x), True

    def _gains(self, point: Point, before: Point) -> bool:
        return point.beats(before, HASTY_GAIN if self.hasty else GAIN)

    def _along(self, point: Point, d: Array) -> Point:
        unit = d / self.land.sizes / np.linalg.norm(d / self.land.sizes)
        if all(abs(unit @ old) <= 1 - SAME_LINE for old in self._swept.get(point.x.tobytes(), ())):
            point = self.land.best_on_line(point, d, self.reach)
            self._swept.setdefault(point.x.tobytes(), []).append(unit)
        return point

    def _polished(self, point: Point) -> tuple[Point, Cell]:
        if self.hasty:
            first = self.land.problem.first
            inside = (point.x > first.lower) & (point.x < first.upper)
            return point, Cell(self.land, point.x, self.movable & inside)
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
