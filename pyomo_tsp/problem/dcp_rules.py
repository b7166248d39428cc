"""Rules that prove an expression convex or concave, as in disciplined convex programming.

Every value carries an interval, so that the sign of a random coefficient or of a bounded variable
can decide a rule. The rules are sound and incomplete: `convex` False means "not proved".

Grant, Boyd and Ye, "Disciplined convex programming" (2006).
"""

import math
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

INF = math.inf


@dataclass(eq=False)
class Shape:
    low: float = -INF
    high: float = INF
    convex: bool = False
    concave: bool = False
    varies: bool = True
    # (coefficient, base, exponent), since CasADi writes x**3 as x * x**2.
    monomial: tuple["Shape", "Shape", float] | None = field(default=None, repr=False)
    # A sum of squares of affine terms, whose root is a norm.
    squares: bool = False
    # The affine term that it is the logarithm of, since t log(t) is convex.
    logarithm_of: "Shape | None" = field(default=None, repr=False)

    @property
    def affine(self) -> bool:
        return self.convex and self.concave


def constant(value: float) -> Shape:
    return fixed(value, value)


def fixed(low: float, high: float) -> Shape:
    """A number that does not depend on the plan."""
    return Shape(low, high, True, True, varies=False, squares=low >= 0)


def variable(low: float, high: float) -> Shape:
    return Shape(low, high, True, True)


def apply(operation: int, a: Shape, b: Shape) -> Shape:
    with np.errstate(all="ignore"):
        result = _rule(operation, a, b)
    low, high = (-INF if math.isnan(result.low) else result.low), result.high
    high = INF if math.isnan(high) else high
    if not (a.varies or b.varies):
        return fixed(low, high)
    result.low, result.high = low, high
    return result


def _rule(operation: int, a: Shape, b: Shape) -> Shape:
    match operation:
        case ca.OP_ADD:
            return _add(a, b)
        case ca.OP_SUB:
            return _add(a, _multiply(constant(-1), b))
        case ca.OP_NEG | ca.OP_TWICE:
            return _multiply(constant(-1 if operation == ca.OP_NEG else 2), a)
        case ca.OP_MUL:
            return _multiply(a, b)
        case ca.OP_DIV:
            return _multiply(a, _raise(b, -1))
        case ca.OP_SQ | ca.OP_INV | ca.OP_SQRT:
            return _raise(a, {ca.OP_SQ: 2, ca.OP_INV: -1, ca.OP_SQRT: 0.5}[operation])
        case ca.OP_POW | ca.OP_CONSTPOW if b.low == b.high:
            return _raise(a, b.low)
        case ca.OP_POW | ca.OP_CONSTPOW if not a.varies and a.low > 0:
            exponent = _multiply(fixed(np.log(a.low), np.log(a.high)), b)
            return _rule(ca.OP_EXP, exponent, exponent)
        case ca.OP_EXP:
            return _compose(a, np.exp(a.low), np.exp(a.high), convex=True, slope=1)
        case ca.OP_LOG:
            found = _compose(a, np.log(max(a.low, 0)), np.log(a.high), convex=False, slope=1)
            return replace(found, logarithm_of=a if a.affine else None)
        case ca.OP_FABS | ca.OP_COSH:
            least = max(a.low, -a.high, 0)
            return _compose(a, least, INF, convex=True, slope=_sign(a))
        case ca.OP_FMAX:
            return Shape(max(a.low, b.low), max(a.high, b.high), convex=a.convex and b.convex)
        case ca.OP_FMIN:
            return Shape(min(a.low, b.low), min(a.high, b.high), concave=a.concave and b.concave)
        case ca.OP_IF_ELSE_ZERO if not a.varies:
            return _multiply(fixed(0, 1), b)
        case ca.OP_SIN | ca.OP_COS | ca.OP_TANH:
            return Shape(-1, 1)
    return Shape()


def _sign(a: Shape) -> int:
    return 1 if a.low >= 0 else -1 if a.high <= 0 else 0


def _add(a: Shape, b: Shape) -> Shape:
    return Shape(
        a.low + b.low, a.high + b.high, a.convex and b.convex, a.concave and b.concave,
        a.varies or b.varies, squares=a.squares and b.squares,
    )  # fmt: skip


def _parts(a: Shape) -> tuple[Shape, Shape, float]:
    return a.monomial or (constant(1), a, 1)


def _multiply(a: Shape, b: Shape) -> Shape:
    corners = [u * v if u and v else 0.0 for u in (a.low, a.high) for v in (b.low, b.high)]
    low, high = min(corners), max(corners)
    if not (a.varies or b.varies):
        return fixed(low, high)
    if not b.varies:
        a, b = b, a
    factor, base, exponent = _parts(b)
    if not a.varies:
        convex = b.affine or (b.convex and a.low >= 0) or (b.concave and a.high <= 0)
        concave = b.affine or (b.concave and a.low >= 0) or (b.convex and a.high <= 0)
        monomial = (_multiply(a, factor), base, exponent)
        return Shape(low, high, convex, concave, True, monomial, b.squares and a.low >= 0)
    other, other_base, other_exponent = _parts(a)
    if base is other_base:
        return _multiply(_multiply(factor, other), _power(base, exponent + other_exponent))
    if exponent == other_exponent == 1 and (
        base.logarithm_of is other_base or other_base.logarithm_of is base
    ):
        return _multiply(_multiply(factor, other), Shape(-1 / math.e, INF, convex=True))
    return Shape(low, high)


def _raise(a: Shape, p: float) -> Shape:
    factor, base, exponent = _parts(a)
    if a.varies and base is not a and exponent != 1 and float(p).is_integer():
        return _multiply(_power(factor, p), _power(base, exponent * p))
    return _power(a, p)


def _power(a: Shape, p: float) -> Shape:
    whole = float(p).is_integer()
    even = whole and p % 2 == 0
    # A fractional power is defined only where its argument is not negative.
    low = a.low if whole else max(a.low, 0.0)
    ends = np.power([low + 0.0, a.high], float(p))
    if p in (0, 1):
        result = constant(1) if p == 0 else replace(a)
    elif p == 0.5 and a.squares and not a.affine:
        result = Shape(ends[0], ends[1], convex=True)
    elif low >= 0 and not (whole and a.low < 0):
        # On a fractional power above one, the domain of a convex argument need not be convex.
        safe = a.low >= 0 or a.affine or p < 1
        result = _compose(a, ends.min(), ends.max(), convex=not 0 < p < 1, slope=int(np.sign(p)))
        result.convex &= safe
    elif even and p > 0:
        result = _compose(a, ends.min() if a.high <= 0 else 0, ends.max(), True, _sign(a))
    else:
        result = Shape(*ends) if p > 0 else Shape()
    result.squares = p == 2 and a.affine
    result.monomial = (constant(1), a, p)
    return result if a.varies else fixed(result.low, result.high)


def _compose(inner: Shape, low: float, high: float, convex: bool, slope: int) -> Shape:
    """A convex or concave function of `inner`, which rises (1), falls (-1) or does both (0)."""
    wanted = inner.convex if (slope > 0) == convex else inner.concave
    holds = inner.affine or (slope != 0 and wanted)
    return Shape(float(low), float(high), holds and convex, holds and not convex)
