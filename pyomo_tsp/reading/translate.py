"""Translate Pyomo expressions into CasADi's, keeping terms linear in the second stage apart."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as E
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_tsp.errors import DomainError, ModelError
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.reading.coefficients import Coefficient, Factors, is_fixed
from pyomo_tsp.reading.ranges import InPlay, ranges_in_play
from pyomo_tsp.runtime.clock import check_alarm, watched

Scalar = Any  # a float, or a CasADi SX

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
_NUMBERS = (float, int, np.float64, np.int64)
_PARTIAL = {"log", "log10", "sqrt", "asin", "acos", "acosh", "atanh", "exp", "sinh", "cosh"}


def add(a: Scalar, b: Scalar) -> Scalar:
    return _binary(ca.OP_ADD, operator.add, a, b)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if a.__class__ is float and a == 1:
        return b
    if a.__class__ is Coefficient and b.__class__ is float and not b:
        return 0.0
    return _binary(ca.OP_MUL, operator.mul, a, b)


def _binary(code: int, on_floats: Callable[..., float], a: Scalar, b: Scalar) -> Scalar:
    # SX.binary is seven times as fast as the overloaded operators.
    if a.__class__ is float and b.__class__ is float:
        return on_floats(a, b)
    return ca.SX.binary(code, symbolic(a), symbolic(b))


def symbolic(value: Scalar) -> ca.SX:
    if value.__class__ is Coefficient:
        return value.expression()
    return ca.SX(value) if value.__class__ is float else value


def symbols(name: str, count: int) -> list[ca.SX]:
    return list(ca.vertsplit(ca.SX.sym(name, count))) if count else []


def scalars(column: ca.SX) -> list[Scalar]:
    """The entries, as floats where they are constant."""
    entries = ca.vertsplit(ca.densify(column)) if column.numel() else []
    return [float(each) if each.is_constant() else each for each in entries]


@dataclass
class Affine:
    """Σ coefficients[j] v_j + rest, where v is the second stage and `rest` is free of it."""

    coefficients: dict[int, float]
    rest: Scalar

    @classmethod
    def of(cls, value: "Affine | Scalar") -> "Affine":
        return value if isinstance(value, Affine) else cls({}, value)

    @property
    def lone(self) -> int | None:
        """Its only variable, if that has a fixed coefficient."""
        if len(self.coefficients) != 1:
            return None
        ((j, coefficient),) = self.coefficients.items()
        return j if is_fixed(coefficient) else None

    def times(self, factor: float) -> "Affine":
        scaled = {j: factor * c for j, c in self.coefficients.items() if factor}
        return Affine(scaled, multiply(factor, self.rest))

    def minus(self, other: "Affine") -> "Affine":
        return self.plus(other.times(-1.0))

    def plus(self, *others: "Affine") -> "Affine":
        return Affine.of(_sum([self, *others]))


@dataclass(frozen=True)
class Guard:
    """An operation that has no value for some arguments, and how to name it to the user."""

    text: str
    owner: str
    argument: ca.SX
    value: ca.SX


class Translator(StreamBasedExpressionVisitor):
    """Fixed Vars and Params become the numbers that they hold now."""

    def __init__(self, stages: Stages, in_play: InPlay | None) -> None:
        super().__init__()
        asked = {id(var) for each in stages.followers for var in each.duals.values()}
        self._dual_names = {id(var): f"dual({name})" for var, name in stages.duals}
        # The second stage as the analyst sees it. Multipliers that nobody asked for come after.
        self.second_vars = [var for var in stages.second_vars if not var.fixed]
        self.second_vars += [var for var, _ in stages.duals if id(var) in asked]
        self.names = [self._dual_names.get(id(var)) or var.name for var in self.second_vars]
        self.fixed_in_recourse = {id(var) for var in stages.second_vars if var.fixed}
        self.v = symbols("v", len(self.second_vars))
        self.x = {id(var): ca.SX.sym("x") for var in stages.first_vars if not var.fixed}
        self.omega = {id(entry): ca.SX.sym("w") for entry in stages.random_entries()}
        outside = [*self.x.values(), *self.omega.values()]
        self.factors = Factors(outside, lambda: ranges_in_play(stages, in_play))
        self.guards: list[Guard] = []
        # Whether anything has been read that may have a kink or a step.
        self.has_corners = False
        self.positions = {id(var): j for j, var in enumerate(self.second_vars)}
        self._known: dict[int, Any] = self.x | self.omega
        self._known |= {key: Affine({j: 1.0}, 0.0) for key, j in self.positions.items()}
        self._nonlinear: dict[int, Any] = {}
        self._owner, self._linear_only = "", False
        self.faults, self._seen = stages.faults, set[int]()

    def second_vars_in_use(self) -> list[Any]:
        return [var for var in self.second_vars if id(var) in self._seen]

    def add_variable(self, name: str) -> int:
        self.names.append(name)
        self.v.append(ca.SX.sym("v"))
        return len(self.v) - 1

    def affine(self, expression: Any, owner: str) -> Affine:
        """Raises ModelError unless the second stage enters linearly."""
        self._owner, self._linear_only = owner, True
        return Affine.of(self.walk_expression(expression))

    def general(self, expression: Any, owner: str) -> ca.SX:
        self._owner, self._linear_only = owner, False
        return symbolic(self.flatten(self.walk_expression(expression)))

    def flatten(self, value: Affine | Scalar) -> Scalar:
        if not isinstance(value, Affine):
            return value
        terms = (multiply(c, self.v[j]) for j, c in value.coefficients.items())
        return reduce(add, watched(terms), value.rest)

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        check_alarm()
        descend, value = self.beforeChild(None, expression, 0)
        return (True, expression) if descend else (False, value)

    def beforeChild(self, parent: Any, child: Any, position: int) -> tuple[bool, Any]:
        if child.__class__ in native_types:
            return False, self._number(child, child)
        if (known := self._known.get(id(child))) is not None:
            self._seen.add(id(child))
            return False, known
        if not self._linear_only and id(child) in self._nonlinear:
            return False, self._nonlinear[id(child)]
        if child.__class__ is E.MonomialTermExpression and child.arg(0).__class__ in _NUMBERS:
            j = self.positions.get(id(child.arg(1)))
            if j is not None and child.arg(0) and math.isfinite(child.arg(0)):
                self._seen.add(id(child.arg(1)))
                return False, Affine({j: float(child.arg(0))}, 0.0)
        if not hasattr(child, "is_expression_type"):
            return False, self._number(child, child)
        if child.is_expression_type():
            return True, None
        return False, self._leaf(child)

    def exitNode(self, node: Any, values: list[Any]) -> Any:
        check_alarm()
        if node.is_named_expression_type():
            (self._known if self._linear_only else self._nonlinear)[id(node)] = values[0]
            return values[0]
        if isinstance(node, E.SumExpression):
            return _sum(values)
        if isinstance(node, E.NegationExpression):
            return self._product(node, -1.0, values[0])
        if isinstance(node, E.ProductExpression):
            return self._product(node, *values)
        if isinstance(node, E.DivisionExpression) and values[1].__class__ is float and values[1]:
            return self._product(node, values[0], 1 / values[1])
        if isinstance(node, E.DivisionExpression) and self._is_linear_times(*values):
            inverse = self._apply(node, [ca.SX(1), symbolic(values[1])])
            return self._product(node, values[0], inverse)
        if isinstance(node, E.PowExpression) and values[1].__class__ is float and values[1] == 1:
            return values[0]
        if isinstance(node, E.Expr_ifExpression) and values[0].__class__ is float:
            return values[1] if values[0] else values[2]
        return self._apply(node, [symbolic(self._lifted(value)) for value in values])

    def _product(self, node: Any, a: Any, b: Any) -> Any:
        if isinstance(b, Affine):
            a, b = b, a
        if not isinstance(a, Affine):
            return multiply(a, b)
        if b.__class__ is float:
            return a.times(b)
        if self._is_linear_times(a, b):
            return a.times(self.factors.coefficient(b))
        return multiply(self._lifted(a), self._lifted(b))

    def _is_linear_times(self, a: Any, b: Any) -> bool:
        return self._linear_only and isinstance(a, Affine) and not isinstance(b, Affine)

    def _lifted(self, value: Any) -> Scalar:
        """An operand of a nonlinear operation."""
        if self._linear_only and isinstance(value, Affine) and value.coefficients:
            raise ModelError(
                f"{self._owner} is not linear in the second-stage variable {self._name_in(value)}."
                f"\nA second stage must be a linear complementarity problem; nonlinear terms may "
                f"use first-stage variables and RandomParams only."
            )
        return self.flatten(value)

    def _apply(self, node: Any, values: list[ca.SX]) -> Scalar:
        result, risky = _operation(node, values, self._owner)
        if result.is_constant() and math.isfinite(float(result)):
            return float(result)
        self.has_corners |= not isinstance(node, E.PowExpression | E.DivisionExpression)
        if risky is not None:
            self.guards.append(Guard(_text(node), self._owner, values[risky], result))
        return result

    def _leaf(self, leaf: Any) -> float:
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

    def _name_in(self, value: Affine) -> str:
        return self.names[min(value.coefficients)]


def _sum(values: Sequence[Any]) -> Any:
    coefficients: dict[int, float] = {}
    constant, rest = 0.0, 0.0
    for value in values:
        if isinstance(value, Affine):
            for j, c in value.coefficients.items():
                coefficients[j] = coefficients.get(j, 0.0) + c
            value = value.rest
        if value.__class__ is float:
            constant += value
        else:
            rest = value if rest.__class__ is float else add(rest, value)
    rest = add(rest, constant) if constant else rest
    coefficients = {j: c for j, c in coefficients.items() if c}
    return Affine(coefficients, rest) if coefficients else rest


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
