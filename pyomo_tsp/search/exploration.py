"""Climb from many seeded plans on a subsample, and carry the best up to all the scenarios."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from pyomo_tsp.descent.starts import scattered
from pyomo_tsp.oracle.hessian import require_dense
from pyomo_tsp.oracle.shares import pass_work
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.feasibility import nearest
from pyomo_tsp.region.segments import segment
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.scenarios.draws import Purpose, generator
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.search.annealing import Annealing
from pyomo_tsp.search.climb import Climb
from pyomo_tsp.search.landscape import Landscape, Point
from pyomo_tsp.task.scaling import LOOSE, Start
from pyomo_tsp.task.task import Task

# Budgets are in the units of `Problem.effort`, about a microsecond each.
# One pass over the first subsample takes about this, if it then has so many scenarios.
FIRST_PASS, FEWEST_SCENARIOS = 250, 48
# Up to this effort of a pass, lines are swept whole.
LIGHT_PASS = 12_000
# Each further subsample is this many times the last.
GROWTH = 8
# Climbs from several plans on a heavy one pay only if all the scenarios are this many times more.
WORTH_A_STAGE = 4
# From so many scenarios on, the next cells are too small to hide what their edges do not show.
CROWD = 1000
# For all the starts, for each variable; for one climb on a subsample; and for the last climb.
EXPLORING, CLIMBING, FINISHING = 1.5e6, 4e6, 4e7
# At most so many variables count for that; fewer on a subsample, where more would fit its noise.
MOST_COUNTED, SUBSAMPLE_COUNTED = 8, 4
# Starts: at least so many, and at most so many for each variable. They end once they have failed to
# find a better plan so many times running, for each variable.
FEWEST_STARTS, MOST_STARTS, FRUITLESS_STARTS = 4, 40, 5
# Every other start is the best plan, with about this share of its variables drawn afresh.
REDRAWN = 0.4
# The best distinct plans that go on to the next subsample, and how far apart they must be.
CARRIED, DISTINCT = 3, 0.02
# How far lines reach, in units of the plan's size: on the first subsample, and on one of N
# scenarios times √N, since that is how a sample's optimum scatters.
WHOLE_LINE, SCATTER = 10.0, 3.0
# Rounds that the last climb may spend without a gain, if its passes are light and its lines few.
LAST_PATIENCE = 4
# If they are heavy, rough climbs get this share of its budget: from the plan, and from valleys that
# lie apart from every plan that was tried, by this share of the lines' reach or as distinct plans.
ROUGH_SHARE, NEARBY = 0.7, 0.25
# The exact climb that follows gets at least this: a round to gain, and one to find nothing more.
SETTLING = 2.5e7
# Two climbs whose ends differ by less than this share of the cost have found the same optimum.
SAME_OPTIMUM = 1e-6
# Beyond MOST_COUNTED variables the starts would be few and unfinished, so annealing takes their
# place: so many moves for each variable, within this budget.
MOVES, ANNEALING = 2000, 6e6
# Before a heavy sweep, a grid is halved so often: at first everywhere, and then beside its best
# point. That is 25 plans, where such a sweep solves each scenario hundreds of times.
EVEN_LEVELS, SCOUTED_LEVELS = 4, 8


class Exploration:
    def __init__(self, task: Task, start: Start) -> None:
        problem, self.task = task.problem, task
        require_dense(problem.n, "The cell that the search works in")
        self.tracer, self.start = task.tracer, start.z
        width, natural = problem.first.upper - problem.first.lower, start.sizes
        self.sizes = np.where((width > 0) & (width < LOOSE * natural), width, natural)
        self.rng = generator(task.seed, Purpose.STARTS, 1)
        self.whole = Landscape(task, self.tracer, task.source, self.sizes)
        self.movable = ~problem.first.integer & problem.decisions
        self._is_wide = self.movable.sum() > MOST_COUNTED

    def start_from_incumbent(self) -> None:
        if best := self.task.incumbent.best:
            self.start = best.z

    def scout(self) -> None:
        """Price the one variable coarse to fine, since a sweep that is cut short leaves no plan."""
        if pass_work(self.task.problem, self.task.source.count) <= LIGHT_PASS:
            return
        part, d = self.landscape(next(self.samples())), self.sizes * self.movable
        reach = -WHOLE_LINE, WHOLE_LINE
        ends = np.arcsinh(segment(self.task.region, self.start, d, reach, self.sizes)[:2])
        first, found = self.task.problem.first, dict[float, Point]()
        for level in range(1, SCOUTED_LEVELS + 1):
            marks = np.linspace(0, 1, 2**level + 1)
            if level > EVEN_LEVELS:
                marks = marks[np.abs(marks - min(found, key=lambda k: found[k].value)) <= marks[1]]
            for mark in (mark for mark in marks if mark not in found):
                x = self.start + np.sinh(ends @ [1 - mark, mark]) * d
                found[mark] = part.evaluate(x.clip(first.lower, first.upper))
                self._suggest(part, found[mark])
        if part is not self.whole:
            self.whole.evaluate(min(found.values(), key=lambda point: point.value).x)

    def best_plan(self, starts: int | None) -> tuple[Point, bool]:
        """The best plan on all the scenarios, and whether its last climb settled."""
        first, *later = [self.landscape(source) for source in self.samples()]
        ends = self._from_annealing(first) if self._is_wide and starts is None else []
        ends = ends or self._from_starts(first, starts)
        for landscape in later:
            points = sorted(
                (landscape.evaluate(end.x) for end in ends), key=lambda point: point.value
            )
            if landscape is self.whole:
                ends = points
                break
            climb = Climb(landscape, self.rng, self.movable, self.reach(landscape))
            ends = self._distinct([self._noted(climb, point, CLIMBING) for point in points])
        best = ends[0]
        if (known := self.task.incumbent.best) and known.value < best.value:
            best = self.whole.evaluate(known.z)
        return self.finish(best)

    def finish(self, point: Point) -> tuple[Point, bool]:
        patience = LAST_PATIENCE if self._is_light(self.whole) and not self._is_wide else 1
        climb = Climb(self.whole, self.rng, self.movable, self.reach(self.whole), patience)
        limit = self.whole.work + FINISHING
        if not self._is_light(self.whole):
            climb.crossing = self.whole.source.count < CROWD
            point, roamed = self._among_valleys(climb, point)
            climb.roaming = climb.crossing or not roamed
        point, settled = climb(point, max(limit - self.whole.work, SETTLING))
        self.record(self.whole, point)
        return point, settled

    def _among_valleys(self, climb: Climb, point: Point) -> tuple[Point, bool]:
        """No subsample can rank nearby valleys, so those that lines pass over are tried here.

        Also whether the rough climb to the best one settled, with nothing to gain along its lines.
        """
        landscape = self.whole
        limit, landscape.valleys = landscape.work + ROUGH_SHARE * FINISHING, []
        best, settled = replace(climb, rough=True)(point, limit - landscape.work)
        seen, near = [best.x], min(NEARBY * climb.reach, DISTINCT)
        while landscape.valleys and landscape.work < limit:
            landscape.valleys.sort(key=lambda valley: valley.prospect)
            prospect, x = landscape.valleys.pop(0)
            if prospect >= best.value:
                break
            if (apart := min(largest((x - other) / self.sizes) for other in seen)) > near:
                # Longer lines would lead straight back.
                local = replace(climb, reach=min(climb.reach, apart / 2), rough=True)
                end, ended = local(landscape.evaluate(x), limit - landscape.work)
                best, settled = (end, ended) if end.beats(best) else (best, settled)
                seen += [x, end.x]
        landscape.valleys = None
        return best, settled

    def samples(self) -> Iterator[Source]:
        size = max(FEWEST_SCENARIOS, int(FIRST_PASS / self.task.problem.effort))
        effort = self.task.problem.effort
        while (2 if size * effort <= LIGHT_PASS else WORTH_A_STAGE) * size < self.task.source.count:
            yield self.task.source.subsample(size)
            size *= GROWTH
        yield self.task.source

    def landscape(self, source: Source) -> Landscape:
        whole = source is self.task.source
        return self.whole if whole else Landscape(self.task, self.tracer, source, self.sizes)

    def _is_light(self, landscape: Landscape) -> bool:
        return landscape.source.count * self.task.problem.effort <= LIGHT_PASS

    def reach(self, landscape: Landscape) -> float:
        return (
            WHOLE_LINE if self._is_light(landscape) else SCATTER / np.sqrt(landscape.source.count)
        )

    def _from_starts(self, landscape: Landscape, starts: int | None) -> list[Point]:
        task, n = self.task, int(self.movable.sum())
        climb = Climb(landscape, self.rng, self.movable, WHOLE_LINE)
        limit = landscape.work + EXPLORING * min(
            n, MOST_COUNTED if landscape is self.whole else SUBSAMPLE_COUNTED
        )
        plans = chain([self.start], scattered(task, self.start, self.sizes))
        ends: list[Point] = []
        fruitless = 0
        for k, x in enumerate(islice(plans, starts or MOST_STARTS * n)):
            best = min(ends, key=lambda end: end.value, default=None)
            if best and k > FEWEST_STARTS and k % 2:
                redrawn = self.rng.random(len(x)) < REDRAWN
                redrawn[self.rng.integers(n)] = True
                x = np.where(redrawn, x, best.x)
            ends.append(self._noted(climb, landscape.evaluate(self.allowed(x)), CLIMBING))
            fruitless = 0 if not best or ends[-1].beats(best, SAME_OPTIMUM) else fruitless + 1
            spent = landscape.work > limit or fruitless >= FRUITLESS_STARTS * n
            if starts is None and k + 1 >= FEWEST_STARTS and spent:
                break
        return self._distinct(ends)

    def _from_annealing(self, landscape: Landscape) -> list[Point]:
        """Empty if the plan could not be moved, as between side constraints that leave no room."""
        climb = Climb(landscape, self.rng, self.movable, WHOLE_LINE, crossing=False)
        if np.isinf((start := climb.mended(landscape.evaluate(self.start))).value):
            return []
        affordable = ANNEALING / (landscape.source.count * self.task.problem.effort)
        moves, ends = min(MOVES * self.movable.sum(), affordable), []
        for x in Annealing(landscape, self.rng, self.movable, start).plans(moves):
            ends.append(climb.polished(landscape.evaluate(x)))
            self.record(landscape, ends[-1])
        ends = self._distinct(ends and [*ends, start])
        return self._distinct([self._noted(climb, end, CLIMBING / CARRIED) for end in ends])

    def allowed(self, x: Array) -> Array:
        region = self.task.region
        return nearest(region, x, self.sizes)

    def _noted(self, climb: Climb, point: Point, budget: float) -> Point:
        try:
            point = climb(point, budget)[0]
        except Unbounded:
            # What holds of a subsample alone decides nothing.
            if climb.landscape is self.whole:
                raise
        self.record(climb.landscape, point)
        return point

    def record(self, landscape: Landscape, point: Point) -> None:
        if np.isfinite(point.value):
            self.task.history.record(point.value, scenarios=landscape.source.count)
        self._suggest(landscape, point)

    def _suggest(self, landscape: Landscape, point: Point) -> None:
        if np.isfinite(point.value):
            self.task.incumbent.suggest(point.x, (-landscape.source.count, point.value))

    def _distinct(self, ends: list[Point]) -> list[Point]:
        kept: list[Point] = []
        for end in sorted(ends, key=lambda end: end.value):
            if all(largest((end.x - other.x) / self.sizes) > DISTINCT for other in kept):
                kept.append(end)
        return kept[:CARRIED]
