"""The coefficients of a linear or quadratic Pyomo expression."""

from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as E
from pyomo.core import value
from pyomo.repn import generate_standard_repn

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.measures import first_measure


class NotQuadratic(Exception):
    """A term has no coefficients to merge, so its model must be taken as it is written."""


class Polynomial:
    """`constant`, plus `linear` terms (factor, Var), plus `products` (factor, Var, Var).

    A fixed Var keeps its linear terms, which Pyomo's own walkers would fold into the constant. So a
    Var that only some scenarios fix has the same coefficients in all. Elsewhere it is a number.
    """

    __slots__ = ("constant", "linear", "products")

    def __init__(self, expression: Any) -> None:
        self.constant = 0.0
        self.linear: list[tuple[float, Any]] = []
        self.products: list[tuple[float, Any, Any]] = []
        linear, pending = self.linear, [(1.0, expression)]
        for scale, node in pending:
            kind = node.__class__
            if kind is E.MonomialTermExpression:
                factor, var = node.args
                linear.append((scale * _number(factor), var))
            elif kind is E.LinearExpression or kind is E.SumExpression:
                pending += [(scale, each) for each in node.args]
            elif _is_number(node):
                self.constant += scale * _number(node)
            elif node.is_variable_type():
                linear.append((scale, node))
            elif kind is E.NegationExpression:
                pending.append((-scale, node.arg(0)))
            elif kind is E.ProductExpression and _is_number(node.arg(0)):
                pending.append((scale * _number(node.arg(0)), node.arg(1)))
            elif kind is E.ProductExpression and _is_number(node.arg(1)):
                pending.append((scale * _number(node.arg(1)), node.arg(0)))
            elif kind is E.DivisionExpression and _is_number(node.arg(1)):
                pending.append((scale / _number(node.arg(1)), node.arg(0)))
            elif node.is_named_expression_type():
                pending.append((scale, node.expr))
            elif scale:
                self._expand(scale, node)

    def _expand(self, scale: float, node: Any) -> None:
        if (measure := first_measure(node)) is not None:
            raise ModelError(
                f"tsp.{measure.getname()} sums up all the scenarios, so the model of one cannot "
                f"have it. Add it to the model that from_scenarios returns."
            )
        found = generate_standard_repn(node, quadratic=True)
        if found.nonlinear_expr is not None:
            raise NotQuadratic
        self.constant += scale * found.constant
        self.linear += [(scale * a, var) for a, var in zip(found.linear_coefs, found.linear_vars)]
        pairs = zip(found.quadratic_coefs, found.quadratic_vars)
        self.products += [(scale * a, one, other) for a, (one, other) in pairs]


def _is_number(node: Any) -> bool:
    return node.__class__ in native_numeric_types or not node.is_potentially_variable()


def _number(node: Any) -> Any:
    return node if node.__class__ is float or node.__class__ is int else float(value(node))
