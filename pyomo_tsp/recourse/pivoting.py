"""Solve LPs, QPs and linear complementarity conditions by the pivoting engines."""

from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, UNBOUNDED, VIOLATED, Engine, Solutions
from pyomo_tsp.problem.domain import require_finite, require_within
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import depends
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.termination import SCENARIO, Unbounded
from pyomo_tsp.recourse.selection import Selector
from pyomo_tsp.recourse.solver import MOST_CUTS, Cut, Response, Solver, Ties, rows_of
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.tolerances import EDGE

# At a corner several equations are missed at once, and each certificate shows one.
EASINGS = 6


class Pivoting(Solver):
    def __init__(self, problem: Problem, ties: Ties) -> None:
        super().__init__(problem)
        x, _, omega = problem.symbols
        self._ties, self._selector, self._lcp = ties, Selector(problem, ties), problem.stage.lcp
        self.exact_ties, self._varying_rows = self._selector.convex, problem.varying_rows
        self._theta = Tape([x, omega], [problem.theta])
        self._random_matrix = depends(problem.theta, omega)
        self._terms = None
        if problem.jumps or not problem.always_compensated:
            terms = ca.mtimes(ca.fabs(problem.jacobian), ca.fabs(x))
            self._moving, self._terms = np.array(terms.row(), int), Tape([x, omega], [terms])

    def linearised(self, x: Array, omega: Array, y: Array | None = None) -> Engine:
        """For the matrices of these scenarios at this plan."""
        lcp = self._lcp
        if lcp.variation is None:
            return lcp
        return lcp.at(self._theta(x, omega if self._random_matrix or x.ndim == 2 else omega[:1])[0])

    def respond(self, x: Array, chunk: Chunk, guess: Array | None = None) -> Response:
        omega = chunk.values
        (q,) = self.shortfall(x, omega)
        require_finite(self.problem, q, x, np.broadcast_to(0.0, q.shape), chunk)
        if self._ties is Ties.ANY and self.problem.classical:
            q[:, self.problem.form.prices] = 0
        if self.problem.jumps:
            moving = q[:, self._moving]
            q[:, self._moving] = np.where(np.abs(moving) <= self._margins(x, omega), 0, moving)
        lcp = self.linearised(x, omega)
        if lcp.variation:
            require_finite(self.problem, lcp.theta, x, np.broadcast_to(0.0, q.shape), chunk)
            require_within(self.problem, lcp.theta, chunk.rows)
        found = self._selector.solve(lcp, x, q, omega, guess)
        if (found.status != SOLVED).any():
            self._ease(lcp, x, q, omega, found)
            self._excuse_weightless(lcp, x, q, chunk, found)
            self._require_bounded(x, found, chunk)
        return Response(q, *found)

    def cuts(self, x: Array, chunk: Chunk, response: Response) -> list[Cut]:
        """A few certificates, each applied to the scenario that violates it most."""
        if self.problem.stage.always_solvable:
            return []
        cuts, rows = [], np.flatnonzero(~response.solved)
        q, margin = response.q[rows], self._margin(x, chunk.values[rows])
        varying, planned = self._varying_rows
        for _ in range(MOST_CUTS // 2):
            if not len(rows):
                break
            settled = np.arange(len(rows)) == 0
            if response.certificates is None:
                v = self.linearised(x, chunk.values[rows[:1]]).certificate(q[0] - margin[0])
            else:
                v = response.certificates[rows[0]]
            if v is not None and self.problem.classical and self.problem.stage.is_ray(v):
                raise Unbounded(self._of_ray(v), int(chunk.rows[rows[0]]), x)
            # Pᵀv <= 0 holds for other plans or scenarios only if v avoids the rows that differ.
            if v is not None and v.any() and not v[planned].any():
                v = v / np.abs(v).sum()
                violations = q @ v - margin @ np.abs(v)
                violations[~settled & v[varying].any()] = -np.inf
                s = rows[violations.argmax()]
                cuts.append(Cut(v, chunk.values[s].copy(), int(chunk.rows[s]), violations.max()))
                settled |= violations > 0
            rows, q, margin = rows[~settled], q[~settled], margin[~settled]
        return cuts

    def broken_sides(self, x: Array, y: Array, omega: Array) -> Array:
        return self._selector.violations(x, y, omega)

    def _of_ray(self, ray: Array) -> str:
        stage = self.problem.stage
        return f"{stage.cause(ray)} in scenario {SCENARIO}.{stage.culprits(ray)}"

    def _margin(self, x: Array, omega: Array) -> Array:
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
        free, margin = self.problem.stage.free, self._margin(rows_of(x, rows), omega[rows])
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
            again = self._selector.solve(
                lcp.take(rows), rows_of(x, rows), eased, omega[rows], guess
            )
            # A solution that breaks a side constraint either way stays exact, for the sweeps.
            kept = (again.status != VIOLATED) | (found.status[rows] != VIOLATED)
            parts: Any = (part if part is None else part[kept] for part in again)
            found.put(rows[kept], Solutions(*parts))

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
            if len(rows) and all(map(problem.stage.is_ray, found.certificates[rows])):
                text = self._of_ray(found.certificates[rows[0]])
                raise Unbounded(text, int(chunk.rows[rows[0]]), rows_of(x, rows[0]))
