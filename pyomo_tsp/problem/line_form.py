"""What the cost is like along a straight line of plans, while no basis changes."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.problem.convexity import are_convex
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import depends, rows_using, stack, terms_of
from pyomo_tsp.problem.tape import Tape

# No sum that a model holds has more terms.
EVERY_TERM = 10**9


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


def line_form(problem: Problem) -> LineForm:
    x, y, omega = problem.symbols
    both = ca.vertcat(x, y)

    def is_smooth(column: ca.SX) -> bool:
        return roughness(Tape(problem.symbols, [column]), (True, True, False)) == Roughness.SMOOTH

    def is_affine(column: ca.SX) -> bool:
        return not rows_using(column, both, order=2).any() and is_smooth(column)

    def is_quadratic(term: ca.SX) -> bool:
        return is_smooth(term) and is_affine(ca.densify(ca.gradient(term, both)))

    own, shared, quadratic = ca.SX(0), problem.cost, is_quadratic(problem.cost)
    if not quadratic:
        terms, others = list(terms_of(problem.cost, EVERY_TERM)), ca.vertcat(y, omega)
        alone = [not (depends(term, others) or is_quadratic(term)) for term in terms]
        own, shared = (
            ca.densify(ca.sum1(stack([t for t, flag in zip(terms, alone) if flag == side])))
            for side in (True, False)
        )
        quadratic = is_quadratic(shared)
    traceable = is_affine(problem.shortfall) and not problem.planned
    traceable = traceable and (quadratic or is_smooth(shared))
    anywhere = np.tile([[-np.inf], [np.inf]], omega.numel())
    curved_one_way = are_convex(own, problem, anywhere)[0] or are_convex(-own, problem, anywhere)[0]
    exact = traceable and quadratic and curved_one_way and is_affine(problem.side)
    exact = exact and problem.lcp.kind.one_value and problem.form.selection is not Selection.FACES
    return LineForm(traceable, quadratic, bool(exact), own, shared)
