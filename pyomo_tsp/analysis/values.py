"""The value of any Pyomo expression in each scenario."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Constraint, Reference
from pyomo.core import expr as E
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.measures import Cvar, MeasureExpression, Probability, first_measure
from pyomo_tsp.oracle.gauge import NOISY_SHARE
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.tolerances import SIDE_FEASIBILITY

# Pyomo's own operation serves for whole columns.
_ARITHMETIC = (
    E.SumExpression, E.NegationExpression, E.ProductExpression, E.DivisionExpression,
    E.PowExpression, E.InequalityExpression, E.EqualityExpression,
)  # fmt: skip
_NUMPY_NAMES = {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}


def members_of(component: Any) -> tuple[list[Any], pd.Index | None]:
    """Also their index, if it is indexed or a slice."""
    if isinstance(component, IndexedComponent_slice):
        component = Reference(component)
    if not getattr(component, "is_indexed", bool)():
        return [component], None
    keys = list(component.keys())
    return [component[key] for key in keys], pd.Index(keys)


def labelled(values: Array, scenarios: pd.Index, index: pd.Index | None, component: Any) -> Any:
    """`values` has a column for each member."""
    if index is not None:
        return pd.DataFrame(values, scenarios, index)
    named = getattr(component, "is_component_type", bool)()
    return pd.Series(values[:, 0], scenarios, name=component.name if named else None)


def expression_of(member: Any) -> Any:
    """A Constraint stands for its body, as in Pyomo."""
    if getattr(member, "ctype", None) is Constraint:
        return member.body
    numeric = getattr(member, "is_numeric_type", bool)()
    if not (numeric or isinstance(member, int | float | np.number | E.RelationalExpression)):
        shown = getattr(member, "name", None) or repr(member)
        raise ModelError(
            f"value() takes a Var, Param, Expression, Objective or Constraint of the model, or an "
            f"expression of these; got {shown}."
        )
    return member


class Values:
    """`leaf` gives a Var's or a Param's number, or its column by scenario.

    Measures use the `weights`, which are zero for a scenario that has no second stage.
    """

    def __init__(self, leaf: Callable[[Any], Any], weights: Array) -> None:
        self._leaf, self._counted = leaf, weights > 0
        self._weights = weights[self._counted] / (weights.sum() or 1)
        self._named: dict[int, Any] = {}
        self._walker = StreamBasedExpressionVisitor(beforeChild=self._before, exitNode=self._after)

    def table(self, component: Any, scenarios: pd.Index) -> Any:
        members, index = members_of(component)
        expressions = list(map(expression_of, members))
        with np.errstate(all="ignore"):
            found = list(map(self._of, expressions))
        if not any(map(np.ndim, found)) and any(first_measure(e) is not None for e in expressions):
            return float(found[0]) if index is None else pd.Series(found, index, float)
        values = np.empty((len(scenarios), len(found)))
        for k, each in enumerate(found):
            values[:, k] = each
        return labelled(values, scenarios, index, component)

    def _of(self, expression: Any) -> Any:
        descend, value = self._before(None, expression, 0)
        return self._walker.walk_expression(expression) if descend else value

    def _before(self, parent: Any, child: Any, position: int) -> tuple[bool, Any]:
        if not hasattr(child, "is_expression_type"):
            return False, np.float64(child)
        if not child.is_expression_type():
            return False, np.asarray(self._leaf(child), float)
        if isinstance(child, MeasureExpression):
            return False, self._measure(child)
        return id(child) not in self._named, self._named.get(id(child))

    def _after(self, node: Any, values: list[Any]) -> Any:
        if node.is_named_expression_type():
            return self._named.setdefault(id(node), values[0])
        if isinstance(node, _ARITHMETIC):
            found = node._apply_operation(values)
            if isinstance(node, E.RelationalExpression):
                return np.where(np.isnan(values[0] + values[1]), np.nan, found)
            return found
        if isinstance(node, E.UnaryFunctionExpression):
            return getattr(np, _NUMPY_NAMES.get(name := node.getname(), name))(values[0])
        if isinstance(node, MaxExpression | MinExpression):
            return reduce(np.maximum if isinstance(node, MaxExpression) else np.minimum, values)
        if isinstance(node, E.Expr_ifExpression):
            return np.where(np.isnan(values[0]), np.nan, np.where(*values))
        return np.vectorize(lambda *each: node._apply_operation(each), otypes=[float])(*values)

    def _counting(self, expression: Any) -> Array:
        return np.broadcast_to(self._of(expression), self._counted.shape)[self._counted]

    def _measure(self, node: MeasureExpression) -> float:
        if not len(self._weights):
            return np.nan
        if isinstance(node, Probability):
            met = self._weights @ np.all([self._holds(each) for each in node.slacks], axis=0)
            return float(1 - met if node.strict else met)
        values = self._counting(node.arg(0))
        alpha = float(self._of(node.arg(1))) if isinstance(node, Cvar) else 0.0
        if alpha == 1:
            return float(values.max())
        return CVaR(alpha).measure(values, self._weights)

    def _holds(self, slack: Any) -> Array:
        """Within the tolerance of any other row."""
        terms = sum(np.abs(self._counting(each)) for each in _terms(slack))
        sizes = terms + NOISY_SHARE * np.max(terms)
        return self._counting(slack) >= -SIDE_FEASIBILITY * sizes


def _terms(expression: Any) -> list[Any]:
    named = getattr(expression, "is_named_expression_type", bool)()
    if named or isinstance(expression, E.SumExpression | E.NegationExpression):
        return [term for each in expression.args for term in _terms(each)]
    return [expression]
