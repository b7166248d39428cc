"""The deterministic equivalent of a polyhedral problem, as a linear program for HiGHS.

It is for a few scenarios, or for one at a time. Its answers are starts and candidates, which the
oracle then prices.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.engine import forcing_size
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.region.big_m import without_far_bounds
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.task.task import Task


class LinearEquivalent:
    """min Σ p_s slope_s·(x, y_s)  with  W y_s - J_s x >= q_s  and the first-stage rows."""

    def __init__(self, task: Task, chunk: Chunk) -> None:
        self._task, problem = task, task.problem
        self._rows, variables = problem.form.rows, problem.form.variables
        origin, omega = np.zeros(problem.n), chunk.values
        symbols = problem.symbols
        gradient = ca.densify(ca.gradient(problem.cost, ca.vertcat(*symbols[:2])))
        constants, slopes = Tape(symbols, [problem.cost, gradient])(
            origin, np.zeros(problem.m), omega
        )
        self._constants = constants[:, 0]
        self._slopes = slopes[:, np.append(np.ones(problem.n, bool), variables)]
        self._q = task.oracle.shortfall(origin, omega)[0][:, self._rows]
        self._J, (rows, self._columns) = task.hessian.shortfall_slopes(origin, omega)
        self._J_rows = np.cumsum(self._rows)[rows] - 1
        self._lcp, self._integer = task.oracle.engine(origin, omega), problem.first.integer
        self._floors = np.where(problem.lcp.free[variables], -np.inf, 0)
        self._equations, self._weights = problem.lcp.free[self._rows], chunk.weights
        # HiGHS's tolerances are absolute.
        self._quantity, self._evaluate = (
            forcing_size(self._q, self._equations),
            typical(self._slopes),
        )
        self._quantity = 1.0 if self._integer.any() else self._quantity

    @property
    def is_finite(self) -> bool:
        return all(
            np.isfinite(each).all() for each in (self._slopes, self._q, self._J, self._lcp.theta)
        )

    def _recourse_matrix(self, s: int) -> sparse.csr_array:
        variables = self._task.problem.form.variables
        return sparse.csr_array(self._lcp.matrix_of(s))[self._rows][:, variables]

    def best_plan(self) -> Array | None:
        """With integers relaxed."""
        solver = self._program(np.arange(len(self._q)), self._weights * len(self._q))
        return self._plan(solver) if solver.solve() is End.OPTIMAL else None

    def best_plans(self) -> tuple[Array, Array]:
        """A plan for each scenario on its own, and its cost. NaN where there is no optimum."""
        solver, n, count = (
            self._program(np.zeros(1, int), np.ones(1)),
            self._task.problem.n,
            len(self._q),
        )
        plans, costs = np.full((count, n), np.nan), np.full(count, np.nan)
        rows, columns = (np.flatnonzero(np.ptp(each, axis=0)) for each in (self._q, self._slopes))
        varying = np.flatnonzero(np.ptp(self._J, axis=0))
        places = list(zip(self._J_rows[varying].tolist(), self._columns[varying].tolist()))
        for s in range(count):
            if self._lcp.variation:
                solver = self._program(np.array([s]), np.ones(1))
            solver.set_whole(self._integer)
            lower = self._q[s, rows] / self._quantity
            solver.solver.changeRowsBounds(
                len(rows), rows, lower, np.where(self._equations[rows], lower, np.inf)
            )
            solver.set_costs(columns, self._slopes[s, columns] / self._evaluate)
            for place, entry in zip(places, self._J[s, varying].tolist()):
                solver.solver.changeCoeff(*place, -entry)
            if solver.solve() is End.OPTIMAL:
                plans[s], costs[s] = self._plan(solver), solver.solution().objective
        plans = np.where(self._integer, plans.round(), plans)
        return plans, self._constants + costs * self._quantity * self._evaluate

    def _plan(self, solver: Any) -> Array:
        first = self._task.problem.first
        x = solver.solution().x[: len(first.lower)] * self._quantity
        return x.clip(first.lower, first.upper)

    def _program(self, scenarios: Array, weights: Array) -> Any:
        problem, region, count = self._task.problem, self._task.region, len(scenarios)
        n, height = problem.n, self._q.shape[1]
        rows = (self._J_rows + height * np.arange(count)[:, None]).ravel()
        entries = -self._J[scenarios].ravel(), (rows, np.tile(self._columns, count))
        offsets, first = region.linearise(np.zeros(n))
        links = sparse.coo_array(entries, (count * height, n))
        if self._lcp.variation:
            copies = sparse.block_diag(list(map(self._recourse_matrix, scenarios)), "coo")
        else:
            copies = sparse.kron(sparse.eye_array(count), self._recourse_matrix(0), "coo")
        matrix = sparse.block_array([[links, copies], [sparse.coo_array(first), None]])
        q, slopes = self._q[scenarios], self._slopes[scenarios] * weights[:, None] / self._evaluate
        ends = [
            np.append(problem.first.lower, np.tile(self._floors, count)),
            np.append(problem.first.upper, np.full(count * len(self._floors), np.inf)),
            np.append(q, region.row_lower - offsets),
            np.append(np.where(self._equations, q, np.inf), region.row_upper - offsets),
        ]
        lower, upper, row_lower, row_upper = (each / self._quantity for each in ends)
        costs = np.append(slopes[:, :n].sum(axis=0), slopes[:, n:])
        solver = Highs(costs, *without_far_bounds(lower, upper))
        solver.add_rows(matrix, *without_far_bounds(row_lower, row_upper))
        return solver
