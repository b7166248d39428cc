"""The cost of a plan in each scenario of a chunk, and its exact gradient."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.lcp import SOLVED, UNDECIDED
from pyomo_tsp.problem.domain import require_finite
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.recourse import solver_for
from pyomo_tsp.recourse.held import Held, Policy
from pyomo_tsp.recourse.solver import Response, Ties
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.repeats import find_repeats
from pyomo_tsp.scenarios.source import Chunk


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
        self.lagrangian = lagrangian
        self.direction = ca.densify(ca.gradient(lagrangian, x))
        self.slope = ca.densify(ca.gradient(problem.cost, y))
        self._evaluate = Tape([x, y, omega, adjoint], [problem.cost, self.direction])
        self._slope = Tape([x, y, omega], [self.slope]) if problem.form.multiplier is None else None
        self.solver = solver_for(problem, ties)
        outputs = ca.SX(0, 1) if problem.standards.steered else problem.outputs
        self._outputs = [self._tapes_of(outputs[k]) for k in range(outputs.numel())]

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.solver, Held):
            return _held, (self.problem, self._ties, self.solver.policy)
        return Oracle, (self.problem, self._ties)

    def holding(self, policy: Policy | None) -> "Oracle":
        """One that looks its second stages up, if there is a policy. No worker gets it."""
        if policy is None:
            return self
        other = object.__new__(Oracle)
        other.__dict__ = self.__dict__ | {"solver": Held(self.solver, policy)}
        return other

    @property
    def is_held(self) -> bool:
        return isinstance(self.solver, Held)

    def _tapes_of(self, output: ca.SX) -> tuple[Tape, Tape]:
        """Its slope in y, and its value and gradient given the adjoint."""
        (x, y, omega), adjoint = self.problem.symbols, self.adjoint_symbol
        lagrangian = output + ca.dot(adjoint, self.problem.net_shortfall)
        whole = ca.densify(ca.vertcat(output, ca.gradient(lagrangian, x)))
        return Tape([x, y, omega], [ca.densify(ca.gradient(output, y))]), Tape(
            [x, y, omega, adjoint], [whole]
        )

    def outputs(self, x: Array, omega: Array, response: Response) -> Array:
        """For each scenario and each of the problem's outputs, its value and gradient.

        There are none where the Recourse is steered, since it then answers to their prices.
        """
        found = np.zeros((len(omega), len(self._outputs), 1 + self.problem.n))
        for k, (slope, output) in enumerate(self._outputs):
            found[:, k] = output(x, response.y, omega, self._adjoint_of(slope, x, omega, response))[
                0
            ]
        return np.where(response.solved[:, None, None], found, 0)

    def adjoint(self, x: Array, omega: Array, response: Response) -> Array:
        """λ, with P_AAᵀ λ_A = ∂f/∂y_A and λ = 0 off A."""
        if self._slope is None:
            return response.y * self.problem.form.multiplier
        return self._adjoint_of(self._slope, x, omega, response)

    def _adjoint_of(self, tape: Tape, x: Array, omega: Array, response: Response) -> Array:
        (slope,) = tape(x, response.y, omega)
        active = response.active & response.solved[:, None]
        if not np.isfinite(slope).all():
            active, slope = active & (response.y > 0), np.where(response.y > 0, slope, 0)
        return self.solver.linearised(x, omega, response.y).solve_bases(
            active, slope, transposed=True
        )

    def evaluate(
        self, x: Array, chunk: Chunk, guess: Array | None = None, slopes: bool = True
    ) -> Costed:
        """Without `slopes` the gradient has no columns, which spares the adjoint."""
        if x.ndim == 2 or self.is_held or (repeats := find_repeats(chunk)) is None:
            return self._evaluate_each(x, chunk, guess, slopes)
        firsts, copies = repeats
        if guess is not None and len(guess) > 1:
            guess = guess[firsts]
        distinct = Chunk(*(part[firsts] for part in chunk))
        return self._evaluate_each(x, distinct, guess, slopes).take(copies)

    def _evaluate_each(self, x: Array, chunk: Chunk, guess: Array | None, slopes: bool) -> Costed:
        response = self.solver.respond(x, chunk, guess)
        if not slopes:
            cost = self._evaluate(x, response.y, chunk.values, np.zeros(self.problem.m))[0]
            cost[~response.solved | ((chunk.weights == 0) & ~np.isfinite(cost[:, 0]))] = 0
            require_finite(self.problem, cost, x, response.y, chunk)
            return Costed(response, cost[:, 0], np.empty((len(cost), 0)))
        return self.with_adjoint(x, chunk, response, self.adjoint(x, chunk.values, response))

    def with_adjoint(self, x: Array, chunk: Chunk, response: Response, adjoint: Array) -> Costed:
        cost, gradient = self._evaluate(x, response.y, chunk.values, adjoint)
        if not response.solved.all():
            cost[~response.solved], gradient[~response.solved] = 0, 0
        if not np.isfinite(cost.base).all():  # type: ignore[arg-type]
            cost[chunk.weights == 0], gradient[chunk.weights == 0] = 0, 0
            require_finite(self.problem, cost, x, response.y, chunk)
            # A root has an infinite slope at a bound of zero. The slope just inside stands for it.
            first = self.problem.first
            inside = x + 1e-12 * np.maximum(np.abs(x), 1) * np.where(x < first.upper, 1, -1)
            steep = ~np.isfinite(gradient)
            gradient[steep] = self._evaluate(inside, response.y, chunk.values, adjoint)[1][steep]
            require_finite(self.problem, gradient, x, response.y, chunk)
        return Costed(response, cost[:, 0], gradient)


def _held(problem: Problem, ties: Ties, policy: Policy) -> Oracle:
    return Oracle(problem, ties).holding(policy)
