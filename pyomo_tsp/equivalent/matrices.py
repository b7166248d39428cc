"""The deterministic equivalent of a linear or quadratic program as sparse arrays."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.equivalent.program import Program
from pyomo_tsp.oracle.jacobian import Jacobian
from pyomo_tsp.problem.epigraphs import PROBE
from pyomo_tsp.problem.symbols import rows_using
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.highs import End
from pyomo_tsp.runtime.linear_program import LinearProgram, mild
from pyomo_tsp.scenarios.source import Table


class Answer(NamedTuple):
    """What a solver ends with. A row's dual is positive at its lower end."""

    end: End
    v: Array | None = None
    duals: Array | None = None
    # Of branch and bound, on the objective less its offset.
    bound: float | None = None


class Curvature(NamedTuple):
    """What the matrices at zero lack: ½ v·(hessian v) in the cost, and ½ |root v|² in some rows."""

    hessian: sparse.csr_array
    roots: dict[int, sparse.csr_array]


class Expansion:
    """Derivatives are taken of one scenario's block, and laid out for all of them."""

    def __init__(self, program: Program) -> None:
        self.program, self._n = program, program.z.numel()
        self._inputs = inputs = [ca.vertcat(program.z, program.u), program.omega]
        self._gradient = ca.densify(ca.gradient(program.cost, inputs[0]))
        self._cost = Tape(inputs, [ca.densify(program.cost), self._gradient])
        self._block, self._bounds = Jacobian(inputs, program.block), program.bounds()
        self._first = Jacobian([program.z], program.rows)(np.zeros(self._n))
        self._integer, self._outputs = program.integer(), Jacobian(inputs, program.outputs)
        slopes = self._outputs(np.zeros(inputs[0].numel()), program.table.subsample(PROBE).values)[
            1
        ]
        peaks = row_peaks(slopes).reshape(-1, max(program.outputs.numel(), 1))
        self.output_units = mild(peaks.max(axis=0)) if len(peaks) else np.zeros(0)
        self.curved = bool(rows_using(ca.vertcat(program.cost, program.block), inputs[0], 2).any())

    def on(self, table: Table) -> "Expansion":
        """For some of the scenarios. It builds no expression."""
        part = copy(self)
        part.program = self.program.on(table)
        return part

    def at(self, v: Array | None = None) -> LinearProgram:
        """The tangents at v, or at zero."""
        program, n = self.program, self._n
        v = np.zeros(n + program.count * program.u.numel()) if v is None else v
        points = np.hstack([np.tile(v[:n], (program.count, 1)), v[n:].reshape(program.count, -1)])
        costs, slopes = self._cost(points, program.table.values)
        slopes *= program.weights[:, None]
        slopes = np.append(slopes[:, :n].sum(axis=0), slopes[:, n:])
        values, below = self._block(points, program.table.values)
        above = sparse.csr_array(self._first[1], copy=True)
        above.resize(above.shape[0], len(v))
        below = self.laid_out(below, self._block.shape[0])
        rows = sparse.vstack([above, below], format="csr")
        offset = float(program.weights @ costs[:, 0] - slopes @ v)
        linear = self._linear(slopes, offset, rows, values - below @ v)
        if not (count := len(self.output_units)):
            return linear
        values, each = self._outputs(points, program.table.values)
        adding = sparse.kron(program.weights[None], sparse.diags_array(1 / self.output_units))
        rows = sparse.csr_array(adding @ self.laid_out(each, count))
        return linear.with_rows(rows, upper=rows @ v - adding @ values)

    def prices(self, duals: Array) -> Array:
        """Of the rows of the standards, which follow those of the scenarios."""
        program, units = self.program, self.output_units
        first = len(self._first[0]) + program.count * self._block.shape[0]
        return -duals[first : first + len(units)] * program.units.cost / units

    def curvature(self) -> Curvature:
        program, n, width = self.program, self._n, self._inputs[0].numel()
        at = np.zeros(width), program.table.values
        second = (
            Jacobian(self._inputs, self._gradient)(*at)[1] * program.weights.repeat(width)[:, None]
        )
        # Each scenario's rows are added up where the plan's lie, as its columns have been.
        folding = self.laid_out(sparse.eye_array(program.count * width, format="csr"), width)
        hessian = sparse.csr_array(folding.T @ self.laid_out(sparse.csr_array(second), width))
        roots = {}
        height = self._block.shape[0]
        # The last rows of a block hold the scenario's cost, negated.
        for k in range(height - program.problem.measure.levels, height):
            slope = ca.densify(ca.gradient(-program.block[k], self._inputs[0]))
            each = Jacobian(self._inputs, slope)(*at)[1]
            for s in range(program.count if each.nnz else 0):
                root = _root(each[s * width : (s + 1) * width])
                columns = np.where(root.col < n, root.col, root.col + s * (width - n))
                shape, row = (root.shape[0], hessian.shape[0]), len(self._first[0]) + s * height + k
                roots[row] = sparse.csr_array((root.data, (root.row, columns)), shape)
        return Curvature(hessian, roots)

    def each_alone(self) -> Iterator[LinearProgram]:
        """Of each scenario with a plan of its own. Their rows have the same pattern."""
        program, width = self.program, self._inputs[0].numel()
        at = np.zeros(width), program.table.values
        height, top = self._block.shape[0], len(self._first[0])
        (costs, slopes), (values, entries) = self._cost(*at), self._block.tape(*at)
        first, order = self._first[1], np.lexsort((self._block.columns, self._block.rows))
        starts = first.nnz + np.searchsorted(self._block.rows[order], np.arange(1, height + 1))
        columns = np.append(first.indices, self._block.columns[order])
        starts = np.append(first.indptr, starts)
        for s in range(program.count):
            data = np.append(first.data, entries[s, order])
            rows = sparse.csr_array((data, columns, starts), (top + height, width))
            yield self._linear(slopes[s], costs[s, 0], rows, values[s])

    def _linear(
        self, costs: Array, offset: float, rows: sparse.csr_array, values: Array
    ) -> LinearProgram:
        """Of as many scenarios as `rows` holds. Their rows have these `values` at zero."""
        (height, width), bounds = rows.shape, self._bounds
        constants = np.append(self._first[0], values)
        integer = self._integer[:width].copy()
        ends = bounds.row_lower[:height] - constants, bounds.row_upper[:height] - constants
        lower, upper = bounds.lower[:width], bounds.upper[:width]
        return LinearProgram(costs, lower, upper, rows, *ends, integer, offset)

    def laid_out(self, stacked: sparse.csr_array, height: int) -> sparse.csr_array:
        """Blocks of `height` rows, one below the other, each moved to its scenario's columns."""
        n, local = self._n, self._inputs[0].numel() - self._n
        scenarios = np.arange(stacked.shape[0]).repeat(np.diff(stacked.indptr)) // max(height, 1)
        columns = stacked.indices % max(n + local, 1)
        columns = np.where(columns < n, columns, columns + scenarios * local)
        shape = stacked.shape[0], n + self.program.count * local
        return sparse.csr_array((stacked.data, columns, stacked.indptr), shape)


def _root(matrix: sparse.csr_array) -> sparse.coo_array:
    """L with LᵀL equal to a semidefinite matrix, which is dense only where that is not diagonal."""
    joined = np.diff(matrix.indptr) > 1
    values, vectors = np.linalg.eigh(matrix[joined][:, joined].toarray())
    one = sparse.eye_array(len(joined), format="csr")
    alone = ~joined & (matrix.diagonal() > 0)
    dense = sparse.csr_array((vectors * np.sqrt(values.clip(0))).T[values > 0]) @ one[joined]
    return sparse.coo_array(
        sparse.vstack([dense, one[alone] * np.sqrt(matrix.diagonal()[alone])[:, None]])
    )
