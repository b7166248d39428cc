"""The sampled cost as the search sees it: at plans, and along lines of them."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.parametric import Lines, Tracer
from pyomo_tsp.oracle.pieces import Pieces
from pyomo_tsp.oracle.shares import CALL_EFFORT, call_work
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.region.segments import is_allowed, linear_limits, segment
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.runtime.budget import begin_work
from pyomo_tsp.scenarios.source import Chunk, Source
from pyomo_tsp.search.profile import FOCUS, Minimum, chords, least_on_line, mean_profile
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import FLAT_SLOPE

# A gain below this share of the cost's size is rounding error.
NOISE = 1e-11
# A plan that is this share of its size from a bound, or from zero, is on it.
DUST = 1e-13
# The pieces are minimised to this share of it.
LINE_GAP = 1e-8
# If a breakpoint does not cost what its pieces say, rounding has put it on the wrong side.
NUDGES = (1e-9, -1e-9, 1e-7, -1e-7)
# It does if the two differ by at most this many times the gap.
BORNE_OUT = 100
# Without pieces, a line is costed at so many points, and then ever nearer to the best of them.
GRID, ZOOM, ZOOMS = 33, 4, 12
# Nodes of branch and bound on one line, for a measure with levels: to improve a plan, and to prove.
FEW_NODES, MANY_NODES = 12, 600
# For a proof, the chords of a curved term are refined around the best point at most so often.
REFINEMENTS = 12
# Several plans are costed in one call while their scenarios have this many pairs in all.
TILED_PAIRS = 100_000
# Lines are screened in one call from so many on. Those that pass are traced again, which fewer
# would not pay for.
FEWEST_SCREENED = 12
# A piece takes a solve, its rates, and often a solve at its breakpoint.
SOLVES_A_PIECE = 3
# A pass over a subsample goes to the cluster from this effort on.
REMOTE_PASS = 30_000
# The effort of each instruction of the model, which a call runs for few scenarios as slowly as for
# many.
INSTRUCTION_EFFORT = 0.01


class Point(NamedTuple):
    """`value` is infinite for a plan that is not allowed. `size` is the cost's magnitude."""

    value: float
    size: float
    x: Array

    def beats(self, other: "Point", share: float = NOISE) -> bool:
        return self.value < other.value - share * self.size


class Valley(NamedTuple):
    """A valley that a line passed over for a better one, and the cost that it may lead to."""

    prospect: float
    x: Array


class Landscape:
    """`work` counts effort and not seconds, so that the answer does not depend on the clock."""

    def __init__(self, task: Task, tracer: Tracer, source: Source, sizes: Array) -> None:
        self.task, self.tracer, self.source, self.sizes = task, tracer, source, sizes
        self.problem, self.work = task.problem, 0.0
        client = (
            task.client
            if source is task.source or source.count * task.problem.effort > REMOTE_PASS
            else None
        )
        self.evaluator = task.informed(Evaluator(task.oracle, source, task.clock, client))
        # Where this is a list, each line that is swept for the expected cost adds to it.
        self.valleys: list[Valley] | None = None
        self._undecided = False
        self._call_effort = (
            CALL_EFFORT + INSTRUCTION_EFFORT * task.problem.function.n_instructions()
        )
        self._pass_effort = source.count * task.problem.effort

    def spend(self, passes: float, calls: float = 1) -> None:
        self.work += passes * self._pass_effort + calls * self._call_effort

    @property
    def is_exact(self) -> bool:
        """Whether no plan can cost less than its price: each scenario's best solution is proved."""
        return self.problem.form.selection is not Selection.FACES and not self._undecided

    def sizes_at(self, x: Array) -> Array:
        return np.maximum(self.sizes, np.abs(x))

    def evaluate(self, x: Array) -> Point:
        self.spend(1)
        first = self.problem.first
        x = np.where((np.abs(x) < DUST * self.sizes) & (first.lower < 0) & (first.upper > 0), 0, x)
        try:
            return self._assessed(x)
        except DomainError:
            return Point(np.inf, 0, x)

    def _assessed(self, x: Array) -> Point:
        allowed = is_allowed(self.task.region, x, self.sizes)
        return self._point(x, self.evaluator.costs(x)) if allowed else Point(np.inf, 0, x)

    def evaluate_all(self, plans: Array) -> list[Point]:
        count, found = self.source.count, []
        together = TILED_PAIRS // (count * self.problem.m)
        if together < 2 or self.problem.effort * count > CALL_EFFORT:
            return [self.evaluate(x) for x in plans]
        for first in range(0, len(plans), together):
            self.task.clock.check()
            part = plans[first : first + together]
            begin_work(call_work(self.problem, len(part) * count))
            self.spend(len(part))
            tiled = self._tiled(len(part))
            try:
                costed = self.task.oracle.evaluate(part.repeat(count, axis=0), tiled, slopes=False)
            except DomainError:
                found += [self.evaluate(x) for x in part]
                continue
            costs = costed.costs.reshape(len(part), count)
            for x, row in zip(part, costs):
                allowed = is_allowed(self.task.region, x, self.sizes)
                found.append(self._point(x, row) if allowed else Point(np.inf, 0, x))
        return found

    def values(self, plans: Array, bases: Array | None) -> tuple[Array, Array | None]:
        """Of plans that meet the linear rows, all from the same bases. Also the first's bases."""
        self.task.clock.check()
        begin_work(call_work(self.problem, len(plans) * self.source.count))
        self.spend(len(plans))
        count, region = self.source.count, self.task.region
        guess = None if bases is None else np.tile(bases, (len(plans), 1))
        try:
            costed = self.task.oracle.evaluate(
                plans.repeat(count, axis=0), self._tiled(len(plans)), guess, slopes=False
            )
        except DomainError:
            return np.array([self.evaluate(x).value for x in plans]), bases
        costs, weights = costed.costs.reshape(-1, count), self.source.probabilities
        usable = np.asarray(np.isfinite(costs).all(axis=1))
        if not region.linear.all():
            usable &= [is_allowed(region, x, self.sizes) for x in plans]
        values, costs = np.full(len(plans), np.inf), costs[usable]
        values[usable] = self.problem.measure.values(costs, weights)
        return values, costed.response.guess[:count]

    @cached_property
    def _chunk(self) -> Chunk:
        return self.source.subsample(self.source.count).whole()

    def _tiled(self, times: int) -> Chunk:
        return Chunk(*(np.concatenate([each] * times) for each in self._chunk))

    def _point(self, x: Array, costs: Array) -> Point:
        weights = self.source.probabilities
        value = self.task.problem.measure.value(costs, weights)
        self._undecided |= bool(np.isnan(value))
        if not np.isfinite(value):
            self.task.incumbent.refute(x)
            return Point(np.inf, 0, x)
        if self.source is self.task.source:
            self.task.incumbent.offer(self.problem.measure.at_best_levels(x, costs, weights), value)
        return Point(value, float(weights @ np.abs(costs)), x)

    def promising(self, start: Point, directions: list[Array], reach: float) -> list[Array]:
        """Those whose lines may hold a better plan. Light ones are traced many to a call."""
        count, tracer, x = self.source.count, self.tracer, start.x
        together = TILED_PAIRS // (count * self.problem.m)
        plain = tracer.traceable and tracer.quadratic and not tracer.own and self.valleys is None
        if not plain or min(together, len(directions)) < FEWEST_SCREENED or np.isinf(start.value):
            return directions
        kept = []
        for first in range(0, len(directions), together):
            d = np.array(directions[first : first + together])
            d /= np.abs(d / self.sizes_at(x)).max(axis=1, keepdims=True)
            limits = linear_limits(self.task.region, np.broadcast_to(x, d.shape), d)
            low, high = np.clip(limits, -reach, reach)
            if not len(d := d[roomy := low < high]):
                continue
            lines = Lines(x[None], *(a.repeat(count, axis=0) for a in (d, low[roomy], high[roomy])))
            try:
                (pieces,), _ = tracer.trace(
                    lines, False, self.task.oracle, self._tiled(len(d)), None
                )
            except DomainError:
                return directions
            self._spend_on(pieces, len(d))
            for k, direction in enumerate(d):
                own = pieces.take(pieces.scenario // count == k)
                own = own._replace(scenario=own.scenario % count)
                least = self._least(own, LINE_GAP * (start.size or 1), FEW_NODES).value
                kept += [direction] if least < start.value - NOISE * start.size else []
        return kept

    def best_on_line(self, start: Point, direction: Array, reach: float) -> Point:
        """Within `reach` times the plan's size. It is `start` unless another plan beats that."""
        return self.sweep_line(start, direction, (-reach, reach), proving=False)[0]

    def sweep_line(
        self, start: Point, direction: Array, span: tuple[float, float], proving: bool = True
    ) -> tuple[Point, float | None, dict[int, Array]]:
        """Also a bound for the span if its pieces prove one, and by side the ends left open."""
        x, region = start.x, self.task.region
        d = direction / largest(direction / self.sizes_at(x))
        low, high, cut_short = segment(region, x, d, span, self.sizes)
        if not low < high:
            return start, start.value if self.is_exact and region.convex else None, {}
        try:
            pieces = self._pieces(x, d, low, high, proving) if self.tracer.traceable else None
        except DomainError:
            pieces = None
        if pieces is None:
            return self._by_points(start, d, low, high), None, {}

        finite = np.abs(pieces.value[np.isfinite(pieces.value)])
        gap = LINE_GAP * (start.size or (np.median(finite) if len(finite) else 0) or 1)
        shared, own = pieces, self.tracer.own
        foci: list[float] = []
        for _ in range(REFINEMENTS if own and proving else 1):
            if own:
                pieces = Pieces.joined([chords(own, x, d, low, high, gap, foci), shared])
            found = self._least(pieces, gap, MANY_NODES if proving else FEW_NODES)
            if np.isclose(foci, found.t, rtol=0, atol=FOCUS[-1]).any():
                break
            foci.append(found.t)
        if (
            self.valleys is not None
            and not self.task.problem.measure.levels
            and np.isfinite(found.value)
        ):
            prospect, t = mean_profile(pieces, self.source.probabilities).valley()
            self.valleys.append(Valley(prospect, self._moved(x, t * d)))
        best = start
        if found.value < start.value - NOISE * start.size:
            for nudge in (0, *NUDGES):
                there = self.evaluate(self._moved(x, np.clip(found.t + nudge, low, high) * d))
                best = there if there.beats(best) else best
                if there.value <= found.value + BORNE_OUT * gap:
                    break
        if not self.tracer.quadratic and best is not start:
            best = self._zoomed(best, d, (high - low) / GRID**2)
        proved = proving and self.tracer.exact and pieces.sure.all() and region.convex
        open_ends = {
            side: self._moved(x, t * d)
            for side, t, cut in zip((-1, 1), (low, high), cut_short)
            if proved and cut and not self._rises_beyond(pieces, t, side)
        }
        return best, found.bound if proved else None, open_ends

    def _rises_beyond(self, pieces: Pieces, end: float, side: int) -> bool:
        """Whether no plan past this end of the line can be better than the end itself."""
        ends = pieces.high if side > 0 else pieces.low
        last = pieces.take((ends == end) & (pieces.low < pieces.high))
        endless = last.endless[:, int(side > 0)]
        if (endless & np.isinf(last.value)).any():
            return True
        if not endless.all() or len(endless) != self.source.count:
            return False
        weights = self.problem.measure.envelope(last(end), self.source.probabilities)
        slopes = side * (last.slope + last.curvature * (end - last.at))
        return all(
            weights @ each >= -FLAT_SLOPE * weights @ np.abs(each)
            for each in (slopes, last.curvature)
        )

    def _least(self, pieces: Pieces, gap: float, nodes: int) -> Minimum:
        measure = self.problem.measure
        self.spend(0, nodes if measure.levels else 1)
        return least_on_line(pieces, self.source.probabilities, measure, gap, nodes)

    def _pieces(self, x: Array, d: Array, low: float, high: float, proving: bool) -> Pieces:
        """A proof's pieces are those of the scenarios' costs, and so serve any measure."""
        memory, own = self.task.memory, self.problem.decisions
        known = memory.sweeps if memory and proving and self.source is self.task.source else {}
        if (line := (x[own].tobytes(), d[own].tobytes(), low, high)) not in known:
            # With integers there is a line for each of their choices.
            known = {} if self.problem.first.integer.any() else known
            known[line] = self._traced(x, d, low, high, proving)
        self._spend_on(pieces := known[line], 1)
        return pieces

    def _traced(self, x: Array, d: Array, low: float, high: float, proving: bool) -> Pieces:
        lines = Lines(x[None], d[None], np.array([low]), np.array([high]))
        parts, first = self.evaluator.visit(partial(self.tracer.trace, lines, proving)), 0
        for part in parts:
            part.scenario[:] += first
            first = part.scenario[-1] + 1
        return Pieces.joined(parts)

    def _spend_on(self, pieces: Pieces, lines: int) -> None:
        each = len(pieces.low) / self.source.count
        # The stretches halve in each round.
        self.spend(SOLVES_A_PIECE * each, SOLVES_A_PIECE * (1 + np.log2(each / lines)))

    def _moved(self, x: Array, step: Array) -> Array:
        """A plan that rounding alone keeps off a bound is put on it."""
        first, near = self.problem.first, DUST * (np.abs(x) + np.abs(step))
        x = np.where(x + step <= first.lower + near, first.lower, x + step)
        return np.where(x >= first.upper - near, first.upper, x)

    def _by_points(self, start: Point, d: Array, low: float, high: float) -> Point:
        grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), GRID))
        best = self._best_of(start, d, grid)
        t = largest((best.x - start.x) / self.sizes_at(start.x))
        return self._zoomed(best, d, np.hypot(1, t) * np.ptp(np.arcsinh(grid[:2])))

    def _zoomed(self, best: Point, d: Array, width: float) -> Point:
        steps = np.delete(np.arange(1 - ZOOM, ZOOM), ZOOM - 1) / ZOOM
        for level in range(ZOOMS if np.isfinite(best.value) else 0):
            best = self._best_of(best, d, steps * width / ZOOM**level)
        return best

    def _best_of(self, start: Point, d: Array, steps: Array) -> Point:
        points = self.evaluate_all(np.array([self._moved(start.x, t * d) for t in steps]))
        best = min(points, key=lambda point: point.value)
        return best if best.beats(start) else start
