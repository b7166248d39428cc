"""The cost as the search sees it under standards: a plan that misses one is not allowed."""

from dataclasses import replace

import numpy as np

from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.parametric import Tracer
from pyomo_tsp.oracle.pieces import Pieces
from pyomo_tsp.problem.burdens import bare, burdens
from pyomo_tsp.region.segments import is_allowed
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.search.exploration import Exploration
from pyomo_tsp.search.feasible_line import Aims, least_feasible, worsens_beyond
from pyomo_tsp.search.landscape import Landscape, Point
from pyomo_tsp.search.profile import Minimum
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task


class GaugedExploration(Exploration):
    """Its `task` has the bare cost, and shares the incumbent of the model's own, `judge`."""

    def __init__(self, judge: Task, start: Start) -> None:
        problem = bare(judge.problem)
        task = replace(judge, oracle=Oracle(problem))
        task.region = judge.region
        task.tracer = Tracer(
            problem, burdens(problem.standards, problem.measured, problem.symbols[0])
        )
        task.tracer.exact &= not problem.standards.ties_matter
        super().__init__(task, start)
        self.judge, self.aims = judge, Aims(judge.problem)
        self.movable[problem.standards.hidden] = False
        self.whole = GaugedLandscape(self, task.source)

    def landscape(self, source: Source) -> Landscape:
        return self.whole if source is self.task.source else GaugedLandscape(self, source)


class GaugedLandscape(Landscape):
    def __init__(self, search: GaugedExploration, source: Source) -> None:
        super().__init__(search.task, search.tracer, source, search.sizes)
        self._judge, self._aims = search.judge, search.aims

    @property
    def is_exact(self) -> bool:
        return super().is_exact and not self.problem.standards.ties_matter

    def _assessed(self, x: Array) -> Point:
        standards, x = self.problem.standards, x.copy()
        x[standards.hidden] = 0
        if not is_allowed(self.task.region, x, self.sizes):
            return Point(np.inf, 0, x)
        z, found = self.task.gauge(self.evaluator, x)
        value = self.problem.measure.value(found.costs, self.source.probabilities)
        self._undecided |= bool(np.isnan(value))
        if not (np.isfinite(value) and found.holds[: standards.shown].all()):
            return Point(np.inf, 0, x)
        tails = self._aims.in_objective * (found.weights @ found.tail_losses)
        chances = 0 if standards.ceiling is None else found.values[-1]
        value, best = value + tails.sum() + chances, self.task.incumbent.best
        if self.source is self.task.source and (best is None or value < best.value):
            self._judge.evaluate(z)
        size = found.weights @ np.abs(found.costs) + np.abs(tails).sum() + abs(chances)
        return Point(float(value), float(size), x)

    def evaluate_all(self, plans: Array) -> list[Point]:
        return [self.evaluate(x) for x in plans]

    def values(self, plans: Array, bases: Array | None) -> tuple[Array, Array | None]:
        return np.array([point.value for point in self.evaluate_all(plans)]), bases

    def promising(self, start: Point, directions: list[Array], reach: float) -> list[Array]:
        return directions

    def _least(self, pieces: Pieces, gap: float, nodes: int) -> Minimum:
        self.spend(0, len(self._aims.weights) * (nodes if self._aims.tails else 1))
        return least_feasible(pieces, self.source.probabilities, self._aims, gap, nodes)

    def _rises_beyond(self, pieces: Pieces, end: float, side: int) -> bool:
        best = self.task.incumbent.best.value if self.task.incumbent.best else np.inf
        return worsens_beyond(pieces, self.source.probabilities, self._aims, end, side, best)
