"""Trace each group, choose a point on each curve, and cost that plan on the whole problem."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import meets
from pyomo_tsp.descent.newton import Descent
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.pieces import Pieces, resolution_at
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.region.feasibility import nearest
from pyomo_tsp.region.segments import is_allowed
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.search.profile import OWN
from pyomo_tsp.search.separable.choice import Choice
from pyomo_tsp.search.separable.curve import Curve
from pyomo_tsp.search.separable.forms import Forms, find_forms
from pyomo_tsp.search.separable.plans import TRACED_REACH, Plans
from pyomo_tsp.search.separable.shared import held_problems
from pyomo_tsp.search.separable.tracing import trace_groups
from pyomo_tsp.task.incumbent import Incumbent
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import COST_NOISE

# If the plan does not cost what its arcs say, rounding has put a form on the wrong side of a
# breakpoint. It is then moved inside its arc by these shares of its size.
NUDGES = (1e-9, 1e-8, 1e-7, 1e-6)
# Around a plan, so many steps are traced: more than one, or the window's end would push it too.
WINDOW = 2
# The multipliers of a continuous cost come from a descent, to this gap and in so many passes.
DESCENT_GAP, DESCENT_PASSES = 1e-8, 50


def separate(task: Task) -> Evidence | None:
    """None if the general search must go on, from the start and with the bound that this leaves."""
    if forms := find_forms(task.problem):
        # The general search names the scenario and the cause, which a part does not know.
        with suppress(DomainError, Termination):
            return _solve(task, forms)
        return None
    for problem in held_problems(task):
        if (forms := find_forms(problem)) is None:
            break
        # A bound for it is none for the task, so it has an incumbent of its own.
        held = replace(task, oracle=Oracle(problem), incumbent=Incumbent())
        with suppress(DomainError, Termination):
            _solve(held, forms)
        if (best := held.incumbent.best) is not None:
            task.incumbent.offer(*best)
            task.start = (task.incumbent.best or best).z
    return None


def off_breakpoints(task: Task, x: Array, steps: Sequence[float]) -> list[Array]:
    """For each step, x with every form that is on a breakpoint moved so far to its cheaper side."""
    if (forms := find_forms(task.problem)) is None:
        return []
    if (ranges := (plans := _plans(task, forms)).ranges()) is None:
        return []
    places, reach = plans.forms @ (x / plans.sizes), WINDOW * max(steps)
    ends = places[:, None] + [-reach, reach]
    arcs = ends.copy()
    for k, pieces in enumerate(trace_groups(task, forms, plans.form_sizes, ends)):
        curve = Curve.of(pieces, task.source.probabilities)
        lengths = curve.high.clip(*ranges[k]) - curve.low.clip(*ranges[k])
        if len((curve := curve.take(lengths > resolution_at(places[k]))).low):
            arc = curve.at(places[k])[0]
            arcs[k] = curve.low[arc], curve.high[arc]
    return [plans.inside(x, arcs, step) for step in steps]


def _plans(task: Task, forms: Forms) -> Plans:
    first = task.problem.first
    sizes = usual_sizes(task, np.zeros(task.problem.n).clip(first.lower, first.upper))
    return Plans(task.region, forms.matrix, sizes)


def _solve(task: Task, forms: Forms) -> Evidence | None:
    problem, incumbent = task.problem, task.incumbent
    plans = _plans(task, forms)
    if (ranges := plans.ranges()) is None:
        return None
    ends = ranges.clip(-TRACED_REACH, TRACED_REACH)
    constant, linear, bends = _own_cost(task, forms)
    traced = trace_groups(task, forms, plans.form_sizes, ends)
    bends = bends * plans.form_sizes**2
    pieces = [
        Pieces.joined([_square(bend, *span), *traced[k : k + 1]])
        for k, (bend, span) in enumerate(zip(bends, ends))
    ]
    curves = [Curve.of(each, task.source.probabilities) for each in pieces]
    if not all(len(curve.low) for curve in curves):
        return None
    choice, bound = Choice(plans, constant, linear * plans.sizes, curves), None
    sure, cut_short = all(each.sure.all() for each in traced), ranges != ends
    for _ in choice.rounds():
        if sure and _ends_are_idle(choice, curves, pieces, cut_short):
            # The mean is at most the measure, so this bounds that too.
            incumbent.bounds["envelopes"] = bound = min(choice.bound, choice.value)
        if np.isfinite(choice.value):
            incumbent.suggest(choice.x)
            task.history.record(choice.value, gap=max(choice.value - choice.bound, 0.0))
    if np.isinf(choice.value):
        return None
    _offer(task, choice)
    if (best := incumbent.best) is None:
        return None
    task.start = best.z
    # At an optimum of zero, the rounding in the curves' sums is all that is left.
    if bound is not None and abs(best.value - bound) <= COST_NOISE * len(curves) * choice.height:
        bound = best.value
    if meets(task, best.z, best.value, bound):
        multipliers = _multipliers(task, best.z, plans.sizes)
        return Evidence(best.z, best.value, bound, Passed.LOCAL, multipliers=multipliers)
    if bound is None or problem.measure.levels or meets(task, best.z, choice.value, bound):
        return None
    text = "The best plan so far. Time or the budget of work ran out before the bound met it."
    return Evidence(best.z, best.value, bound, note=text, cut_short=True)


def _own_cost(task: Task, forms: Forms) -> tuple[float, Array, Array]:
    """The means of the cost and its slope at x = 0 and y = 0, and of the forms' curvatures."""
    x, _, omega = task.problem.symbols
    parts = forms.own, ca.gradient(forms.own, x), forms.bends
    tape, zero = Tape([x, omega], list(map(ca.densify, parts))), np.zeros(task.problem.n)
    sums = [[c.weights @ part for part in tape(zero, c.values)] for c in task.source.chunks()]
    constant, linear, bends = (np.sum(each, axis=0) for each in zip(*sums))
    return constant[0], linear, bends


def _square(bend: float, low: float, high: float) -> Pieces:
    piece = Pieces.of_points(np.array([OWN]), np.zeros(1), np.zeros(1))
    return piece._replace(
        low=np.array([low]), high=np.array([high]), curvature=np.array([bend]),
        endless=~piece.endless,
    )  # fmt: skip


def _ends_are_idle(
    choice: Choice, curves: list[Curve], pieces: list[Pieces], cut_short: Array
) -> bool:
    """Whether no better plan lies beyond where the curves were cut short."""
    assert choice.root
    for k, side in np.argwhere(cut_short):
        sign, curve, tilt = 2 * side - 1, curves[k], choice.root.slopes[k]
        own, end = pieces[k], sign * TRACED_REACH
        last = own.take(((own.low, own.high)[side] == end) & (own.low < own.high))
        if (last.endless[:, side] & np.isinf(last.value)).any():
            continue
        (arc, cost), (t, costs) = curve.at(end), curve.corners()
        _, slope, bend = curve.terms[arc]
        rising = bend >= 0 and sign * (slope + 2 * bend * end - tilt) >= 0
        above = cost - tilt * end - (costs - tilt * t).min()
        if not (
            last.endless[:, side].all() and rising and choice.root.bound + above >= choice.value
        ):
            return False
    return True


def _offer(task: Task, choice: Choice) -> None:
    evaluator, weights, plans = task.evaluator(), task.source.probabilities, choice.plans
    measure, region, start = task.problem.measure, task.region, choice.x
    if not is_allowed(region, start, plans.sizes):
        with region.holding(start):
            start = nearest(region, start, plans.sizes)
    for nudge in (0, *NUDGES):
        x = plans.inside(start, choice.arcs, nudge) if nudge else start
        if is_allowed(region, x, plans.sizes) and np.isfinite(costs := evaluator.costs(x)).all():
            z, mean = measure.at_best_levels(x, costs, weights), float(weights @ costs)
            task.incumbent.offer(z, measure.value(costs, weights))
            if mean <= choice.value or meets(task, z, mean, min(choice.value, choice.bound)):
                return


def _multipliers(task: Task, z: Array, sizes: Array) -> Array | None:
    problem = task.problem
    if problem.first.row_names and not (problem.jumps or problem.first.integer.all()):
        with suppress(DomainError, Termination), task.region.holding(z):
            descent = Descent(task, task.evaluator(), z, sizes)
            if descent.run(DESCENT_GAP, DESCENT_PASSES):
                return descent.multipliers
    return None
