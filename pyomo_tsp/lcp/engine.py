"""The interface of an LCP engine: one matrix P, prepared for many right-hand sides q."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Protocol

from pyomo_tsp.lcp.classes import MatrixClass
from pyomo_tsp.lcp.equilibration import equilibrate
from pyomo_tsp.runtime.arrays import Array

# What is known of a scenario. UNBOUNDED has solutions, and ever cheaper ones.
UNDECIDED, SOLVED, NO_SOLUTION, UNBOUNDED = range(4)


class Solutions(NamedTuple):
    """One row a scenario. `active` is the basis, and y is zero where there is no solution."""

    y: Array
    active: Array
    status: Array

    def put(self, rows: Array, part: "Solutions") -> None:
        for whole, new in zip(self, part):
            whole[rows] = new


class Preference(Protocol):
    """What makes one solution better than another. `rows` are scenarios, and y has one each."""

    # Whether the cost is linear in y, with no side constraint on y.
    linear: bool
    equalities: Array

    def values(self, rows: Array, y: Array) -> Array:
        """The cost, then the slack of each side constraint."""

    def slopes(self, rows: Array, y: Array) -> Array:
        """The gradients of `values` in y, of shape (scenarios, 1 + side constraints, m)."""

    def violations(self, rows: Array, y: Array) -> Array:
        """Which side constraints fail."""


class Engine(ABC):
    """Solves  0 <= y ⊥ P y - q >= 0  for each row of q. Each answer has its residual checked."""

    P: Array
    size: int
    kind: MatrixClass

    @classmethod
    @abstractmethod
    def accepts(cls, P: Array) -> bool: ...

    @abstractmethod
    def __init__(self, P: Array) -> None: ...

    @abstractmethod
    def solve(self, q: Array, guess: Array | None = None) -> Solutions:
        """Any solution for each row of q, starting from the bases in `guess`."""

    @abstractmethod
    def best(self, q: Array, guess: Array | None, preference: Preference) -> Solutions:
        """The preferred solution for each row."""

    @abstractmethod
    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        """For each row, the u with P_AA u_A = right_A and u = 0 off A. Transposed: the adjoint."""

    @abstractmethod
    def certificate(self, q: Array) -> Array | None:
        """A v >= 0 with Pᵀv <= 0 and v·q > 0, if there is one."""

    @cached_property
    def equilibrated(self) -> tuple[Array, Array, Array]:
        """(R P C, R, C), such that each row and column has its largest entry near one."""
        return equilibrate(self.P)

    def require_selectable(self) -> None:  # noqa: B027
        """Raise LimitError if `best` cannot take this matrix."""
