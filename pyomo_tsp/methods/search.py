"""The search's options, and what its answer may claim."""

from contextlib import suppress

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import meets
from pyomo_tsp.claims.relaxation import why_no_plan
from pyomo_tsp.descent.newton import Descent
from pyomo_tsp.descent.starts import first_start, rescaled_start
from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.extensive import offer_relaxed_optimum
from pyomo_tsp.methods.method import Method
from pyomo_tsp.methods.reduced import Reduced
from pyomo_tsp.oracle.termination import Infeasible
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.region.feasibility import Uncompensated, compensating
from pyomo_tsp.region.segments import padded
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.search.axis import sweep_axis
from pyomo_tsp.search.exploration import Exploration
from pyomo_tsp.search.landscape import Point
from pyomo_tsp.search.lattice import Lattice
from pyomo_tsp.task.task import Task

# By default it draws as many scenarios as one pass prices with this effort, within limits.
DEFAULT_EFFORT, DEFAULT_SCENARIOS = 2e5, (500, 100_000)
# With several variables, that effort is shared among this many lines for each.
LINES_A_VARIABLE = 8
# `auto` searches a kinked cost if a pass takes at most this effort: with one variable, where that
# gives a proof, and with up to so many.
EFFORT_FOR_PROOF, EFFORT_FOR_KINKS, MOST_VARIABLES = 1e6, 2000, 30
# From this many variables times pairs on, lines alone are slow to find the best valley. With at
# most so many pairs in all scenarios, Ipopt's relaxation of complementarity gives the first start.
INTRICATE, RELAXED_PAIRS = 200, 1000
# A continuous cost gets a last descent, to this gap and in so many passes.
DESCENT_GAP, DESCENT_PASSES = 1e-8, 200


class Search(Method):
    name = "search"
    sees_jumps = True

    def default_count(self, problem: Problem) -> int:
        passes = 1 if problem.n <= 1 else LINES_A_VARIABLE * problem.n
        return int(np.clip(round(DEFAULT_EFFORT / problem.effort / passes, -3), *DEFAULT_SCENARIOS))

    def suits(self, problem: Problem, count: int | None, source: Source | None) -> bool:
        if problem.jumps or problem.side_names or problem.roughness == Roughness.STEPPED:
            return True
        if problem.first.integer.any():
            return bool(nonconvexity(problem, source))
        if problem.smooth or not problem.lcp_names or not 0 < problem.n <= MOST_VARIABLES:
            return False
        effort = (count or Reduced().default_count(problem)) * problem.effort
        if effort > (EFFORT_FOR_PROOF if problem.n == 1 else EFFORT_FOR_KINKS):
            return False
        if not nonconvexity(problem, source):
            return False
        form = line_form(problem)
        return form.exact or (form.traceable and effort <= EFFORT_FOR_KINKS)

    def treatment(self, problem: Problem) -> str:
        if problem.first.integer.any():
            return "applies: it tries every choice of a few integers, and neighbours among many"
        form = line_form(problem)
        if form.exact and problem.n == 1:
            return "applies: one exact sweep proves the best plan"
        how = "sweeps along lines" if form.traceable else "pricing points along lines"
        return f"applies, by {how} from many starts"

    def run(self, task: Task, *, starts: int | None = None) -> Evidence:
        starts = None if starts is None else whole_number("starts", starts)
        problem = task.problem
        if not (task.nonconvexity or Reduced().objection(problem)):
            return Reduced().run(task)
        start = first_start(task)
        start = start if problem.jumps else rescaled_start(task, start)
        search = Exploration(task, start)
        if problem.first.integer.any():
            return conclusion(search, *Lattice(search).best_plan(starts))
        point, bound, settled = search.whole.evaluate(search.start), None, True
        if problem.n == 1 and search.tracer.exact:
            point, bound = sweep_axis(search.whole, search.start, np.ones(1))
            if np.isfinite(point.value):
                task.history.record(point.value, scenarios=task.source.count)
        elif not problem.n and search.whole.is_exact:
            bound = point.value if np.isfinite(point.value) else None
        if problem.n and not meets(task, point.x, point.value, bound):
            if _is_intricate(task):
                offer_relaxed_optimum(task, start)
                search.start_from_incumbent()
            point, settled = search.best_plan(starts)
        return conclusion(search, point, settled, bound)


def _is_intricate(task: Task) -> bool:
    problem = task.problem
    return problem.n * problem.m >= INTRICATE and task.source.count * problem.m <= RELAXED_PAIRS


def conclusion(search: Exploration, point: Point, settled: bool, bound: float | None) -> Evidence:
    task, problem = search.task, search.task.problem
    z, sizes = padded(task.region, point.x), padded(task.region, search.sizes, 1)
    if np.isinf(point.value) and problem.first.integer.any():
        text = "No plan in whole numbers {}meets the constraints and compensates every scenario."
        raise (
            Infeasible(text.format(""))
            if bound == np.inf
            else Uncompensated(text.format("that was tried "))
        )
    if np.isinf(point.value):
        if bound == np.inf and problem.side_names:
            raise Infeasible(
                why_no_plan(task, point.x)
                or f"No value of {problem.first.names[0]} has a compensation in every scenario "
                f"that meets {', '.join(problem.side_names[:3])}."
            )
        point = search.whole.evaluate(
            compensating(search.whole.evaluator, task.region, z, sizes)[0][: problem.n]
        )
        settled = False
    best = task.incumbent.best
    assert best
    z, value, multipliers = best.z, best.value, None
    continuous = not (problem.jumps or problem.side_names or problem.roughness == Roughness.STEPPED)
    proved = meets(task, z, value, bound)
    if continuous and search.movable.any() and (problem.first.row_names or not proved):
        with suppress(DomainError, Uncompensated), task.region.holding(z):
            sizes[problem.n :] = point.size or 1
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
