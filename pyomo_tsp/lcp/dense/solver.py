"""Choose and chain the LCP methods for one matrix."""

from functools import cached_property

import numpy as np

from pyomo_tsp.errors import LimitError
from pyomo_tsp.lcp.classes import classify
from pyomo_tsp.lcp.dense import branch_and_bound, lemke, packs
from pyomo_tsp.lcp.dense.basis import solve_principal_rows
from pyomo_tsp.lcp.dense.faces import Faces, best_of_faces
from pyomo_tsp.lcp.dense.pivoting import guess_in_packs, pivot_in_packs
from pyomo_tsp.lcp.dense.tableau import prove_empty
from pyomo_tsp.lcp.dense.units import Units, equilibrate, power_above
from pyomo_tsp.lcp.engine import SOLVED, UNDECIDED, Engine, Preference, Solutions
from pyomo_tsp.lcp.variation import NO_PATCH, Patch, Variation
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import alarm, check_alarm


class DenseEngine(Engine):
    def __init__(
        self, P: Array, free: Array | None = None, variation: Variation | None = None
    ) -> None:
        self.P = np.ascontiguousarray(P, dtype=float)
        self.size, self.free = len(P), np.zeros(len(P), bool)
        self.variation, self.kind = variation, variation.kind if variation else classify(self.P)
        packed = self.kind.one_value and (P.diagonal() > 0).all() and self.size <= packs.MAX_SIZE
        self._in_packs = packed and not variation
        if variation:
            # The copies that `at` makes would each work these out again.
            _ = self._units, self._patches

    def solve(self, q: Array, guess: Array | None = None) -> Solutions:
        q = np.ascontiguousarray(q)
        guess = guess if guess is None or len(guess) == len(q) else None
        active = q > 0 if guess is None else guess.copy()
        found = Solutions(np.empty_like(q), active, np.full(len(q), UNDECIDED, np.int8))
        if self._in_packs:
            if guess is None:
                guess_in_packs(self._matrix, q, active)
            pivot_in_packs(self._matrix, True, q, active, found.y, found.status)
        methods = [DenseEngine._by_lemke, DenseEngine._by_search]
        for method in methods if self.size <= branch_and_bound.MAX_PAIRS else methods[:1]:
            rows = np.flatnonzero(found.status == UNDECIDED)
            if len(rows):
                found.put(rows, method(self.take(rows), q[rows], active[rows]))
        return found

    def best(self, q: Array, guess: Array | None, preference: Preference) -> Solutions:
        rows = np.arange(len(q))
        if preference.linear:
            return self.cheapest(q, preference.slopes(rows, np.zeros_like(q))[:, 0])
        faces, status = self._search(q, np.zeros_like(q), list_all=True)
        return best_of_faces(self, q, faces, status, preference)

    def cheapest(self, q: Array, cost: Array) -> Solutions:
        """The solution with the least cost·y for each row."""
        found = self._cheapest(q, cost)
        rows, capped = self._units.capped(cost, q)
        if len(rows):
            again = self.take(rows)._cheapest(q[rows], capped)
            cheaper = np.einsum("si,si->s", cost[rows], again.y - found.y[rows]) < 0
            cheaper &= (again.status == SOLVED) & (found.status[rows] == SOLVED)
            found.y[rows[cheaper]] = again.y[cheaper]
            found.active[rows[cheaper]] = again.active[cheaper]
        return found

    def certificate(self, q: Array) -> Array | None:
        v, q = np.empty(self.size), q[None]
        coarse = self._units.of(q)
        for units in (coarse, self._units.finer(q, 0 * q, coarse)[1]):
            for scaled in self._units.remove(q, units) if len(units) else ():
                if prove_empty(np.ascontiguousarray(self.equilibrated_of(0)), scaled, v, alarm()):
                    return self._units.remove(v[None], units)[0]
        check_alarm()
        return None

    def solve_bases(self, active: Array, right: Array, transposed: bool = False) -> Array:
        active, right = np.ascontiguousarray(active), np.ascontiguousarray(right)
        solution, status = np.empty_like(right), np.full(len(right), UNDECIDED, np.int8)
        if self._in_packs:
            matrix = self._transpose if transposed else self._matrix
            pivot_in_packs(matrix, False, right, active, solution, status)
        if len(rows := np.flatnonzero(status != SOLVED)):
            before, after = self.equilibrated[1:][:: -1 if transposed else 1]
            part, matrices = np.empty((len(rows), self.size)), self.take(rows)._matrices(transposed)
            solve_principal_rows(*matrices, active[rows], right[rows] * before, part)
            solution[rows] = part * after
        return solution

    def sensitivities(self, active: Array, changes: Array) -> Array:
        if self.variation or (self._in_packs and len(self._matrix.pattern.order)):
            return super().sensitivities(active, changes)
        P, rows, columns = self.equilibrated
        bases = np.where(active[:, :, None] & active[:, None, :], P, np.eye(self.size))
        right = changes * (active * rows)[:, :, None]
        try:
            return np.linalg.solve(bases, right) * columns[:, None]
        except np.linalg.LinAlgError:
            return np.linalg.pinv(bases) @ right * columns[:, None]

    def require_selectable(self) -> None:
        if self.size > branch_and_bound.MAX_PAIRS:
            raise LimitError(
                f"P has {self.size} rows and its class is '{self.kind}', so its LCPs may have "
                f"several solutions. The exact search for the cheapest is limited to "
                f"{branch_and_bound.MAX_PAIRS} rows. Any size works if P is positive semidefinite "
                f"or diagonally dominant; solve_lcp(P, q, cheapest=False) finds some solution."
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

    @cached_property
    def _patches(self) -> list[Patch]:
        """Of P, and of its transpose."""
        if self.variation is None:
            return [NO_PATCH] * 2
        (rows, columns), m = self.variation.terms[:2], self.size
        places = rows * m + columns, columns * m + rows
        return [self.variation.patch(each, self.equilibrated[1:]) for each in places]

    def _matrices(self, transposed: bool = False) -> tuple[Array, Patch, Array]:
        """The equilibrated P for a kernel, which may patch it."""
        P = self.equilibrated[0]
        own = P.T.copy() if transposed else P.copy() if self.variation else P
        return own, self._patches[transposed], self.theta

    def _by_lemke(self, q: Array, active: Array, units: Array | None = None) -> Solutions:
        units = self._units.of(q) if units is None else units
        y, status = np.empty_like(q), np.empty(len(q), np.int8)
        patience = 20 + self.size if self.kind.unique else 1
        scaled = self._units.remove(q, units)
        lemke.solve_rows(*self._matrices(), patience, scaled, active, y, status, alarm())
        check_alarm()
        y[status != SOLVED] = 0
        rows, finer = self._units.finer(q, y, units)
        y *= self._units.of_y(units)
        if len(rows):
            again = self.take(rows)._by_lemke(q[rows], active[rows], finer)
            y[rows], active[rows], status[rows] = again[:3]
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
        self.require_selectable()
        units = self._units.of(q) if units is None else units
        restore, status = self._units.of_y(units), np.empty(len(q), np.int8)
        scaled_cost = np.ascontiguousarray(cost * restore)
        scaled_cost /= power_above(np.abs(scaled_cost).max(axis=1, keepdims=True))
        row, y, active, zeros = branch_and_bound.search_rows(
            *self._matrices(),
            self._units.remove(q, units),
            scaled_cost,
            list_all,
            status,
            alarm(),
        )
        check_alarm()
        row = row.astype(int)
        faces = Faces(row, y * restore[row], active > 0, zeros > 0)

        highest, firsts = np.zeros_like(q), np.flatnonzero(np.diff(row, prepend=-1))
        peaks = np.maximum.reduceat(y, firsts) if list_all else y
        highest[row[firsts]] = peaks.clip(0)
        rows, finer = self._units.finer(q, highest, units)
        if len(rows):
            again, status[rows] = self.take(rows)._search(q[rows], cost[rows], list_all, finer)
            faces = faces.replacing(rows, again)
        return faces, status
