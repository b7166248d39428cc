"""Split the expected cost into parts that each get cuts of their own.

A part is a group of scenarios in one block of the second stage. Its cuts touch only the first-stage
variables that the block sees, and say far more than their sum.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import as_sparse, depends, rows_using, times
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk, Source

# More parts save passes, and make the master slower. This many for each variable, and at least so
# many. A block gets at most so many groups.
PARTS_A_VARIABLE, FEWEST_PARTS, MOST_GROUPS = 4, 32, 250
# A CVaR's tail lies in few scenarios, which need so many groups to be told apart.
TAIL_GROUPS = 32
# From this many variables on, even one block's cuts are sparser without the first stage's cost.
SPARSE_CUTS = 32
# In so few variables plain cutting planes converge fast, and a trust region only holds them back.
NARROW = 4


def block_links(problem: Problem) -> sparse.csr_array | None:
    """Which first-stage variables each block sees, if the cost is a sum over the blocks."""
    (x, y, _), form = problem.symbols, problem.form
    if problem.planned or not form.exact or form.multiplier is None:
        return None
    slope = ca.gradient(problem.cost, y)
    if depends(slope, x) or rows_using(slope, y, order=2).any():
        return None
    rows, columns = ca.jacobian_sparsity(problem.shortfall, x).get_triplet()
    places, shape = (
        (problem.stage.blocks[rows], columns),
        (problem.stage.blocks.max() + 1, problem.n),
    )
    return sparse.csr_array((np.ones(len(rows), bool), places), shape)


def block_width(problem: Problem) -> float:
    """The first-stage variables that one cut touches, on average."""
    if problem.measure.levels or (links := block_links(problem)) is None:
        return problem.n
    widths = np.diff(links.indptr).astype(float)
    return float(widths @ widths / max(widths.sum(), 1))


class Grouping:
    """For a chunk, it gives each group's row: the values of its parts, and then their slopes.

    With blocks, the first part is the first stage's own cost, and what the measure adds to the mean
    is a last part. It holds tapes alone, so that it can be sent to a worker.
    """

    def __init__(self, oracle: Oracle, fewest: int = 0) -> None:
        problem, self._tape = oracle.problem, None
        # Whether the plan is split among blocks that each see only a few of its variables.
        self.narrow = False
        self._pattern, n = sparse.csr_array(np.ones((1, problem.n))), problem.n
        links, self._most = block_links(problem), max(PARTS_A_VARIABLE * n, FEWEST_PARTS, fewest)
        splits = links is not None and links.nnz and problem.measure.mean_weight
        if links is None or not splits or (links.shape[0] == 1 and n < SPARSE_CUTS):
            self._most = min(self._most, MOST_GROUPS)
            return
        # Blocks that see the same variables lie side by side, and are joined if they are too many.
        marks = links @ np.random.default_rng(0).uniform(1, 2, n)
        seen = np.flatnonzero(marks)[np.argsort(marks[marks > 0], kind="stable")]
        parts = np.zeros(len(marks), int)
        parts[seen] = 1 + np.arange(len(seen)) * min(self._most, len(seen)) // len(seen)
        least = TAIL_GROUPS if problem.measure.levels else 1
        self._most = int(np.clip(self._most // parts.max(), least, MOST_GROUPS))

        (x, y, omega), adjoint = problem.symbols, oracle.adjoint_symbol
        parts, shape = parts[problem.stage.blocks], (parts.max() + 1, problem.m)
        members = sparse.csr_array((np.ones(problem.m), (parts, np.arange(problem.m))), shape)
        own, first = ca.substitute([problem.cost, oracle.slope], [y], [ca.SX.zeros(problem.m)])
        values = times(members, y * (first + oracle.slope) / 2)
        values[0] += own
        slopes = ca.mtimes(as_sparse(members), ca.mtimes(ca.diag(adjoint), oracle.problem.jacobian))
        # Transposed, the nonzeros come part by part.
        slopes = ca.horzcat(ca.densify(ca.gradient(own, x)), slopes[1:, :].T)
        share = problem.measure.mean_weight
        self._tape = Tape([x, y, omega, adjoint], [share * values, share * slopes])
        if problem.measure.levels:
            slopes = ca.horzcat(slopes, ca.SX.ones(n))
        layout = np.ones(slopes.nnz()), slopes.sparsity().row(), slopes.sparsity().colind()
        self._pattern = sparse.csr_array(layout, slopes.shape[::-1])
        self.narrow = bool(np.diff(self._pattern.indptr[1:]).max() <= NARROW < n)

    @property
    def entries(self) -> int:
        """In the cuts of one group."""
        return int(self._pattern.nnz)

    def count(self, scenarios: int) -> int:
        """How many groups so many scenarios are dealt into."""
        return min(self._most, scenarios)

    def rows(self, oracle: Oracle, z: Array, chunk: Chunk, costed: Costed) -> Array:
        """One for each scenario."""
        measure = oracle.problem.measure
        loss, gradient = measure.loss(z, costed.cost, costed.gradient)
        if self._tape is None:
            return np.column_stack([loss, gradient])
        adjoint = oracle.adjoint(z, chunk.values, costed.response)
        values, slopes = self._tape(z, costed.response.y, chunk.values, adjoint)
        if measure.levels:
            values = np.column_stack([values, loss - measure.mean_weight * costed.cost])
            slopes = np.hstack([slopes, gradient - measure.mean_weight * costed.gradient])
        rows = np.hstack([values, slopes])
        return np.where(np.isfinite(rows), rows, 0)

    def weights(self, source: Source) -> Array:
        """The probability of each group."""
        count = self.count(source.count)
        return np.sum([np.bincount(c.rows % count, c.weights, count) for c in source.chunks()], 0)

    def own_row(self, value: float, slope: Array) -> Array:
        """What a term in the plan alone adds to a scenario's row, where the measure is the mean."""
        pattern, parts = self._pattern, self._pattern.shape[0]
        row, own = np.zeros(parts + pattern.nnz), pattern.indices[: pattern.indptr[1]]
        row[0], row[parts : parts + len(own)] = value, slope[own]
        return row

    def tangents(self, groups: Array) -> tuple[Array, sparse.csr_array]:
        """The value and the gradient of each part of each group."""
        pattern, (count, n) = self._pattern, self._pattern.shape
        values, slopes = groups[:, :count], groups[:, count:]
        starts = pattern.indptr[:-1] + pattern.nnz * np.arange(len(groups))[:, None]
        layout = (
            slopes.ravel(),
            np.tile(pattern.indices, len(groups)),
            np.append(starts, slopes.size),
        )
        gradients, values = sparse.csr_array(layout, (values.size, n), copy=True), values.ravel()
        gradients.eliminate_zeros()
        if self._tape is None:
            return values, gradients
        # The first stage's own cost is one part for all the groups.
        own = np.arange(len(values)) % count == 0
        total = sparse.csr_array(own[None] * 1.0) @ gradients
        return np.append(values[own].sum(), values[~own]), sparse.vstack(
            [total, gradients[~own]], format="csr"
        )
