"""What the cost is like along a straight line of plans, while no basis changes."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.problem.convexity import are_convex
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import are_smooth
from pyomo_tsp.problem.symbols import curvature, pick, rows_using, terms_of
from pyomo_tsp.runtime.arrays import Array


class LineForm(NamedTuple):
    # Whether y is piecewise affine along a line, and the cost smooth on each piece.
    traceable: bool
    # Whether the cost, less `own`, is quadratic on each piece.
    quadratic: bool
    # Whether the pieces are the true cost, so that their least proves a bound.
    exact: bool
    # The terms in the plan alone that are not quadratic, such as an economy of scale, and the rest.
    own: ca.SX
    shared: ca.SX


def line_form(problem: Problem, burdens: ca.SX | None = None) -> LineForm:
    """With `burdens`, a line is traceable only if they and the whole cost are quadratic."""
    x, y, omega = problem.symbols
    both = ca.vertcat(x, y)

    def is_smooth(column: ca.SX) -> bool:
        return bool(are_smooth(column, both, omega).all())

    def is_affine(column: ca.SX) -> bool:
        return not rows_using(column, both, order=2).any() and is_smooth(column)

    def are_quadratic(column: ca.SX) -> Array:
        return are_smooth(column, both, omega) & ~rows_using(curvature(column, both), both)

    own, shared, quadratic = ca.SX(0), problem.cost, bool(are_quadratic(problem.cost)[0])
    if not quadratic:
        terms = terms_of(problem.cost)
        alone = ~(rows_using(terms, ca.vertcat(y, omega)) | are_quadratic(terms))
        own, shared = (ca.densify(ca.sum1(pick(terms, side))) for side in (alone, ~alone))
        quadratic = bool(are_quadratic(shared)[0])
    traceable = is_affine(problem.shortfall) and not problem.planned
    traceable = traceable and (quadratic or is_smooth(shared))
    if burdens is not None:
        traceable = traceable and bool(are_quadratic(ca.vertcat(problem.cost, burdens)).all())
    anywhere = np.tile([[-np.inf], [np.inf]], omega.numel())
    curved_one_way = are_convex(own, problem, anywhere)[0] or are_convex(-own, problem, anywhere)[0]
    exact = traceable and quadratic and curved_one_way and is_affine(problem.side)
    exact = exact and problem.form.monotone and problem.form.selection is not Selection.FACES
    return LineForm(traceable, quadratic, bool(exact), own, shared)
