"""The interface of an LCP engine: one matrix P, prepared for many right-hand sides q."""

import copy
import sys
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_tsp.lcp.classes import MatrixClass
from pyomo_tsp.lcp.variation import Variation
from pyomo_tsp.runtime.arrays import Array

# What is known of a scenario. UNBOUNDED has solutions, and ever cheaper ones.
# VIOLATED has one too, which breaks a side constraint of the caller's.
UNDECIDED, SOLVED, NO_SOLUTION, UNBOUNDED, VIOLATED = range(5)


class Solutions(NamedTuple):
    """One row a scenario. `active` is the basis, and y is zero where there is no solution."""

    y: Array
    active: Array
    status: Array
    # Where the engine has found them on its way: each scenario's certificate, or zeros.
    certificates: Array | None = None
    # From `best`, where the engine can tell: whether the preference had a choice to make.
    tied: Array | None = None

    def put(self, rows: Array, part: "Solutions") -> None:
        self.y[rows], self.active[rows], self.status[rows] = part.y, part.active, part.status
        if self.certificates is not None:
            self.certificates[rows] = 0 if part.certificates is None else part.certificates


def forcing_sizes(q: Array, free: Array, groups: Array, count: int) -> Array:
    """In each group, the median of the entries that y = 0 violates, or else the least but zero.

    The others may all be bounds that stand for no limit. A group of zeros has size one.
    """
    sizes, least = np.abs(q), np.full(count, np.inf)
    np.minimum.at(least, groups[q != 0], sizes[q != 0])
    forcing = ((q > 0) | (free & (q != 0))) & np.isfinite(q)
    sizes, groups = sizes[forcing], groups[forcing]
    sizes, counts = sizes[np.lexsort((sizes, groups))], np.bincount(groups, minlength=count)
    ends, filled = np.cumsum(counts)[counts > 0], counts[counts > 0]
    least[counts > 0] = (sizes[ends - 1 - filled // 2] + sizes[ends - (filled + 1) // 2]) / 2
    return np.where(least < np.inf, least, 1.0)


def forcing_size(q: Array, free: Array) -> float:
    """Of all the entries, in one row or in several."""
    free = np.broadcast_to(free, q.shape).ravel()
    return float(forcing_sizes(q.ravel(), free, np.zeros(q.size, int), 1)[0])


def unit_groups(P: Any) -> tuple[int, Array, Array]:
    """How many there are, that of each row, and that of each column.

    Rows that share no column have units of their own: an LP's quantities, and its prices.
    """
    links = sparse.csr_array(P)
    graph = sparse.block_array([[None, links], [links.T, None]])
    count, groups = connected_components(graph, directed=False)
    return count, groups[: links.shape[0]], groups[links.shape[0] :]


class Preference(Protocol):
    """What makes one solution better than another. `rows` are scenarios, and y has one each."""

    # Whether the cost is linear over a scenario's solutions, with no side constraint on y.
    linear: bool
    # Whether the cost and the side constraints are convex in y, so that a local search is exact.
    convex: bool
    # The coordinates that the cost or a side constraint depends on.
    watched: Array
    equalities: Array

    def values(self, rows: Array, y: Array) -> Array:
        """The cost, then the slack of each side constraint."""

    def slopes(self, rows: Array, y: Array) -> Array:
        """The gradients of `values` in y, of shape (scenarios, 1 + side constraints, m)."""

    def violations(self, rows: Array, y: Array) -> Array:
        """Which side constraints fail."""


class Engine(ABC):
    """Solves  0 <= y ⊥ P y - q >= 0  for each row of q. Each answer has its residual checked.

    A `free` coordinate has no sign, and its row is an equation. With a `variation`, `P` is only a
    typical matrix, and `at` gives the engine for the true ones.
    """

    P: Any
    free: Array
    size: int
    # Whether it pivots on sparse factors, so that a first basis is dear and a warm one cheap.
    sparse = False
    # The most scenarios that a call should be given.
    batch_size = sys.maxsize
    kind: MatrixClass
    variation: Variation | None
    # One row for all the rows of q, or one for each.
    theta: Array = np.zeros((1, 0))

    @abstractmethod
    def solve(self, q: Array, guess: Array | None = None) -> Solutions:
        """Any solution for each row of q, from the bases in `guess`, or from its only one.

        A sparse engine starts a row whose guess is empty from the row before it.
        """

    @abstractmethod
    def best(self, q: Array, guess: Array | None, preference: Preference) -> Solutions:
        """The preferred solution for each row."""

    @abstractmethod
    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        """For each row, the u with P_AA u_A = right_A and u = 0 off A. Transposed: the adjoint."""

    @abstractmethod
    def certificate(self, q: Array) -> Array | None:
        """A v >= 0 with Pᵀv <= 0 and v·q > 0, if there is one."""

    @property
    @abstractmethod
    def equilibrated(self) -> tuple[Any, Array, Array]:
        """(R P C, R, C), whose entries are near one."""

    @cached_property
    def blocks(self) -> Array:
        """For each coordinate the number of its block, from 0. No entry of P joins two blocks."""
        return connected_components(sparse.csr_array(self.P), directed=False)[1]

    @cached_property
    def work(self) -> float:
        """The sum of the squares of the blocks' sizes, with which a scenario's time grows."""
        return float(np.square(np.bincount(self.blocks), dtype=float).sum())

    def usual_sizes(self, q: Array) -> tuple[Array, Array]:
        """For each row and for each y, a size that no far bound can move, given a usual q."""
        P, rows, columns = self.equilibrated
        count, of_row, of_column = unit_groups(P)
        sizes = forcing_sizes(q * rows, self.free, of_row, count)
        return sizes[of_row] / rows, sizes[of_column] * columns

    def at(self, theta: Array) -> Self:
        engine = copy.copy(self)
        engine.theta = np.array(theta, order="C")
        return engine

    def take(self, rows: Any) -> Self:
        """The engine for some of the rows."""
        return self if len(self.theta) == 1 else self.at(self.theta[rows])

    def matrix_of(self, s: int) -> Any:
        """The P of one row."""
        if self.variation is None:
            return self.P
        matrix = self.variation.matrix(self.theta[s % len(self.theta)])
        return matrix if sparse.issparse(self.P) else matrix.toarray()

    def equilibrated_of(self, s: int) -> Any:
        scaled, rows, columns = self.equilibrated
        if self.variation is None:
            return scaled
        return sparse.diags_array(rows) @ self.matrix_of(s) @ sparse.diags_array(columns)

    def products(self, y: Array, transposed: bool = False) -> Array:
        """P y for each row."""
        if self.variation:
            return self.variation.products(self.theta, y, transposed)
        return np.asarray(y @ (self.P if transposed else self.P.T))

    def sensitivities(self, active: Array, changes: Array) -> Array:
        """`solve_bases` for several columns a scenario, in an array of shape (scenarios, m, n)."""
        count, m, n = changes.shape
        each = self.take(np.arange(count).repeat(n))
        flat = each.solve_bases(active.repeat(n, axis=0), changes.swapaxes(1, 2).reshape(-1, m))
        return flat.reshape(count, n, m).swapaxes(1, 2)

    def slacks(self, q: Array, y: Array, active: Array) -> Array:
        """Of each pair the basic one, y or P y - q, in equilibrated units. Zero for a free y."""
        _, rows, columns = self.equilibrated
        return np.where(active, y * (~self.free / columns), (self.products(y) - q) * rows)

    def require_selectable(self) -> None:  # noqa: B027
        """Raise LimitError if `best` cannot take this matrix."""
