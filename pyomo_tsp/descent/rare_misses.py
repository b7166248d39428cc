"""Decomposition under chances, with binaries only for the scenarios that have been seen to miss.

A pass with the conditions free gives ordinary cuts. Where it misses, the scenario's LP with the
conditions gives a cut that holds unless the miss is excused. Luedtke, "A branch-and-cut
decomposition algorithm for solving chance-constrained mathematical programs with finite support",
Mathematical Programming 146 (2014), and Liu, Küçükyavuz and Luedtke, the same journal 157 (2016).
"""

from functools import cached_property, partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.gap import allowed_gap
from pyomo_tsp.descent.chance_master import ChanceMaster, Choice
from pyomo_tsp.descent.l_shaped import FIRST_RADIUS, OPENING
from pyomo_tsp.equivalent.conditions import objection_to_chances
from pyomo_tsp.equivalent.enforcing import Enforcer
from pyomo_tsp.equivalent.matrices import Expansion
from pyomo_tsp.equivalent.program import Program
from pyomo_tsp.equivalent.switches import NO_BIG_M
from pyomo_tsp.equivalent.units import units_of_data
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import depends, rows_using
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.termination import Infeasible
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.recourse.solver import Cut
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import CERTIFICATE

# Far-off plans miss everywhere. So the start is the optimum of so many scenarios without their
# conditions, to this gap or after so many passes.
ROUGH_SCENARIOS, ROUGH_GAP, ROUGH_PASSES = 100, 1e-2, 30
# The trust region, in the plan's sizes: its limits, and its factors after a better plan and not.
RADII, WIDENING, SHRINKING = (0.01, 1.0), 2, 1.3
# Misses are kept while they may close this share of the gap. New ones are chosen as closely.
FAIR_SHARE = 0.1
# A pass starts to watch so many scenarios for each that may miss, and at least so many.
WATCHED_A_MISS, FEWEST_WATCHED = 2, 8
# As shares of the tolerance: the gap at which it stops, the master's own, and that of the cuts. The
# last digits cost few passes.
STOP_SHARE, GAP_SHARE, CUT_SHARE = 0.1, 0.05, 0.01


def can_split(problem: Problem) -> bool:
    """Whether each scenario is an LP, and chances are all that joins their second stages."""
    x, y, _ = problem.symbols
    return bool(
        problem.standards.conditions
        and problem.piecewise_linear
        and not (problem.integer_recourse or problem.side_names)
        and not (depends(problem.outputs, y) or rows_using(problem.outputs, x, 2).any())
        and not objection_to_chances(problem)
    )


def is_plan_fixed(problem: Problem) -> bool:
    """As far as the second stage sees it."""
    return bool((problem.first.lower == problem.first.upper)[problem.linking].all())


class _Pass(NamedTuple):
    """With the conditions free. Each array has a row for each scenario."""

    losses: Array
    slopes: Array
    y: Array
    slacks: Array
    solved: Array


def _visit(
    slacks: Tape, oracle: Oracle, z: Array, chunk: Chunk, costed: Costed
) -> list[tuple[_Pass, list[Cut]]]:
    problem, response = oracle.problem, costed.response
    losses, slopes = problem.measure.loss(z, costed.cost, costed.gradient)
    y = response.y if problem.standards.steered else np.zeros((len(losses), 0))
    found = _Pass(losses, slopes, y, slacks(z, response.y, chunk.values)[0], response.solved)
    return [(found, [] if response.solved.all() else oracle.solver.cuts(z, chunk, response))]


class RareMisses:
    def __init__(self, task: Task, tolerance: float) -> None:
        self._task, self._tolerance, problem = task, tolerance, task.problem
        self._table = table = task.source.subsample(task.source.count)
        slacks = problem.measured[problem.standards.slacks_of(0).start :, 0]
        self._job = partial(_visit, Tape(problem.symbols, [ca.densify(slacks)]))
        self._evaluator, self._is_fixed = task.evaluator(), is_plan_fixed(problem)
        slopes = ca.densify(ca.vec(ca.jacobian(problem.outputs, problem.symbols[0]).T))
        tape = Tape(problem.symbols, [ca.densify(problem.outputs), slopes])
        at = np.zeros(problem.n), np.zeros(problem.m), table.values
        outputs, slopes = (table.weights @ each for each in tape(*at))
        self._start = problem.default_start() if task.start is None else task.start
        self._master = ChanceMaster(
            task.region, table.weights, outputs, slopes.reshape(len(outputs), problem.n),
            usual_sizes(task, self._start),
        )  # fmt: skip
        allowed = (np.sort(self._master.shares, axis=0).cumsum(axis=0) <= 1).sum()
        self._quota = FEWEST_WATCHED + WATCHED_A_MISS * allowed
        self._bound, self._radius, self._seen = -np.inf, FIRST_RADIUS, set[bytes]()
        self._multipliers: Array | None = None

    @cached_property
    def _enforcer(self) -> Enforcer:
        return Enforcer(Expansion(Program(self._task, self._table, units_of_data(self._task))))

    def run(self, most: int) -> Evidence:
        task, master, choice = self._task, self._master, self._first_choice(most)
        note, late = "The master problem could not close the gap.", False
        for count in range(1, most + 1):
            before = task.incumbent.best
            self._learn(choice, offers=count > 1)
            if before:
                self._radius *= 1 / SHRINKING if task.incumbent.best is before else WIDENING
                self._radius = np.clip(self._radius, *RADII)
            # New misses are chosen once the old ones are used up, and now and then for a bound.
            found = master.held(choice.z, choice.excused) if count & (count - 1) else None
            if not (found and self._promises(found)):
                found = self._choose()
            value = task.incumbent.best.value if task.incumbent.best else np.nan
            task.history.record(value, gap=value - self._bound)
            if found is None or master.has_diverged:
                break
            self._multipliers = found.multipliers
            if self._is_near(self._bound, STOP_SHARE) or self._mark(found) in self._seen:
                break
            choice = self._nearby(found, task.incumbent.best.z if task.incumbent.best else choice.z)
        else:
            note, late = "Optimality was not proved. Raise max_iterations or tolerance.", True
        note = NO_BIG_M if master.lacks_big_m and not late else note
        z, cost = task.incumbent.best or (None, None)
        return Evidence(
            z, cost, self._bound, note=note, tolerance=self._tolerance, cut_short=late,
            multipliers=self._multipliers, prices=np.zeros(len(task.problem.standards.limits)),
        )  # fmt: skip

    def _mark(self, choice: Choice) -> bytes:
        return choice.z.tobytes() + np.flatnonzero(choice.excused).tobytes()

    def _is_near(self, lower: float, share: float) -> bool:
        """Whether it lies within this share of the tolerance below the best plan's cost."""
        if (best := self._task.incumbent.best) is None or lower == -np.inf:
            return False
        gap = (best.value - lower) / share
        return gap <= allowed_gap(self._task, *best, gap, self._tolerance)

    def _is_new(self, choice: Choice) -> bool:
        return not (self._is_near(choice.value, CUT_SHARE) or self._mark(choice) in self._seen)

    def _promises(self, choice: Choice) -> bool:
        """Whether it may close a fair share of the gap."""
        if (best := self._task.incumbent.best) is None or self._bound == -np.inf:
            return self._is_new(choice)
        gap = best.value - self._bound
        return best.value - choice.value > FAIR_SHARE * gap and self._is_new(choice)

    def _nearby(self, choice: Choice, centre: Array) -> Choice:
        """With the same misses and integers, in the least box around `centre` that has a gain."""
        centre, radius = np.where(self._task.region.integer, choice.z, centre), self._radius
        while radius <= RADII[1] and not self._is_fixed:
            found = self._master.held(centre, choice.excused, radius)
            if found and self._is_new(found):
                return found
            radius *= OPENING
        return choice

    def _first_choice(self, most: int) -> Choice:
        """Near the best plan of a subsample that ignores the conditions."""
        task, excused = self._task, np.zeros(self._master.shares.shape, bool)
        if self._is_fixed or task.start is not None:
            return Choice(self._start, excused, -np.inf, np.zeros(0))
        part = RareMisses(task.on(task.source.subsample(ROUGH_SCENARIOS)), self._tolerance)
        return Choice(part.ignoring_conditions(most), excused, -np.inf, np.zeros(0))

    def ignoring_conditions(self, most: int) -> Array:
        """A roughly best plan, by plain cutting planes."""
        master, z, least = self._master, self._start, np.inf
        for count in range(min(most, ROUGH_PASSES)):
            if found := self._pass(z):
                master.add_pass(z, found.losses, found.slopes)
                # The start may break a row, and so be cheaper than any plan.
                if count and (value := float(self._table.weights @ found.losses)) < least:
                    self._start, least = z, value
            choice = master.choose(np.inf, ROUGH_GAP)[0]
            if (
                not choice
                or master.reach > 1
                or least - choice.value <= ROUGH_GAP * abs(least) < np.inf
            ):
                break
            z = choice.z
        return self._start

    def _choose(self) -> Choice | None:
        """The MILP is solved only as closely as the gap calls for."""
        task, best, least = self._task, self._task.incumbent.best, GAP_SHARE * self._tolerance
        cutoff, gap = best.value if best else np.inf, least if self._is_fixed else ROUGH_GAP
        while True:
            if best and best.value:
                gap = max(least, min(gap, FAIR_SHARE * (cutoff - self._bound) / abs(cutoff)))
            choice, bound = self._master.choose(cutoff, gap)
            if bound == np.inf:
                raise Infeasible(
                    "Cuts prove that no allowed plan meets the conditions often enough."
                )
            task.incumbent.bounds["misses"] = self._bound = max(self._bound, min(bound, cutoff))
            # A MILP's point meets its rows only roughly.
            choice = choice and (self._master.held(choice.z, choice.excused) or choice)
            if (
                not choice
                or gap <= least
                or self._is_near(self._bound, STOP_SHARE)
                or self._is_new(choice)
            ):
                return choice
            gap = max(least, FAIR_SHARE * gap)

    def _pass(self, z: Array) -> _Pass | None:
        """None if some scenario has no second stage even without the conditions."""
        parts, cuts = zip(*self._evaluator.run(self._job, z))
        found = _Pass(*map(np.concatenate, zip(*parts)))
        self._task.region.add([cut for some in cuts for cut in some])
        return found if found.solved.all() else None

    def _learn(self, choice: Choice, offers: bool) -> None:
        """Add the cuts at a choice. If it `offers`, the plan is one that the master allows."""
        self._seen.add(self._mark(choice))
        if not (free := self._pass(z := choice.z)):
            return
        losses = self._repaired(choice, free)
        self._master.add_pass(z, free.losses, free.slopes)
        best, steered = self._task.incumbent.best, self._task.problem.standards.steered
        if (
            offers
            and losses is not None
            and not (best and self._table.weights @ losses >= best.value)
        ):
            self._task.evaluate(z, policy=Policy(self._table.rows, free.y) if steered else None)

    def _repaired(self, choice: Choice, free: _Pass) -> Array | None:
        """The losses once each miss that is not excused is mended in `free.y`, if all can be."""
        master, conditions, z = self._master, self._enforcer.conditions, choice.z
        each = -free.slacks / conditions.units * (self._table.weights > 0)[:, None]
        depths = np.maximum.reduceat(each, np.unique(conditions.chances, return_index=True)[1], 1)
        missed, losses = depths > CERTIFICATE, free.losses.copy()
        # The watched ones come first, and then the deepest misses.
        order = np.lexsort((-depths.max(axis=1), ~master.watched))
        order = order[(missed & ~(choice.excused & self._is_fixed))[order].any(axis=1)]
        most = len(losses) if self._is_fixed else master.watched.sum() + self._quota
        for s, lp in zip(order, conditions.each_alone(order) if len(order) else ()):
            if not master.watched[s] and master.watched.sum() >= most:
                return None
            owed = ~choice.excused[s]
            if self._task.problem.standards.steered:
                losses[s] = self._enforce(s, lp, z, free, missed[s], owed)
                continue
            # The plan alone decides, so each condition is a cut as it stands.
            slopes = self._enforcer.slopes_of_misses(lp)
            for j in np.flatnonzero(each[s] > CERTIFICATE):
                chances = np.arange(len(owed)) == conditions.chances[j]
                master.require(s, chances, z, each[s, j], slopes[j])
            losses[s] = np.inf if (missed[s] & owed).any() else losses[s]
        return losses if np.isfinite(losses).all() else None

    def _enforce(
        self, s: int, lp: LinearProgram, z: Array, free: _Pass, missed: Array, owed: Array
    ) -> float:
        """Add cuts for each missed chance, and for all the owed ones. The loss with those."""
        loss = free.losses[s]
        singles = [each for each in np.eye(len(owed), dtype=bool)[missed] if (each != owed).any()]
        for chances in singles + [owed] * bool((owed & missed).any()):
            found = self._enforcer.solve(lp, z, chances)
            if found and not found.is_met:
                self._master.require(s, chances, z, found.value, found.slope)
            elif found and found.value > loss + CERTIFICATE * abs(loss):
                self._master.charge(s, chances, z, found[1:3], (loss, free.slopes[s]))
        if not (owed & missed).any():
            return float(loss)
        if not (found and found.is_met):
            return np.inf
        free.y[s] = found.y
        return found.value
