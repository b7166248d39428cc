"""The deterministic equivalent with a binary for each chance and scenario, and proved big Ms."""

import numpy as np
from scipy import sparse

from pyomo_tsp.equivalent.conditions import Conditions
from pyomo_tsp.equivalent.highs import solve_integer
from pyomo_tsp.equivalent.matrices import Expansion
from pyomo_tsp.equivalent.switches import Switches, least_in_box, quantile, shares_of
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.big_m import BIG_M, most_needed, propagated
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.tolerances import PROOF_GAP, TRUSTED_M

# A guessed big M is this many times the size of the rows. It finds a plan, and no bound.
GUESS = 100
# That solve gets this share of the time, and leaves the rest to the proof.
GUESS_SHARE = 0.4
# A bound from an LP is moved out by this share, so that the solver's tolerance cuts nothing off.
MARGIN = 1e-6


class Chances:
    """`lp` is the equivalent without the conditions. Its last rows are those of the standards."""

    def __init__(self, expansion: Expansion, lp: LinearProgram) -> None:
        self._program, self._lp = (program := expansion.program), lp
        self._conditions = conditions = Conditions(expansion)
        weights, scales = program.problem.standards.miss_weights, expansion.output_units
        self._counted = counted = np.flatnonzero(program.weights > 0)
        (outputs, count), each = weights.shape, len(conditions.chances)
        top, weights = len(lp.row_upper) - outputs, weights / scales[:, None]
        own = sparse.kron(program.weights[None, counted], weights, format="csr")
        self._uses = sparse.vstack([sparse.csr_array((top, own.shape[1])), own], "csr")
        self._box = propagated(lp.without_far_bounds())
        room = lp.row_upper[top:] - least_in_box(lp.rows[top:], lp.lower, lp.upper)
        self._shares = shares_of(program.weights[counted], weights, room)

        rows, heights = conditions.whole()
        kept = (counted[:, None] * each + np.arange(each)).ravel()
        owners = (np.arange(len(counted))[:, None] * count + conditions.chances).ravel()
        self._switches = Switches(
            rows[kept], heights[kept], sparse.eye_array(self._shares.size, format="csr")[owners],
            np.tile(np.arange(count), len(counted)), self._shares.ravel(),
        )  # fmt: skip
        self._keep_to_needs()
        self._floors = self._switches.floors(*self._box)
        # A condition such as  shortage <= 0  has no size of its own.
        ends = np.abs(np.append(lp.row_lower, lp.row_upper))
        self._size = np.abs(self._switches.heights).max(
            initial=max(typical(ends[ends < np.inf]), 1)
        )
        # Whether `program` has found a big M for every row.
        self.is_exact = False

    def program(self, gap: float) -> LinearProgram:
        """Each source of a big M is dearer than the last, and is asked only if that was too loose.

        Rows that are left without one are left out. What is proved then still holds.
        """
        if self._loose().any():
            self._narrow_plan()
            self._keep_to_needs()
            self._raise_floors(self._lp)
        if self._loose().any() and (cutoff := self._cost_of_a_plan(gap)) < np.inf:
            self._raise_floors(self._lp.with_rows(self._lp.costs[None], upper=cutoff))
        floors = np.where(self._switches.heights - self._floors < TRUSTED_M, self._floors, -np.inf)
        self.is_exact = bool(np.isfinite(floors).all())
        return self._switches.added_to(self._lp, self._uses, floors)

    def _keep_to_needs(self) -> None:
        """A shortage may have no bound, and still need not pass the demand."""
        (lower, upper), switches = self._box, self._switches
        strictest = self._lp.row_upper - self._uses.sum(axis=1)
        lp = self._lp._replace(lower=lower, upper=upper, row_upper=strictest)
        self._box = lower, most_needed(lp.with_rows(switches.rows, switches.heights))

    def _loose(self) -> Array:
        return self._switches.heights - self._floors > min(BIG_M * self._size, TRUSTED_M)

    def _narrow_plan(self) -> None:
        """A plan meets the conditions of most scenarios, and so lies within most of their boxes."""
        n, conditions = self._program.problem.n, self._conditions
        (lower, upper), each = self._box, len(conditions.chances)
        sides = [(j, 1) for j in np.flatnonzero(lower[:n] == -np.inf)]
        sides += [(j, -1) for j in np.flatnonzero(upper[:n] == np.inf)]
        for k in np.flatnonzero(self._shares.sum(axis=0) > 1) if sides else ():
            ends = np.zeros((len(self._counted), len(sides)))
            for s, lp in enumerate(conditions.each_alone(self._counted)):
                lp.row_lower[-each:][conditions.chances != k] = -np.inf
                solver = Highs(lp.relaxed().without_far_bounds())
                aims = (sign * (np.arange(len(lp.costs)) == j) for j, sign in sides)
                ends[s] = [_least(solver, aim) for aim in aims]
            for (j, sign), own in zip(sides, ends.T):
                end = sign * quantile(own, self._shares[:, k])
                (lower if sign > 0 else upper)[j] = np.clip(end, lower[j], upper[j])

    def _raise_floors(self, lp: LinearProgram) -> None:
        """By bounds and then by an LP for each row, until one shows that there is no end."""
        lp = lp._replace(lower=self._box[0], upper=self._box[1]).without_far_bounds()
        self._box = propagated(lp)
        self._floors = np.maximum(self._floors, self._switches.floors(*self._box))
        if not len(loose := np.flatnonzero(self._loose())):
            return
        solver = Highs(lp.relaxed())
        for i in loose:
            if (least := _least(solver, self._switches.rows[[i]].toarray()[0])) == -np.inf:
                return
            self._floors[i] = max(self._floors[i], least)

    def _cost_of_a_plan(self, gap: float) -> float:
        """A little above the best that guessed big Ms find, in the terms of the objective."""
        program, task, switches = self._program, self._program.task, self._switches
        floors = np.where(self._loose(), switches.heights - GUESS * self._size, self._floors)
        lp = switches.added_to(self._lp, self._uses, floors).without_far_bounds()
        n, start = program.problem.n, program.problem.first.start
        answer = solve_integer(lp, n, False, GUESS_SHARE, gap, start, lambda *_: None)
        if (
            answer.end in (End.OPTIMAL, End.LATE)
            and answer.v is not None
            and answer.duals is not None
        ):
            first = program.problem.first
            z = program.plan(answer.v).clip(first.lower, first.upper)
            z = np.where(first.integer, z.round(), z)
            task.evaluate(z, policy=program.policy(answer.v, answer.duals))
        if (best := task.incumbent.best) is None:
            return np.inf
        total = best.value / program.value(1.0)
        return total - lp.offset + PROOF_GAP * (abs(total) + abs(lp.offset))


def _least(solver: Highs, aim: Array) -> float:
    least = solver.least(1.0 * aim)
    return least - MARGIN * (1 + abs(least))
