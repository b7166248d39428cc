"""Recognise costs whose structure the methods can use, however the analyst wrote them.

A candidate structure is fitted to the exact derivatives of the cost, and then checked by a `Probe`.
"""

from dataclasses import astuple, dataclass, replace
from enum import Enum
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp import classify
from pyomo_tsp.lcp.sparse import structure
from pyomo_tsp.problem.probe import AGREEMENT, FEWEST, Probe, by_group, close, ratios
from pyomo_tsp.problem.roughness import Roughness, are_smooth, roughness
from pyomo_tsp.problem.solution_set import (
    complementary_weights,
    is_constant_on_solutions,
    with_defined,
)
from pyomo_tsp.problem.symbols import (
    constant_hessian,
    depends,
    pick,
    rows_using,
    symbols_used,
    times,
    varying_supply,
)
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.varying_class import Proof
from pyomo_tsp.runtime.arrays import Array, largest

Symbols = tuple[ca.SX, ca.SX, ca.SX]
_VALUE = "φ(x, ω) + the optimal value of the second stage"


class Selection(Enum):
    """How to choose among several solutions of a scenario's LCP."""

    ANY = "all give the same objective"
    LINEAR = "the best for the objective, found exactly"
    FACES = "the best for the objective, found by local searches on each face of solutions"


@dataclass(frozen=True)
class CostForm:
    """If `exact`, the second stage is the convex program

        min `Problem.relaxed_cost`  over y[variables]  with (P y - q)[rows] >= 0

    and, unless the cost is a penalty, y >= 0. Its complementarity then holds by itself. As in the
    LCP, a free coordinate has no sign and its row is an equation.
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
    # The coordinates that can differ between solutions, and that the choice depends on.
    watched: Array | None = None
    # Whether all solutions cost the same, so that only side constraints tell them apart.
    indifferent: bool = False
    # Whether P is positive definite, and whether all solutions have the same y·q.
    definite: bool = False
    monotone: bool = True

    @classmethod
    def of_recourse(cls, primal: Array) -> "CostForm":
        """Of programs that minimise the model's own cost."""
        return cls(_VALUE, Selection.ANY, ~primal, primal, True, None, 1.0 * ~primal, None, True)

    @classmethod
    def of_one_solution(cls, size: int) -> "CostForm":
        """Of nonlinear conditions, whose solver makes no choice among their solutions."""
        everything = np.ones(size, bool)
        text = "general, f(x, y, ω)"
        return cls(text, Selection.ANY, everything, everything, watched=everything, monotone=False)

    @property
    def is_value(self) -> bool:
        """Whether the cost is φ plus a weighted sum of the optimal values of programs."""
        return self.multiplier is not None and self.penalty is None

    @property
    def prices(self) -> Array:
        """The coordinates whose q is the cost of a variable, negated."""
        return self.variables & ~self.rows


@dataclass
class Analysis:
    """The second stage as the oracle will see it: rows rescaled, and the cost restated."""

    form: CostForm
    P: Any
    q: ca.SX
    cost: ca.SX
    relaxed_cost: ca.SX


@dataclass(frozen=True)
class Varying:
    """A P that varies. At each of two `points` of (x, ω), it is what `values` of θ give."""

    proof: Proof
    theta: ca.SX
    points: Array
    values: Array


def analyse(
    P: Any, free: Array, q: ca.SX, cost: ca.SX, side: ca.SX, symbols: Symbols, determined: bool,
    varying: Varying | None,
) -> Analysis:  # fmt: skip
    """A sparse P is semidefinite. A dense one becomes sparse where that has the better engine."""
    stage = _SecondStage(P, free, q, cost, symbols, determined, varying)
    found = _with_frozen_matrix(stage, symbols, varying) if varying else stage.analysis()
    y, kind = symbols[1], stage.kind
    constrained = symbols_used(side, y) & ~stage.pinned
    selection = Selection.FACES if constrained.any() else found.form.selection
    watched = (symbols_used(found.cost, y) & ~stage.pinned) | constrained
    indifferent = found.form.selection is Selection.ANY
    found.form = replace(
        found.form,
        selection=selection,
        watched=watched,
        indifferent=indifferent,
        definite=kind.definite,
        monotone=kind.one_value,
    )
    singular = kind.semidefinite and not kind.unique
    if singular and (selection is not Selection.ANY or not stage.P.diagonal().all()):
        found.P = sparse.csr_array(found.P)
    return found


def ties_matter(
    P: Any, free: Array, q: ca.SX, cost: ca.SX, burdens: ca.SX, symbols: Symbols, determined: bool,
    varying: Varying | None,
) -> bool:  # fmt: skip
    """False if, over the solutions, each burden is constant or rises with the cost."""
    stage, y = _SecondStage(P, free, q, cost, symbols, determined, varying), symbols[1]
    moving, own = ~stage.pinned, stage.probe(stage.slope)
    for k in np.flatnonzero(rows_using(burdens, pick(y, moving))).tolist():
        slopes = stage.probe(ca.densify(ca.gradient(burdens[k], y)))
        usable = np.isfinite(own + slopes).all(axis=1)
        a, b = (each[usable][:, moving].ravel() for each in (slopes, own))
        smooth = are_smooth(ca.vertcat(cost, burdens[k]), y).all()
        if smooth and usable.sum() >= FEWEST and a @ b > 0 and close(a, (a @ b) / (b @ b) * b):
            continue
        alone = _SecondStage(P, free, q, burdens[k], symbols, determined, varying)
        if varying or alone.selection() is not Selection.ANY:
            return True
    return False


def _with_frozen_matrix(stage: "_SecondStage", symbols: Symbols, varying: Varying) -> Analysis:
    """An identity of smooth functions that holds at two random points holds at all of them."""
    if varying.proof.skew and (found := stage.analysis()).form.is_value:
        return found
    outside = ca.vertcat(symbols[0], symbols[2])
    used = symbols_used(varying.theta, outside)
    frozen, rest = pick(outside, used), ca.vertcat(pick(outside, ~used), symbols[1])
    linear = stage.in_y == Roughness.SMOOTH and not depends(stage.slope, symbols[1])
    selection = Selection.LINEAR if linear else Selection.FACES
    if stage.pinned[symbols_used(stage.cost, symbols[1])].all():
        selection = Selection.ANY
    general = stage.general(selection)
    tape = Tape([frozen, rest], [varying.theta, stage.q, stage.slope])
    if roughness(tape, (True, False)) > Roughness.SMOOTH:
        return general
    analyses, weights = [], []
    for point, theta in zip(varying.points, varying.values):
        q, cost = ca.substitute([stage.q, stage.cost], [frozen], [ca.SX(point[used])])
        stage.fit_to(varying.proof.variation.matrix(theta), ca.densify(q), cost)
        analyses.append(stage.analysis())
        weights += [] if stage.kappa is None else [stage.kappa]
    # Weights that change with a factor may have no limit where it is zero.
    if (
        varying.proof.vanishes
        and len(weights) == 2
        and largest(weights[0] - weights[1]) > AGREEMENT * largest(weights[0])
    ):
        return general
    one, other = (astuple(each.form) for each in analyses)
    alike = all(
        close(a, b) if _are_floats(a, b) else np.array_equal(a, b) for a, b in zip(one, other)
    )
    return analyses[0] if alike else general


def _are_floats(*values: Any) -> bool:
    return all(isinstance(each, np.ndarray) and each.dtype == float for each in values)


class _SecondStage:
    """Structure is fitted to what `fit_to` was last given, and restates `q` and `cost`."""

    def __init__(
        self, P: Any, free: Array, q: ca.SX, cost: ca.SX, symbols: Symbols, determined: bool,
        varying: Varying | None,
    ) -> None:  # fmt: skip
        self.given, self.q, self.cost, self.varying = P, q, cost, varying
        self.x, self.y, _ = symbols
        self.everything, self.probe = np.ones(P.shape[0], bool), Probe(symbols)
        self.in_y = roughness(Tape(symbols, [cost]), (False, True, False))
        self.fit_to(P, q, cost)
        if varying:
            self.kind, self.pinned = varying.proof.variation.kind, varying.proof.pinned
            free = free & ~np.isin(np.arange(len(free)), varying.proof.variation.terms.rows)
        else:
            self.kind = structure.classify_semidefinite(P) if sparse.issparse(P) else classify(P)
            self.pinned = self.everything & (self.kind.unique or determined)
            if self.kind.semidefinite and not self.pinned.all():
                self.pinned = structure.pinned(self.P)
        self.equations = self.P[free]
        self.pinned = with_defined(self.pinned, self.equations)

    def fit_to(self, P: Any, q: ca.SX, cost: ca.SX) -> None:
        self.P, self.shortfalls = sparse.csr_array(P), cache(lambda: self.probe(q))
        self.kappa: Array | None = None
        self.slope = ca.densify(ca.gradient(cost, self.y))
        self.hessian = constant_hessian(cost, self.y) if self.in_y == Roughness.SMOOTH else None

    def general(self, selection: Selection, least: bool = False) -> Analysis:
        text = "linear and rising in y, with P an M-matrix" if least else "general, f(x, y, ω)"
        form = CostForm(text, selection, self.everything, self.everything, least)
        return Analysis(form, self.given, self.q, self.cost, self.cost)

    def _supply(self, P: Any, y: ca.SX) -> ca.SX:
        if self.varying is None:
            return times(P, y)
        variation = self.varying.proof.variation
        return times(variation.base, y) + varying_supply(variation.terms, self.varying.theta, y)

    def analysis(self) -> Analysis:
        kind, hessian, weights = self.kind, self.hessian, None
        if hessian is not None and (alpha := self._slope_per_shortfall()) is not None:
            weights = _penalty_weights(self.P, hessian, alpha)
            is_penalty = kind.symmetric and weights is not None
            if kind.semidefinite and not is_penalty and (found := self._as_value(hessian, alpha)):
                return found
        selection = self.selection()
        if weights is not None and weights.any():
            return self._as_penalty(weights, selection is Selection.ANY)
        # For an M-matrix, y is the least point with P y >= q, so any rising cost is least there.
        least = (
            hessian is not None
            and not hessian.nnz
            and kind.unique
            and not (sparse.issparse(self.given) or self.varying)
            and np.count_nonzero(self.P.data > 0) == len(self.everything)
            and self.slope.is_constant()
            and (ca.evalf(self.slope).full() >= 0).all()
        )
        return self.general(selection, bool(least))

    def selection(self) -> Selection:
        if self.pinned[symbols_used(self.cost, self.y)].all():
            return Selection.ANY
        if self.kind.semidefinite and self.in_y < Roughness.STEPPED:
            sides, slopes = structure.find_sides(self.P), self.probe(self.slope)
            flattest = self.varying.proof.flattest if self.varying else self.P
            if is_constant_on_solutions(
                flattest, self.equations, sides, self.pinned, self.shortfalls(), slopes
            ):
                return Selection.ANY
        linear = self.hessian is not None and not self.hessian.nnz
        if not linear and self.kind.semidefinite and self.in_y == Roughness.SMOOTH:
            self.kappa = complementary_weights(self.P, self.pinned, self.slope, self.y, self.probe)
            linear = self.kappa is not None
        return Selection.LINEAR if linear else Selection.FACES

    def _slope_per_shortfall(self) -> Array | None:
        """The α with ∂f/∂y = α q at y = 0, if there is one; NaN where q is always zero."""
        q, slope = self.shortfalls(), self.probe(self.slope, at_zero=True)
        usable = np.isfinite(q) & np.isfinite(slope)
        if (usable.sum(axis=0) < FEWEST).any():
            return None
        q, slope = np.where(usable, q, 0), np.where(usable, slope, 0)
        alpha = ratios(slope, q)
        return alpha if close(slope, np.nan_to_num(alpha) * q) else None

    def _first_stage_cost(self) -> ca.SX:
        return ca.substitute(self.cost, self.y, ca.SX.zeros(self.y.numel()))

    def _as_penalty(self, weights: Array, indifferent: bool) -> Analysis:
        P, kind, q, y = self.given, self.kind, self.q, self.y
        uniform = bool((weights == weights[0]).all())
        if not (uniform or sparse.issparse(P) or self.varying) and (weights > 0).all():
            # Scaling a row changes no solution, and may be what hid the symmetry.
            scaled = weights[:, None] * P
            scaled = (scaled + scaled.T) / 2 if close(scaled, scaled.T) else scaled
            if (scaled_kind := classify(scaled)).semidefinite:
                P, kind, q, weights, uniform = scaled, scaled_kind, q * weights, weights**0, True
        first = self._first_stage_cost()
        exact = bool(uniform and weights[0] > 0 and kind.symmetric and kind.semidefinite)
        any_will_do = indifferent or kind.unique or (uniform and kind.semidefinite)
        plain = uniform and close(weights, np.ones(1))
        form = CostForm(
            "φ(x, ω) + y·q" if plain else "φ(x, ω) + a weighted y·q",
            Selection.ANY if any_will_do else Selection.LINEAR, self.everything, self.everything,
            exact, weights, weights if uniform and kind.symmetric else None,
        )  # fmt: skip
        # A relaxation would gain from y·q by breaking complementarity, and loses from y·Py.
        relaxed = first + ca.dot(y * weights, self._supply(P, y) if (weights > 0).all() else q)
        return Analysis(form, P, q, first + ca.dot(y * weights, q), relaxed)

    def _as_value(self, hessian: sparse.csr_array, alpha: Array) -> Analysis | None:
        """If the LCP is the KKT system of LPs and QPs, and the cost a weighted sum of their values.

        Since q·y = y·Py, a cost  α_p q_p·y_p + α_d q_d·y_d + ½ h y·Py  of the variables p and the
        multipliers d is w times the value, with w = α_d - α_p, provided that h = w - 2 α_d.
        """
        P, sides = self.P, structure.find_sides(self.P)
        parts, count, primal = sides.parts, sides.count, sides.primal
        of_dual, of_primal = by_group(alpha, 2 * parts + primal, 2 * count).reshape(-1, 2).T
        diagonal = np.where(P.diagonal() != 0, P.diagonal(), np.nan)
        curvature = by_group(hessian.diagonal() / diagonal, parts, count)
        # Where one side's q is always zero, its α is whatever fits.
        of_dual = np.where(
            np.isnan(of_dual), np.where(sides.is_linear, of_primal, -of_primal - curvature), of_dual
        )
        of_dual = np.nan_to_num(of_dual)
        of_primal = np.where(
            np.isnan(of_primal), np.where(sides.is_linear, of_dual, -of_dual - curvature), of_primal
        )
        weights, curvature = of_dual - of_primal, np.nan_to_num(curvature)
        Q = structure.symmetric_part(P) / 2
        if not (
            sides.is_kkt.all()
            and close(
                np.nan_to_num(alpha),
                np.where(primal, of_primal[parts], of_dual[parts]) * np.isfinite(alpha),
            )
            and close((curvature + of_dual)[~sides.is_linear], -of_primal[~sides.is_linear])
            and _agree(hessian, sparse.diags_array(curvature[parts]) @ Q)
        ):
            return None

        # An LP's dual is an LP too. The primal is the side that the cost minimises or, for a part
        # that costs nothing, the side whose q the plan leaves alone.
        moving = rows_using(self.q, self.x)
        planned = np.bincount(parts, moving & primal, count) > 0
        flipped = sides.is_linear & ((weights < 0) | ((weights == 0) & planned))
        restate = np.where(flipped, of_primal, of_dual).any()
        primal, weights = primal ^ flipped[parts], np.where(flipped, -weights, weights)[parts]
        cost = self.cost
        if restate:
            value = self._supply(P, self.y * (1.0 * primal)) / 2 - self.q
            cost = self._first_stage_cost() + ca.dot(self.y * (weights * primal), value)
        exact = bool(((weights > 0) | ((weights == 0) & ~(moving & primal))).all())
        form = CostForm(_VALUE, Selection.ANY, ~primal, primal, exact, None, weights * ~primal)
        return Analysis(form, self.given, self.q, cost, cost)


def _agree(a: sparse.csr_array, *terms: sparse.csr_array) -> bool:
    """Whether the terms add up to a."""
    excess = abs(sum(terms, -a)) - AGREEMENT * sum(map(abs, terms), abs(a))
    return bool((excess.data <= 0).all())


def _filled(values: Array, default: float) -> Array:
    known = np.isfinite(values)
    return np.where(known, values, np.median(values[known]) if known.any() else default)


def _penalty_weights(P: sparse.csr_array, hessian: sparse.csr_array, alpha: Array) -> Array | None:
    """κ = α + β for a cost φ + Σ α_i y_i q_i + Σ β_i y_i (P y)_i, since y_i (P y - q)_i = 0."""
    diagonal = np.where(P.diagonal() != 0, P.diagonal(), np.nan)
    beta = _filled(hessian.diagonal() / (2 * diagonal), 0.0)
    if beta.any() or hessian.nnz:
        product = sparse.diags_array(beta) @ P
        if not _agree(hessian, product, product.T):
            return None
    weights = _filled(alpha + beta, float(np.median(beta)))
    return np.full(len(weights), np.median(weights)) if close(weights, weights[:1]) else weights
