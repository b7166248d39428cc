"""The search for a plan that meets the standards, where the second stage ignores them."""

from contextlib import suppress

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import meets
from pyomo_tsp.descent.constrained import ConstrainedDescent, has_slopes
from pyomo_tsp.descent.starts import first_start
from pyomo_tsp.errors import DomainError, listing
from pyomo_tsp.problem.termination import Infeasible
from pyomo_tsp.region.feasibility import Uncompensated
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.search.axis import sweep_axis
from pyomo_tsp.search.climb import GAIN
from pyomo_tsp.search.gauged_landscape import GaugedExploration
from pyomo_tsp.search.landscape import Point
from pyomo_tsp.search.lattice import Lattice
from pyomo_tsp.task.task import Task

# Steps along the edge of a standard, as shares of the plan's size: the first, and the least.
LONGEST_SLIDE, SHORTEST_SLIDE = 0.2, 1e-4
# The line that leads back to the edge reaches this many times as far as the step.
WAY_BACK = 10
# The budget for those steps, in the units of `Problem.effort`.
SLIDING = 2e7
TIES = (
    " The second stage may have ties that move a measure, and they were broken for the objective "
    "alone. Other ties may allow a better plan."
)


def search_under_standards(task: Task, starts: int | None) -> Evidence:
    search = GaugedExploration(task, first_start(task))
    count, bound, settled = search.movable.sum(), None, True
    if task.problem.first.integer.any():
        point, settled, bound = Lattice(search).best_plan(starts)
    elif count == 1 and search.tracer.exact:
        point, bound = sweep_axis(search.whole, search.start, 1.0 * search.movable)
    else:
        point = search.whole.evaluate(search.start)
        bound = point.value if search.whole.is_exact and not count else None
    if bound is not None and bound < np.inf:
        task.incumbent.bounds["sweep"] = bound
    proved = bound == np.inf or meets(task, point.x, point.value, bound)
    if count and not (proved or task.problem.first.integer.any()):
        point, settled = search.best_plan(starts)
    descent = None
    if count and bound != np.inf and has_slopes(task.problem):
        descent = _descended(search, point.x)
    settled |= descent is not None
    tested = proved or (descent and not task.problem.standards.ties_matter)
    if count > 1 and not tested and (best := task.incumbent.best):
        point = search.whole.evaluate(best.z)
        with task.region.holding(point.x):
            settled = _slides_to_rest(search, point)
    found = _conclusion(task, settled, bound)
    if descent and found.z is not None and meets(task, found.z, descent.value, found.value):
        found.multipliers, found.prices = descent.multipliers, descent.prices
    return found


def _descended(search: GaugedExploration, x: Array) -> ConstrainedDescent | None:
    """Slopes follow a curved edge better than lines do, and give the prices."""
    with suppress(DomainError, Uncompensated), search.task.region.holding(x):
        descent = ConstrainedDescent(search.judge, x, search.sizes)
        return descent if descent.run() else None
    return None


def _slides_to_rest(search: GaugedExploration, point: Point) -> bool:
    """No line follows a curved edge. So step aside, and take the best plan on a line from there."""
    landscape, region, step = search.whole, search.task.region, LONGEST_SLIDE
    limit, axes = landscape.work + SLIDING, np.diag(search.sizes)[search.movable]
    while step >= SHORTEST_SLIDE:
        before = point
        for k in search.rng.permutation(len(axes)):
            back = search.rng.random(len(axes)) * (np.arange(len(axes)) != k) @ axes
            for sign in (1, -1):
                if landscape.work > limit:
                    return False
                x = search.allowed(
                    (point.x + sign * step * axes[k]).clip(region.lower, region.upper)
                )
                if largest((x - point.x) / search.sizes) > SHORTEST_SLIDE / 2:
                    there = landscape.best_on_line(landscape.evaluate(x), back, WAY_BACK * step)
                    point = there if there.beats(point, GAIN) else point
        step = min(2 * step, LONGEST_SLIDE) if point is not before else step / 2
    return True


def _conclusion(task: Task, settled: bool, bound: float | None) -> Evidence:
    standards = task.problem.standards
    names, ties = listing(standards.names[: standards.shown]), TIES * standards.ties_matter
    if (best := task.incumbent.best) is None:
        aim = f"meets {names} and " * bool(names) + "is feasible in every scenario"
        if bound == np.inf:
            raise Infeasible(f"No allowed plan {aim}.")
        return Evidence(note=f"The search found no plan that {aim}, but one may exist.{ties}")
    task.history.record(best.value, scenarios=task.source.count)
    text = "The best plan that the search found"
    if settled:
        cause = task.nonconvexity or "the search proves only a plan with one continuous variable"
        text += f", and no nearby plan that it tried is better. Another may be, because {cause}."
    else:
        text += ". It was still improving when its budget of work ran out: solve again to go on."
    return Evidence(*best, bound, Passed.LOCAL if settled else Passed.NONE, text + ties)
