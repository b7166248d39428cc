"""Any semidefinite LCP, by complementary pivoting from a known basis."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.engine import SOLVED
from pyomo_tsp.lcp.monotone import homotopy
from pyomo_tsp.lcp.sparse.arguments import Batch
from pyomo_tsp.lcp.sparse.factors import Factors, Packed, allocate
from pyomo_tsp.lcp.sparse.semidefinite import SemidefiniteEngine
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import alarm

# Up to this size the dense engine, whose rules differ, is a quick second opinion.
SMALL = 300


class MonotoneEngine(SemidefiniteEngine):
    @classmethod
    def accepts(cls, P: Any) -> bool:
        return bool(sparse.issparse(P))

    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        active, right = np.ascontiguousarray(active), np.ascontiguousarray(right)
        solution = np.empty_like(right)
        columns = self._transposed_columns if transposed else self._columns
        homotopy.solve_basis_systems(self.units, active, right, solution, *self._workspace(columns))
        return solution

    @cached_property
    def _columns(self) -> Packed:
        return _with_slacks(self.matrix)

    @cached_property
    def _transposed_columns(self) -> Packed:
        return _with_slacks(self.matrix.T)

    def _run(self, batch: Batch) -> None:
        path, factors = self._workspace(self._columns)
        homotopy.solve_batch(self.scaled, batch, path, factors, np.zeros((3, self.size)), alarm())

    def _workspace(self, columns: Packed) -> tuple[homotopy.Path, Factors]:
        m, own = self.size, Packed(*(part.copy() for part in columns))
        values, column, spare = np.zeros((3, m))
        head, basis = np.zeros(m, np.uint32), np.zeros(m, bool)
        path = homotopy.Path(own, head, basis, values, column, spare, np.zeros(2))
        return path, allocate(m, len(columns.values))

    def _basis_from_elsewhere(self, q: Array) -> Array | None:
        if self.size > SMALL:
            return None
        # A free coordinate is the difference of two that are not.
        split = np.hstack([np.eye(self.size), -np.eye(self.size)[:, self.free]])
        found = DenseEngine(split.T @ (self.P @ split)).solve((q @ split)[None])
        return np.abs(split) @ found.active[0] > 0 if found.status[0] == SOLVED else None


def _with_slacks(matrix: Any) -> Packed:
    m = matrix.shape[0]
    room = sparse.csc_array(np.ones((m, 1)))
    return Packed.of(sparse.hstack([matrix, -sparse.eye_array(m), room], format="csc"))
