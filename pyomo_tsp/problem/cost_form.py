"""Recognise costs whose structure the methods can use, however the analyst wrote them.

A candidate structure is fitted to the exact derivatives of the cost, and then checked at random
points. Those could miss a narrow step or bump, so every function but + - * / is replaced by an
arbitrary one first. A fit that survives this is an identity of arithmetic, and holds everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import casadi as ca
import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from pyomo_tsp.lcp import MatrixClass, classify
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import constant_hessian, depends, symbols_used, times
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array

PROBES = 96
_EXACT: dict[int, Callable[[Array, Array], Array]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: lambda a, _: -a,
    ca.OP_SQ: lambda a, _: a * a,
    ca.OP_TWICE: lambda a, _: 2 * a,
    ca.OP_INV: lambda a, _: 1 / a,
}


class Selection(Enum):
    """How to choose among several solutions of a scenario's LCP."""

    ANY = "all solutions cost the same"
    LINEAR = "the cheapest, by branch and bound"
    FACES = "the best for the objective, from a list of all solutions"


@dataclass(frozen=True)
class CostForm:
    """If `exact`, the second stage is the convex program

        min `Problem.relaxed_cost`  over y[variables]  with (P y - q)[rows] >= 0

    and, unless the cost is a penalty, y >= 0. Its complementarity then holds by itself.
    """

    text: str
    selection: Selection
    rows: Array
    variables: Array
    exact: bool = False
    # κ, where the cost is φ + Σ κ_i y_i q_i.
    penalty: Array | None = None
    # Where given, the adjoint is multiplier * y, with no linear solve.
    multiplier: Array | None = None


@dataclass
class Analysis:
    """The second stage as the oracle will see it: rows rescaled, and the cost restated."""

    form: CostForm
    P: Array
    q: ca.SX
    cost: ca.SX
    relaxed_cost: ca.SX


def analyse(
    P: Array, q: ca.SX, cost: ca.SX, symbols: tuple[ca.SX, ca.SX, ca.SX], determined: bool
) -> Analysis:
    x, y, omega = symbols
    kind, everything = classify(P), np.ones(len(P), bool)
    slope = ca.densify(ca.gradient(cost, y))
    probe = _Probe(Tape(symbols, [q, slope]), P)
    in_y = roughness(Tape(symbols, [cost]), (False, True, False))
    hessian = constant_hessian(cost, y) if in_y == Roughness.SMOOTH else None
    fit = None if hessian is None else probe.slope_per_shortfall()

    weights = None
    if hessian is not None and fit is not None:
        weights = _penalty_weights(P, hessian, fit)
        form = kind.semidefinite and _program_value(P, hessian, fit, symbols_used(cost, y))
        if form and not (kind.symmetric and weights is not None):
            return Analysis(form, P, q, cost, cost)

    indifferent = (
        kind.unique
        or determined
        or not depends(cost, y)
        or (kind.semidefinite and in_y < Roughness.STEPPED and probe.invariant())
    )
    if weights is not None and weights.any():
        return _as_penalty(P, kind, q, cost, y, weights, indifferent)

    linear = hessian is not None and not hessian.any()
    selection = Selection.ANY if indifferent else Selection.LINEAR if linear else Selection.FACES
    # For an M-matrix, y is the least point with P y >= q, so any rising cost is least there.
    least = (
        linear
        and kind.unique
        and (P - np.diag(P.diagonal()) <= 0).all()
        and slope.is_constant()
        and (ca.evalf(slope).full() >= 0).all()
    )
    text = "linear and rising in y, with P an M-matrix" if least else "general, f(x, y, ω)"
    return Analysis(
        CostForm(text, selection, everything, everything, bool(least)), P, q, cost, cost
    )


class _Arithmetic:
    """Evaluates a tape with a ripple, never flat, in place of every function but + - * /."""

    constant = np.float64

    @staticmethod
    def apply(operation: int, a: Array, b: Array) -> Array:
        if operation in _EXACT:
            return _EXACT[operation](a, b)
        return 2 + np.sin(operation + np.arcsinh(a) + 0.3 * np.arcsinh(b))


class _Probe:
    """The shortfall and the cost's slope in y at random points."""

    def __init__(self, tape: Tape, P: Array) -> None:
        rng = np.random.default_rng(0)
        sizes = 10.0 ** np.linspace(-3, 9, PROBES)[:, None]
        self._points = []
        for width in tape.sizes:
            signs = rng.choice([-1.0, 1.0], (PROBES, width))
            spread = 10.0 ** (rng.uniform(-1, 1, (PROBES, 1)) + rng.uniform(-1, 1, (PROBES, width)))
            self._points.append(sizes * signs * spread)
        self._tape, self._P = tape, P

    def _at(self, y: Array) -> tuple[Array, Array]:
        inputs = [list(each.T) for each in (self._points[0], y, self._points[2])]
        with np.errstate(all="ignore"):
            outputs = self._tape.interpret(inputs, _Arithmetic)
        q, slope = np.hsplit(np.array(np.broadcast_arrays(*outputs, y[:, 0])[:-1]).T, 2)
        usable = (np.abs(q) < 1e100) & (np.abs(slope) < 1e100)
        return np.where(usable, q, np.nan), np.where(usable, slope, np.nan)

    def slope_per_shortfall(self) -> Array | None:
        """The α with ∂f/∂y = α q at y = 0, if there is one; NaN where q is always zero."""
        q, slope = self._at(np.zeros_like(self._points[1]))
        if (np.isfinite(q).sum(axis=0) < 4).any():
            return None
        q, slope = np.nan_to_num(q), np.nan_to_num(slope)
        ratios = np.ma.median(np.ma.masked_array(slope / np.where(q, q, 1), q == 0), axis=0)
        return ratios.filled(np.nan) if _close(slope, ratios.filled(0) * q) else None

    def invariant(self) -> bool:
        """Solutions for a semidefinite P share (P + Pᵀ) y and y·q. Does the cost see no more?"""
        part = self._P + self._P.T
        scale = 1 / np.sqrt(np.where(part.diagonal() > 0, part.diagonal(), 1))
        null = scale[:, None] * linalg.null_space(part * np.outer(scale, scale), rcond=1e-11)
        null[np.abs(null) < 1e-12 * scale[:, None]] = 0
        q, slope = self._at(np.abs(self._points[1]))
        usable = np.isfinite(q).all(axis=1)
        q, slope = q[usable], slope[usable]
        if len(q) < 4:
            return False
        a, b = slope @ null, q @ null
        b[np.abs(b) <= 1e-12 * np.abs(q) @ np.abs(null)] = 0
        factors = [0.0, *([np.median(a[b != 0] / b[b != 0])] if b.any() else [])]
        return any(
            (np.abs(a - k * b) <= 1e-9 * (np.abs(slope) + np.abs(k * q)) @ np.abs(null)).all()
            for k in factors
        )


def _close(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= 1e-9 * (np.abs(a) + np.abs(b))).all())


def _filled(values: Array, default: float) -> Array:
    known = np.isfinite(values)
    return np.where(known, values, np.median(values[known]) if known.any() else default)


def _penalty_weights(P: Array, hessian: Array, alpha: Array) -> Array | None:
    """κ = α + β for a cost φ + Σ α_i y_i q_i + Σ β_i y_i (P y)_i, since y_i (P y - q)_i = 0."""
    diagonal = np.where(P.diagonal() != 0, P.diagonal(), np.nan)
    beta = _filled(hessian.diagonal() / (2 * diagonal), 0.0)
    product = beta[:, None] * P
    if not (np.abs(hessian - product - product.T) <= 1e-9 * (abs(product) + abs(product.T))).all():
        return None
    weights = _filled(alpha + beta, float(np.median(beta)))
    return np.full(len(P), np.median(weights)) if _close(weights, weights[:1]) else weights


def _as_penalty(
    P: Array, kind: MatrixClass, q: ca.SX, cost: ca.SX, y: ca.SX, weights: Array, indifferent: bool
) -> Analysis:
    uniform = bool((weights == weights[0]).all())
    if not uniform and (weights > 0).all():
        # Scaling a row changes no solution, and may be what hid the symmetry.
        scaled = weights[:, None] * P
        scaled = (scaled + scaled.T) / 2 if _close(scaled, scaled.T) else scaled
        if (scaled_kind := classify(scaled)).semidefinite:
            P, kind, q, weights, uniform = scaled, scaled_kind, q * weights, weights**0, True
    first = ca.substitute(cost, y, ca.SX.zeros(len(P)))
    exact = bool(uniform and weights[0] > 0 and kind.symmetric and kind.semidefinite)
    any_will_do = indifferent or kind.unique or (uniform and kind.semidefinite)
    everything = np.ones(len(P), bool)
    form = CostForm(
        "φ(x, ω) + y·q" if uniform and _close(weights, np.ones(1)) else "φ(x, ω) + a weighted y·q",
        Selection.ANY if any_will_do else Selection.LINEAR,
        everything, everything, exact, weights, weights if uniform and kind.symmetric else None,
    )  # fmt: skip
    # A relaxation would gain from y·q by breaking complementarity, and loses from y·Py.
    relaxed = first + ca.dot(y * weights, times(P, y) if (weights > 0).all() else q)
    return Analysis(form, P, q, first + ca.dot(y * weights, q), relaxed)


def _program_value(P: Array, hessian: Array, alpha: Array, in_cost: Array) -> CostForm | None:
    """Whether the LCP is the KKT system of an LP or QP, and the cost is that program's value."""
    # Primal variables meet each other symmetrically, and their multipliers skew-symmetrically.
    colour = 1.0 * (in_cost | (P.diagonal() != 0) | ~P.any(axis=1))
    coupling = np.sign(P * P.T)
    while (votes := np.sign(coupling @ colour) * (colour == 0)).any():
        colour += votes
    primal = colour > 0
    both = np.outer(primal, primal)
    if (
        not colour.all()
        or P[np.ix_(~primal, ~primal)].any()
        or not _close(P.T, np.where(both, P, -P))
    ):
        return None

    diagonal = np.where(P.diagonal() != 0, P.diagonal(), np.nan)
    seen = np.where(np.isnan(alpha), hessian.diagonal() / diagonal, -alpha)
    weights = np.zeros(len(P))
    count, parts = connected_components(P != 0, directed=False)
    for part in range(count):
        weights[parts == part] = np.median(
            _filled(np.append(seen[primal & (parts == part)], np.nan), 1)
        )
    fits = _close(np.nan_to_num(alpha), -weights * primal * np.isfinite(alpha))
    if not (fits and _close(hessian, weights[:, None] * P * both)):
        return None
    return CostForm(
        "φ(x, ω) + the value of the convex program whose KKT system is the second stage",
        Selection.ANY, ~primal, primal, bool((weights > 0).all()), None, weights * ~primal,
    )  # fmt: skip
