"""Linear combinations in plain Python, since each call of CasADi takes microseconds.

They become expressions a column at a time, as one sparse matrix times a vector of atoms.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.symbols import stack, times
from pyomo_tsp.reading.coefficients import Coefficient, Factors, is_fixed
from pyomo_tsp.runtime.arrays import Array

Scalar = Any  # a float, or a Sum
# Up to this many terms, scalar operations are faster than building a matrix.
SHORT_SUM = 16


@dataclass(eq=False, slots=True)
class Atom:
    """A symbol, or an expression that is not taken apart."""

    expression: ca.SX


@dataclass(eq=False, slots=True)
class Sum:
    """constant + Σ weights[atom] atom. Its dictionary may be shared, and so never changes."""

    weights: dict[Atom, float]
    constant: float = 0.0
    # The rules of convexity must see that 2 e and e have one base, as in 2 e * e.
    multiple_of: tuple[float, "Sum"] | None = None
    expression: ca.SX | None = None


def atom(expression: ca.SX) -> Sum:
    return Sum({Atom(expression): 1.0}, 0.0, None, expression)


def scalar(expression: ca.SX) -> Scalar:
    return float(expression) if expression.is_constant() else atom(expression)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if a.__class__ is not float:
        a, b = b, a
    if a.__class__ is float and (b.__class__ is float or not a):
        return a and a * b
    b = atom(b.expression()) if b.__class__ is Coefficient else b
    if a.__class__ is not float:
        # SX.binary is seven times as fast as the overloaded operators.
        return atom(ca.SX.binary(ca.OP_MUL, symbolic(b), symbolic(a)))
    if a == 1:
        return b
    factor, base = b.multiple_of or (1.0, b)
    return Sum({k: a * w for k, w in b.weights.items()}, a * b.constant, (a * factor, base))


def symbolic(value: Scalar) -> ca.SX:
    if value.__class__ is not Sum:
        return value.expression() if value.__class__ is Coefficient else ca.SX(value)
    if value.expression is None:
        if value.multiple_of:
            value.expression = _scaled(value.multiple_of[0], symbolic(value.multiple_of[1]))
        elif not 0 < len(value.weights) <= SHORT_SUM:
            value.expression = column([value])
        else:
            whole, *terms = (_scaled(w, each.expression) for each, w in value.weights.items())
            for term in terms + ([ca.SX(value.constant)] if value.constant else []):
                whole = ca.SX.binary(ca.OP_ADD, whole, term)
            value.expression = whole
    return value.expression


def _scaled(weight: float, expression: ca.SX) -> ca.SX:
    return expression if weight == 1 else ca.SX.binary(ca.OP_MUL, ca.SX(weight), expression)


def column(values: Sequence[Scalar]) -> ca.SX:
    rows = [each.weights if each.__class__ is Sum else {} for each in values]
    constants = [each.constant if each.__class__ is Sum else each for each in values]
    atoms: dict[Atom, int] = {}
    places = [atoms.setdefault(each, len(atoms)) for row in rows for each in row]
    weights = [weight for row in rows for weight in row.values()]
    starts = np.cumsum([0, *map(len, rows)])
    matrix = sparse.csr_array((weights, places, starts), (len(rows), len(atoms)))
    return times(matrix, stack([each.expression for each in atoms])) + ca.DM(np.array(constants))


@dataclass(slots=True)
class Affine:
    """Σ coefficients[j] v_j + rest, where v is the second stage and `rest` is free of it."""

    coefficients: dict[int, float]
    rest: Scalar = 0.0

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
        if factor.__class__ is float and factor == 1:
            return self
        scaled = {j: factor * c for j, c in self.coefficients.items() if factor}
        return Affine(scaled, multiply(factor, self.rest))

    def minus(self, other: "Affine") -> "Affine":
        if not other.coefficients and other.rest.__class__ is float:
            if self.rest.__class__ is float or not other.rest:
                return Affine(self.coefficients, self.rest - other.rest) if other.rest else self
        elif not self.coefficients and self.rest.__class__ is float and not self.rest:
            return other.times(-1.0)
        return self.plus(other.times(-1.0))

    def plus(self, other: "Affine") -> "Affine":
        return Affine.of(total([self, other]))


def total(values: Iterable[Affine | Scalar]) -> Affine | Scalar:
    coefficients: dict[int, float] = {}
    constant, sums = 0.0, []
    for value in values:
        if isinstance(value, Affine):
            for j, c in value.coefficients.items():
                coefficients[j] = coefficients.get(j, 0.0) + c
            value = value.rest
        if isinstance(value, Sum):
            sums.append(value)
        else:
            constant += value
    if len(sums) == 1 and not constant:
        return _joined(coefficients, sums[0])
    weights: dict[Atom, float] = {}
    for each in sums:
        constant += each.constant
        for k, weight in each.weights.items():
            weights[k] = weights.get(k, 0.0) + weight
    weights = _nonzero(weights)
    return _joined(coefficients, Sum(weights, constant) if weights else constant)


def _joined(coefficients: dict[int, float], rest: Scalar) -> Affine | Scalar:
    return Affine(coefficients, rest) if (coefficients := _nonzero(coefficients)) else rest


def _nonzero(weights: dict[Any, float]) -> dict[Any, float]:
    return weights if all(weights.values()) else {k: w for k, w in weights.items() if w}


class Unknowns:
    """The plan x, the scenario ω and the second stage v. `ranges` gives those of x and then ω."""

    def __init__(self, n: int, width: int, names: list[str], ranges: Callable[[], Array]) -> None:
        self.x, self.omega = ca.SX.sym("x", n), ca.SX.sym("w", width)
        # Multipliers that nobody asked for are named after the rest, and need no symbol.
        self.v, self.names = ca.SX.sym("v", len(names)), names
        outside = ca.vertcat(self.x, self.omega)
        self.outside, self.inside = (
            [Atom(each) for each in ca.vertsplit(symbols)] if symbols.numel() else []
            for symbols in (outside, self.v)
        )
        # Whether nonlinear terms of v are kept in an Affine's rest, and whether one was refused.
        self.takes_curves = self.refused_curves = False
        self.factors = Factors([each.expression for each in self.outside], ranges)

    @cached_property
    def places(self) -> dict[Atom, int | None]:
        """Of each symbol: its position in v, or None."""
        return dict.fromkeys(self.outside) | {each: j for j, each in enumerate(self.inside)}

    @cached_property
    def by_hash(self) -> dict[int, int]:
        return {each.expression.element_hash(): j for j, each in enumerate(self.inside)}

    def add_variable(self, name: str) -> int:
        self.names.append(name)
        return len(self.names) - 1

    def expression(self, value: Affine | Scalar) -> ca.SX:
        return symbolic(self.flatten(value))

    def flatten(self, value: Affine | Scalar) -> Scalar:
        if not isinstance(value, Affine):
            return value
        terms = value.coefficients.items()
        fixed = Sum({self.inside[j]: c for j, c in terms if is_fixed(c)})
        varying = [multiply(c, Sum({self.inside[j]: 1.0})) for j, c in terms if not is_fixed(c)]
        return total([value.rest, *varying, fixed if fixed.weights else 0.0])
