"""The KKT system of a linear program, solved as that program."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.engine import forcing_size
from pyomo_tsp.lcp.simplex import scenario_loop
from pyomo_tsp.lcp.simplex.linear_program import PackedProgram, as_linear_program
from pyomo_tsp.lcp.simplex.pivots import DUAL, State, new_state
from pyomo_tsp.lcp.sparse.factors import LONG, Factors, allocate
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.semidefinite import PivotingEngine
from pyomo_tsp.lcp.variation import Patch
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.clock import alarm
from pyomo_tsp.runtime.highs import Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.runtime.uncompiled import by_size

# From this many rows on, HiGHS finds a first basis sooner than the kernel does from its slacks.
LARGE = 2000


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
        return super().run(q, guess, watch, guessed)

    def _run(self, batch: Batch, scaled: Scaled, scratch: Array, transposed: bool = False) -> None:
        seconds = self._python_seconds(batch) if self._rows < LONG else np.inf
        solve = by_size(scenario_loop.solve_batch, seconds)
        solve(*self._own_lp(), scaled, batch, *self._workspace(), scratch, alarm())
        if transposed:
            np.negative(batch.y, out=batch.y)

    def _own_lp(self) -> tuple[PackedProgram, tuple[Patch, ...]]:
        columns, rows = self._lp.columns.with_own_values(), self._lp.rows.with_own_values()
        return self._lp._replace(columns=columns, rows=rows), self._patches

    def _workspace(self) -> tuple[State, Factors, Array]:
        factors = allocate(self._rows, len(self._lp.rows.values))
        return new_state(self._count, self._rows), factors, np.empty((2, self._count), np.int32)

    def _basis_from_elsewhere(self, q: Array) -> Array | None:
        lp, q = self._lp, q * self.units
        needs, costs = q[lp.multipliers], -q[lp.variables]
        # HiGHS's tolerances are absolute.
        needs, costs = needs / forcing_size(needs, lp.equations), costs / typical(costs)
        rows = sparse.csr_array(self.equilibrated_of(0))[lp.multipliers][:, lp.variables]
        tops, most = np.full(len(costs), np.inf), np.where(lp.equations, needs, np.inf)
        solver = Highs(LinearProgram(costs, lp.floors, tops, rows, needs, most))
        solver.solve()
        if solver.basis() is None:
            solver.set_options(presolve="off")
            solver.solve()
        if (basis := solver.basis()) is None:
            return None
        active = np.empty(self.size, bool)
        active[lp.variables], active[lp.multipliers] = basis[0], ~basis[1]
        return active
