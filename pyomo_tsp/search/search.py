"""The search as a whole: a proof where one sweep gives it, and else climbs from many starts."""

from contextlib import suppress

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import meets
from pyomo_tsp.claims.relaxation import why_no_plan
from pyomo_tsp.descent.newton import Descent
from pyomo_tsp.descent.starts import first_start, multistart, rescaled_start
from pyomo_tsp.equivalent.tightening import offer_relaxed_optimum
from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.problem.termination import Infeasible
from pyomo_tsp.region.feasibility import Uncompensated, compensating
from pyomo_tsp.search.axis import sweep_axis
from pyomo_tsp.search.exploration import Exploration
from pyomo_tsp.search.landscape import Point
from pyomo_tsp.search.lattice import Lattice
from pyomo_tsp.search.separable.proof import separate
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task

# By default it draws as many scenarios as one pass takes with this effort, within limits.
DEFAULT_EFFORT, DEFAULT_SCENARIOS = 2e5, (500, 100_000)
# With several variables, that effort is shared among this many lines for each.
LINES_A_VARIABLE = 8
# From this many variables times pairs on, lines alone are slow to find the best valley. With at
# most so many pairs in all scenarios, Ipopt's relaxation of complementarity gives the first start.
INTRICATE, RELAXED_PAIRS = 200, 1000
# From so many scenarios on, single kinks make no valleys, and so many starts that agree are enough.
SMOOTHING, AGREEING_STARTS = 200, 12
# A continuous cost gets a last descent, to this gap and in so many passes.
DESCENT_GAP, DESCENT_PASSES = 1e-8, 200


def affordable_count(problem: Problem) -> int:
    passes = 1 if problem.n <= 1 else LINES_A_VARIABLE * problem.n
    return int(np.clip(round(DEFAULT_EFFORT / problem.effort / passes, -3), *DEFAULT_SCENARIOS))


def search(task: Task, starts: int | None) -> Evidence:
    problem, count = task.problem, task.problem.decisions.sum()
    if found := separate(task):
        return found
    start = first_start(task)
    start = start if problem.jumps else rescaled_start(task, start)
    explored = Exploration(task, start)
    if problem.first.integer.any():
        return conclusion(explored, *Lattice(explored).best_plan(starts))
    point, bound, settled = explored.whole.evaluate(explored.start), None, True
    if count == 1 and explored.tracer.exact:
        if task.memory and task.memory.sweeps:
            task.memory.was_used = True
        else:
            explored.scout()
        point, bound = sweep_axis(explored.whole, explored.start, 1.0 * explored.movable)
        if np.isfinite(point.value):
            task.history.record(point.value, scenarios=task.source.count)
    elif not count and explored.whole.is_exact:
        bound = point.value if np.isfinite(point.value) else None
    if count and not meets(task, point.x, point.value, bound):
        if starts is None and (lone := _only_valley(explored, start)):
            return conclusion(explored, lone, False, bound)
        if _is_intricate(task):
            offer_relaxed_optimum(task, start)
            explored.start_from_incumbent()
        point, settled = explored.best_plan(starts)
    return conclusion(explored, point, settled, bound)


def _only_valley(explored: Exploration, start: Start) -> Point | None:
    """Where descents from scattered starts all end, if the second stage has but one solution."""
    task, problem = explored.task, explored.task.problem
    plain = problem.form.definite and problem.roughness == Roughness.SMOOTH
    if not plain or problem.side_names or task.source.count < SMOOTHING:
        return None
    ends = multistart(task, start, AGREEING_STARTS)
    point = explored.whole.evaluate(ends[0].z) if len(ends) == 1 else None
    return point if point and np.isfinite(point.value) else None


def _is_intricate(task: Task) -> bool:
    problem = task.problem
    return problem.n * problem.m >= INTRICATE and task.source.count * problem.m <= RELAXED_PAIRS


def conclusion(search: Exploration, point: Point, settled: bool, bound: float | None) -> Evidence:
    task, problem = search.task, search.task.problem
    z, sizes = point.x, search.sizes
    if np.isinf(point.value) and problem.first.integer.any():
        text = "No plan in whole numbers {}is feasible in every scenario."
        raise (
            Infeasible(text.format(""))
            if bound == np.inf
            else Uncompensated(text.format("that was tried "))
        )
    if np.isinf(point.value):
        if bound == np.inf and problem.side_names:
            raise Infeasible(
                why_no_plan(task, point.x)
                or f"No value of {problem.first.names[0]} has a second stage in every scenario "
                f"that meets {', '.join(problem.side_names[:3])}."
            )
        point = search.whole.evaluate(
            compensating(search.whole.evaluator, task.region, z, sizes)[0]
        )
        settled = False
    best = task.incumbent.best
    assert best
    z, value, multipliers = best.z, best.value, None
    continuous = not (problem.jumps or problem.side_names or problem.roughness == Roughness.STEPPED)
    proved = meets(task, z, value, bound)
    if continuous and search.movable.any() and (problem.first.row_names or not proved):
        with suppress(DomainError, Uncompensated), task.region.holding(z):
            sizes = np.where(problem.decisions, sizes, point.size or 1)
            descent = Descent(task, search.whole.evaluator, z, sizes)
            if descent.run(DESCENT_GAP, DESCENT_PASSES):
                settled, multipliers = True, descent.multipliers
            if descent.at.value < value:
                z, value = descent.z, descent.at.value
    text = "The best plan that the search found"
    if settled:
        text += (
            f", and no nearby plan is better. A distant one may be, because {task.nonconvexity}."
        )
    else:
        text += ". It was still improving when its budget of work ran out: solve again to go on."
    doubtful = problem.form.selection is Selection.FACES or bool(problem.side_names)
    doubtful = doubtful and not _is_intricate(task)
    passed = Passed.LOCAL if settled else Passed.NONE
    return Evidence(z, value, bound, passed, text, multipliers, doubtful=doubtful)
