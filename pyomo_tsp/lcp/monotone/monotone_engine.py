"""Any semidefinite LCP, by complementary pivoting from a known basis."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.engine import forcing_size
from pyomo_tsp.lcp.monotone import homotopy
from pyomo_tsp.lcp.sparse.factors import Factors, Packed, allocate
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.semidefinite import PivotingEngine
from pyomo_tsp.lcp.sparse.structure import symmetric_part
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import alarm
from pyomo_tsp.runtime.uncompiled import by_size


class MonotoneEngine(PivotingEngine):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Of P, and of its transpose.
        matrices = [_with_slacks(self.matrix), _with_slacks(self.matrix.T)]
        self._columns = list(map(Packed.of, matrices))
        self._patches = list(map(self._patch, matrices, (False, True)))

    def _run_kernel(
        self, batch: Batch, scaled: Scaled, scratch: Array, transposed: bool, fill: int
    ) -> Factors:
        solve = by_size(homotopy.solve_batch, self._python_seconds(batch))
        path, factors = self._workspace(transposed, fill)
        solve(scaled, batch, path, factors, scratch, alarm())
        return factors

    def _workspace(self, transposed: bool, fill: int) -> tuple[homotopy.Path, Factors]:
        m, own = self.size, Packed(*(part.copy() for part in self._columns[transposed]))
        values, column, spare = np.zeros((3, m))
        head, moving = np.zeros((2, m), np.uint32)
        # A free coordinate that is not in the first basis takes a pivot to enter it.
        basis, patch = self.free.copy(), self._patches[transposed]
        path = homotopy.Path(own, head, basis, values, column, spare, moving, np.zeros(2), patch)
        return path, allocate(m, len(own.values), fill)

    def _basis_from_elsewhere(self, q: Array) -> Array | None:
        """Clarabel's, for  min y·(P y - q)  over the feasible set, where the least is zero."""
        P, q, signed = sparse.csr_array(self.equilibrated_of(0)), q * self.units, ~self.free
        # Its tolerances are absolute.
        q, order = q / forcing_size(q, self.free), np.argsort(signed, kind="stable")
        rows = -sparse.vstack([P[order], sparse.eye_array(self.size, format="csr")[signed]])
        right, count = np.append(-q[order], np.zeros(signed.sum())), int(signed.sum())
        cones = [clarabel.ZeroConeT(self.size - count), clarabel.NonnegativeConeT(2 * count)]
        settings = clarabel.DefaultSettings()
        # More would start a pool that hangs a child forked later.
        settings.max_threads = 1
        settings.verbose, ringing = False, alarm()
        curvature = sparse.triu(symmetric_part(P), format="csc")
        solver = clarabel.DefaultSolver(curvature, -q, rows.tocsc(), right, cones, settings)
        solver.set_termination_callback(lambda _: bool(ringing[0]))
        y = np.array(solver.solve().x)
        return self.free | (y > P @ y - q)


def _with_slacks(matrix: Any) -> sparse.csc_array:
    m = matrix.shape[0]
    room = sparse.csc_array(np.ones((m, 1)))
    return sparse.hstack([matrix, -sparse.eye_array(m), room], format="csc")
