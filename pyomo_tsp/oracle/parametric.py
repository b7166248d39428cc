"""Follow each scenario's solution along a line of plans, from one basis to the next.

A solve inside a stretch gives a basis, a ratio test gives the range on which that basis holds, and
what is left of the stretch on either side is treated alike. Every step takes all the scenarios of a
chunk at once. See Cottle, Pang and Stone, "The Linear Complementarity Problem" (1992), on
parametric LCPs.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.lcp import SOLVED, VIOLATED
from pyomo_tsp.oracle.gauge import NOISY_SHARE
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.pieces import Pieces, resolution_at
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.recourse.solver import Response
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.scenarios.source import Chunk

# Where in a stretch to solve. It is no round number, since breakpoints often are.
PROBE = 0.4713602
# Beside the largest rate, a smaller one is rounding error: in any pair, and in one that is at zero.
RATE_NOISE, NOISE_AT_ZERO = 1e-12, 1e-8
# Pairs that block within this share of the distance may block together.
TOGETHER = 1e-6
# Where a stretch is unknown, or its cost is not quadratic, a piece is this share of the line.
GUESSED_SHARE = 1 / 64
# A tied solution is still the best if no other costs less by this share of the cost's terms.
STILL_BEST = 1e-9
# It is tested this share of the way from the piece's end, and the piece is halved at most so often.
INSIDE, HALVINGS = 1e-5, 40
# Certificates to look for in one round, where the engine does not give them unasked.
CERTIFICATES = 8
# Stretches that are solved at once have about this many pairs.
ROUND_PAIRS = 200_000
# What ends a piece: nothing, one pair, or more than one or something else.
NOTHING, ONE_PAIR, SEVERAL = range(3)


class Lines(NamedTuple):
    """origin + t direction for low <= t <= high: one row for all scenarios, or one for each."""

    origin: Array
    direction: Array
    low: Array
    high: Array


class Rates(NamedTuple):
    """How the second stage moves along a direction, with its bases held."""

    shortfall: Array
    # Of the pairs and then of the side constraints: their slacks, and how fast these change.
    slacks: Array
    changes: Array
    # The cost, and its first two derivatives.
    cost: Array
    burdens: Array


class _Stretches(NamedTuple):
    scenario: Array
    ends: Array
    guess: Array


class Tracer:
    """It holds tapes alone, so that it can be sent to a worker."""

    def __init__(self, problem: Problem, burdens: ca.SX | None = None) -> None:
        """`burdens` are further quantities to follow beside the cost."""
        form = line_form(problem, burdens)
        self.traceable, self.quadratic, self.exact = form.traceable, form.quadratic, form.exact
        x, y, omega = problem.symbols
        dx, dy = ca.SX.sym("dx", problem.n), ca.SX.sym("dy", problem.m)

        def along(column: ca.SX) -> ca.SX:
            return ca.densify(ca.jtimes(column, ca.vertcat(x, y), ca.vertcat(dx, dy)))

        both, slope = ca.vertcat(x, dx), along(form.shared)
        self._shortfall = Tape(
            [both, y, omega], [ca.densify(ca.jtimes(problem.net_shortfall, x, dx))]
        )
        cost = ca.densify(ca.vertcat(form.shared, slope, along(slope)))
        side = along(problem.side) if problem.side_names else problem.side
        self._taylor = Tape([both, y, omega, dy], [cost, problem.side, side])
        self._slack = (
            Tape([x, y, omega], [ca.densify(problem.slack)]) if problem.nonlinear else None
        )
        self._burdens = None
        if burdens is not None and burdens.numel():
            sizes = ca.vertcat(
                ca.fabs(x), ca.fabs(y) + NOISY_SHARE * ca.sum1(ca.fabs(y)) / problem.m
            )
            terms = ca.mtimes(ca.fabs(ca.jacobian(burdens, ca.vertcat(x, y))), sizes)
            table = ca.horzcat(burdens, along(burdens), along(along(burdens)), terms)
            self._burdens = Tape([both, y, omega, dy], [ca.densify(ca.vec(table.T))])
        self.own = None if form.own.is_zero() else Tape([x, dx], [form.own, along(form.own)])

    def burdens(self, both: Array, y: Array, omega: Array, dy: Array) -> Array:
        """As `Pieces` holds them. `both` has the plan and then its direction."""
        if self._burdens is None:
            return np.zeros((len(y), 0, 4))
        return self._burdens(both, y, omega, dy)[0].reshape(len(y), -1, 4)

    def rates(self, oracle: Oracle, x: Array, d: Array, omega: Array, at: Response) -> Rates:
        lcp, both = oracle.solver.linearised(x, omega, at.y), np.hstack([x, d])
        (dq,) = self._shortfall(both, at.y, omega)
        dq = np.nan_to_num(dq, posinf=0, neginf=0) if not self.traceable else dq
        active = at.active & np.isin(at.status, (SOLVED, VIOLATED))[:, None]
        dy = lcp.solve_bases(active, dq)
        # A nonlinear second stage has the q of its tangents here.
        q = lcp.products(at.y) - self._slack(x, at.y, omega)[0] if self._slack else at.q
        slacks, changes = lcp.slacks(q, at.y, active), lcp.slacks(dq, dy, active)
        sizes, moves = np.abs(changes), np.abs(dy) / lcp.equilibrated[2]
        largest = np.maximum(sizes.max(axis=1), moves.max(axis=1))[:, None]
        changes[
            sizes <= np.where(slacks > RATE_NOISE * largest, RATE_NOISE, NOISE_AT_ZERO) * largest
        ] = 0
        dy[moves <= RATE_NOISE * largest] = 0
        cost, side, side_changes = self._taylor(both, at.y, omega, dy)
        slacks = slacks.clip(0)
        if side.size:
            slacks, changes = np.hstack([slacks, side]), np.hstack([changes, side_changes])
        return Rates(dq, slacks, changes, cost, self.burdens(both, at.y, omega, dy))

    def trace(
        self, lines: Lines, proving: bool, oracle: Oracle, chunk: Chunk, guess: Array | None
    ) -> tuple[list[Pieces], None]:
        """A `Visit`. The pieces number their scenarios from zero.

        Unless `proving`, a piece whose solution was the best of several may overstate the cost.
        """
        return [_Trace(self, oracle, chunk, lines, proving).pieces(guess)], None


class _Trace:
    def __init__(
        self, tracer: Tracer, oracle: Oracle, chunk: Chunk, lines: Lines, proving: bool
    ) -> None:
        self._proving = proving and tracer.exact
        self._tracer, self._oracle, self._chunk = tracer, oracle, chunk
        count = len(chunk.rows)
        self._lines = Lines(*(np.broadcast_to(part, (count, *part.shape[1:])) for part in lines))
        self._span = np.arcsinh(self._lines.high) - np.arcsinh(self._lines.low)
        self._most = max(count, ROUND_PAIRS // oracle.problem.m)

    def pieces(self, guess: Array | None) -> Pieces:
        count, lines = len(self._chunk.rows), self._lines
        bases = np.zeros((count, self._oracle.problem.m), bool)
        if guess is not None:
            bases[: len(guess)] = guess
        pending, found = [_Stretches(np.arange(count), np.c_[lines.low, lines.high], bases)], []
        while pending:
            check_alarm()
            stretches = pending.pop()
            pieces, blockers, bases = self._round(stretches)
            found.append((pieces, blockers, np.packbits(bases, axis=1)))
            before, after = stretches.ends.T
            rest = np.r_[np.c_[before, pieces.low], np.c_[pieces.high, after]]
            left = np.flatnonzero(rest[:, 0] < rest[:, 1])
            for first in range(0, len(left), self._most):
                part = left[first : first + self._most]
                parent = part % len(before)
                pending.append(_Stretches(pieces.scenario[parent], rest[part], bases[parent]))
        parts, all_blockers, all_bases = zip(*found)
        pieces = Pieces.joined(list(parts))
        order = np.lexsort((pieces.low, pieces.scenario))
        pieces = pieces.take(order)
        points = self._breakpoints(
            pieces, np.vstack(all_blockers)[order], np.vstack(all_bases)[order]
        )
        pieces = Pieces.joined([pieces, *points])
        return pieces.take(np.lexsort((pieces.high, pieces.low, pieces.scenario)))

    def _at(self, s: Array, t: Array) -> tuple[Array, Chunk]:
        x = self._lines.origin[s] + t[:, None] * self._lines.direction[s]
        first = self._oracle.problem.first
        return x.clip(first.lower, first.upper), Chunk(*(part[s] for part in self._chunk))

    def _costs(self, s: Array, t: Array, guess: Array) -> tuple[Array, Array]:
        """Also the burdens."""
        x, chunk = self._at(s, t)
        costed = self._oracle.evaluate(x, chunk, guess, slopes=False)
        own = self._tracer.own(x, x)[0][:, 0] if self._tracer.own else 0
        y = costed.response.y
        burdens = self._tracer.burdens(np.hstack([x, 0 * x]), y, chunk.values, 0 * y)
        usable = costed.response.solved & np.isfinite(burdens).all(axis=(1, 2))
        return costed.costs - own, np.where(usable[:, None, None], burdens, 0)

    def _round(self, stretches: _Stretches) -> tuple[Pieces, Array, Array]:
        """A piece inside each stretch, what ends it on either side, and its basis."""
        s, ends, tracer = stretches.scenario, stretches.ends, self._tracer
        t = np.sinh(np.arcsinh(ends) @ [1 - PROBE, PROBE]).clip(*ends.T)
        x, chunk = self._at(s, t)
        at = self._oracle.solver.respond(x, chunk, stretches.guess)
        rates = tracer.rates(self._oracle, x, self._lines.direction[s], chunk.values, at)
        reach, blockers = self._ratio_test(rates, at)
        usable = at.solved & np.isfinite(rates.cost).all(axis=1)
        usable &= np.isfinite(rates.burdens).all(axis=(1, 2))
        sure = usable | (at.status == VIOLATED)
        if len(rows := np.flatnonzero(~np.isin(at.status, (SOLVED, VIOLATED)))):
            reach[rows], sure[rows] = self._blocked(x, chunk, at, rates.shortfall, rows)
        blockers[~usable] = SEVERAL

        near = resolution_at(t)[:, None]
        guessed = GUESSED_SHARE / 2 * (self._span[s] * np.hypot(1, t))[:, None] + near
        narrow = np.asarray((reach <= near).all(axis=1))
        sure &= ~narrow | (ends[:, 1] - ends[:, 0] <= 4 * near[:, 0])
        reach = np.where(narrow[:, None], guessed, reach)
        if not tracer.quadratic:
            reach[usable] = np.minimum(reach, guessed)[usable]
        room, near = np.abs(ends - t[:, None]), resolution_at(ends)
        blockers[reach > room + near] = NOTHING
        limits = np.where(reach >= room - near, ends, t[:, None] + reach * [-1, 1])
        value, slope, curvature = np.where(usable[:, None], rates.cost, [np.inf, 0, 0]).T
        pieces = Pieces(
            s, limits[:, 0], limits[:, 1], t, value, slope, curvature, sure, np.isinf(reach),
            np.where(usable[:, None, None], rates.burdens, 0),
        )  # fmt: skip
        if at.tied is not None and len(rows := np.flatnonzero(at.tied & usable)):
            blockers[rows] = SEVERAL
            if self._proving:
                self._shorten_tied(pieces, rows, at.active)
        return pieces, blockers, at.active

    def _ratio_test(self, rates: Rates, at: Response) -> tuple[Array, Array]:
        """How far back and forth no slack changes its sign, and how many do so at that point."""
        problem, changes = self._oracle.problem, rates.changes
        with np.errstate(over="ignore"):
            speeds = changes / np.where(rates.slacks == 0, np.finfo(float).tiny, rates.slacks)
        peaks = np.c_[speeds.max(axis=1), -speeds.min(axis=1)].clip(0)
        counts = np.c_[
            (speeds > (1 - TOGETHER) * peaks[:, :1]).sum(axis=1),
            (speeds < (TOGETHER - 1) * peaks[:, 1:]).sum(axis=1),
        ]
        # An equation that the basis does not hold to must hold by itself.
        stuck = ((changes[:, : problem.m] != 0) & problem.stage.free).any(axis=1)
        peaks[stuck] = np.inf
        with np.errstate(divide="ignore"):
            return 1 / (peaks + 0.0), counts.clip(max=SEVERAL)

    def _blocked(
        self, x: Array, chunk: Chunk, at: Response, dq: Array, rows: Array
    ) -> tuple[Array, Array]:
        """How far a certificate shows that there is no solution, and whether there is one."""
        q, lcp = at.q[rows], self._oracle.solver.linearised(x[rows], chunk.values[rows])
        v = np.zeros_like(q) if at.certificates is None else at.certificates[rows]
        for _ in range(CERTIFICATES if at.certificates is None else 0):
            lacking = ~v.any(axis=1)
            s = lacking.argmax()
            if not lacking.any() or (found := lcp.take([s]).certificate(q[s])) is None:
                break
            if found[self._oracle.problem.varying_rows[0]].any():
                lacking = np.arange(len(q)) == s
            v[lacking & (q @ found > 0)] = found
        excess, rate = (v * q).sum(axis=1), (v * dq[rows]).sum(axis=1)
        rate[np.abs(rate) <= RATE_NOISE * np.abs(v * dq[rows]).sum(axis=1)] = 0
        falling = np.c_[rate, -rate]
        reach = np.divide(
            excess[:, None], falling, out=np.full(falling.shape, np.inf), where=falling > 0
        )
        return np.where(excess[:, None] > 0, reach, 0), excess > 0

    def _shorten_tied(self, pieces: Pieces, tied: Array, bases: Array) -> None:
        """A basis that is the best of several at both ends of its piece is the best between."""
        for side, limits in enumerate((pieces.low, pieces.high)):
            rows = tied
            for _ in range(HALVINGS):
                part = pieces.take(rows)
                t = limits[rows] + INSIDE * (part.at - limits[rows])
                terms = np.abs(part.value) + np.abs(part(t)) + np.abs(part.slope)
                beaten = (
                    self._costs(part.scenario, t, bases[rows])[0] < part(t) - STILL_BEST * terms
                )
                # A piece so short that the test lands on its breakpoint is left as it is.
                beaten &= np.abs(t - limits[rows]) > resolution_at(t)
                if not len(rows := rows[beaten]):
                    break
                limits[rows] = (limits[rows] + pieces.at[rows]) / 2
                pieces.endless[rows, side] = False

    def _breakpoints(self, pieces: Pieces, blockers: Array, bases: Array) -> list[Pieces]:
        """Price those that may cost less than both their sides.

        Where one pair alone ends a piece, the solutions at the breakpoint differ along a segment
        whose ends are those of the two sides. A linear preference is then best at one of them.
        """
        s, blocked, problem = pieces.scenario, np.isinf(pieces.value), self._oracle.problem
        first = np.append(True, s[1:] != s[:-1])
        last = np.roll(first, -1)
        # Against the end of the line or of compensation, the segment's other end is unknown.
        cornered = last | np.roll(blocked, -1)
        own, next_one = blockers[:, 1], np.where(last, SEVERAL, np.roll(blockers[:, 0], -1))
        highs = np.minimum(own, next_one) >= np.where(blocked | cornered, ONE_PAIR, SEVERAL)
        lows = first & (blockers[:, 0] > NOTHING)
        # A line is closed, and its end may be the only plan that can be used.
        highs, lows = highs | (last & blocked), lows | (first & blocked)
        if not problem.jumps:
            highs, lows = highs & blocked & cornered, lows & blocked
        rows = np.append(np.flatnonzero(lows), np.flatnonzero(highs))
        t, found = np.append(pieces.low[lows], pieces.high[highs]), []
        for begin in range(0, len(rows), self._most):
            part = slice(begin, begin + self._most)
            guess = np.unpackbits(bases[rows[part]], axis=1, count=problem.m).view(bool)
            costs, burdens = self._costs(s[rows[part]], t[part], guess)
            points = Pieces.of_points(
                s[rows[part]], t[part], np.nan_to_num(costs, nan=np.inf, posinf=np.inf), burdens
            )
            found.append(points._replace(sure=~np.isnan(costs)))
        return found
