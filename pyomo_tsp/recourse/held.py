"""Second stages that were chosen together with the plan, and are only looked up."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.lcp import SOLVED, Engine
from pyomo_tsp.recourse.solver import Response, Solver
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk


class Policy(NamedTuple):
    """The coordinates y of each scenario, for the `rows` of a table in their rising order."""

    rows: Array
    y: Array


class Held(Solver):
    def __init__(self, solver: Solver, policy: Policy) -> None:
        self.problem, self.shortfall = solver.problem, solver.shortfall
        self._solver, self.policy = solver, policy

    def respond(self, x: Array, chunk: Chunk, guess: Array | None = None) -> Response:
        y = self.policy.y[np.searchsorted(self.policy.rows, chunk.rows)]
        (q,) = self.shortfall(x, chunk.values)
        status = np.full(len(y), SOLVED)
        return Response(q, y, (y > 0) | self.problem.stage.free, status, gaps=np.zeros(len(y)))

    def linearised(self, x: Array, omega: Array, y: Array | None = None) -> Engine:
        return self._solver.linearised(x, omega, y)
