"""The interface of a second stage's solver. x is one plan, or has a row for each scenario."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from pyomo_tsp.lcp import SOLVED, Engine
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk

# Feasibility cuts in one pass. More would mostly repeat each other.
MOST_CUTS = 16


class Cut(NamedTuple):
    """v·q(x, ω) + constant <= 0 holds for every plan that can compensate the scenario in `row`."""

    v: Array
    omega: Array
    row: int
    violation: float
    constant: float = 0.0


class Response(NamedTuple):
    """The second stage of each scenario. y is zero where there is no compensation."""

    q: Array
    y: Array
    active: Array
    status: Array
    certificates: Array | None = None
    tied: Array | None = None
    # With integers: by how much each scenario's cost may lie above its least.
    gaps: Array | None = None
    # Where a basis alone is no start for the next solve: the guess that is one.
    start: Array | None = None

    @property
    def guess(self) -> Array:
        return self.active if self.start is None else self.start

    @property
    def solved(self) -> Array:
        return self.status == SOLVED


def rows_of(x: Array, rows: Any) -> Array:
    """The plans for some scenarios, whether they share one or have one each."""
    return x[rows] if x.ndim == 2 else x


class Ties(Enum):
    """Which of several solutions is taken, as the objective sees them."""

    BEST, WORST = 1, -1
    # For feasibility alone. Classical recourse then has no cost either, and so no endless ray.
    ANY = 0


class Solver(ABC):
    """It builds all its tapes at once, since CasADi must not build in two threads."""

    # Whether the best of several solutions is found for certain.
    exact_ties = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        x, _, omega = problem.symbols
        self.shortfall = Tape([x, omega], [problem.shortfall])

    @abstractmethod
    def respond(self, x: Array, chunk: Chunk, guess: Array | None = None) -> Response:
        """Solve each scenario, from the bases in `guess` or from its only one."""

    @abstractmethod
    def linearised(self, x: Array, omega: Array, y: Array | None = None) -> Engine:
        """How y follows the data while the bases hold: for adjoints, Hessians and sweeps.

        A nonlinear second stage needs the solutions y.
        """

    def cuts(self, x: Array, chunk: Chunk, response: Response) -> list[Cut]:
        """Against the scenarios that have no solution, if it can give any."""
        return []

    def broken_sides(self, x: Array, y: Array, omega: Array) -> Array:
        """For each scenario, which side constraints fail."""
        return np.zeros((len(y), 0), bool)
