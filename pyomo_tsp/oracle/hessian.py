"""Second derivatives of the expected cost, with y eliminated."""

import casadi as ca
import numpy as np

from pyomo_tsp.oracle.oracle import Oracle, Priced
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk


class Hessian:
    """H = L_xx + f_xy Y + Yᵀ f_yx + Yᵀ f_yy Y,  with L = f + λ·q and Y = dy/dx = P_AA⁻¹ q_x."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle
        problem = oracle.problem
        x, y, omega = problem.symbols
        weights = problem.form.penalty
        mixed = ca.SX(problem.m, problem.n) if weights is not None else ca.jacobian(oracle.slope, x)
        blocks = [ca.jacobian(oracle.direction, x), mixed, ca.jacobian(oracle.slope, y)]
        self._places = [tuple(map(np.array, b.sparsity().get_triplet())) for b in blocks]
        self._blocks = Tape([x, y, omega, oracle.adjoint_symbol], blocks)
        self._jacobian = Tape([x, omega], [oracle.jacobian])
        self._jacobian_places = tuple(map(np.array, oracle.jacobian.sparsity().get_triplet()))
        n, m = problem.n, problem.m
        # As many scenarios as take a few milliseconds. Large stages average well over few.
        self.usual_size = int(np.clip(2e7 / (m**3 + m * m * n + m * n * n + 30_000), 24, 512))
        self._piece = max(1, 2_000_000 // (m + n) ** 2)

    def shortfall_jacobians(self, x: Array, omega: Array) -> Array:
        """∂q/∂x for each scenario, with zeros where it is not finite."""
        shape = (self._oracle.problem.m, self._oracle.problem.n)
        return _spread(self._jacobian(x, omega)[0], self._jacobian_places, shape)

    def __call__(self, z: Array, chunk: Chunk, priced: Priced) -> Array:
        """The mean over a chunk. It leaves out the curvature that many small kinks add up to."""
        oracle = self._oracle
        n = oracle.problem.n
        x, response = z[:n], priced.response
        weights = chunk.weights * response.solved
        if oracle.risk:
            weights = weights * oracle.risk.slope(priced.cost, z[-1])
        adjoint = oracle.adjoint(x, chunk.values, response)
        total = np.zeros((oracle.size, oracle.size))
        relevant = np.flatnonzero(weights * n)
        for first in range(0, len(relevant), self._piece):
            s = relevant[first : first + self._piece]
            point = (x, response.y[s], chunk.values[s], adjoint[s])
            with np.errstate(over="ignore", invalid="ignore"):
                total[:n, :n] += self._sum(point, response.active[s], weights[s])
        return np.nan_to_num((total + total.T) / 2, posinf=0, neginf=0)

    def of_tail(self, z: Array, chunk: Chunk, priced: Priced) -> Array:
        """The curvature of E[(f - t)₊] due to scenarios crossing t, by a kernel estimate."""
        risk = self._oracle.risk
        if risk is None:
            return np.zeros((len(z), len(z)))
        distance = np.abs(priced.cost - z[-1])
        nearest = max(8, int(0.4 * min(risk.alpha, 1 - risk.alpha) * len(distance)))
        if len(distance) < 4 * nearest or not (width := np.partition(distance, nearest)[nearest]):
            return np.zeros((len(z), len(z)))
        near = distance < width
        slopes = np.hstack([priced.gradient[near], -np.ones((near.sum(), 1))])
        return risk.tail_weight / (2 * width) * (slopes.T * chunk.weights[near]) @ slopes

    def _sum(self, point: tuple[Array, ...], active: Array, weights: Array) -> Array:
        problem = self._oracle.problem
        n, m = problem.n, problem.m
        plain, mixed, second = self._blocks(*point)
        mean = weights @ np.nan_to_num(plain, posinf=0, neginf=0)
        total = _spread(mean[None], self._places[0], (n, n))[0]
        busy = np.flatnonzero(active.any(axis=1))
        if not len(busy) or not (mixed.size or second.size or problem.form.penalty is not None):
            return total

        active, J = active[busy], self.shortfall_jacobians(point[0], point[2][busy])
        P, rows, columns = problem.lcp.equilibrated
        bases = np.where(active[:, :, None] & active[:, None, :], P, np.eye(m))
        right = J * (active * rows)[:, :, None]
        try:
            Y = np.linalg.solve(bases, right) * columns[:, None]
        except np.linalg.LinAlgError:
            Y = np.linalg.pinv(bases) @ right * columns[:, None]
        if problem.form.penalty is not None:
            partner = 2 * problem.form.penalty[:, None] * J
        else:
            partner = 2 * _spread(mixed[busy], self._places[1], (m, n))
            partner += _spread(second[busy], self._places[2], (m, m)) @ Y
        return total + (Y * weights[busy, None, None]).reshape(-1, n).T @ partner.reshape(-1, n)


def _spread(nonzeros: Array, places: tuple[Array, ...], shape: tuple[int, int]) -> Array:
    dense = np.zeros((len(nonzeros), *shape))
    if nonzeros.size:
        dense[:, places[0], places[1]] = np.nan_to_num(nonzeros, posinf=0, neginf=0)
    return dense
