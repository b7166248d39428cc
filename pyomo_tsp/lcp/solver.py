"""Choose and chain the LCP methods for one matrix."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_tsp.errors import LimitError
from pyomo_tsp.lcp import lemke, packs, search
from pyomo_tsp.lcp.basis import SOLVED, UNDECIDED, solve_principal_rows
from pyomo_tsp.lcp.classes import classify
from pyomo_tsp.lcp.pivoting import guess_in_packs, pivot_in_packs
from pyomo_tsp.lcp.tableau import prove_empty
from pyomo_tsp.runtime.arrays import Array


class Solutions(NamedTuple):
    """One row a scenario. `active` is the basis, and y is zero where there is no solution."""

    y: Array
    active: Array
    status: Array


class Faces(NamedTuple):
    """A solution on each complementary face. `zeros` marks the (y, w) that a wide face fixes."""

    row: Array
    y: Array
    active: Array
    zeros: Array


class Lcp:
    """A matrix P, prepared for solving  0 <= y ⊥ P y - q >= 0  for many q."""

    def __init__(self, P: Array) -> None:
        self.P = np.ascontiguousarray(P, dtype=float)
        self.size = len(P)
        self.kind = classify(self.P)
        self._in_packs = (
            self.kind.one_value and (P.diagonal() > 0).all() and self.size <= packs.MAX_SIZE
        )

    def solve(self, q: Array, guess: Array | None = None) -> Solutions:
        """Any solution for each row of q, starting from the bases in `guess`."""
        q = np.ascontiguousarray(q)
        active = q > 0 if guess is None else guess.copy()
        found = Solutions(np.empty_like(q), active, np.full(len(q), UNDECIDED, np.int8))
        if self._in_packs:
            if guess is None:
                guess_in_packs(self._matrix, q, active)
            pivot_in_packs(self._matrix, True, q, active, found.y, found.status)
        methods = [self._by_lemke] + [self._by_search] * (self.size <= search.MAX_SIZE)
        for method in methods:
            rows = np.flatnonzero(found.status == UNDECIDED)
            if len(rows):
                for whole, part in zip(found, method(q[rows], active[rows])):
                    whole[rows] = part
        return found

    def cheapest(self, q: Array, cost: Array) -> Solutions:
        """The solution with the least cost·y for each row."""
        faces, status = self._search(q, cost, list_all=False)
        found = Solutions(np.zeros_like(q), np.zeros(q.shape, bool), status)
        found.y[faces.row], found.active[faces.row] = faces.y, faces.active
        return found

    def faces(self, q: Array) -> tuple[Faces, Array]:
        """Every solution, and the status of each row."""
        return self._search(q, np.zeros_like(q), list_all=True)

    def certificate(self, q: Array) -> Array | None:
        """A v >= 0 with Pᵀv <= 0 and v·q > 0, if there is one."""
        P, row_scale, _ = self.equilibrated
        v = np.empty(self.size)
        return v * row_scale if prove_empty(P, self._normalise(q[None])[0][0], v) else None

    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        """For each row, the u with P_AA u_A = right_A (or its transpose) and u = 0 off A."""
        active, right = np.ascontiguousarray(active), np.ascontiguousarray(right)
        solution, status = np.empty_like(right), np.full(len(right), UNDECIDED, np.int8)
        if self._in_packs:
            matrix = self._transpose if transposed else self._matrix
            pivot_in_packs(matrix, False, right, active, solution, status)
        if len(rows := np.flatnonzero(status != SOLVED)):
            P, before, after = self.equilibrated
            if transposed:
                P, before, after = P.T.copy(), after, before
            part = np.empty((len(rows), self.size))
            solve_principal_rows(P, active[rows], right[rows] * before, part)
            solution[rows] = part * after
        return solution

    def require_searchable(self) -> None:
        if self.size > search.MAX_SIZE:
            raise LimitError(
                f"P has {self.size} rows and its class is '{self.kind}', so its LCPs may have "
                f"several solutions. The exact search for the cheapest is limited to "
                f"{search.MAX_SIZE} rows. Any size works if P is positive semidefinite or "
                f"diagonally dominant; solve_lcp(P, q, cheapest=False) finds some solution."
            )

    @cached_property
    def equilibrated(self) -> tuple[Array, Array, Array]:
        """(R P C, R, C), with powers of two on the diagonals so that nothing is rounded."""
        diagonal = np.abs(self.P.diagonal())
        rows = 1 / np.sqrt(diagonal) if diagonal.all() else np.ones(self.size)
        columns = rows.copy()
        for _ in range(30):
            scaled = np.abs(self.P) * np.outer(rows, columns)
            peaks = np.array([scaled.max(axis=1), scaled.max(axis=0)])
            peaks[peaks == 0] = 1
            if (np.abs(np.log2(peaks)) < 1).all():
                break
            rows, columns = rows / np.sqrt(peaks[0]), columns / np.sqrt(peaks[1])
        for scale, filled in ((rows, self.P.any(axis=1)), (columns, self.P.any(axis=0))):
            if filled.any():
                scale[~filled] = np.median(scale[filled])
        rows, columns = np.exp2(np.round(np.log2([rows, columns])))
        return self.P * np.outer(rows, columns), rows, columns

    @cached_property
    def _matrix(self) -> packs.Matrix:
        return packs.prepare(self.P, self.kind.symmetric)

    @cached_property
    def _transpose(self) -> packs.Matrix:
        return packs.prepare(self.P.T, self.kind.symmetric)

    def _normalise(self, q: Array) -> tuple[Array, Array]:
        """q for the equilibrated matrix, with entries up to one, and the factors that restore y."""
        _, rows, columns = self.equilibrated
        scaled, size = _unit_rows(q * rows)
        return scaled, size * columns

    def _by_lemke(self, q: Array, active: Array) -> Solutions:
        scaled, restore = self._normalise(q)
        y, status = np.empty_like(q), np.empty(len(q), np.int8)
        patience = 20 + self.size if self.kind.unique else 1
        lemke.solve_rows(self.equilibrated[0], patience, scaled, active, y, status)
        return Solutions(np.where(status[:, None] == SOLVED, y * restore, 0), active, status)

    def _by_search(self, q: Array, active: Array) -> Solutions:
        return self.cheapest(q, np.zeros_like(q))

    def _search(self, q: Array, cost: Array, list_all: bool) -> tuple[Faces, Array]:
        self.require_searchable()
        P, _, columns = self.equilibrated
        scaled, restore = self._normalise(q)
        status = np.empty(len(q), np.int8)
        row, y, active, zeros = search.search_rows(
            P, scaled, _unit_rows(cost * columns)[0], list_all, status
        )
        row = row.astype(int)
        return Faces(row, y * restore[row], active > 0, zeros > 0), status


def _unit_rows(rows: Array) -> tuple[Array, Array]:
    size = np.ldexp(1.0, np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1])
    return np.ascontiguousarray(rows / size), size
