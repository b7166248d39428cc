"""Where to start: the Vars' own values and, for a nonconvex program, seeded points besides."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from pyomo_tsp.descent.curvature import probe_size
from pyomo_tsp.descent.l_shaped import LShaped
from pyomo_tsp.descent.newton import Descent
from pyomo_tsp.equivalent.ideal_start import ideal_start
from pyomo_tsp.equivalent.matrices import Expansion
from pyomo_tsp.equivalent.program import Program
from pyomo_tsp.equivalent.units import units_of_data
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.problem.epigraphs import Epigraphs
from pyomo_tsp.problem.termination import Termination, Unbounded
from pyomo_tsp.region.feasibility import Uncompensated, nearest
from pyomo_tsp.runtime.arrays import Array, largest, rms
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.scenarios.draws import Purpose, generator
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.task.scaling import LOOSE, Start, plan_sizes, probe_of
from pyomo_tsp.task.task import Task

RANKING_SCENARIOS = 8192
RESCALINGS = 20
# Each Newton step takes the eigenvalues of a dense matrix, which beyond this size takes a second.
WIDE_FOR_NEWTON = 1000
# A linear program starts from the optimum of scenarios with about this many pairs, within limits.
STARTING_PAIRS, STARTING_SCENARIOS = 8000, (4, 50)


def local_method(task: Task) -> type[Descent] | type[LShaped]:
    """Cutting planes also take a curved cost whose Hessian would be too wide to work with."""
    problem = task.problem
    wide = problem.n > WIDE_FOR_NEWTON and problem.first.linear.all() and not task.nonconvexity
    flat = problem.polyhedral or (problem.piecewise_linear and not problem.stage.names)
    return LShaped if flat or wide else Descent


def start_count(task: Task, starts: int | None) -> int:
    if starts is not None:
        return whole_number("starts", starts)
    if not (task.nonconvexity and task.problem.decisions.any()):
        return 1
    return 24 if task.source.count * task.problem.m <= 32 else 8


def first_start(task: Task, x: Array | None = None) -> Start:
    """The allowed plan nearest to x or the Vars' values, or else one where the cost exists."""
    problem = task.problem
    if x is None:
        x = _first_plan(task) if task.start is None else task.start
    sizes = plan_sizes(task, x, _probe(task).whole())
    x = nearest(task.region, x, sizes)
    nudged = x + 0.01 * sizes * np.where(x < problem.first.upper, 1, -1)
    errors = []
    for candidate in (x, nudged, *islice(scattered(task, x, sizes), 30)):
        x = nearest(task.region, candidate, sizes)
        try:
            start = _start_at(task, x)
        except DomainError as error:
            errors.append(error)
        else:
            task.incumbent.suggest(start.z)
            return start
    raise errors[0]


def other_starts(task: Task, first: Start, count: int) -> Iterator[Start]:
    for x in islice(chain(_informed(task, first.z), scattered(task, *first)), count):
        try:
            yield _start_at(task, nearest(task.region, x, first.sizes))
        except (DomainError, Uncompensated):
            continue


def _informed(task: Task, z: Array) -> Iterator[Array]:
    """A linear second stage has sweeps in its place."""
    if task.problem.nonlinear and not task.problem.classical:
        with suppress(DomainError, Termination):
            if (x := ideal_start(task, z)) is not None:
                yield x


def multistart(task: Task, first: Start, count: int) -> list[Start]:
    """Descend roughly from `count` starts on a subsample. The distinct ends, best first."""
    table = task.source.subsample(task.hessian.usual_size // 2)
    evaluator, ends, best = Evaluator(task.oracle, table, task.clock), [], np.inf
    for start in (first, *other_starts(task, first, count - 1)):
        try:
            descent = local_method(task)(task, evaluator, *start)
            descent.run(1e-6, 80 if task.nonconvexity else 200)
        except (DomainError, Uncompensated):
            continue
        except Unbounded:
            if table.count == task.source.count and not task.fresh_draws:
                raise
            continue
        ends.append((descent.at.value, Start(descent.z, start.sizes)))
        if descent.at.value < best:
            task.incumbent.suggest(descent.z)
            best = descent.at.value

    distinct: list[Start] = []
    for _, end in sorted(ends, key=lambda pair: pair[0]):
        if all(largest((end.z - other.z) / first.sizes) > 0.01 for other in distinct):
            distinct.append(end)
    if len(distinct) > 1 and table.count < task.source.count:
        evaluator = Evaluator(task.oracle, task.source.subsample(RANKING_SCENARIOS), task.clock)
        distinct.sort(key=lambda end: _rank(evaluator, end.z))
    return distinct


def _rank(evaluator: Evaluator, z: Array) -> tuple[float, float]:
    """A plan that misses a few scenarios can be mended by cuts, so it competes on the rest."""
    try:
        sums = evaluator.sums(z)
    except DomainError:
        return np.inf, np.inf
    missed = sums.unsolved / evaluator.source.count
    return (missed, np.inf) if missed > 0.05 else (0.0, sums.value / (1 - missed))


def rescaled_start(task: Task, start: Start) -> Start:
    """Sizes taken far from the optimum make every tolerance loose, so such a start is moved in."""
    if task.start is not None or task.problem.polyhedral:
        return start
    own, probe = task.problem.decisions, _probe(task)
    evaluator = Evaluator(task.oracle, probe, task.clock)
    origin = np.zeros(len(own)).clip(task.problem.first.lower, task.problem.first.upper)
    least = plan_sizes(task, origin, probe.whole())
    with suppress(DomainError, Termination):
        for _ in range(RESCALINGS):
            descent = local_method(task)(task, evaluator, *start)
            before = descent.at.magnitude
            descent.run(1e-5, 40)
            near = _start_at(task, descent.z)
            # A variable that ends near zero is not tiny for that.
            near.sizes[:] = np.maximum(near.sizes, np.minimum(start.sizes, least) * own)
            shrunk = (start.sizes > 30 * near.sizes)[own].any()
            if not (shrunk or before > 1e4 * descent.at.magnitude):
                break
            start = near
    return start


def _first_plan(task: Task) -> Array:
    """The optimum of a few scenarios where that is a linear program, and else the Vars' values."""
    problem, first = task.problem, task.problem.first
    if not (problem.polyhedral and problem.decisions.any()):
        return problem.default_start()
    found = optimum_of_few(task)
    return (np.zeros(problem.n) if found is None else found[0]).clip(first.lower, first.upper)


def optimum_of_few(task: Task, lifted: Epigraphs | None = None) -> tuple[Array, Array] | None:
    """Of a linear program: the plan, and the prices of any standards."""
    count = int(np.clip(STARTING_PAIRS // task.problem.m, *STARTING_SCENARIOS))
    program = Program(task, task.source.subsample(count), units_of_data(task), lifted=lifted)
    expansion = Expansion(program)
    solver = Highs(expansion.at().without_far_bounds().relaxed())
    if solver.solve() is not End.OPTIMAL:
        return None
    found = solver.solution()
    return program.plan(found.x), expansion.prices(found.duals)


def _probe(task: Task) -> Table:
    wide = task.problem.measure.levels
    return task.source.subsample(probe_size(task)) if wide else probe_of(task)


def _start_at(task: Task, x: Array) -> Start:
    problem, probe = task.problem, _probe(task).whole()
    costed = task.oracle.evaluate(x, probe)
    sizes = plan_sizes(task, x, probe, costed)
    spread = max(rms(costed.cost, probe.weights), rms(costed.gradient, probe.weights) @ sizes)
    z = problem.measure.at_best_levels(x, costed.cost, probe.weights)
    return Start(z, np.where(problem.decisions, sizes, spread or 1.0))


def scattered(task: Task, x: Array, sizes: Array) -> Iterator[Array]:
    """Latin hypercubes of eight points: between the bounds, or near x where these are far."""
    first, rng, own = (
        task.problem.first,
        generator(task.seed, Purpose.STARTS),
        task.problem.decisions,
    )
    while True:
        marks = (
            rng.permuted(np.tile(np.arange(8), (len(x), 1)), axis=1).T + rng.random((8, len(x)))
        ) / 8
        for mark, reach in zip(marks, (2, 10, 2, 1, 30, 3, 100, 5)):
            boxed = first.upper - first.lower < (LOOSE if reach > 2 else 100) * sizes
            low = np.where(boxed, first.lower, np.maximum(first.lower, x - reach * sizes))
            high = np.where(boxed, first.upper, np.minimum(first.upper, x + reach * sizes))
            yield np.where(own, low + mark * (high - low), x)
