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
from pyomo_tsp.lcp.units import Units, equilibrate, power_above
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

    def replacing(self, rows: Array, new: "Faces") -> "Faces":
        """With other faces for some rows, which `new` counts from zero."""
        kept, new = ~np.isin(self.row, rows), new._replace(row=rows[new.row])
        merged = [np.concatenate([old[kept], part]) for old, part in zip(self, new)]
        order = np.argsort(merged[0], kind="stable")
        return Faces(*(part[order] for part in merged))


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
        found = self._cheapest(q, cost)
        rows, capped = self._units.capped(cost, q)
        if len(rows):
            again = self._cheapest(q[rows], capped)
            cheaper = np.einsum("si,si->s", cost[rows], again.y - found.y[rows]) < 0
            cheaper &= (again.status == SOLVED) & (found.status[rows] == SOLVED)
            for whole, part in zip(found, again):
                whole[rows[cheaper]] = part[cheaper]
        return found

    def faces(self, q: Array) -> tuple[Faces, Array]:
        """Every solution, and the status of each row."""
        return self._search(q, np.zeros_like(q), list_all=True)

    def certificate(self, q: Array) -> Array | None:
        """A v >= 0 with Pᵀv <= 0 and v·q > 0, if there is one."""
        v, q = np.empty(self.size), q[None]
        coarse = self._units.of(q)
        for units in (coarse, self._units.finer(q, 0 * q, coarse)[1]):
            if len(units) and prove_empty(self.equilibrated[0], self._units.remove(q, units)[0], v):
                return self._units.remove(v[None], units)[0]
        return None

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
        return equilibrate(self.P)

    @cached_property
    def _units(self) -> Units:
        return Units(self.P, *self.equilibrated[1:])

    @cached_property
    def _matrix(self) -> packs.Matrix:
        return packs.prepare(self.P, self.kind.symmetric)

    @cached_property
    def _transpose(self) -> packs.Matrix:
        return packs.prepare(self.P.T, self.kind.symmetric)

    def _by_lemke(self, q: Array, active: Array, units: Array | None = None) -> Solutions:
        units = self._units.of(q) if units is None else units
        y, status = np.empty_like(q), np.empty(len(q), np.int8)
        patience = 20 + self.size if self.kind.unique else 1
        scaled = self._units.remove(q, units)
        lemke.solve_rows(self.equilibrated[0], patience, scaled, active, y, status)
        y[status != SOLVED] = 0
        rows, finer = self._units.finer(q, y, units)
        y *= self._units.of_y(units)
        if len(rows):
            y[rows], active[rows], status[rows] = self._by_lemke(q[rows], active[rows], finer)
        return Solutions(y, active, status)

    def _by_search(self, q: Array, active: Array) -> Solutions:
        return self._cheapest(q, np.zeros_like(q))

    def _cheapest(self, q: Array, cost: Array) -> Solutions:
        faces, status = self._search(q, cost, list_all=False)
        found = Solutions(np.zeros_like(q), np.zeros(q.shape, bool), status)
        found.y[faces.row], found.active[faces.row] = faces.y, faces.active
        return found

    def _search(
        self, q: Array, cost: Array, list_all: bool, units: Array | None = None
    ) -> tuple[Faces, Array]:
        self.require_searchable()
        units = self._units.of(q) if units is None else units
        restore, status = self._units.of_y(units), np.empty(len(q), np.int8)
        scaled_cost = np.ascontiguousarray(cost * restore)
        scaled_cost /= power_above(np.abs(scaled_cost).max(axis=1, keepdims=True))
        row, y, active, zeros = search.search_rows(
            self.equilibrated[0], self._units.remove(q, units), scaled_cost, list_all, status
        )
        row = row.astype(int)
        faces = Faces(row, y * restore[row], active > 0, zeros > 0)

        highest = np.zeros_like(q)
        np.maximum.at(highest, row, y)
        rows, finer = self._units.finer(q, highest, units)
        if len(rows):
            again, status[rows] = self._search(q[rows], cost[rows], list_all, finer)
            faces = faces.replacing(rows, again)
        return faces, status
