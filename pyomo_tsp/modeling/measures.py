"""Expressions that turn a quantity of each scenario into one of the first stage."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import expr as E
from pyomo.core import value
from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_tsp.errors import ModelError


class MeasureExpression(NumericExpression):
    """Its value is that of a single scenario, in which all components have their present values."""

    __slots__ = ("_operands",)
    PRECEDENCE = None

    def __init__(self, args: Any) -> None:
        self._operands = tuple(args)

    @property
    def args(self) -> tuple[Any, ...]:
        return self._operands

    def nargs(self) -> int:
        return len(self._operands)

    def is_potentially_variable(self) -> bool:
        return True

    def getname(self, *arguments: Any, **options: Any) -> str:
        return type(self).__name__.lower()

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None

    def _apply_operation(self, values: Any) -> Any:
        return values[0]

    def _to_string(self, values: list[str], verbose: bool, smap: Any) -> str:
        return f"{self.getname()}({', '.join(values)})"


class Expectation(MeasureExpression):
    __slots__ = ()


class Cvar(MeasureExpression):
    """Of its first argument. The second is alpha."""

    __slots__ = ()


class Probability(MeasureExpression):
    """That all its arguments hold. They are inequalities, and only a single one may be strict."""

    __slots__ = ()

    @property
    def strict(self) -> bool:
        return bool(self.args[0].strict)

    @property
    def slacks(self) -> list[Any]:
        """None is negative where the conditions hold, or where a strict one fails."""
        sides = [each.args if self.strict else each.args[::-1] for each in self.args]
        return [high - low for high, low in sides]

    def _apply_operation(self, values: Any) -> float:
        return float(all(values))


def expectation(expr: Any) -> Any:
    """The mean of an expression over the scenarios, for a first-stage Constraint or the Objective.

    Parameters
    ----------
    expr : any expression of the plan, RandomParams, second-stage Vars and duals
    """
    return Expectation((_quantity(expr, "expectation"),))


def cvar(expr: Any, alpha: Any) -> Any:
    """The mean of the highest 1 - alpha of an expression's outcomes.

    It may be bounded above or minimised. For a floor on the worst profits, write
    ``cvar(-profit, alpha) <= -floor``.

    Parameters
    ----------
    expr : any expression of the plan, RandomParams, second-stage Vars and duals
    alpha : in [0, 1], a number or a Param; 0.95 takes the highest 5%, and 1 the worst case
    """
    if not getattr(alpha, "is_parameter_type", bool)():
        checked_alpha(alpha)
    return Cvar((_quantity(expr, "cvar"), alpha))


def probability(conditions: Any) -> Any:
    """The probability that an inequality holds, or that all of several hold at once.

    That of weak inequalities (``<=``, ``>=``) may be bounded below or maximised. That of a strict
    one (``<``, ``>``) may be bounded above or minimised.

    Parameters
    ----------
    conditions : an inequality or a list of them, in the quantities of one scenario
    """
    single = hasattr(conditions, "is_expression_type") or not np.iterable(conditions)
    found = [side for each in ([conditions] if single else conditions) for side in _sides(each)]
    if len(found) > 1 and any(each.strict for each in found):
        raise ModelError(
            "tsp.probability takes several conditions only if all are weak (<= or >=). For the "
            "chance that any of them fails, write 1 - tsp.probability([...]) with weak ones."
        )
    return Probability(tuple(found or _sides(True)))


def checked_alpha(alpha: Any) -> float:
    number = value(alpha) if getattr(alpha, "is_parameter_type", bool)() else alpha
    if not (isinstance(number, Real) and 0 <= number <= 1):  # type: ignore[operator]
        raise ModelError(f"tsp.cvar's alpha must lie in [0, 1], as 0.95 does; got {number!r}.")
    return float(number)


def first_measure(expression: Any) -> Any:
    """Some measure in it, or None."""
    return next(measures_in(expression), None)


def measures_in(*expressions: Any) -> Iterator[Any]:
    """From left to right."""
    waiting, seen = list(expressions[::-1]), set()
    while waiting:
        if isinstance(node := waiting.pop(), MeasureExpression):
            yield node
            continue
        nested = isinstance(node, E.ExpressionBase) or getattr(node, "is_expression_type", bool)()
        if nested and node.__class__ is not E.LinearExpression and id(node) not in seen:
            seen.add(id(node))
            waiting += node.args[::-1]


def misplaced_measure(owner: str, node: Any) -> ModelError:
    return ModelError(
        f"{owner} uses tsp.{node.getname()}, which sums up all the scenarios. It can stand only in "
        f"a first-stage Constraint, or in the model's Objective."
    )


def _quantity(expr: Any, name: str) -> Any:
    if getattr(expr, "is_indexed", bool)():
        raise ModelError(
            f"tsp.{name} takes one expression, and {expr.name} is indexed. Pass one of its "
            f"members, or their sum."
        )
    if not (isinstance(expr, Real) or getattr(expr, "is_numeric_type", bool)()):
        hint = " For the chance that it holds, use tsp.probability."
        raise ModelError(
            f"tsp.{name} takes a numeric expression; got {expr}."
            + (hint if isinstance(expr, E.RelationalExpression) else "")
        )
    if (inner := first_measure(expr)) is not None:
        raise ModelError(
            f"Measures cannot be nested, and tsp.{name} was given {inner}. Take the inner one out, "
            f"as in tsp.cvar(cost, 0.9) - tsp.expectation(cost)."
        )
    return expr


def _sides(condition: Any) -> list[Any]:
    """As inequalities with two sides each."""
    if isinstance(condition, bool | np.bool_):
        return [E.InequalityExpression((0, 1 if condition else -1), False)]
    if not isinstance(
        condition, E.InequalityExpression | E.RangedExpression | E.EqualityExpression
    ):
        raise ModelError(
            f"tsp.probability takes an inequality, such as short <= 0, or a list of them; got "
            f"{condition}."
        )
    parts = [_quantity(each, "probability") for each in condition.args]
    if isinstance(condition, E.EqualityExpression):
        return [E.InequalityExpression(each, False) for each in (tuple(parts), tuple(parts[::-1]))]
    strict = np.atleast_1d(condition.strict).tolist()
    return [E.InequalityExpression(*each) for each in zip(zip(parts, parts[1:]), strict)]
