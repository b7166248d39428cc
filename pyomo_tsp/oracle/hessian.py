"""Second derivatives of the expected cost, with y eliminated."""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.errors import LimitError
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array, rms
from pyomo_tsp.scenarios.source import Chunk

# The most first-stage variables whose square is held: 72 MB, and seconds for its eigenvalues.
MOST_DENSE_PLAN = 3000


def require_dense(count: int, what: str) -> None:
    if count > MOST_DENSE_PLAN:
        raise LimitError(
            f"{what} is dense in the {count:,} first-stage variables, past the limit of "
            f'{MOST_DENSE_PLAN:,}. The methods "direct" and "reduced" take a convex program with '
            f"linear constraints at any width."
        )


class Hessian:
    """H = L_xx + f_xy Y + Yᵀ f_yx + Yᵀ f_yy Y,  with L = f + λ·q and Y = dy/dx = P_AA⁻¹ q_x."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle
        problem = oracle.problem
        n, m = problem.n, problem.m
        self._penalty = None if problem.planned else problem.form.penalty
        # As many scenarios as take a few milliseconds. Large stages average well over few.
        self.usual_size = int(np.clip(2e7 / (m**3 + m * m * n + m * n * n + 30_000), 24, 512))
        self._piece = max(1, 2_000_000 // ((m + n) * (n + (1 if problem.stage.warm_starts else m))))

    @cached_property
    def _blocks(self) -> tuple[Tape, list[tuple[Array, ...]]]:
        """L_xx, f_yx and f_yy, and where their nonzeros lie."""
        oracle, problem = self._oracle, self._oracle.problem
        x, y, omega = problem.symbols
        mixed = ca.SX(problem.m, problem.n)
        if self._penalty is None:
            mixed = (
                ca.jacobian(oracle.direction, y).T
                if problem.planned
                else ca.jacobian(oracle.slope, x)
            )
        slope = ca.gradient(oracle.lagrangian, y) if problem.nonlinear else oracle.slope
        blocks = [ca.jacobian(oracle.direction, x), mixed, ca.jacobian(slope, y)]
        return Tape([x, y, omega, oracle.adjoint_symbol], blocks), list(map(_places, blocks))

    @cached_property
    def _jacobian(self) -> tuple[Tape, tuple[Array, ...]]:
        problem, jacobian = self._oracle.problem, self._oracle.problem.jacobian
        if problem.planned:
            jacobian = ca.jacobian(problem.net_shortfall, problem.symbols[0])
        return Tape(problem.symbols, [jacobian]), _places(jacobian)

    def shortfall_slopes(
        self, x: Array, omega: Array, y: Array | None = None
    ) -> tuple[Array, tuple[Array, ...]]:
        """The nonzeros of ∂q/∂x for each scenario, and their rows and columns.

        With y, those of ∂(q - P y)/∂x.
        """
        tape, places = self._jacobian
        return tape(x, np.zeros(tape.sizes[1]) if y is None else y, omega)[0], places

    def slope_sizes(self, x: Array, omega: Array) -> sparse.coo_array:
        """The root mean square of ∂q/∂x over the scenarios."""
        slopes, places = self.shortfall_slopes(x, omega)
        sizes, problem = rms(np.nan_to_num(slopes, posinf=0, neginf=0)), self._oracle.problem
        return sparse.coo_array((sizes, places), (problem.m, problem.n))

    def shortfall_jacobians(self, x: Array, omega: Array, y: Array | None = None) -> Array:
        """∂q/∂x for each scenario, with zeros where it is not finite."""
        shape = (self._oracle.problem.m, self._oracle.problem.n)
        return _spread(*self.shortfall_slopes(x, omega, y), shape)

    def __call__(self, z: Array, chunk: Chunk, costed: Costed) -> Array:
        """The mean over a chunk. It leaves out the curvature that many small kinks add up to."""
        oracle = self._oracle
        n = oracle.problem.n
        require_dense(n, "The curvature of the cost")
        x, response = z, costed.response
        weights = chunk.weights * response.solved
        weights = oracle.problem.measure.curvature_weights(z, costed.cost, weights)
        adjoint = oracle.adjoint(x, chunk.values, response)
        total = np.zeros((n, n))
        relevant = np.flatnonzero(weights * n)
        for first in range(0, len(relevant), self._piece):
            s = relevant[first : first + self._piece]
            point = (x, response.y[s], chunk.values[s], adjoint[s])
            with np.errstate(over="ignore", invalid="ignore"):
                total += self._sum(point, response.active[s], weights[s])
        return np.nan_to_num((total + total.T) / 2, posinf=0, neginf=0)

    def of_edges(self, z: Array, chunk: Chunk, costed: Costed) -> Array:
        """The curvature that the measure has of its own."""
        measure = self._oracle.problem.measure
        return measure.edge_curvature(z, costed.cost, costed.gradient, chunk.weights)

    def _sum(self, point: tuple[Array, ...], active: Array, weights: Array) -> Array:
        problem = self._oracle.problem
        n, m = problem.n, problem.m
        tape, places = self._blocks
        plain, mixed, second = tape(*point)
        mean = weights @ np.nan_to_num(plain, posinf=0, neginf=0)
        total = _spread(mean[None], places[0], (n, n))[0]
        busy = np.flatnonzero(active.any(axis=1))
        if not len(busy) or not (mixed.size or second.size or self._penalty is not None):
            return total

        x, y, omega = point[0], point[1][busy], point[2][busy]
        J = self.shortfall_jacobians(x, omega, y)
        Y = self._oracle.solver.linearised(x, omega, y).sensitivities(active[busy], J)
        if self._penalty is not None:
            partner = 2 * self._penalty[:, None] * J
        else:
            partner = 2 * _spread(mixed[busy], places[1], (m, n))
            if second.size:
                ends = [(m * np.arange(len(busy))[:, None] + each).ravel() for each in places[2]]
                entries = np.nan_to_num(second[busy], posinf=0, neginf=0).ravel()
                blocks = sparse.coo_array((entries, ends), (m * len(busy),) * 2)
                partner += (blocks @ Y.reshape(-1, n)).reshape(Y.shape)
        return total + (Y * weights[busy, None, None]).reshape(-1, n).T @ partner.reshape(-1, n)


def _places(matrix: ca.SX) -> tuple[Array, ...]:
    return tuple(np.array(each, int) for each in matrix.sparsity().get_triplet())


def _spread(nonzeros: Array, places: tuple[Array, ...], shape: tuple[int, int]) -> Array:
    dense = np.zeros((len(nonzeros), *shape))
    if nonzeros.size:
        dense[:, places[0], places[1]] = np.nan_to_num(nonzeros, posinf=0, neginf=0)
    return dense
