"""Solve a second stage with integers: its LP first, and then each block that is fractional."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, UNDECIDED
from pyomo_tsp.lcp.variation import places_in
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.stage import Programs
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.recourse.pivoting import Pivoting
from pyomo_tsp.recourse.solver import Response, Ties
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.big_m import big_rows, with_least_big_ms
from pyomo_tsp.runtime.highs import PLAIN_BRANCHING, End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram, mild
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.tolerances import INTEGRAL, ROW_FEASIBILITY, SCENARIO_GAP, TRUSTED_M

# A block is solved to no gap at all if that takes at most so many nodes of plain branching.
EXACT_NODES = 300
# In so small a tree, strong branching and cuts at the nodes would double the time.
_QUICK = PLAIN_BRANCHING | {
    "mip_max_nodes": EXACT_NODES,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
}
# Solutions are remembered up to this size, since blocks repeat, and plans are evaluated again.
MEMORY_BYTES = 200_000_000


class _Solved(NamedTuple):
    status: int
    y: Array | float = 0.0
    gap: float = 0.0


class Branching(Pivoting):
    """Its multipliers are those of the LP with the integers held."""

    def __init__(self, problem: Problem, ties: Ties) -> None:
        super().__init__(problem, ties)
        stage = problem.stage
        assert isinstance(stage, Programs) and stage.integer is not None
        self._stage, self._integer = stage, stage.integer
        self._entries = abs(sparse.csr_array(stage.rows.T))
        self._blocks: dict[int, _Block] = {}
        self._known: dict[tuple[bytes, ...], _Solved] = {}

    def respond(self, x: Array, chunk: Chunk, guess: Array | None = None) -> Response:
        try:
            return self._rounded(x, chunk, super().respond(x, chunk, guess))
        except Unbounded as ray:
            # A ray proves nothing where no solution has whole values.
            costless = copy(self)
            costless._ties = Ties.ANY
            found = costless._rounded(x, chunk, Pivoting.respond(costless, x, chunk))
            if found.solved[chunk.rows == ray.row].any():
                raise
        found.y[:], found.status[found.solved] = 0, UNDECIDED
        return found

    def _rounded(self, x: Array, chunk: Chunk, found: Response) -> Response:
        blocks = self._stage.blocks
        q, y, status, gaps = found.q, found.y, found.status, np.zeros(len(chunk.rows))
        relaxed, thetas = y.copy(), self.linearised(x, chunk.values).theta
        y[:, self._integer] = y[:, self._integer].round() + 0.0
        moves = np.abs(y - relaxed)
        felt = moves @ self._entries > INTEGRAL * (np.abs(y) @ self._entries + np.abs(q))
        fractional, margins = (moves > INTEGRAL) | felt, self._margin(x, chunk.values)
        for s in np.flatnonzero(fractional.any(axis=1)):
            data = q[s]
            for number in np.unique(blocks[fractional[s]]).tolist():
                if number not in self._blocks:
                    self._blocks[number] = _Block(self._stage, number, data)
                block = self._blocks[number]
                own = block.places
                given = margins[s, own], thetas[s % len(thetas)]
                end = self._solve(block, data[own], *given)
                if end.status == UNDECIDED and not chunk.weights[s]:
                    # A scenario of probability zero needs a solution, but not a least costly one.
                    end = self._solve(block, data[own] * ~self._stage.primal[own], *given)
                if end.status != SOLVED:
                    status[s], y[s] = end.status, 0
                    break
                y[s, own] = end.y
                rise = data[own] @ ((relaxed[s, own] - end.y) * self._stage.primal[own])
                gaps[s] += min(end.gap, max(rise, 0))
        return found._replace(gaps=gaps)

    def _solve(self, block: "_Block", q: Array, margins: Array, theta: Array) -> _Solved:
        entries = block.entries(theta)
        key = block.key, q.tobytes(), entries.tobytes() if block.varies else b""
        if (known := self._known.get(key)) is None:
            if len(self._known) * (2 * q.nbytes + len(key[2])) > MEMORY_BYTES:
                self._known.clear()
            self._known[key] = known = block.solve(q, margins, entries)
        return known


class _Block:
    """One MILP. Its coordinates are `places`, the variables first."""

    def __init__(self, stage: Programs, number: int, usual_q: Array) -> None:
        inside = stage.blocks == number
        variables, rows = (np.flatnonzero(inside & side) for side in (stage.primal, ~stage.primal))
        assert stage.integer is not None
        self.places, self._n = np.append(variables, rows), len(variables)
        self._integer, self._equations = stage.integer[variables], stage.free[rows]
        self._floors = np.where(stage.free[variables], -np.inf, 0.0)
        self._rows = pattern = sparse.csr_array(stage.rows[rows][:, variables]).sorted_indices()
        pattern.eliminate_zeros()
        self._base, self._patch = pattern.data.copy(), None
        if stage.variation and len(
            (terms := stage.variation.terms.take(np.isin(stage.variation.terms.rows, rows))).rows
        ):
            at = places_in(
                pattern, rows.searchsorted(terms.rows), variables.searchsorted(terms.columns)
            )
            self._base[at] = stage.variation.base[terms.rows, terms.columns]
            self._patch = at, terms.factors, terms.weights
        self.varies = self._patch is not None
        row_sizes, sizes = stage.usual_sizes(usual_q)
        self._units = np.where(self._integer, 1, mild(sizes[variables] * ~self._integer))
        self._row_units = mild(row_sizes[rows])
        self._scales = self._units[pattern.indices] / self._row_units.repeat(
            np.diff(pattern.indptr)
        )
        parts = pattern.indptr, pattern.indices, self._base, self._integer, stage.free[self.places]
        self.key = b"".join(each.tobytes() for each in parts)

    def entries(self, theta: Array) -> Array:
        if self._patch is None:
            return self._base
        at, factors, weights = self._patch
        return self._base + np.bincount(at, weights * theta[factors], len(self._base))

    def solve(self, q: Array, margins: Array, entries: Array) -> _Solved:
        n, pattern = self._n, self._rows
        rows = sparse.csr_array(
            (entries * self._scales, pattern.indices, pattern.indptr), pattern.shape
        )
        costs, ends, room = (
            -q[:n] * self._units,
            q[n:] / self._row_units,
            margins[n:] / self._row_units,
        )
        unit = float(mild(np.array(typical(costs))))
        exact = LinearProgram(
            costs / unit, self._floors, np.full(n, np.inf), rows, ends,
            np.where(self._equations, ends, np.inf), self._integer,
        )  # fmt: skip
        # The best plans lie where a row is only just met, so their rounding must be forgiven.
        eased = exact._replace(row_lower=ends - room, row_upper=exact.row_upper + room)
        solver, end = _branch(tight := with_least_big_ms(eased))
        if end is not End.OPTIMAL:
            trusted = not big_rows(tight.rows, self._integer, TRUSTED_M).any()
            return _Solved(NO_SOLUTION if end is End.INFEASIBLE and trusted else UNDECIDED)
        v, duals, bound = solver.solution().x, np.zeros(len(ends)), solver.bound()
        v = np.where(self._integer, v.round(), v)
        if not self._integer.all():
            solver = solver if tight is eased else Highs(exact)
            solver.hold(columns := np.flatnonzero(self._integer), v[columns])
            solver.change_to(exact)
            if solver.solve() is End.OPTIMAL:
                v, _, duals, _ = solver.solution()
        values, terms = rows @ v, abs(rows) @ np.abs(v)
        missed = np.maximum(eased.row_lower - values, values - eased.row_upper)
        if (missed > ROW_FEASIBILITY * (terms + 1)).any():
            return _Solved(UNDECIDED)
        gap = exact.costs @ v - bound
        if big_rows(tight.rows, self._integer, TRUSTED_M).any():
            gap = np.inf
        elif gap <= ROW_FEASIBILITY * (np.abs(exact.costs) @ np.abs(v) + 1):
            gap = 0.0
        return _Solved(
            SOLVED, np.append(v * self._units, duals * unit / self._row_units) + 0.0, gap * unit
        )


def _branch(lp: LinearProgram) -> tuple[Highs, End]:
    """Most blocks are tiny, and HiGHS's heuristics would take most of their time."""
    quick = Highs(lp, **_QUICK, mip_abs_gap=0.0)
    if (end := quick.solve()) in (End.OPTIMAL, End.INFEASIBLE):
        return quick, end
    patient = Highs(lp, mip_rel_gap=SCENARIO_GAP, mip_abs_gap=0.0)
    if quick.has_solution():
        patient.set_start(quick.solution().x)
    return patient, patient.solve()
