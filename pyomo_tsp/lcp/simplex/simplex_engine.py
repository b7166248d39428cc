"""The KKT system of a linear program, solved as that program."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.engine import SOLVED, UNDECIDED, forcing_size
from pyomo_tsp.lcp.simplex import scenario_loop
from pyomo_tsp.lcp.simplex.linear_program import PackedProgram, as_linear_program
from pyomo_tsp.lcp.simplex.pivots import DUAL, State, new_state
from pyomo_tsp.lcp.sparse.factors import LONG, Factors, allocate
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.residuals import is_solution, tolerances_at
from pyomo_tsp.lcp.sparse.semidefinite import PivotingEngine
from pyomo_tsp.lcp.variation import Patch
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.clock import alarm
from pyomo_tsp.runtime.highs import Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.runtime.uncompiled import by_size

# From this many rows on, HiGHS finds a first basis sooner than the kernel does from its slacks.
LARGE = 2000
# Rows that are nearly dependent can leave a feasible set with no inside, which HiGHS misses. They
# are then widened by these shares of their usual size, which stay within what the check allows.
WIDENINGS = 1e-9, 4e-9
# The widenings and options to try. Presolve leaves no basis for a program without an optimum, and
# the interior-point method reaches a vertex without passing through poor bases.
ATTEMPTS: list[tuple[float, dict[str, str]]] = [
    (widening, options)
    for widening in (0, *WIDENINGS)
    for options in ({}, {"presolve": "off"}, {"presolve": "off", "solver": "ipm"})
]


class SimplexEngine(PivotingEngine):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._lp, self._patches = as_linear_program(
            self.matrix, self.free, self.sides, self.variation, self.units
        )
        self.scaled.groups[self._lp.variables] = DUAL
        self._count, self._rows = len(self._lp.columns.starts) - 1, len(self._lp.rows.starts) - 1

    def run(
        self, q: Array, guess: Array | None, watch: Array | None = None, guessed: Any = False
    ) -> Batch:
        if guess is None and self._rows >= LARGE and len(q):
            first = self._basis_from_elsewhere(q[0])
            guess = None if first is None else first[None]
        batch = super().run(q, guess, watch, guessed)
        for s in np.flatnonzero(batch.status == UNDECIDED).tolist():
            self._settle(batch, s)
        return batch

    def _run_kernel(
        self, batch: Batch, scaled: Scaled, scratch: Array, transposed: bool, fill: int
    ) -> Factors:
        seconds = self._python_seconds(batch) if self._rows < LONG else np.inf
        solve = by_size(scenario_loop.solve_batch, seconds)
        state, factors, owners = self._workspace(fill)
        solve(*self._own_lp(), scaled, batch, state, factors, owners, scratch, alarm())
        if transposed:
            np.negative(batch.y, out=batch.y)
        return factors

    def _own_lp(self) -> tuple[PackedProgram, tuple[Patch, ...]]:
        columns, rows = self._lp.columns.with_own_values(), self._lp.rows.with_own_values()
        return self._lp._replace(columns=columns, rows=rows), self._patches

    def _workspace(self, fill: int) -> tuple[State, Factors, Array]:
        factors = allocate(self._rows, len(self._lp.rows.values), fill)
        return new_state(self._count, self._rows), factors, np.empty((2, self._count), np.int32)

    def _basis_from_elsewhere(self, q: Array) -> Array | None:
        return next((active for _, active in self._answers_of_highs(q)), None)

    def _settle(self, batch: Batch, s: int) -> None:
        """Take HiGHS's own solution, if it passes the kernel's check. Its basis may not."""
        one, q, groups = self.take([s]), batch.q[s] * self.units, self.scaled.groups
        P = sparse.csr_array(one.equilibrated_of(0))
        for y, active in one._answers_of_highs(batch.q[s]):
            y = np.where(self.free, y, y.clip(0)) * active
            tolerances = tolerances_at(q, active, groups)
            if is_solution(P, self.free, tolerances[groups], q, y):
                batch.y[s], batch.active[s], batch.status[s] = y * self.units, active, SOLVED
                # Without factors, nothing shows that this is the only solution.
                batch.tolerances[s], batch.tied[s] = tolerances, batch.watch.any()
                return

    def _answers_of_highs(self, q: Array) -> Iterator[tuple[Array, Array]]:
        """For the first row: a y in the kernel's units and its basis, from each attempt in turn."""
        lp, q = self._lp, q * self.units
        needs, costs = q[lp.multipliers], -q[lp.variables]
        # HiGHS's tolerances are absolute.
        quantity, price = forcing_size(needs, lp.equations), typical(costs)
        needs, costs = needs / quantity, costs / price
        rows = sparse.csr_array(self.equilibrated_of(0))[lp.multipliers][:, lp.variables]
        tops, most = np.full(len(costs), np.inf), np.where(lp.equations, needs, np.inf)
        for widening, options in ATTEMPTS:
            ends = needs - widening, most + widening
            solver = Highs(LinearProgram(costs, lp.floors, tops, rows, *ends), **options)
            solver.solve()
            if (basis := solver.basis()) is not None:
                found, y, active = solver.solution(), np.empty(self.size), np.empty(self.size, bool)
                y[lp.variables], y[lp.multipliers] = found.x * quantity, found.duals * price
                active[lp.variables], active[lp.multipliers] = basis[0], ~basis[1]
                yield y, active
