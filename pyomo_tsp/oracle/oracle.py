"""The cost of a plan in each scenario of a chunk, and its exact gradient."""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, UNBOUNDED, UNDECIDED, VIOLATED, Engine, Solutions
from pyomo_tsp.oracle.domain import require_within, undefined
from pyomo_tsp.oracle.selection import Selector, Ties, rows_of
from pyomo_tsp.oracle.termination import SCENARIO, Unbounded
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import depends
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.repeats import find_repeats
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.tolerances import EDGE

# At a corner several equations are missed at once, and each certificate shows one.
EASINGS = 6


class Response(NamedTuple):
    """The second stage of each scenario. y is zero where there is no compensation."""

    q: Array
    y: Array
    active: Array
    status: Array
    certificates: Array | None = None
    tied: Array | None = None

    @property
    def solved(self) -> Array:
        return self.status == SOLVED


class Costed(NamedTuple):
    """Cost and gradient are zero where there is no compensation."""

    response: Response
    cost: Array
    gradient: Array

    @property
    def costs(self) -> Array:
        """Infinite where there is no compensation, and NaN where that could not be decided."""
        status = self.response.status
        return np.where(status == SOLVED, self.cost, np.where(status == UNDECIDED, np.nan, np.inf))

    def take(self, rows: Array) -> "Costed":
        parts: Any = (None if part is None else part.take(rows, axis=0) for part in self.response)
        return Costed(Response(*parts), self.cost[rows], self.gradient.take(rows, axis=0))


class Oracle:
    """x is one plan, or has a row for each scenario."""

    def __init__(self, problem: Problem, ties: Ties = Ties.BEST) -> None:
        self.problem, self._ties = problem, ties
        x, y, omega = problem.symbols
        self.adjoint_symbol = adjoint = ca.SX.sym("adjoint", problem.m)
        # ξ = ∂f/∂x + (∂q/∂x)ᵀ λ - λᵀ (∂P/∂x) y
        lagrangian = problem.cost + ca.dot(adjoint, problem.net_shortfall)
        self.direction = ca.densify(ca.gradient(lagrangian, x))
        self.slope = ca.densify(ca.gradient(problem.cost, y))
        self.shortfall = Tape([x, omega], [problem.shortfall])
        self._theta = Tape([x, omega], [problem.theta])
        self._random_matrix = depends(problem.theta, omega)
        self.varying_rows = problem.varying_rows
        self._evaluate = Tape([x, y, omega, adjoint], [problem.cost, self.direction])
        self._slope = Tape([x, y, omega], [self.slope]) if problem.form.multiplier is None else None
        self.selector = Selector(problem, ties)
        # CasADi must not build expressions in two threads at once, so nothing is left for later.
        self._terms = None
        if problem.jumps or not problem.always_compensated:
            terms = ca.mtimes(ca.fabs(self.jacobian), ca.fabs(x))
            self._moving, self._terms = np.array(terms.row(), int), Tape([x, omega], [terms])

    def __reduce__(self) -> tuple[Any, ...]:
        return Oracle, (self.problem, self._ties)

    @cached_property
    def jacobian(self) -> ca.SX:
        """∂q/∂x"""
        return ca.jacobian(self.problem.shortfall, self.problem.symbols[0])

    def engine(self, x: Array, omega: Array) -> Engine:
        """For the matrices of these scenarios at this plan."""
        lcp = self.problem.lcp
        if lcp.variation is None:
            return lcp
        return lcp.at(self._theta(x, omega if self._random_matrix or x.ndim == 2 else omega[:1])[0])

    def respond(self, x: Array, chunk: Chunk, guess: Array | None = None) -> Response:
        omega = chunk.values
        (q,) = self.shortfall(x, omega)
        self._require_finite(q, x, np.broadcast_to(0.0, q.shape), chunk)
        if self._ties is Ties.ANY and self.problem.classical:
            q[:, self.problem.form.prices] = 0
        if self.problem.jumps:
            moving = q[:, self._moving]
            q[:, self._moving] = np.where(np.abs(moving) <= self._margins(x, omega), 0, moving)
        lcp = self.engine(x, omega)
        if lcp.variation:
            self._require_finite(lcp.theta, x, np.broadcast_to(0.0, q.shape), chunk)
            require_within(self.problem, lcp.theta, chunk.rows)
        found = self.selector.solve(lcp, x, q, omega, guess)
        if (found.status != SOLVED).any():
            self._ease(lcp, x, q, omega, found)
            self._excuse_weightless(lcp, x, q, chunk, found)
            self._require_bounded(x, found, chunk)
        return Response(q, *found)

    def margin(self, x: Array, omega: Array) -> Array:
        """By how much each entry of q may be missed."""
        margins = np.zeros((len(omega), self.problem.m))
        margins[:, self._moving] = self._margins(x, omega)
        return margins

    def _margins(self, x: Array, omega: Array) -> Array:
        assert self._terms
        return EDGE * np.nan_to_num(self._terms(x, omega)[0], posinf=0)

    def _ease(self, lcp: Engine, x: Array, q: Array, omega: Array, found: Solutions) -> None:
        """Solve again the scenarios that have no solution, with q lowered by its margin."""
        rows = np.flatnonzero(np.isin(found.status, (NO_SOLUTION, VIOLATED)))
        if not (self._terms and len(rows)):
            return
        free, margin = self.problem.lcp.free, self.margin(rows_of(x, rows), omega[rows])
        eased, margin = q[rows] - margin * ~free, margin * free
        for _ in range(EASINGS if free.any() else 1):
            if found.certificates is not None:
                # An equation has no safe side, so it moves just as far as its certificate asks.
                v = found.certificates[rows]
                excess, room = (v * eased).sum(axis=1), (np.abs(v) * margin).sum(axis=1)
                share = np.divide(excess.clip(0, room), room, out=np.zeros(len(v)), where=room > 0)
                eased -= np.sign(v) * margin * share[:, None]
                near = (excess <= room) & (found.status[rows] != SOLVED)
                rows, eased, margin = rows[near], eased[near], margin[near]
            if not len(rows):
                return
            guess = None if found.certificates is None else found.active[rows]
            again = self.selector.solve(lcp.take(rows), rows_of(x, rows), eased, omega[rows], guess)
            found.put(rows, again)

    def _excuse_weightless(
        self, lcp: Engine, x: Array, q: Array, chunk: Chunk, found: Solutions
    ) -> None:
        """A scenario of probability zero needs a compensation, but not a least costly one."""
        problem = self.problem
        endless = found.status == (NO_SOLUTION if problem.classical else UNBOUNDED)
        if len(rows := np.flatnonzero(endless & (chunk.weights == 0))):
            costless = q[rows] * ~(problem.form.prices & problem.classical)
            found.put(rows, lcp.take(rows).solve(costless))

    def _require_bounded(self, x: Array, found: Solutions, chunk: Chunk) -> None:
        problem = self.problem
        if (endless := found.status == UNBOUNDED).any():
            text = f"In scenario {SCENARIO} the second stage has ever better solutions."
            s = int(endless.argmax())
            raise Unbounded(text, int(chunk.rows[s]), rows_of(x, s))
        if problem.classical and found.certificates is not None:
            rows = np.flatnonzero(found.status == NO_SOLUTION)
            if len(rows) and all(map(problem.is_ray, found.certificates[rows])):
                text = f"{problem.cause(found.certificates[rows[0]])} in scenario {SCENARIO}."
                raise Unbounded(text, int(chunk.rows[rows[0]]), rows_of(x, rows[0]))

    def adjoint(self, x: Array, omega: Array, response: Response) -> Array:
        """λ, with P_AAᵀ λ_A = ∂f/∂y_A and λ = 0 off A."""
        if self._slope is None:
            return response.y * self.problem.form.multiplier
        (slope,) = self._slope(x, response.y, omega)
        active = response.active & response.solved[:, None]
        if not np.isfinite(slope).all():
            active, slope = active & (response.y > 0), np.where(response.y > 0, slope, 0)
        return self.engine(x, omega).solve_bases(active, slope, transposed=True)

    def evaluate(
        self, x: Array, chunk: Chunk, guess: Array | None = None, slopes: bool = True
    ) -> Costed:
        """Without `slopes` the gradient has no columns, which spares the adjoint."""
        if x.ndim == 2 or (repeats := find_repeats(chunk)) is None:
            return self._evaluate_each(x, chunk, guess, slopes)
        firsts, copies = repeats
        if guess is not None and len(guess) > 1:
            guess = guess[firsts]
        distinct = Chunk(*(part[firsts] for part in chunk))
        return self._evaluate_each(x, distinct, guess, slopes).take(copies)

    def _evaluate_each(self, x: Array, chunk: Chunk, guess: Array | None, slopes: bool) -> Costed:
        response = self.respond(x, chunk, guess)
        if not slopes:
            cost = self._evaluate(x, response.y, chunk.values, np.zeros(self.problem.m))[0]
            cost[~response.solved | ((chunk.weights == 0) & ~np.isfinite(cost[:, 0]))] = 0
            self._require_finite(cost, x, response.y, chunk)
            return Costed(response, cost[:, 0], np.empty((len(cost), 0)))
        return self.with_adjoint(x, chunk, response, self.adjoint(x, chunk.values, response))

    def with_adjoint(self, x: Array, chunk: Chunk, response: Response, adjoint: Array) -> Costed:
        cost, gradient = self._evaluate(x, response.y, chunk.values, adjoint)
        if not response.solved.all():
            cost[~response.solved], gradient[~response.solved] = 0, 0
        if not np.isfinite(cost.base).all():  # type: ignore[arg-type]
            cost[chunk.weights == 0], gradient[chunk.weights == 0] = 0, 0
            self._require_finite(cost, x, response.y, chunk)
            # A root has an infinite slope at a bound of zero. The slope just inside stands for it.
            first = self.problem.first
            inside = x + 1e-12 * np.maximum(np.abs(x), 1) * np.where(x < first.upper, 1, -1)
            steep = ~np.isfinite(gradient)
            gradient[steep] = self._evaluate(inside, response.y, chunk.values, adjoint)[1][steep]
            self._require_finite(gradient, x, response.y, chunk)
        return Costed(response, cost[:, 0], gradient)

    def with_risk(self, z: Array, cost: Array, gradient: Array) -> tuple[Array, Array]:
        """The loss whose mean is minimised, and its gradient in the plan and the level."""
        if (risk := self.problem.risk) is None:
            return cost, gradient
        slope = risk.slope(cost, z[-1])[:, None]
        return risk.loss(cost, z[-1]), np.hstack([slope * gradient[:, :-1], 1 - slope])

    def _require_finite(self, values: Array, x: Array, y: Array, chunk: Chunk) -> None:
        if not np.isfinite(values).all():
            s = int(np.isfinite(values).all(axis=1).argmin())
            raise undefined(
                self.problem, rows_of(x, s), y[s].copy(), chunk.values[s], int(chunk.rows[s])
            )
