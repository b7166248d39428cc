"""Turn the instructions of a tape into Pyomo expressions, one scenario after another."""

import math
import operator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import pyomo.core as pyo

from pyomo_tsp.problem.tape import Tape, on_numbers

# A subexpression of this many operations, if it is used twice, is named and so written once.
WORTH_A_NAME = 6


def _truth(relation: Any) -> Any:
    return lambda a, b: pyo.Expr_if(relation(a, b), 1.0, 0.0)


def _unary(name: str) -> Any:
    return lambda a, _: getattr(pyo, name)(a)


# These have a value for every argument.
_TOTAL = {
    ca.OP_ADD: operator.add, ca.OP_SUB: operator.sub, ca.OP_MUL: operator.mul,
    ca.OP_NEG: lambda a, _: -a, ca.OP_TWICE: lambda a, _: 2 * a, ca.OP_SQ: lambda a, _: a**2,
    ca.OP_FABS: lambda a, _: abs(a),
    ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
    ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
    ca.OP_LT: _truth(operator.lt), ca.OP_LE: _truth(operator.le), ca.OP_EQ: _truth(operator.eq),
    ca.OP_NE: lambda a, b: pyo.Expr_if(a == b, 0.0, 1.0),
    ca.OP_NOT: lambda a, _: pyo.Expr_if(a == 0, 1.0, 0.0), ca.OP_AND: operator.mul,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_IF_ELSE_ZERO: lambda a, b: pyo.Expr_if(a == 0, 0.0, b),
}  # fmt: skip
_FUNCTIONS = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
_RULES = _TOTAL | {
    ca.OP_DIV: operator.truediv, ca.OP_POW: operator.pow, ca.OP_CONSTPOW: operator.pow,
    ca.OP_INV: lambda a, _: 1 / a,
    **{getattr(ca, f"OP_{name.upper()}"): _unary(name) for name in _FUNCTIONS.split()},
}  # fmt: skip
_NEVER_FAIL = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL)


class Expressions:
    """`named` is an indexed Expression that takes the shared parts."""

    constant = float

    def __init__(self, tape: Tape, named: Any) -> None:
        self._tape, self._named, self._shared = tape, named, _Graph(tape).shared()

    def __call__(self, *inputs: list[Any]) -> list[Any]:
        self._flags = iter(self._shared)
        return self._tape.interpret(inputs, self)

    def apply(self, operation: int, a: Any, b: Any) -> Any:
        shared, result = next(self._flags), _applied(operation, a, b)
        if not shared or result.__class__ in (float, int):
            return float(result) if result.__class__ is int else result
        self._named[key := len(self._named)] = result
        return self._named[key]


def _applied(operation: int, a: Any, b: Any) -> Any:
    """Numbers follow the tape's arithmetic. NaN marks what only an untaken branch can hold."""
    if a.__class__ is float and b.__class__ is float:
        return _RULES[operation](a, b) if operation in _NEVER_FAIL else on_numbers(operation, a, b)
    number, other = (a, b) if a.__class__ is float else (b, a)
    if number.__class__ is not float:
        return _RULES[operation](a, b)
    if operation == ca.OP_IF_ELSE_ZERO and number is a:
        return b if a else 0.0
    if math.isfinite(number):
        return (
            math.nan
            if operation == ca.OP_DIV and number is b and not b
            else _RULES[operation](a, b)
        )
    if operation in (ca.OP_FMIN, ca.OP_FMAX) and (number > 0) == (operation == ca.OP_FMIN):
        return other
    # Beside an infinite number, any finite value of the variable part gives the same.
    return 0.0 if operation == ca.OP_IF_ELSE_ZERO else _with_one(operation, number, number is a)


def _with_one(operation: int, number: float, first: bool) -> float:
    return on_numbers(operation, number, 1.0) if first else on_numbers(operation, 1.0, number)


@dataclass(eq=False)
class _Node:
    operands: tuple["_Node", ...] = ()
    is_branch: bool = False
    size: int = 0
    can_fail: bool = False
    uses: int = 0
    # Whether it is evaluated whichever branches are taken.
    always: bool = False


class _Graph:
    def __init__(self, tape: Tape) -> None:
        self._nodes: list[_Node] = []
        for output in tape.interpret([[_Node()] * size for size in tape.sizes], self):
            output.uses, output.always = output.uses + 1, True
        for node in reversed(self._nodes):
            for operand in node.operands[: 1 if node.is_branch else 2]:
                operand.always |= node.always

    def constant(self, value: float) -> _Node:
        return _Node()

    def apply(self, operation: int, a: _Node, b: _Node) -> _Node:
        binary = operation in (ca.OP_ADD, ca.OP_MUL, ca.OP_POW)
        operands = (a, b) if binary or a is not b else (a,)
        for operand in operands:
            # A maximum or a minimum is written with each operand twice.
            operand.uses += 2 if operation in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_OR) else 1
        size = min(1 + sum(operand.size for operand in operands), WORTH_A_NAME)
        can_fail = operation not in _TOTAL or a.can_fail or b.can_fail
        self._nodes.append(_Node(operands, operation == ca.OP_IF_ELSE_ZERO, size, can_fail))
        return self._nodes[-1]

    def shared(self) -> list[bool]:
        """A solver evaluates every named part, so none may fail in a branch that is not taken."""
        return [
            node.uses > 1 and node.size >= WORTH_A_NAME and (node.always or not node.can_fail)
            for node in self._nodes
        ]
