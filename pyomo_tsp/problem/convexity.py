"""Prove a program convex, or say which part could not be proved so."""

import casadi as ca
import numpy as np

from pyomo_tsp.lcp.sparse import structure
from pyomo_tsp.problem import dcp_rules as rules
from pyomo_tsp.problem.epigraphs import is_tight, lift
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness, are_smooth
from pyomo_tsp.problem.symbols import (
    constant_hessian,
    curvature,
    depends,
    pick,
    rows_using,
    stack,
    symbols_used,
    terms_of,
)
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.draws import Draws
from pyomo_tsp.scenarios.source import Source


def nonconvexity(problem: Problem, source: Source | None, beyond_sample: bool = False) -> str:
    """Why the program is not proved convex, or "" if it is.

    With `beyond_sample`, the proof must hold for every scenario that could be drawn.
    """
    width = problem.layout.width
    reason = _nonconvexity(problem, np.tile([[-np.inf], [np.inf]], width))
    if reason and problem.form.exact and width:
        if isinstance(source, Draws):
            reason = _nonconvexity(problem, source.support())
        if reason and source is not None and not (beyond_sample and isinstance(source, Draws)):
            reason = _nonconvexity(problem, source.ranges())
            if reason and _is_convex_once_lifted(problem, source):
                return ""
    return reason


def _is_convex_once_lifted(problem: Problem, source: Source) -> bool:
    """Rules go term by term, so they miss a kink whose terms are convex only in their sum."""
    if not (lifted := lift(problem)) or problem.planned or region_nonconvexity(problem):
        return False
    x, y, _ = problem.symbols
    cost = ca.substitute(
        lifted.cost, ca.vertcat(y, lifted.heights), ca.SX.zeros(problem.m + lifted.heights.numel())
    )
    unmoved = not depends(pick(problem.shortfall, problem.form.prices), x)
    return (
        unmoved
        and not _standards_nonconvexity(problem, source.ranges())
        and bool(are_convex(cost, problem, source.ranges())[0])
        and is_tight(problem, lifted, source)
    )


def region_nonconvexity(problem: Problem) -> str:
    x, _, omega = problem.symbols
    first = problem.first
    for sign, bounds in ((1, first.row_upper), (-1, first.row_lower)):
        rows = np.isfinite(bounds) & ~first.linear
        ranges = np.zeros((2, omega.numel()))
        proved = are_convex(sign * pick(problem.rows, rows), problem, ranges)
        if not proved.all():
            return (
                f"the constraint {np.array(first.row_names)[rows][~proved][0]} is not proved convex"
            )
    return ""


def are_convex_in_recourse(problem: Problem, cost: ca.SX) -> bool:
    """Whether, with the plan held, this cost and the side constraints are proved convex in y."""
    (_, y, omega), first = problem.symbols, problem.first
    inputs = [
        list(map(rules.fixed, first.lower.tolist(), first.upper.tolist())),
        [rules.variable(-np.inf if free else 0, np.inf) for free in problem.stage.free],
        [rules.fixed(-np.inf, np.inf)] * omega.numel(),
    ]
    parts = stack([cost, -problem.side, pick(problem.side, problem.side_equalities)])
    own, *side = (each.convex for each in Tape(problem.symbols, [parts]).interpret(inputs, rules))
    if not own and problem.roughness == Roughness.SMOOTH:
        own = _is_convex_quadratic(cost, y)
    return own and all(side)


def rows_out_of_reach(problem: Problem) -> list[int]:
    """First-stage constraints that interval arithmetic shows no plan within the bounds to meet."""
    first = problem.first
    plan = list(map(rules.variable, first.lower.tolist(), first.upper.tolist()))
    shapes = Tape(problem.symbols[:1], [problem.rows]).interpret([plan], rules)
    low, high = np.array([(shape.low, shape.high) for shape in shapes]).reshape(-1, 2).T
    above = (low > first.row_upper) & ~np.isclose(low, first.row_upper, atol=0)
    below = (high < first.row_lower) & ~np.isclose(high, first.row_lower, atol=0)
    return [int(k) for k in np.flatnonzero(above | below)]


def _nonconvexity(problem: Problem, ranges: Array) -> str:
    form = problem.form
    x, y, _ = problem.symbols
    if problem.side_names:
        return f"the side constraint {problem.side_names[0]} restricts the second stage"
    if problem.nonlinear:
        return _curved_nonconvexity(problem, ranges)
    if problem.planned:
        return "the plan multiplies a second-stage variable in a constraint or a quadratic term"
    if not form.exact and (problem.sense < 0 or not problem.paired):
        shape = "nonconvex" if problem.sense > 0 else "nonconcave"
        return f"the second stage's response to the plan can make {problem.objective_name} {shape}"
    if not form.exact:
        return "the expected cost of the second stage can be nonconvex for this P and this cost"
    planned = depends(pick(problem.shortfall, form.prices), x)
    smooth = planned and problem.roughness == Roughness.SMOOTH
    if planned and not (smooth and _is_convex_quadratic(problem.cost, ca.vertcat(x, y))):
        return "the plan enters the objective of the second-stage program"
    proved = are_convex(pick(problem.shortfall, form.rows), problem, ranges)
    equations = form.rows & problem.stage.free
    proved[equations[form.rows]] &= are_convex(-pick(problem.shortfall, equations), problem, ranges)
    if not proved.all():
        name = problem.stage.names[np.flatnonzero(form.rows)[~proved][0]]
        part = "the shortfall paired with" if problem.paired else "the limit that belongs to"
        return f"{part} {name} is not proved convex in the plan"
    if not are_convex(ca.substitute(problem.cost, y, ca.SX.zeros(y.numel())), problem, ranges)[0]:
        shape = "convex" if problem.sense > 0 else "concave"
        return f"the first-stage part of {problem.objective_name} is not proved {shape}"
    return _standards_nonconvexity(problem, ranges) or region_nonconvexity(problem)


def _curved_nonconvexity(problem: Problem, ranges: Array) -> str:
    """Of a nonlinear second stage, in the plan and the second stage together."""
    stage = problem.stage
    if not problem.form.exact:
        return "the second stage is nonlinear, and its response to the plan need not be convex"
    if not are_convex(problem.cost, problem, ranges, jointly=True)[0]:
        return (
            f"{problem.objective_name} is not proved {'convex' if problem.sense > 0 else 'concave'}"
        )
    if not (proved := are_rows_concave(problem, ranges, jointly=True) | stage.primal).all():
        return f"the constraint {stage.names[proved.argmin()]} is not proved convex"
    return _standards_nonconvexity(problem, ranges) or region_nonconvexity(problem)


def are_rows_concave(problem: Problem, ranges: Array | None = None, jointly: bool = False) -> Array:
    """Which constraints and conditions are concave in y, or affine if they are equations."""
    stage, found = problem.stage, np.zeros(problem.m, bool)
    ranges = np.tile([[-np.inf], [np.inf]], problem.layout.width) if ranges is None else ranges
    rows, moving = ~stage.primal, np.append(np.full(problem.n, jointly), np.ones(problem.m, bool))
    found[rows] = _are_convex(pick(problem.net_shortfall, rows), problem, ranges, moving)
    rows = found & stage.free
    found[rows] = _are_convex(-pick(problem.net_shortfall, rows), problem, ranges, moving)
    return found


def _standards_nonconvexity(problem: Problem, ranges: Array) -> str:
    """With each chance taken as met or missed. Where they use y, they are linear in it."""
    (x, y, _), standards = problem.symbols, problem.standards
    names = [standards.names[k] for k in np.nonzero(standards.sides)[1]]
    for weights, count in zip(standards.chance_weights.T, standards.conditions):
        names += [standards.names[weights.nonzero()[0][0]]] * count
    slacks = problem.measured[len(standards.names) + len(standards.tails) :, 0]
    column = stack([problem.outputs, -slacks])
    proved = are_convex(ca.substitute(column, y, ca.SX.zeros(y.numel())), problem, ranges)
    proved &= ~rows_using(ca.jtimes(column, y, ca.SX.sym("move", y.numel())), x)
    return "" if proved.all() else f"{names[proved.argmin()]} is not proved convex"


def are_convex(column: ca.SX, problem: Problem, ranges: Array, jointly: bool = False) -> Array:
    """In the plan, or `jointly` in that and the second stage."""
    moving = np.append(np.ones(problem.n, bool), np.full(problem.m, jointly))
    return _are_convex(column, problem, ranges, moving)


def is_convex_program(problem: Problem, k: int, ranges: Array) -> bool:
    """Of a nonlinear stage's program k, in its own variables with all else held."""
    stage, limits = problem.stage, problem.net_shortfall
    own = np.array(stage.owners) == stage.programs[k]
    rows, moving = own & ~stage.primal, np.append(np.zeros(problem.n, bool), own & stage.primal)
    parts = stack([problem.aims[k], pick(limits, rows), -pick(limits, rows & stage.free)])
    return bool(_are_convex(parts, problem, ranges, moving).all())


def _are_convex(column: ca.SX, problem: Problem, ranges: Array, moving: Array) -> Array:
    both, first = ca.vertcat(*problem.symbols[:2]), problem.first
    held = ~moving & symbols_used(column, both)
    x, omega = pick(both, moving), ca.vertcat(pick(both, held), problem.symbols[2])
    if not depends(column, x):
        return np.ones(column.numel(), bool)
    if problem.roughness == Roughness.SMOOTH and not rows_using(column, x, order=2).any():
        return np.ones(column.numel(), bool)
    box = np.array([
        np.append(first.lower, np.where(problem.stage.free, -np.inf, 0)),
        np.append(first.upper, np.full(problem.m, np.inf)),
    ])  # fmt: skip
    inputs = [
        list(map(rules.variable, *box[:, moving].tolist())),
        list(map(rules.fixed, *np.hstack([box[:, held], ranges]).tolist())),
    ]

    def by_rules(entries: ca.SX) -> Array:
        shapes = Tape([x, omega], [ca.densify(entries)]).interpret(inputs, rules)
        return np.array([shape.convex for shape in shapes], bool)

    def by_parts(entry: ca.SX) -> bool:
        """Quadratic terms by the eigenvalues of their sum, and the rest by the rules."""
        terms = terms_of(entry)
        varying = rows_using(curvature(terms, x), ca.vertcat(x, omega))
        quadratic = are_smooth(terms, x, omega) & ~varying
        total = ca.sum1(pick(terms, quadratic))
        return _is_convex_quadratic(total, x) and bool(by_rules(pick(terms, ~quadratic)).all())

    proved = by_rules(column)
    for k in np.flatnonzero(~proved).tolist():
        proved[k] = by_parts(column[k])
        if not proved[k]:
            break
    return proved


def _is_convex_quadratic(smooth: ca.SX, symbols: ca.SX) -> bool:
    hessian = constant_hessian(smooth, symbols)
    return hessian is not None and structure.is_semidefinite(hessian)
