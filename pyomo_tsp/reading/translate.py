"""Translate Pyomo expressions into linear combinations, and what is nonlinear into CasADi's."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as E
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_tsp.errors import DomainError, ModelError
from pyomo_tsp.modeling.measures import MeasureExpression, misplaced_measure
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.reading.ranges import InPlay, ranges_in_play
from pyomo_tsp.reading.terms import (
    SHORT_SUM,
    Affine,
    Atom,
    Scalar,
    Sum,
    Unknowns,
    atom,
    multiply,
    symbolic,
    total,
)
from pyomo_tsp.runtime.clock import check_alarm

_FUNCTIONS = {
    "abs": ca.fabs, "exp": ca.exp, "log": ca.log, "log10": ca.log10, "sqrt": ca.sqrt,
    "sin": ca.sin, "cos": ca.cos, "tan": ca.tan, "asin": ca.asin, "acos": ca.acos, "atan": ca.atan,
    "sinh": ca.sinh, "cosh": ca.cosh, "tanh": ca.tanh, "asinh": ca.asinh, "acosh": ca.acosh,
    "atanh": ca.atanh, "floor": ca.floor, "ceil": ca.ceil,
}  # fmt: skip
_CONNECTIVES: dict[type, Callable[..., ca.SX]] = {
    E.AndExpression: lambda *tests: reduce(ca.logic_and, tests),
    E.OrExpression: lambda *tests: reduce(ca.logic_or, tests),
    E.NotExpression: ca.logic_not,
    E.XorExpression: operator.ne,
    E.EquivalenceExpression: operator.eq,
    E.ImplicationExpression: operator.le,
    E.NotEqualExpression: operator.ne,
}
_NUMBERS: set[Any] = {float, int, np.float64, np.int64}
_MULTIPLES = {E.MonomialTermExpression, E.ProductExpression, E.NegationExpression}
_PARTIAL = {"log", "log10", "sqrt", "asin", "acos", "acosh", "atanh", "exp", "sinh", "cosh"}


@dataclass(frozen=True)
class Guard:
    """An operation that has no value for some arguments, and how to name it to the user."""

    text: str
    owner: str
    argument: ca.SX
    value: ca.SX


class Translator(Unknowns):
    """Fixed Vars and Params become the numbers that they hold now."""

    def __init__(self, stages: Stages, in_play: InPlay | None) -> None:
        self._component_names: dict[int, str] = {}
        asked = {id(var) for each in stages.followers for var in each.duals.values()}
        self._dual_names = {id(var): f"dual({name})" for var, name in stages.duals}
        self.first_vars = [var for var in stages.first_vars if not var.fixed]
        self.second_vars = [var for var in stages.second_vars if not var.fixed]
        self.second_vars += [var for var, _ in stages.duals if id(var) in asked]
        names = [self._dual_names.get(id(var)) or self.name_of(var) for var in self.second_vars]
        n, width = len(self.first_vars), stages.layout.width
        super().__init__(n, width, names, lambda: ranges_in_play(stages, in_play))
        self.fixed_in_recourse = {id(var) for var in stages.second_vars if var.fixed}
        self.guards: list[Guard] = []
        # Where one of these second-stage Vars enters nonlinearly, its value stands in for it.
        self.definitions: dict[int, Scalar] = {}
        # Whether anything has been read that is more than sums and products.
        self.has_functions = False
        self.positions = {id(var): j for j, var in enumerate(self.second_vars)}
        self._atoms = dict(zip(map(id, [*self.first_vars, *stages.random_entries()]), self.outside))
        self._known: dict[int, Any] = {}
        self._nonlinear: dict[int, Any] = {}
        self._owner, self._linear_only = "", False
        self.faults, self._seen = stages.faults, set[int]()
        self._walker = StreamBasedExpressionVisitor(beforeChild=self._before, exitNode=self._after)

    def name_of(self, member: Any) -> str:
        """Pyomo's own `name` walks up through every block, and asks if each index needs quotes."""
        if (parent := member.parent_component()) is member:
            return str(member.name)
        if id(parent) not in self._component_names:
            self._component_names[id(parent)] = parent.name
        index = member.index()
        whole = index.__class__ is int or (
            index.__class__ is tuple and {*map(type, index)} == {int}
        )
        subscript = f"[{str(index).strip('(,)').replace(' ', '')}]" if whole else index_repr(index)
        return f"{self._component_names[id(parent)]}{subscript}"

    def second_vars_in_use(self) -> list[Any]:
        return [self.second_vars[j] for j in sorted(self._seen)]

    def affine(self, expression: Any, owner: str) -> Affine:
        """Raises ModelError unless the second stage enters linearly, or curves are taken."""
        return Affine.of(self._walk(expression, owner, linear_only=True))

    def scalar(self, expression: Any, owner: str) -> Scalar:
        return self.flatten(self._walk(expression, owner, linear_only=False))

    def general(self, expression: Any, owner: str) -> ca.SX:
        return symbolic(self.scalar(expression, owner))

    def resolved(self, value: Any) -> Any:
        """With each defined variable replaced by its value."""
        if not isinstance(value, Affine):
            return value
        terms, known = value.coefficients.items(), self.definitions
        rest = Affine({j: c for j, c in terms if j not in known}, value.rest)
        return total([rest, *(multiply(c, known[j]) for j, c in terms if j in known)])

    def _walk(self, expression: Any, owner: str, linear_only: bool) -> Any:
        if expression.__class__ in _NUMBERS and math.isfinite(expression):
            return float(expression)
        self._owner, self._linear_only = owner, linear_only
        descend, value = self._before(None, expression, 0)
        return self._walker.walk_expression(expression) if descend else value

    def _before(self, parent: Any, child: Any, position: int) -> tuple[bool, Any]:
        if child.__class__ is E.LinearExpression:
            return False, self._linear(child.args)
        if child.__class__ in native_types or not hasattr(child, "is_expression_type"):
            return False, self._number(child, child)
        if (known := self._known.get(id(child))) is not None:
            return False, known
        if not self._linear_only and id(child) in self._nonlinear:
            return False, self._nonlinear[id(child)]
        if child.__class__ in _MULTIPLES:
            weight, part = (-1.0, *child.args)[-2:]
            flat = part.__class__ in (E.LinearExpression, VarData)
            if flat and weight.__class__ in _NUMBERS:
                weight = self._number(weight, weight)
                return False, self._product(weight, self._before(child, part, 1)[1])
        if child.is_expression_type():
            return True, None
        value = self._leaf(child)
        # A constant may be a temporary object, whose id another will take.
        return False, value if value.__class__ is float else self._known.setdefault(
            id(child), value
        )

    def _linear(self, terms: list[Any]) -> Any:
        """Most of a large model is numbers times Vars, which need no object of their own."""
        check_alarm()
        coefficients: dict[int, float] = {}
        weights: dict[Atom, float] = {}
        constant, others = 0.0, []
        for term in terms:
            weight, leaf = term.args if term.__class__ is E.MonomialTermExpression else (1.0, term)
            plain = weight.__class__ in _NUMBERS and weight != 0 and math.isfinite(weight)
            if plain and (j := self.positions.get(id(leaf))) is not None and j not in coefficients:
                coefficients[j] = float(weight)
            elif plain and (symbol := self._atoms.get(id(leaf))) and symbol not in weights:
                weights[symbol] = float(weight)
            elif term.__class__ in _NUMBERS:
                constant += self._number(term, term)
            else:
                others.append(self._walk(term, self._owner, self._linear_only))
        self._seen.update(coefficients)
        rest = Sum(weights, constant) if weights else constant
        found = Affine(coefficients, rest) if coefficients else rest
        return total([found, *others]) if others else found

    def _after(self, node: Any, values: list[Any]) -> Any:
        check_alarm()
        if node.is_named_expression_type():
            value = values[0]
            if isinstance(value, Sum) and len(value.weights) > SHORT_SUM:
                # Each link of a chain of such sums would otherwise repeat all those before it.
                value = atom(symbolic(value))
            (self._known if self._linear_only else self._nonlinear)[id(node)] = value
            return value
        if isinstance(node, E.SumExpression):
            return total(values)
        if isinstance(node, E.NegationExpression):
            return self._product(-1.0, values[0])
        if isinstance(node, MeasureExpression):
            raise misplaced_measure(self._owner, node)
        if self.definitions and not _is_multiple(node, values):
            values = list(map(self.resolved, values))
        if isinstance(node, E.ProductExpression):
            return self._product(*values)
        if isinstance(node, E.DivisionExpression) and values[1].__class__ is float and values[1]:
            return self._product(values[0], 1 / values[1])
        if isinstance(node, E.DivisionExpression) and self._is_linear_times(*values):
            inverse = self._apply(node, [ca.SX(1), symbolic(values[1])])
            return self._product(values[0], inverse)
        if isinstance(node, E.PowExpression) and values[1].__class__ is float and values[1] == 1:
            return values[0]
        if isinstance(node, E.Expr_ifExpression) and values[0].__class__ is float:
            return values[1] if values[0] else values[2]
        return self._apply(node, [symbolic(self._lifted(value)) for value in values])

    def _product(self, a: Any, b: Any) -> Any:
        if isinstance(b, Affine):
            a, b = b, a
        if not isinstance(a, Affine):
            return multiply(a, b)
        if b.__class__ is float:
            return a.times(b)
        if self._is_linear_times(a, b):
            return a.times(self.factors.coefficient(symbolic(b)))
        return multiply(self._lifted(a), self._lifted(b))

    def _is_linear_times(self, a: Any, b: Any) -> bool:
        linear = self._linear_only and not self.takes_curves
        return linear and isinstance(a, Affine) and not isinstance(b, Affine)

    def _lifted(self, value: Any) -> Scalar:
        """An operand of a nonlinear operation."""
        linear = self._linear_only and not self.takes_curves
        if linear and isinstance(value, Affine) and value.coefficients:
            self.refused_curves, name = True, self.names[min(value.coefficients)]
            raise ModelError(f"{self._owner} is not linear in the second-stage variable {name}.")
        return self.flatten(value)

    def _apply(self, node: Any, values: list[ca.SX]) -> Scalar:
        result, risky = _operation(node, values, self._owner)
        if result.is_constant() and math.isfinite(float(result)):
            return float(result)
        self.has_functions = True
        if risky is not None:
            self.guards.append(Guard(_text(node), self._owner, values[risky], result))
        return atom(result)

    def _leaf(self, leaf: Any) -> Any:
        if (j := self.positions.get(id(leaf))) is not None:
            self._seen.add(j)
            return Affine({j: 1.0})
        if symbol := self._atoms.get(id(leaf)):
            return Sum({symbol: 1.0}, 0.0, None, symbol.expression)
        if id(leaf) in self._dual_names:
            raise ModelError(
                f"{self._owner} uses {self._dual_names[id(leaf)]}, but that constraint, or its "
                f"Follower, is deactivated or gone."
            )
        if leaf.is_variable_type() and not leaf.fixed:
            raise ModelError(
                f"{self._owner} uses {leaf.name}, which belongs to another model or to another "
                f"TwoStageBlock. Fix it, or move it into this program."
            )
        component = leaf.parent_component() if leaf.is_component_type() else None
        if isinstance(component, RandomParam):
            raise ModelError(
                f"{self._owner} uses {leaf.name}, which lies in a deactivated block or outside "
                f"this program. Move it into the TwoStageBlock."
            )
        return self._number(leaf(exception=False), leaf)

    def _number(self, value: Any, source: Any) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            what = f"{source}, whose value is {value}" if source is not value else repr(value)
            raise DomainError(f"{self._owner} uses {what}. It must be a finite number.")
        return number


def _is_multiple(node: Any, values: list[Any]) -> bool:
    """Whether it passes an operand on linearly. A definition must keep its own variable there."""
    numbers = [value.__class__ is float for value in values]
    if isinstance(node, E.PowExpression):
        return numbers[1] and values[1] == 1
    if isinstance(node, E.DivisionExpression | E.Expr_ifExpression):
        return numbers[isinstance(node, E.DivisionExpression)]
    return isinstance(node, E.ProductExpression) and any(numbers)


def _operation(node: Any, values: list[ca.SX], owner: str) -> tuple[ca.SX, int | None]:
    """The result, and which operand can make it undefined."""
    if isinstance(node, E.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
        return _FUNCTIONS[node.getname()](values[0]), 0 if node.getname() in _PARTIAL else None
    if isinstance(node, E.DivisionExpression):
        return values[0] / values[1], 1
    if isinstance(node, E.PowExpression):
        square = values[1].is_constant() and float(values[1]) == 2
        return ca.SX.binary(ca.OP_POW, *values), None if square else 0
    if isinstance(node, MaxExpression | MinExpression):
        return reduce(ca.fmax if isinstance(node, MaxExpression) else ca.fmin, values), None
    if isinstance(node, E.Expr_ifExpression):
        return ca.if_else(*values), None
    if isinstance(node, E.EqualityExpression):
        return values[0] == values[1], None
    if isinstance(node, E.InequalityExpression | E.RangedExpression):
        strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
        tests = [a < b if s else a <= b for a, b, s in zip(values, values[1:], strict)]
        return reduce(ca.logic_and, tests), None
    if type(node) in _CONNECTIVES:
        return _CONNECTIVES[type(node)](*values), None
    raise ModelError(
        f"{owner} uses {_text(node)}, a {type(node).__name__}, which cannot be differentiated. "
        f"Write it with arithmetic and Pyomo's intrinsic functions."
    )


def _text(node: Any) -> str:
    text = str(node)
    return text if len(text) <= 120 else text[:117] + "..."
