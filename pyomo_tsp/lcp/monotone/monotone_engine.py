"""Any semidefinite LCP, by complementary pivoting from a known basis."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.engine import SOLVED
from pyomo_tsp.lcp.monotone import homotopy
from pyomo_tsp.lcp.sparse.factors import Factors, Packed, allocate
from pyomo_tsp.lcp.sparse.kernel_data import Batch
from pyomo_tsp.lcp.sparse.semidefinite import PivotingEngine
from pyomo_tsp.lcp.variation import Variation
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import alarm

# Up to this size the dense engine, whose rules differ, is a quick second opinion.
SMALL = 300


class MonotoneEngine(PivotingEngine):
    def __init__(self, P: Any, free: Array, variation: Variation | None = None) -> None:
        super().__init__(P, free, variation)
        # Of P, and of its transpose.
        matrices = [_with_slacks(self.matrix), _with_slacks(self.matrix.T)]
        self._columns = list(map(Packed.of, matrices))
        self._patches = list(map(self._patch, matrices, (False, True)))

    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        active, right = np.ascontiguousarray(active), np.ascontiguousarray(right)
        solution, workspace = np.empty_like(right), self._workspace(transposed)
        homotopy.solve_basis_systems(self.theta, self.units, active, right, solution, *workspace)
        return solution

    def _run(self, batch: Batch) -> None:
        scratch = np.zeros((3, self.size))
        homotopy.solve_batch(self._own_scaled(), batch, *self._workspace(False), scratch, alarm())

    def _workspace(self, transposed: bool) -> tuple[homotopy.Path, Factors]:
        m, own = self.size, Packed(*(part.copy() for part in self._columns[transposed]))
        values, column, spare = np.zeros((3, m))
        head, basis, patch = np.zeros(m, np.uint32), np.zeros(m, bool), self._patches[transposed]
        path = homotopy.Path(own, head, basis, values, column, spare, np.zeros(2), patch)
        return path, allocate(m, len(own.values))

    def _basis_from_elsewhere(self, q: Array) -> Array | None:
        if self.size > SMALL:
            return None
        # A free coordinate is the difference of two that are not.
        split = np.hstack([np.eye(self.size), -np.eye(self.size)[:, self.free]])
        found = DenseEngine(split.T @ (self.matrix_of(0) @ split)).solve((q @ split)[None])
        return np.abs(split) @ found.active[0] > 0 if found.status[0] == SOLVED else None


def _with_slacks(matrix: Any) -> sparse.csc_array:
    m = matrix.shape[0]
    room = sparse.csc_array(np.ones((m, 1)))
    return sparse.hstack([matrix, -sparse.eye_array(m), room], format="csc")
