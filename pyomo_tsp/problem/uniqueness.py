"""Prove that all solutions of a nonlinear second stage cost the same. Its solver finds only one.

The solutions of convex programs, and of monotone conditions, form a convex set. Some quantities
are constant on it: equations, optimal values, and the argument of each strictly convex term. The
cost is constant too if its gradient lies in the span of theirs.

Mangasarian, "A simple characterization of solution sets of convex programs" (1988).
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_tsp.lcp.sparse.structure import is_semidefinite
from pyomo_tsp.problem import dcp_rules as rules
from pyomo_tsp.problem.convexity import is_convex_program
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import (
    constant_hessian,
    curvature,
    depends,
    pick,
    rows_using,
    stack,
    symbols_used,
    terms_of,
    times,
)
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.draws import Draws
from pyomo_tsp.scenarios.source import Source

# Analytic functions that agree at random points agree everywhere. A second point guards the first.
POINTS = 2
# A unit vector lies in a span, or along another, within this distance.
SPANNED = 1e-9


def ambiguity(problem: Problem, source: Source | None) -> str:
    """Why the solution that is found may not be the one that is wanted, or "" if any will do."""
    if not problem.nonlinear:
        return ""
    reason = _Proof(problem, np.tile([[-np.inf], [np.inf]], problem.layout.width)).doubt()
    if reason and source is not None and problem.layout.width:
        ranges = source.support() if isinstance(source, Draws) else source.ranges()
        reason = _Proof(problem, ranges).doubt()
    return reason


def notes_on_ambiguity(problem: Problem, source: Source | None) -> list[str]:
    if not (reason := ambiguity(problem, source)):
        return []
    return [f"In each scenario one solution was followed, and others may exist: {reason}."]


class _Constants(NamedTuple):
    """What all solutions share. A plan or a scenario can scale the `fading` quantities away."""

    steady: ca.SX
    fading: ca.SX


class _Proof:
    def __init__(self, problem: Problem, ranges: Array) -> None:
        self._problem, self._ranges, self._y = problem, ranges, problem.symbols[1]
        self._rng = np.random.default_rng(0)
        plans = np.array([problem.first.lower, problem.first.upper])
        self._points = list(map(self._inside, (plans, np.tile([[0], [1]], problem.m), ranges)))
        self._held = [list(map(rules.fixed, *box.tolist())) for box in (plans, ranges)]

    def doubt(self) -> str:
        problem, stage, y = self._problem, self._problem.stage, self._y
        owners = np.array(stage.owners)
        others, reason = owners == "", ""
        # Equations that are linear in their own variables only pass the programs' answers on.
        apart = stage.free[others].all()
        apart = apart and not depends(pick(problem.curves, others), pick(y, others))
        for k, name in enumerate(stage.programs):
            if not is_convex_program(problem, k, self._ranges):
                reason = f"{name} is not proved convex, so its solution need not be its optimum"
                break
            own = owners == name
            parts = stack([problem.aims[k], pick(problem.slack, own & ~stage.primal)])
            apart = apart and not depends(parts, pick(y, ~(own & stage.primal)))
        if problem.classical:
            return reason
        constant = self._of_programs() if apart and not reason else self._of_monotone()
        if constant is None:
            what = "the conditions are" if problem.paired else "the game of the Followers is"
            return reason or f"{what} not proved monotone"
        judged = {problem.objective_name: problem.cost, "a standard": problem.measured}
        for name, column in (judged | {"a side constraint": problem.side}).items():
            if depends(column, y) and not self._is_spanned(column, constant):
                return f"{name} uses quantities that are not proved unique"
        return ""

    def _of_programs(self) -> _Constants:
        """The quantities that all solutions share, where the programs do not see each other."""
        problem, y = self._problem, self._y
        terms = stack([terms_of(problem.aims[k]) for k in range(problem.aims.numel())])
        terms = pick(terms, rows_using(terms, y, order=2))
        varying = rows_using(curvature(terms, y), stack(problem.symbols))
        found = []
        if constant_hessian(quadratic := ca.sum1(pick(terms, ~varying)), y) is not None:
            found.append(ca.gradient(quadratic, y))
        if varying.any():
            terms = pick(terms, varying)
            one, other = map(_unit_rows, self._slopes(terms))
            apart = (abs(one - sign * other).sum(axis=1) for sign in (1, -1))
            has_one_argument = np.minimum(*apart) <= SPANNED
            move = self._rng.uniform(1, 2, problem.m)
            bends = ca.jtimes(ca.jtimes(terms, y, ca.SX(move)), y, ca.SX(move))
            strict = has_one_argument & (self._intervals(bends, inside=True)[0] > 0)
            found.append(pick(terms, strict))
        return self._with_equations(found, defining=True)

    def _of_monotone(self) -> _Constants | None:
        """The same for any conditions, if bounds on their slopes prove them monotone."""
        problem, y, m = self._problem, self._y, self._problem.m
        slopes = ca.jacobian(problem.slack, y)
        both = slopes + slopes.T
        rows, columns = (np.array(each, int) for each in both.sparsity().get_triplet())
        entries, diagonal = stack(both.nonzeros()), rows == columns
        low, high = self._intervals(entries)
        if not np.isfinite(np.append(low, high[~diagonal])).all():
            return None
        radii = np.where(diagonal, 0, high - low) / 2
        least = sparse.csr_array((low + radii, (rows, columns)), (m, m))
        least = sparse.csr_array(least - sparse.diags_array(np.bincount(rows, radii, m)))
        least.eliminate_zeros()
        if not is_semidefinite(least):
            return None
        # A slope that is above its least somewhere, and follows one variable, is so nearly always.
        counts = np.bincount(ca.jacobian_sparsity(entries, y).row(), minlength=len(rows))
        own = [not d or n == depends(entries[k], y[j]) for k, (d, n, j) in enumerate(
            zip(diagonal.tolist(), counts.tolist(), rows.tolist())
        )]  # fmt: skip
        strict = diagonal & own & (self._intervals(entries, inside=True)[0] > low)
        found = [times(least, y), pick(y, np.isin(np.arange(m), rows[strict]))]
        return self._with_equations(found, defining=False)

    def _is_spanned(self, column: ca.SX, constant: _Constants) -> bool:
        symbols = self._problem.symbols
        if roughness(Tape(symbols, [column]), (True, True, True)) > Roughness.SMOOTH:
            column = pick(self._y, symbols_used(column, self._y))
        wanted = sparse.hstack(self._slopes(column), format="csr")
        aim = self._rng.uniform(1, 2, column.numel()) @ _unit_rows(wanted)
        # A gradient that vanishes for some plan or scenario must have one weight at all points.
        steady, fading = constant
        span = sparse.vstack([
            sparse.block_diag(self._slopes(steady)), sparse.hstack(self._slopes(fading))
        ], format="csr")  # fmt: skip
        span = _unit_rows(sparse.csr_array(span)).T
        if not (np.isfinite(aim).all() and np.isfinite(span.data).all()):
            return False
        weights = lsqr(span, aim, atol=1e-14, btol=1e-14, conlim=0, iter_lim=10 * len(aim))[0]
        return bool(np.linalg.norm(span @ weights - aim) <= SPANNED)

    def _with_equations(self, steady: list[ca.SX], defining: bool) -> _Constants:
        """And with the optimal values, if the conditions only define further variables."""
        problem, (x, y, omega) = self._problem, self._problem.symbols
        definitions = defining & (np.array(problem.stage.owners) == "")
        rest = pick(problem.slack, problem.stage.free & ~definitions)
        rest = stack([rest, problem.aims]) if defining else rest
        slopes = ca.jtimes(rest, y, ca.SX.sym("move", problem.m)) if rest.numel() else rest
        fading = rows_using(slopes, ca.vertcat(x, omega))
        steady = [*steady, pick(problem.slack, definitions), pick(rest, ~fading)]
        return _Constants(stack(steady), pick(rest, fading))

    def _slopes(self, column: ca.SX) -> list[sparse.csr_array]:
        """In y, at each random point."""
        slopes = ca.jacobian(column, self._y)
        places = tuple(np.array(each, int) for each in slopes.sparsity().get_triplet())
        (values,) = Tape(self._problem.symbols, [stack(slopes.nonzeros())])(*self._points)
        return [sparse.csr_array((each, places), slopes.shape) for each in values]

    def _intervals(self, column: ca.SX, inside: bool = False) -> Array:
        """Over all plans and scenarios, and all y or else one `inside` its domain."""
        free, point = self._problem.stage.free, self._points[1][0]
        y = [rules.variable(-np.inf if each else 0, np.inf) for each in free]
        y = list(map(rules.constant, point.tolist())) if inside else y
        tape = Tape(self._problem.symbols, [ca.densify(column)])
        shapes = tape.interpret([self._held[0], y, self._held[1]], rules)
        return np.array([(shape.low, shape.high) for shape in shapes]).reshape(-1, 2).T

    def _inside(self, box: Array) -> Array:
        """Random points, positive where the box allows."""
        low = np.where(np.isfinite(box[0]), box[0], np.minimum(0, box[1] - 1))
        high = np.where(np.isfinite(box[1]), box[1], np.maximum(1, low + 1))
        return np.asarray(low + (high - low) * self._rng.uniform(0.5, 1, (POINTS, len(low))))


def _unit_rows(matrix: Any) -> sparse.csr_array:
    lengths = np.sqrt((matrix * matrix).sum(axis=1))
    return sparse.csr_array(matrix * (1 / np.where(lengths, lengths, 1))[:, None])
