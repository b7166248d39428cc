"""A local search that no jump can fool: polish inside the cell, then sweep along its edges."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pyomo_tsp.descent.divergence import DIVERGED
from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.termination import Termination, Unbounded
from pyomo_tsp.region.feasibility import compensating, nearest
from pyomo_tsp.region.segments import is_allowed
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.search.cell import Cell
from pyomo_tsp.search.landscape import DUST, Landscape, Point

# A round that gains less than this share of the cost's size has found nothing. A rough climb
# only ranks valleys, and needs fewer digits.
GAIN, ROUGH_GAIN = 1e-8, 1e-4
# Newton steps within cells: to polish, and to mend broken side constraints.
POLISHING_STEPS, MENDING_STEPS = 6, 12
# How far past a facet the next cell is entered, as a share of the plan's size.
CROSSING = 1e-6
# A step that the facets rounded to the wrong side is shortened by these shares.
RETREATS = (0, 1e-8, 0.5)
# Two directions whose cosine is nearer to one than this are the same line.
SAME_LINE = 1e-10
# Beyond this share of a line's reach, its best plan may be only the last tooth of a slope.
NEAR_END = 0.8


@dataclass
class Climb:
    """`reach` is how far lines go, in units of the plan's size. Only `movable` variables change."""

    landscape: Landscape
    rng: np.random.Generator
    movable: Array
    reach: float
    # Rounds that may find nothing, running, before the plan counts as a local optimum.
    patience: int = 1
    # A rough climb only sweeps lines, and leaves no bound. Its end need not be a local optimum.
    rough: bool = False
    # Whether a round that gains nothing looks into the next cells, which takes one for each edge.
    crossing: bool = True
    # Whether a round sweeps the axes and random lines too, or only the edges of its cell.
    roaming: bool = True
    # For each plan, the directions in which it is the best.
    _swept: dict[bytes, list[Array]] = field(default_factory=dict)

    def __call__(self, point: Point, budget: float = np.inf) -> tuple[Point, bool]:
        """The best plan that was reached, and whether it was settled within the budget of work."""
        limit, idle = self.landscape.work + budget, 0
        point = self.mended(point)
        while idle < self.patience and self.movable.any():
            if self.landscape.work > limit:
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
        """A plan that compensates every scenario, if cuts or the facets lead to one."""
        landscape, region = self.landscape, self.landscape.task.region
        if np.isfinite(point.value):
            return point
        with suppress(DomainError, Termination):
            z = nearest(region, point.x, landscape.sizes)
            z = compensating(landscape.evaluator, region, z, landscape.sizes)[0]
            return landscape.evaluate(z)
        with suppress(DomainError):
            for _ in range(MENDING_STEPS if landscape.problem.side_names else 0):
                if (move := Cell(landscape, point.x, self.movable).best_move()) is None:
                    break
                if np.isfinite((point := self._costed(point.x + move)).value):
                    break
        return point

    def polished(self, point: Point) -> Point:
        with suppress(DomainError):
            return self._polished(point)[0]
        return point

    def _round(self, point: Point, idle: int, limit: float) -> tuple[Point, bool]:
        """Also whether it swept all its lines. One that the budget cut short shows nothing."""
        before = point
        point, cell = self._polished(point)
        edges = cell.edges(self.rng)
        axes = cell.axes(self.rng, 1 + idle) if self.roaming else []
        directions = [*edges, *axes, *cell.pairs(self.rng)]
        for d in self.landscape.promising(point, directions, self.reach):
            if self.landscape.work > limit:
                return point, False
            point = self._along(point, d)
        if not self._gains(point, before):
            return self._across(point, edges) if self.crossing and not self.rough else point, True
        # Zigzags along a ridge add up to its direction.
        return self._along(point, point.x - before.x), True

    def _gains(self, point: Point, before: Point) -> bool:
        return point.beats(before, ROUGH_GAIN if self.rough else GAIN)

    def _along(self, point: Point, d: Array) -> Point:
        unit = d / self.landscape.sizes / np.linalg.norm(d / self.landscape.sizes)
        if all(abs(unit @ old) <= 1 - SAME_LINE for old in self._swept.get(point.x.tobytes(), ())):
            point = self._followed(point, d)
            self._swept.setdefault(point.x.tobytes(), []).append(unit)
        return point

    def _followed(self, point: Point, d: Array) -> Point:
        """A short line whose best plan is near its end goes on from there, twice as far."""
        landscape, reach = self.landscape, self.reach
        there = landscape.best_on_line(point, d, reach)
        while reach < 1:
            step = there.x - point.x
            if largest(step / landscape.sizes_at(point.x)) < NEAR_END * reach:
                break
            point, reach = there, 2 * reach
            there = landscape.sweep_line(point, step, (0, reach), proving=False)[0]
        return there

    def _polished(self, point: Point) -> tuple[Point, Cell]:
        if self.rough:
            first = self.landscape.problem.first
            inside = (point.x > first.lower) & (point.x < first.upper)
            return point, Cell(self.landscape, point.x, self.movable & inside)
        for _ in range(POLISHING_STEPS):
            cell = Cell(self.landscape, point.x, self.movable)
            if (move := cell.best_move()) is None:
                break
            tried = (self._costed(point.x + (1 - share) * move) for share in RETREATS)
            if (better := next((each for each in tried if each.beats(point)), None)) is None:
                break
            point = better
        return point, cell

    def _across(self, point: Point, edges: list[Array]) -> Point:
        """Beyond a facet the others curvature, so a better plan may lie where no edge leads."""
        for d in edges if np.isfinite(point.value) else ():
            x = point.x - CROSSING * d
            if not is_allowed(self.landscape.task.region, x, self.landscape.sizes):
                continue
            if (move := Cell(self.landscape, x, self.movable).best_move()) is not None:
                there = self._costed(x + move)
                if there.beats(point, GAIN):
                    return there
        return point

    def _costed(self, x: Array) -> Point:
        landscape, region = self.landscape, self.landscape.task.region
        lower, upper, near = region.lower, region.upper, DUST * landscape.sizes
        x = np.where(x < lower + near, lower, np.where(x > upper - near, upper, x))
        if not is_allowed(region, x, landscape.sizes):
            with suppress(Termination):
                x = nearest(region, x, landscape.sizes)
        return landscape.evaluate(x)

    def _check_bounded(self, x: Array) -> None:
        first = self.landscape.problem.first
        reach = (
            np.abs(x) / self.landscape.sizes * np.isinf(np.where(x > 0, first.upper, first.lower))
        )
        if largest(reach) > DIVERGED:
            raise Unbounded.along(first.names, x, reach)
