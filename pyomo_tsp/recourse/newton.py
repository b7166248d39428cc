"""Solve a smooth nonlinear second stage by Josephy's method: each Newton step is an LCP.

    0 <= y  ⊥  F(y) = P y + curves(y) - q >= 0

For a program this is sequential quadratic programming. A step is shortened while it leaves a
function's domain or raises the residual, and gets a proximal term where its LCP has no solution.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, UNDECIDED, VIOLATED, Engine, Solutions
from pyomo_tsp.problem.convexity import are_rows_concave
from pyomo_tsp.problem.domain import require_finite
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.stage import Curves
from pyomo_tsp.problem.symbols import pick, rows_using, stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.recourse.last_resort import LastResort
from pyomo_tsp.recourse.pivoting import Pivoting
from pyomo_tsp.recourse.saddles import Saddles
from pyomo_tsp.recourse.solver import Cut, Response, Ties, rows_of
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.tolerances import NEWTON_RESIDUAL

# From far away, a fifth power loses a fifth of its argument in each step.
MOST_STEPS = 100
# A step may raise the residual by this factor at first, and after so many steps not at all.
FREE_RISE, FREE_STEPS = 1e3, 25
# A scenario is given up if so many steps have not brought its least residual down to this share.
PATIENCE, PROGRESS = FREE_STEPS + 5, 0.9
# A step is cut to this share, at most so often.
SHORTENING, MOST_CUTS = 0.4, 25
# In the engine's units: the first proximal weight, its growth, its largest, and its decay.
PROXIMAL, FIRMER, FIRMEST, SOFTER = 1e-4, 100.0, 1e6, 0.03
# A root has no slope at zero. That this far inside, in the engine's units, stands for it.
INSIDE = 1e-9
# A row whose terms all vanish is judged by this share of the scenario's largest.
VANISHING = 1e-5
# A start outside the functions' domains is tried at these multiples.
OTHER_STARTS = (0.5, 0.1, 2, 10, 1e-3, 100, 1e-6, 1e4)


@dataclass
class _Point:
    """A row for each scenario. `curves` are those of the bent rows alone."""

    y: Array
    curves: Array
    slopes: Array

    def take(self, rows: Array) -> "_Point":
        return _Point(self.y[rows], self.curves[rows], self.slopes[rows])

    def put(self, rows: Array, other: "_Point") -> None:
        self.y[rows], self.curves[rows], self.slopes[rows] = other.y, other.curves, other.slopes

    @property
    def exists(self) -> Array:
        return np.asarray(np.isfinite(self.curves).all(1) & np.isfinite(self.slopes).all(1))


def _rows_times(matrix: sparse.csr_array, rows: Array) -> Array:
    """rows @ matrix.T, for which SciPy would build a new matrix each time."""
    return np.asarray(matrix @ rows.T).T


class Newton(Pivoting):
    """Of several solutions it finds one, near its start."""

    def __init__(self, problem: Problem, ties: Ties) -> None:
        super().__init__(problem, ties)
        stage, (x, y, omega) = problem.stage, problem.symbols
        assert isinstance(stage, Curves)
        self._stage, self._free, self._units = stage, stage.free, stage.lcp.equilibrated[2]
        bent = rows_using(problem.curves, y)
        self._bent = np.flatnonzero(bent)
        whole, places = (
            ca.jacobian(problem.curves, y),
            zip(*(each.tolist() for each in stage.slopes[:2])),
        )
        slopes = stack([whole[place] for place in places])
        self._at = Tape([x, y, omega], [pick(problem.curves, bent), slopes])
        self._start = Tape([x, omega], [problem.start])
        count = len(stage.slopes.rows)
        owners = self._bent.searchsorted(stage.slopes.rows), np.arange(count)
        self._adding = sparse.csr_array((np.ones(count), owners), (len(self._bent), count))
        self._bent_linear = sparse.csr_array(stage.matrix[self._bent])
        self._bent_sizes = abs(self._bent_linear)
        # A tangent of a concave row lies above it, so what contradicts the tangent contradicts it.
        self._doubtful = bent & ~are_rows_concave(problem)
        self._varying_rows = bent, self._doubtful | rows_using(problem.curves, x)
        self._last_resort, self._saddles = LastResort(problem), Saddles(problem)

    def linearised(self, x: Array, omega: Array, y: Array | None = None) -> Engine:
        assert y is not None
        slopes = np.nan_to_num(self._point(x, y, omega).slopes, posinf=0, neginf=0)
        return self._engine(slopes, np.zeros(len(y)))

    def respond(self, x: Array, chunk: Chunk, guess: Array | None = None) -> Response:
        """A guess of floats has the y of each basic coordinate, and NaN elsewhere."""
        (q,), count = self.shortfall(x, chunk.values), len(chunk.rows)
        require_finite(self.problem, q, x, np.broadcast_to(0.0, q.shape), chunk)
        if self._ties is Ties.ANY and self.problem.classical:
            # Only these variables can make up a ray that is proved.
            q[:, self._stage.primal & ~self._doubtful] = 0
        if count > 1 and (guess is None or guess.dtype == bool):
            guess = self.respond(rows_of(x, slice(1)), next(chunk.batches(1))).start
        at, active = self._first_point(x, chunk, guess)
        found, q_last = self._iterate(x, chunk.values, q, at, active)
        for s in np.flatnonzero(found.status == UNDECIDED).tolist():
            if not self._retry(
                rows_of(x, [s]), Chunk(*(part[[s]] for part in chunk)), q[[s]], found, s
            ):
                break
        found.y[found.status != SOLVED] = 0
        self._require_bounded(x, found, chunk)
        start = np.where(found.active & (found.status == SOLVED)[:, None], found.y, np.nan)
        if self.problem.side_names:
            broken = self.broken_sides(x, found.y, chunk.values).any(axis=1)
            found.status[broken & (found.status == SOLVED)] = VIOLATED
        return Response(
            np.where((found.status == NO_SOLUTION)[:, None], q_last, q), *found, start=start
        )

    def cuts(self, x: Array, chunk: Chunk, response: Response) -> list[Cut]:
        """With what the tangents of its rows add to each."""
        found = []
        for cut in super().cuts(x, chunk, response):
            tangents = response.q[chunk.rows == cut.row][0] - self.shortfall(x, cut.omega)[0][0]
            found.append(cut._replace(constant=float(cut.v @ tangents)))
        return found

    def _retry(self, x: Array, one: Chunk, q: Array, found: Solutions, s: int) -> bool:
        """From the Vars' values, and then from Ipopt's point. False if neither solves it."""
        at, active = self._first_point(x, one, None)
        first = at.y[0].copy()
        again = self._iterate(x, one.values, q, at, active)[0]
        if again.status[0] != SOLVED:
            y = self._last_resort(x.reshape(-1), first, one.values[0])[None]
            at = self._point(x, y, one.values)
            basic = self._free | (y / self._units > self._residuals(at, q) * self._units)
            again = self._iterate(x, one.values, q, at, basic)[0] if at.exists[0] else again
        if solved := bool(again.status[0] == SOLVED):
            found.put(np.array([s]), again)
        return solved

    def _first_point(self, x: Array, chunk: Chunk, guess: Array | None) -> tuple[_Point, Array]:
        omega, shape = chunk.values, (len(chunk.rows), self.problem.m)
        own = np.nan_to_num(self._start(x, omega)[0], posinf=0, neginf=0)
        own = np.broadcast_to(np.where(self._free, own, own.clip(0)), shape)
        active = np.zeros(shape, bool)
        if guess is not None and guess.dtype != bool:
            active[:] = ~np.isnan(guess)
        warm = active.any(axis=1, keepdims=True)
        at = self._point(x, np.where(warm, np.nan_to_num(guess if warm.any() else 0.0), own), omega)  # type: ignore[arg-type]
        inner = np.where(own == 0, 1.0 * self._stage.is_quantity, own)
        for other in (own, inner, *(factor * inner for factor in OTHER_STARTS)):
            if not len(rows := np.flatnonzero(~at.exists)):
                return at, active
            at.put(rows, self._point(rows_of(x, rows), other[rows], omega[rows]))
        require_finite(self.problem, np.where(at.exists, 0.0, np.nan)[:, None], x, inner, chunk)
        return at, active

    def _iterate(
        self, x: Array, omega: Array, q: Array, at: _Point, active: Array
    ) -> tuple[Solutions, Array]:
        """Also each scenario's last q of the tangents."""
        count = len(q)
        found = Solutions(
            np.zeros(q.shape), active, np.full(count, UNDECIDED, np.int8), np.zeros(q.shape)
        )
        rows, weights, q_last = np.arange(count), np.zeros(count), q.copy()
        merit = self._merit(at, q)
        least, bettered = np.full(count, np.inf), np.zeros(count, int)
        for step in range(MOST_STEPS):
            own = rows_of(x, rows), omega[rows], q[rows]
            ends, q_last[rows] = self._newton_step(*own, at, found.active[rows], weights)
            stuck = ends.status != SOLVED
            hopeless = ends.status == NO_SOLUTION
            if ends.certificates is not None:
                hopeless &= ~ends.certificates[:, self._doubtful].any(axis=1) & (weights == 0)
            found.active[rows[~stuck]] = ends.active[~stuck]
            aim = self._point(own[0], np.where(stuck[:, None], at.y, ends.y), own[1])
            done = ~stuck & self._is_solution(at, aim, own[2], ends.active, weights)
            if (over := done | hopeless).any():
                certificates = None if ends.certificates is None else ends.certificates[over]
                found.put(
                    rows[over],
                    Solutions(ends.y[over], ends.active[over], ends.status[over], certificates),
                )
            better = merit < PROGRESS * least[rows]
            least[rows[better]], bettered[rows[better]] = merit[better], step
            going = ~over & ~(stuck & (weights >= FIRMEST)) & (step - bettered[rows] < PATIENCE)
            if not going.any():
                break
            rows, at, aim, stuck = rows[going], at.take(going), aim.take(going), stuck[going]
            allowed = merit[going] * (FREE_RISE if step < FREE_STEPS else 1)
            at, merit, short = self._shortened(
                rows_of(x, rows), omega[rows], q[rows], at, aim, allowed
            )
            weights = weights[going]
            softer = SOFTER * weights * (weights > PROXIMAL * SOFTER**3)
            weights = np.where(stuck | short, np.maximum(FIRMER * weights, PROXIMAL), softer)
        saddles = self._saddles(x, found.y, omega)
        found.status[saddles & (found.status == SOLVED)] = UNDECIDED
        return found, q_last

    def _newton_step(
        self, x: Array, omega: Array, q: Array, at: _Point, active: Array, weights: Array
    ) -> tuple[Solutions, Array]:
        q = q + weights[:, None] * at.y / self._units**2 if weights.any() else q.copy()
        q[:, self._bent] += self._times(at.slopes, at.y) - at.curves
        lcp = self._engine(at.slopes, weights)
        found = lcp.solve(q, active)
        if (found.status != SOLVED).any():
            self._ease(lcp, x, q, omega, found)
        return found, q

    def _is_solution(
        self, at: _Point, aim: _Point, q: Array, basic: Array, weights: Array
    ) -> Array:
        """The step's LCP has been checked, so only what its tangents miss is left to judge."""
        bent, units, move = self._bent, self._units[self._bent], aim.y - at.y
        with np.errstate(invalid="ignore", over="ignore"):
            missed = aim.curves - at.curves - self._times(at.slopes, move)
            terms = (
                _rows_times(self._bent_sizes, np.abs(aim.y))
                + np.abs(q[:, bent])
                + np.abs(aim.curves)
            )
            terms += self._times(np.abs(aim.slopes), np.abs(aim.y))
            largest = (terms * units * basic[:, bent]).max(axis=1, keepdims=True, initial=0)
            slack = ~basic[:, bent] & (
                _rows_times(self._bent_linear, aim.y) + aim.curves >= q[:, bent]
            )
            near = np.abs(missed) <= NEWTON_RESIDUAL * (terms + VANISHING * largest / units)
            pull = weights * np.abs(move / self._units).max(axis=1)
        return (
            aim.exists
            & (near | slack).all(axis=1)
            & (pull <= NEWTON_RESIDUAL * VANISHING * largest[:, 0])
        )

    def _shortened(
        self, x: Array, omega: Array, q: Array, at: _Point, aim: _Point, allowed: Array
    ) -> tuple[_Point, Array, Array]:
        """The points on the way to `aim` that are taken, their merits, and where none was found."""
        merit = self._merit(aim, q)
        for _ in range(MOST_CUTS):
            if not len(rows := np.flatnonzero(~(aim.exists & (merit <= allowed)))):
                break
            y = at.y[rows] + SHORTENING * (aim.y[rows] - at.y[rows])
            aim.put(rows, nearer := self._point(rows_of(x, rows), y, omega[rows]))
            merit[rows] = self._merit(nearer, q[rows])
        short = ~(aim.exists & (merit <= allowed))
        aim.put(short, at.take(short))
        merit[short] = allowed[short]
        return aim, merit, short

    def _merit(self, at: _Point, q: Array) -> Array:
        """The length of the natural residual, in the engine's units."""
        with np.errstate(invalid="ignore", over="ignore"):
            w = self._residuals(at, q) * self._units
            return np.linalg.norm(
                np.where(self._free, w, np.minimum(w, at.y / self._units)), axis=1
            )

    def _residuals(self, at: _Point, q: Array) -> Array:
        w = _rows_times(self._stage.matrix, at.y) - q
        w[:, self._bent] += at.curves
        return w

    def _times(self, slopes: Array, y: Array) -> Array:
        return _rows_times(self._adding, slopes * y[:, self._stage.slopes.columns])

    def _engine(self, slopes: Array, weights: Array) -> Engine:
        return self._lcp.at(np.column_stack([slopes, weights]))

    def _point(self, x: Array, y: Array, omega: Array) -> _Point:
        at = _Point(np.array(y), *map(np.array, self._at(x, y, omega)))
        if len(rows := np.flatnonzero(~np.isfinite(at.slopes).all(axis=1))):
            inside = np.where(y[rows] == 0, INSIDE * self._units, y[rows])
            near = self._at(rows_of(x, rows), inside, omega[rows])[1]
            at.slopes[rows] = np.where(np.isfinite(at.slopes[rows]), at.slopes[rows], near)
        return at
