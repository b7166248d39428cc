"""Drive Ipopt over the deterministic equivalent, and believe only exact LCP solves.

Complementarity is relaxed and tightened as in Scholtes, "Convergence properties of a regularization
scheme for mathematical programs with complementarity constraints", SIAM J. Optim. 11 (2001).
"""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.equivalent.embedded import Embedded
from pyomo_tsp.equivalent.program import Bounds, End, Program
from pyomo_tsp.equivalent.units import units_at
from pyomo_tsp.errors import DomainError, listing
from pyomo_tsp.lcp import UNDECIDED
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.problem.termination import Termination, Unbounded
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.region.feasibility import Uncompensated, compensating, nearest
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.task.history import History
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task

# Bounds on y·w, in units where both are near one.
OVERLAPS = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
# Near a local optimum fewer will do. Starting below 1e-3 takes many times the iterations.
OVERLAPS_NEARBY = (1e-3, 1e-7, 1e-9, 1e-11)
# How closely Ipopt's objective and the exact cost must agree, relative to the cost's size.
COST_AGREEMENT = 1e-6
# A relaxed plan may miss a standard by this share of its terms. With the whole tolerance, it would
# beat the optimum that tightening then reaches.
NARROW_MISS = 1e-10


def offer_relaxed_optimum(task: Task, start: Start) -> None:
    """Give the incumbent the plan that one run of relaxing and tightening ends on, if any."""
    silent = replace(task, history=History(task.clock, task.problem.sense))
    silent.region = task.region
    with suppress(Uncompensated, DomainError):
        Tightening(silent, start, None, {}).relax_and_tighten(start.z, OVERLAPS)


@dataclass
class _Candidate:
    """A plan with its exact cost. `proof` is the run of Ipopt that showed it locally optimal."""

    z: Array
    value: float
    proof: End | None = None


class Tightening:
    def __init__(self, task: Task, start: Start, executable: Any, options: dict[str, Any]) -> None:
        self.task, self.sizes = task, start.sizes
        table = task.source.subsample(task.source.count)
        self.evaluator = Evaluator(task.oracle, table, task.clock)
        self.best: _Candidate | None = None
        self.last: End | None = None
        # Cuts may show at once that no plan can compensate every scenario.
        self._offer(start.z)
        units = units_at(task, table, start, task.problem.form.exact)
        self.program = Program(task, table, units, measured=task.problem.measured)
        self.margin = COST_AGREEMENT * self.program.units.cost
        if executable is None:
            self.ipopt: Any = Embedded(self.program, options)
        else:
            from pyomo_tsp.equivalent.executable import Executable

            self.ipopt = Executable(self.program, options, executable)

    def solve_convex(self, z: Array) -> None:
        self._judge(self._solve(self.program.point(z), self.program.bounds()))

    def relax_and_tighten(self, z: Array, overlaps: tuple[float, ...]) -> None:
        """A relaxed optimum is a local lower bound, so stop once an exact cost comes near it."""
        program, point = self.program, self.program.point(z)
        for overlap in overlaps:
            end = self._solve(point, program.bounds(overlap))
            if end.status not in ("solved", "failed"):
                self._judge(end)
                return
            point = end.point
            if self._judge(end) and not self.task.problem.jumps:
                return
            if overlap <= 1e-7:
                # Fixing the pattern lands exactly on a face where the relaxation only nears it.
                exact = self._solve(point, program.bounds(pattern=program.pattern(point)))
                gap = program.value(exact.objective - end.objective)
                near = gap <= (self.margin if overlap > overlaps[-1] else 1000 * self.margin)
                if self._judge(exact, is_proof=near and end.status == "solved"):
                    return

    def enumerate_patterns(self, z: Array) -> None:
        program, point = self.program, self.program.point(z)
        shape = (program.count, self.task.problem.m)
        choices = [(True,) if free else (False, True) for free in self.task.problem.stage.free]
        for pattern in itertools.product(*choices * program.count):
            end = self._solve(point, program.bounds(pattern=np.reshape(pattern, shape)))
            if end.status in ("solved", "diverged"):
                self._judge(end, is_proof=False)

    def confirm_best(self) -> None:
        """The best plan may be a start, or have a cheaper branch than the one Ipopt was on."""
        for overlaps in (OVERLAPS[2:], OVERLAPS[3:], OVERLAPS[3:]):
            stopped = self.last is not None and self.last.status == "limit"
            if self.best and not (self.best.proof or stopped):
                self.relax_and_tighten(self.best.z, overlaps)

    def evidence(self) -> Evidence:
        best, last, task = self.best, self.last, self.task
        assert last
        said = f"{self.ipopt.name} said: {last.message}"
        if best and best.proof:
            multipliers = self.program.multipliers(best.proof.multipliers)
            note = task.local_note if task.nonconvexity else f"No bound is proved; {said}."
            prices = self.program.prices(best.proof.multipliers)
            if task.problem.standards and (known := task.incumbent.best):
                # Only the incumbent is known to meet the standards. It may be a trifle better.
                best = _Candidate(*known) if known.value >= best.value - self.margin else best
            return Evidence(
                best.z, best.value, None, Passed.LOCAL, note, multipliers, prices=prices
            )
        if best:
            text = f"This is the best plan found, and it is not shown to be optimal; {said}."
            return Evidence(best.z, best.value, note=text, cut_short=last.status == "limit")
        if last.status == "infeasible":
            raise Uncompensated(
                f"{self._blame(last)} That does not prove that no plan works; {said}."
            )
        text = f"No plan was found. {self._blame(last)} Also, {said}."
        return Evidence(note=text, cut_short=last.status == "limit")

    def _solve(self, point: Array, bounds: Bounds) -> End:
        self.task.clock.check()
        end: End = self.ipopt.solve(point, bounds)
        if self.task.clock.remaining:
            self.last = end
        self.task.clock.check()
        return end

    def _judge(self, end: End, is_proof: bool = True) -> bool:
        """Price the end point exactly. Whether that bears out a success of Ipopt's."""
        if not np.isfinite(end.point).all():
            return False
        standards = self.task.problem.standards
        policy = self.program.policy(end.point, -end.multipliers) if standards else None
        if policy and end.status != "solved":
            # Nothing else checks that these second stages meet their own constraints.
            return False
        found = self._offer(self.program.plan(end.point), policy)
        if found and end.status == "diverged" and found.value < -1e12 * self.program.units.cost:
            reach = np.abs(found.z / self.sizes)
            raise Unbounded.along(self.task.problem.first.names, found.z, reach)
        agrees = found and abs(found.value - self.program.value(end.objective)) <= self.margin
        if not (found and agrees and is_proof and end.status == "solved"):
            return False
        assert self.best
        if found.value <= self.best.value + (0 if self.best.proof else self.margin):
            self.best = _Candidate(found.z, found.value, end)
        return True

    def _offer(self, z: Array, policy: Policy | None = None) -> _Candidate | None:
        """An interior method stops just short of the bounds, so z is also tried on them."""
        region, near = self.task.region, 1e-7 * self.sizes
        snapped = np.where(z - region.lower < near, region.lower, z)
        snapped = np.where(region.upper - z < near, region.upper, snapped)
        found = None
        for point in (snapped, z) if (snapped != z).any() and not policy else (z,):
            try:
                value, point, size = self._costed(nearest(region, point, self.sizes), policy)
            except (Uncompensated, DomainError):
                continue
            if value < (found.value - 1e-9 * size if found else np.inf):
                found = _Candidate(point, value)
        if found:
            best = self.best
            if not best or found.value < best.value - (self.margin if best.proof else 0):
                self.best = found
                self.task.incumbent.offer(found.z, found.value)
        return found

    def _costed(self, z: Array, policy: Policy | None) -> tuple[float, Array, float]:
        """The cost, which is infinite if a standard is missed, the plan, and the cost's size."""
        task, standards = self.task, self.task.problem.standards
        if not policy:
            z, sums = compensating(self.evaluator, task.region, z, self.sizes)
            if not standards:
                return sums.value, z, sums.magnitude
        if not task.problem.form.exact:
            found = task.gauge(self.evaluator, z)[1]
            if (
                standards.sides @ found.values - standards.limits
                > np.abs(standards.sides) @ found.sizes * NARROW_MISS
            ).any():
                return np.inf, z, 0.0
        z, value = task.evaluate(z, policy=policy)
        return value, z, 0.0

    def _blame(self, end: End) -> str:
        problem, table = self.task.problem, self.program.table
        x = self.program.plan(end.point)
        try:
            response = self.task.oracle.solver.respond(x, table.whole())
        except DomainError as error:
            return str(error)
        except Termination as finding:
            return finding.message(table)
        if problem.standards and response.solved.all():
            return f"The nearest plan does not meet {listing(problem.standards.names)}."
        s = int(response.solved.argmin())
        fault = "could not be decided" if response.status[s] == UNDECIDED else "has no solution"
        text = f"At the nearest plan, scenario {table.label(s)} {fault}"
        if problem.side_names:
            broken = self.task.oracle.solver.broken_sides(x, response.y[s], table.values[s])[0]
            text += f" that meets {problem.side_names[broken.argmax()]}" if broken.any() else ""
        return text + "."
