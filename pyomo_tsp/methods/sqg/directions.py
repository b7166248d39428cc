"""The stochastic quasi-gradient ξ of one scenario, in three ways."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.errors import DomainError, ModelError
from pyomo_tsp.oracle.oracle import Costed
from pyomo_tsp.oracle.warm_oracle import WarmOracle
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.options import one_of
from pyomo_tsp.scenarios.draws import Purpose, generator
from pyomo_tsp.scenarios.source import Chunk, Table
from pyomo_tsp.task.scaling import plan_spreads
from pyomo_tsp.task.task import Task


class Exact:
    """ξ = ∂f/∂x + (∂q/∂x)ᵀ λ, with λ from one transposed solve on the active set."""

    def __init__(self, task: Task) -> None:
        self.task, self.oracle = task, task.oracle
        table = task.source if isinstance(task.source, Table) else None
        self.warm = WarmOracle(task.oracle, table, task.client)

    def __call__(self, z: Array, chunk: Chunk, costed: Costed) -> Array:
        return self.oracle.problem.measure.loss(z, costed.cost, costed.gradient)[1]

    def prepare(self, z: Array, sizes: Array, probe: Chunk, drawn: int) -> None:
        """Called before each epoch."""

    def warnings(self) -> list[str]:
        if not _can_jump(self.task):
            return []
        return ["The cost can jump, and this direction does not see jumps: the plan may be biased."]


class Paper(Exact):
    """ξ = φ_x + 2 q P⁻¹ q_x, formula (35). It is exact only if P is symmetric and P⁻¹q >= 0."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem = task.problem
        if problem.form.penalty is None:
            raise ModelError(
                f'direction="paper" is for the cost φ + y·q, and {problem.objective_name} has '
                f"another form. Use the default direction."
            )
        if problem.stage.variation:
            raise ModelError(
                f'direction="paper" is for a fixed P, and that of {problem.name} varies. Use the '
                f"default direction."
            )
        if np.linalg.matrix_rank(_dense(problem.stage.lcp.equilibrated[0])) < problem.m:
            raise ModelError(
                f'direction="paper" needs the inverse of P, and the P of {problem.name} is '
                f"singular. Use the default direction."
            )
        self._weights, self._inverse = (
            problem.form.penalty,
            np.linalg.inv(_dense(problem.stage.lcp.P)),
        )
        self._inexact = self._seen = 0

    def __call__(self, z: Array, chunk: Chunk, costed: Costed) -> Array:
        x, response = z, costed.response
        # ∂f/∂x holds y q_x already.
        adjoint = 2 * (self._weights * response.q) @ self._inverse - self._weights * response.y
        gradient = self.oracle.with_adjoint(x, chunk, response, adjoint).gradient
        exact = self.oracle.adjoint(x, chunk.values, response)
        wrong = np.abs(adjoint - exact).max(axis=1) > 1e-8 * np.abs(adjoint).max(axis=1)
        self._inexact, self._seen = self._inexact + int(wrong.sum()), self._seen + len(wrong)
        return self.oracle.problem.measure.loss(z, costed.cost, gradient)[1]

    def warnings(self) -> list[str]:
        text = (
            f'direction="paper": formula (35) was inexact in {self._inexact:,} of {self._seen:,} '
            f"sampled scenarios, where P is not symmetric or P⁻¹q has a negative entry. The plan "
            f"is not a minimum of the true cost; the default direction is exact."
        )
        return [text] if self._inexact else []


class Smoothed(Exact):
    """The exact direction, with one random coordinate a scenario corrected for jumps.

    The correction is a central difference in the same scenario, less what the slopes at its two
    ends explain. It vanishes unless a jump or a kink lies between them, so its variance is low.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._rng = generator(task.seed, Purpose.STEPS, 2)

    def prepare(self, z: Array, sizes: Array, probe: Chunk, drawn: int) -> None:
        spreads = plan_spreads(self.task, z, probe)
        spreads = np.where(spreads > 0, np.minimum(spreads, sizes), 0.05 * sizes)
        # Bias grows as h², and variance as 1 / (h draws).
        self._widths = 0.3 * spreads * max(1, drawn / 1000) ** -0.2

    def __call__(self, z: Array, chunk: Chunk, costed: Costed) -> Array:
        problem, directions = self.task.problem, super().__call__(z, chunk, costed).copy()
        n, first = int(problem.decisions.sum()), problem.first
        s, j = np.arange(len(chunk.rows)), self._rng.integers(n, size=len(chunk.rows))
        ends, guess = [], costed.response.guess if problem.stage.warm_starts else None
        for sign in (-1, 1):
            x = np.tile(z, (len(s), 1))
            x[s, j] = (z[j] + sign * self._widths[j]).clip(first.lower[j], first.upper[j])
            try:
                there = self.warm.evaluate_from(x, chunk, guess)
            except DomainError:
                return directions
            loss, gradient = self.oracle.problem.measure.loss(z, there.cost, there.gradient)
            ends.append((x[s, j], loss, gradient[s, j], there.response.solved))
        (a, low, slope_a, solved_a), (b, high, slope_b, solved_b) = ends
        usable = solved_a & solved_b & (b > a)
        unexplained = (high - low) / np.where(usable, b - a, 1) - (slope_a + slope_b) / 2
        directions[s, j] += n * unexplained * usable
        return directions

    def warnings(self) -> list[str]:
        return []


def choose_direction(task: Task, name: str) -> Exact:
    kinds = {"exact": Exact, "paper": Paper, "smoothed": Smoothed}
    if one_of("direction", name, ["auto", *kinds]) == "auto":
        name = "smoothed" if _can_jump(task) else "exact"
    return kinds[name](task)


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _can_jump(task: Task) -> bool:
    return task.problem.jumps or task.problem.roughness == Roughness.STEPPED
