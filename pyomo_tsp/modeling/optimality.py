"""Derive the KKT conditions of a second stage that optimises, for reading and for writing out.

With f its objective, each constraint gets a multiplier λ, which is the change in f for each unit
added to its bound. The sense s is 1 when minimising, and -1 when maximising:

    lower <= body <= upper  ⊥  s λ            lower <= v <= upper  ⊥  s ∂f/∂v - s Σ λ ∂body/∂v.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pyomo.core import Var, minimize
from pyomo.core import expr as E
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_tsp.modeling.follower import key_of
from pyomo_tsp.modeling.limits import bounded, is_absent
from pyomo_tsp.modeling.stages import LowerLevel

_SLOPES: dict[str, Callable[[Any], Any]] = {
    "exp": E.exp,
    "log": lambda t: 1 / t,
    "log10": lambda t: 1 / (math.log(10) * t),
    "sqrt": lambda t: 0.5 / E.sqrt(t),
    "sin": E.cos,
    "cos": lambda t: -E.sin(t),
    "tan": lambda t: E.cos(t) ** -2,
    "asin": lambda t: (1 - t**2) ** -0.5,
    "acos": lambda t: -((1 - t**2) ** -0.5),
    "atan": lambda t: 1 / (1 + t**2),
    "sinh": E.cosh,
    "cosh": E.sinh,
    "tanh": lambda t: E.cosh(t) ** -2,
    "asinh": lambda t: (t**2 + 1) ** -0.5,
    "acosh": lambda t: (t**2 - 1) ** -0.5,
    "atanh": lambda t: 1 / (1 - t**2),
}


def partners(
    sense: float, rows: dict[int, dict[int, Any]], variables: Iterable[int]
) -> dict[int, dict[int, Any]]:
    """For each multiplier and each variable, the coefficients of the multipliers right of its ⊥.

    `rows` has the slopes of each multiplier's body. They may be numbers or expressions.
    """
    found: dict[int, dict[int, Any]] = {j: {} for j in variables}
    for k, slopes in rows.items():
        for j, slope in slopes.items():
            if j in found:
                found[j][k] = -sense * slope
    return found | {k: {k: sense} for k in rows}


class Optimality(NamedTuple):
    """By the name of a constraint or a variable within the Follower. A condition is two sides."""

    multipliers: dict[str, Any]
    slackness: dict[str, tuple[Any, Any]]
    stationarity: dict[str, tuple[Any, Any]]


def optimality_of(follower: LowerLevel) -> Optimality:
    """The Follower must be known to be smooth. Multipliers have the sign of `dual`."""
    sense = 1 if follower.objective.sense == minimize else -1
    found = Optimality({}, {}, {})
    own = [var for var in follower.variables if not var.fixed]
    derivatives = _Derivatives(own)
    rows, multipliers = {}, {}
    for constraint in follower.constraints:
        if (multiplier := follower.duals.get(id(constraint))) is None:
            multiplier = Var()
            multiplier.construct()
        rows[id(constraint)] = derivatives.of(bounded(constraint)[1])
        multipliers[id(constraint)] = multiplier
    prices, slopes = partners(sense, rows, map(id, own)), derivatives.of(follower.objective.expr)

    def partner(owner: Any) -> Any:
        terms = (weight * multipliers[k] for k, weight in prices[id(owner)].items())
        return sum(terms, sense * slopes.get(id(owner), 0))

    for constraint in follower.constraints:
        key, (lower, body, upper) = key_of(constraint, follower.block), bounded(constraint)
        found.multipliers[key] = multiplier = multipliers[id(constraint)]
        if constraint.equality:
            found.slackness[key] = E.EqualityExpression((body, upper)), multiplier
        else:
            found.slackness[key] = _between(lower, body, upper, partner(constraint))
    for var in own:
        sides = _between(var.lower, var, var.upper, partner(var))
        found.stationarity[key_of(var, follower.block)] = sides
    return found


def _between(lower: Any, body: Any, upper: Any, partner: Any) -> tuple[Any, Any]:
    def ordered(low: Any, high: Any) -> Any:
        # Pyomo's operators would turn a comparison of two numbers into a bool.
        return E.InequalityExpression((low, high), False)

    if is_absent(lower) and is_absent(upper):
        return E.EqualityExpression((partner, 0)), body
    if is_absent(upper):
        return ordered(lower, body), ordered(0, partner)
    if is_absent(lower):
        return ordered(body, upper), ordered(partner, 0)
    return E.RangedExpression((lower, body, upper), (False, False)), partner


class _Derivatives(StreamBasedExpressionVisitor):
    """Pyomo's own refuses Expr_if and max, even where they hold none of these variables."""

    def __init__(self, variables: list[Any]) -> None:
        super().__init__()
        self._own = set(map(id, variables))

    def of(self, expression: Any) -> dict[int, Any]:
        descend, known = self.beforeChild(None, expression, 0)
        return self.walk_expression(expression) if descend else known  # type: ignore[no-any-return]

    def beforeChild(self, parent: Any, child: Any, position: int) -> tuple[bool, Any]:
        if getattr(child, "is_expression_type", bool)():
            return True, None
        return False, {id(child): 1} if id(child) in self._own else {}

    def exitNode(self, node: Any, parts: list[dict[int, Any]]) -> dict[int, Any]:
        total: dict[int, Any] = {}
        for position, part in enumerate(parts):
            factor = _partial(node, position) if part else 0
            for j, slope in part.items():
                total[j] = total.get(j, 0) + factor * slope
        return total


def _partial(node: Any, position: int) -> Any:
    if isinstance(node, E.ProductExpression):
        return node.arg(1 - position)
    if isinstance(node, E.DivisionExpression):
        return -node / node.arg(1) if position else 1 / node.arg(1)
    if isinstance(node, E.PowExpression):
        base, power = node.args
        return node * E.log(base) if position else power * base ** (power - 1)
    if isinstance(node, E.UnaryFunctionExpression):
        return _SLOPES[node.getname()](node.arg(0))
    if isinstance(node, E.Expr_ifExpression):
        return E.Expr_if(node.arg(0), int(position == 1), int(position == 2))
    return -1 if isinstance(node, E.NegationExpression) else 1
