"""The search among plans with integer variables: all of a small set, or by neighbourhoods.

Each choice of whole values is completed by the best continuous variables that a climb finds.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyomo_tsp.descent.starts import scattered
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.shares import CALL_EFFORT
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.termination import Infeasible
from pyomo_tsp.region.feasibility import Uncompensated, nearest_integral
from pyomo_tsp.region.segments import is_allowed
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.search.axis import sweep_axis
from pyomo_tsp.search.climb import Climb
from pyomo_tsp.search.exploration import CARRIED, CLIMBING, Exploration
from pyomo_tsp.search.landscape import Landscape, Point
from pyomo_tsp.task.task import Task

# A set is enumerated if it has at most so many members, or pricing them takes at most this effort.
FEW_CHOICES, ENUMERATING = 32, 1e8
# A larger set is not even listed.
MOST_LISTED = 2**20
# Completing a choice takes about this many passes for each continuous variable.
COMPLETING = 100
# The budgets of all the starts together, and of the moves on each later sample.
EXPLORING, MOVING = 3e7, 3e7
# The most starts, and how many may find nothing better, running.
MOST_STARTS, FRUITLESS_STARTS = 40, 10
# On all the scenarios, only so many of the neighbours that were best on a subsample are costed.
SHORTLIST = 24


def has_few_choices(problem: Problem) -> bool:
    """Whether the values of the integers within their bounds can be listed."""
    first = problem.first
    return bool(
        np.log2((first.upper - first.lower + 1)[first.integer]).sum() <= np.log2(MOST_LISTED)
    )


def choices(task: Task) -> Array | None:
    """Every allowed choice of whole values, one a row, if they are few enough to try them all."""
    problem, region, first = task.problem, task.region, task.problem.first
    low, high = first.lower[first.integer], first.upper[first.integer]
    if not has_few_choices(problem):
        return None
    grid = low + np.indices((high - low + 1).astype(int), np.int32).reshape(len(low), -1).T
    values, slopes = region.linearise(np.zeros(problem.n))
    for k in np.flatnonzero(region.linear & (abs(slopes) @ ~region.integer == 0)):
        row = values[k] + grid @ slopes[[k]].toarray()[0, region.integer]
        near = np.isclose(row, region.row_lower[k]) | np.isclose(row, region.row_upper[k])
        grid = grid[near | ((row >= region.row_lower[k]) & (row <= region.row_upper[k]))]
    each = (task.source.count * problem.effort + CALL_EFFORT) * (
        COMPLETING * (problem.decisions & ~first.integer).sum() or 1
    )
    return grid if len(grid) <= max(FEW_CHOICES, ENUMERATING / each) else None


class Lattice:
    def __init__(self, search: Exploration) -> None:
        self.search, self.task, self.region = search, search.task, search.task.region
        self.integer = search.task.problem.first.integer
        self._known: dict[tuple[int, bytes], Point] = {}

    def best_plan(self, starts: int | None) -> tuple[Point, bool, float | None]:
        """Also whether it settled, and a bound if one is proved."""
        if (grid := choices(self.task)) is not None:
            return self._enumerate(grid)
        first, *later = map(self.search.landscape, self.search.samples())
        ends, settled = self._from_starts(first, starts), True
        for landscape in later:
            points = sorted((self._completed(landscape, end.x) for end in ends), key=_value)
            point, settled = self._descend(landscape, points[0], landscape.work + MOVING, first)
            ends = [point, *points[1:]]
        return self._finished(ends[0]), settled, None

    def _enumerate(self, grid: Array) -> tuple[Point, bool, float | None]:
        search, landscape, free = self.search, self.search.whole, self.search.movable
        plans = np.tile(search.start, (len(grid), 1))
        plans[:, self.integer] = grid
        if not len(grid):
            return Point(np.inf, 0, search.start), True, np.inf
        if not free.any():
            if (part := search.landscape(next(search.samples()))) is not landscape:
                # The likeliest come first, in case time runs out.
                ranked = sorted(part.evaluate_all(plans), key=_value)
                plans = np.array([point.x for point in ranked]).reshape(plans.shape)
                for point in ranked[:1]:
                    search.record(part, point)
            points = landscape.evaluate_all(plans)
            bounds = [point.value if landscape.is_exact else None for point in points]
        elif free.sum() == 1 and search.tracer.exact:
            points, bounds = map(list, zip(*map(self._swept, plans)))  # type: ignore[assignment]
        else:
            part = search.landscape(next(search.samples()))
            ends = sorted((self._completed(part, x) for x in plans), key=_value)
            points, bounds = [self._completed(landscape, end.x) for end in ends[:CARRIED]], [None]
        best = min(points, key=_value)
        bound = None if None in bounds else min(bounds)  # type: ignore[type-var]
        return best if bound is not None else self._finished(best), True, bound

    def _swept(self, x: Array) -> tuple[Point, float | None]:
        with self.region.holding(x):
            try:
                return sweep_axis(self.search.whole, x, 1.0 * self.search.movable)
            except Infeasible:
                return Point(np.inf, 0, x), np.inf
            except Uncompensated:
                return Point(np.inf, 0, x), None

    def _finished(self, point: Point) -> Point:
        with self.region.holding(point.x):
            return self.search.finish(point)[0]

    def _from_starts(self, landscape: Landscape, starts: int | None) -> list[Point]:
        search, limit, fruitless = self.search, landscape.work + EXPLORING, 0
        plans = itertools.chain([search.start], scattered(self.task, search.start, search.sizes))
        ends: dict[bytes, Point] = {}
        for x in itertools.islice(plans, starts or MOST_STARTS):
            z = nearest_integral(self.region, x, search.sizes)
            end = self._descend(landscape, self._completed(landscape, z), limit)[0]
            fruitless = 0 if all(map(end.beats, ends.values())) else fruitless + 1
            ends[end.x[self.integer].tobytes()] = end
            if starts is None and (landscape.work > limit or fruitless >= FRUITLESS_STARTS):
                break
        return sorted(ends.values(), key=_value)[:CARRIED]

    def _descend(
        self, landscape: Landscape, point: Point, limit: float, guide: Landscape | None = None
    ) -> tuple[Point, bool]:
        """To the first better neighbour, until there is none. A `guide` picks those to try."""
        while True:
            self.search.record(landscape, point)
            neighbours = list(self._neighbours(point.x))
            if guide and len(neighbours) > SHORTLIST:
                ranks = np.argsort(
                    [each.value for each in guide.evaluate_all(np.array(neighbours))]
                )
                neighbours = [neighbours[k] for k in ranks[:SHORTLIST]]
            for x in neighbours:
                if landscape.work > limit:
                    return point, False
                if (there := self._completed(landscape, x)).beats(point):
                    point = there
                    break
            else:
                return point, True

    def _neighbours(self, x: Array) -> Iterator[Array]:
        """One variable changed by a power of two, and then one raised and another lowered."""
        rng, first = self.search.rng, self.task.problem.first
        columns, unit = rng.permutation(np.flatnonzero(self.integer)), np.eye(len(x))
        sizes = self.search.whole.sizes_at(x).clip(1)
        moves = [
            sign * 2**power * unit[j]
            for j in columns
            for power in range(int(np.log2(sizes[j])), -1, -1)
            for sign in (1, -1)
        ]
        pairs = list(itertools.permutations(columns, 2))
        moves += [unit[pairs[k][0]] - unit[pairs[k][1]] for k in rng.permutation(len(pairs))]
        for there in (x + move for move in moves):
            inside = ((there >= first.lower) & (there <= first.upper)).all()
            if inside and (self.search.movable.any() or is_allowed(self.region, there, sizes)):
                yield there

    def _completed(self, landscape: Landscape, x: Array) -> Point:
        if (key := (landscape.source.count, x[self.integer].tobytes())) not in self._known:
            point, search = Point(np.inf, 0, x), self.search
            if not search.movable.any():
                point = landscape.evaluate(x)
            else:
                climb = Climb(landscape, search.rng, search.movable, search.reach(landscape))
                with self.region.holding(x), suppress(Infeasible, Uncompensated, DomainError):
                    point = climb(landscape.evaluate(search.allowed(x)), CLIMBING)[0]
            self._known[key] = point
        return self._known[key]


def _value(point: Point) -> float:
    return point.value
