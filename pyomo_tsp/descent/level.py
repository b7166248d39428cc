"""Meet standards by the level method, which seeks a saddle point of the Lagrangian.

A pass at a plan x and prices λ solves each scenario for its cost plus λ times its outputs. That
gives a cut below the Lagrangian in x, and one above it in λ. The first kind prove the bound. The
multipliers of the second mix the passes' plans and second stages into ones that meet the standards.

Lemaréchal, Nemirovskii and Nesterov, "New variants of bundle methods", Mathematical Programming 69
(1995), section 3.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.gap import allowed_gap
from pyomo_tsp.descent.level_model import Least, LevelModel
from pyomo_tsp.descent.starts import first_start, optimum_of_few
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.mixture import Pass, mixed, with_bases
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.shares import BASIS_BYTES
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.problem.restatements import priced
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.feasibility import nearest, tangents
from pyomo_tsp.runtime.arrays import Array, largest, rms
from pyomo_tsp.runtime.budget import count_work
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.task.memory import PRICED
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import COST_NOISE, PROOF_GAP

# Each side aims at its own optimum less this share of the gap. The paper's analysis gives 0.29.
LEVEL = 0.3
# A box that hides this many times the gap inside it is widened, wherever it hides this share of the
# most.
HIDING, BINDING = 1.5, 0.05
# Once the plan is proved, at most so many more passes go into sharper prices.
POLISHING = 15
# A box that has grown this many times stands for a ray, or for standards that cannot be met.
# The first is likely if the plan has gone so many of its sizes.
DIVERGED, RUNAWAY = 1e7, 1e4
# The first box around a plan or a known price, as a share of its size.
FIRST_BOX = 0.5
# The first prices are sought up to this share of the cost, for the whole size of each standard.
FIRST_PRICES = 0.1
# Sizes are taken from so many scenarios.
PROBE = 256
# Bases are kept up to this size. The oldest passes that no mixture uses then lose theirs.
MOST_BASES = 4 * BASIS_BYTES
# In microseconds: the two LPs and the two projections of an iteration.
MASTER_WORK = 4000


@dataclass
class _Visit:
    x: Array
    prices: Array
    outputs: Array
    bases: Array | None


class Level:
    def __init__(self, task: Task, tolerance: float) -> None:
        self.task, self._tolerance, problem = task, tolerance, task.problem
        self._oracle, self._table = Oracle(priced(problem)), task.source
        if problem.standards.steered:
            self._table = task.source.subsample(task.source.count)
        self._evaluator = Evaluator(self._oracle, self._table, task.clock, task.client)
        if memory := task.convex_memory:
            memory.lend_bases(self._evaluator, PRICED)
        self._visits: list[_Visit] = []
        self._ends: tuple[Least, Least] | None = None
        self._bound, self._magnitude, self._gap = -np.inf, 0.0, np.inf

        # A Recourse that may miss a standard at a penalty would never pay a higher price for it.
        standards, first, count = problem.standards, problem.first, len(problem.standards.limits)
        self._misses = standards.misses if standards.steered else None
        self._free = first.lower < first.upper
        ceilings = np.full(count, np.inf)
        if self._misses:
            self._free[self._misses.places] = False
            ceilings = self._misses.penalty / self._misses.units
        self._x, self._sizes, prices, price_sizes = self._start()
        self._first_prices = prices.clip(0, ceilings)
        self._plans = LevelModel(
            self._domain(), self._x[self._free], FIRST_BOX * self._sizes[self._free]
        )
        box = LinearProgram.of_box(np.zeros(count), ceilings)
        self._prices = LevelModel(box, self._first_prices, price_sizes)
        self._first_sizes = np.append(self._plans.sizes, price_sizes)
        for z, sums, bases, _ in memory.passes(PRICED) if memory else ():
            # Their plans are mixed, so each must still be allowed.
            if task.region.contains(z[: problem.n], self._sizes):
                self._learn(z[: problem.n], z[problem.n :], sums, bases)

    def _start(self) -> tuple[Array, Array, Array, Array]:
        """A plan and its sizes, and the same of the prices."""
        task, standards = self.task, self.task.problem.standards
        guess, memory = None, task.convex_memory
        if memory and memory.prices is not None and (last := memory.start()) is not None:
            guess = last, memory.prices
        elif task.problem.polyhedral and standards.steered:
            guess = optimum_of_few(task)
        x, prices = guess or (task.problem.default_start(), np.zeros(len(standards.limits)))
        x, sizes = first_start(task, x.clip(task.region.lower, task.region.upper))
        sizes = np.maximum(sizes, usual_sizes(task, task.problem.default_start()))
        x = x if self._misses is None else np.where(self._free, x, task.problem.first.lower)
        probe = Evaluator(task.oracle, task.source.subsample(PROBE), task.clock, once=True)
        x, at = task.gauge(probe, x)
        terms = np.nan_to_num(at.weights @ at.terms)
        for tail, size in zip(standards.tails, terms[len(standards.names) :]):
            sizes[tail.level] = size or sizes[tail.level]
        cost = rms(at.costs[np.isfinite(at.costs)]) if np.isfinite(at.costs).any() else 0.0
        usual = FIRST_PRICES * (cost or 1.0) / at.units
        # A few scenarios may not show that a standard binds, or may have to miss it.
        known = (prices > 0) & (prices < usual / FIRST_PRICES**3)
        return x, sizes, prices * known, np.where(known, FIRST_BOX * prices, usual)

    def _domain(self) -> LinearProgram:
        """Of the variables that can move."""
        (lp, self._owners), free = tangents(self.task.region, self._x), self._free
        box = LinearProgram.of_box(lp.lower[free], lp.upper[free])
        limits = lp.row_upper - lp.rows @ (self._x * ~free)
        return box.with_rows(lp.rows[:, np.flatnonzero(free)], upper=limits)

    def run(self, most: int) -> Evidence:
        try:
            with suppress(Unbounded, DomainError):
                self._iterate(most)
        except Stopped:
            with suppress(Stopped), (clock := self.task.clock.overtime()).running():
                self._settle(clock)
            raise
        self._settle(self.task.clock if self.task.clock.remaining else self.task.clock.overtime())
        if not (best := self.task.incumbent.best):
            return Evidence(note="No plan was found that meets the standards.")
        reach = self.task.region.reach(best.z) / self._sizes
        if not self._is_finite() and largest(reach) > RUNAWAY:
            raise Unbounded.along(self.task.problem.first.names, best.z, reach)
        note = "This is the best plan found, and no bound meets its objective."
        found = Evidence(*best, self._bound, note=note, tolerance=self._tolerance)
        if self._ends:
            found.prices, found.multipliers = self._centres()[1], self._multipliers()
        return found

    def _iterate(self, most: int) -> None:
        task, x, prices = self.task, self._x, self._first_prices
        began, done = task.clock.elapsed, 0
        while done < most:
            done += 1
            # A study's last optimum is among the passes that it has kept.
            if not ((done == 1 and self._visits) or self._visit(x, prices)):
                x = nearest(task.region, x, self._sizes)
                if not self._visits:
                    continue
            if not self._solve_models():
                return
            low, high = self._ends  # type: ignore[misc]
            value, gap = -high.value, self._gap
            task.history.record(value, gap=gap + low.hidden.sum() + high.hidden.sum())
            if self._is_within(self._tolerance):
                return
            if self._is_within(PROOF_GAP / 2):
                most = min(most, done + POLISHING)
            # Mixing takes a pass for each price, and a few more.
            if task.clock.remaining < (len(prices) + 4) * (task.clock.elapsed - began) / done:
                task.clock.expire()
                return
            x, prices = self._next()

    def _visit(self, x: Array, prices: Array) -> bool:
        """False if some scenario is infeasible, which then has cut the plan off."""
        z, region = np.append(x, prices), self.task.region
        bases = None
        if self.task.problem.standards.steered:
            found: Pass = self._evaluator.run(with_bases, z)
            sums, bases = found.sums, np.concatenate(found.bases)
        else:
            sums = self._evaluator.sums(z)
        if sums.unsolved:
            self._cut_off(sums)
            if region.contains(x, self._sizes):
                raise DomainError("A scenario has no solution, and gives no cut.")
            return False
        if memory := self.task.convex_memory:
            memory.note(PRICED, z, sums, bases)
        self._learn(x, prices, sums, bases)
        return True

    def _learn(self, x: Array, prices: Array, sums: Sums, bases: Array | None) -> None:
        self._magnitude, n = sums.magnitude, len(x)
        self._plans.add_cut(x[self._free], sums.value, sums.gradient[:n][self._free])
        self._prices.add_cut(prices, -sums.value, -sums.gradient[n:])
        self._visits.append(_Visit(x, prices, sums.gradient[n:], bases))
        self._forget_bases()

    def _cut_off(self, sums: Sums) -> None:
        """A certificate that uses a cost depends on the prices, and is no cut on the plan."""
        costs = self.task.problem.form.prices
        self.task.region.add([cut for cut in sums.cuts if not cut.v[costs].any()])
        self._plans.restrict(self._domain())

    def _forget_bases(self) -> None:
        kept = [each for each in self._visits if each.bases is not None]
        if self._ends and kept and len(kept) * np.size(kept[0].bases) > MOST_BASES:  # type: ignore[arg-type]
            idle = (each for each, w in zip(self._visits, self._ends[1].weights) if not w)
            next((each for each in idle if each.bases is not None), kept[0]).bases = None

    def _solve_models(self) -> bool:
        """Widen the boxes that hide more than the gap. False if that has no end, or an LP fails."""
        last, models = self._visits[-1], (self._plans, self._prices)
        near = self._centres() if self._ends else (last.x[self._free], last.prices)
        size = self._magnitude or 1.0
        for last_round in (False, True):
            self._unit = unit = float(np.clip(self._gap, PROOF_GAP * size, size))
            low, high = (model.least(point, unit) for model, point in zip(models, near))
            count_work(MASTER_WORK)
            if low is None or high is None:
                return False
            self._ends, self._gap = (low, high), max(-high.value - low.value, 0)
            noticed = HIDING * self._gap + COST_NOISE * size
            if last_round or max(low.hidden.sum(), high.hidden.sum()) <= noticed:
                break
            # Prices can rise without end while the plan's box keeps it from meeting a standard.
            self._plans.widen(low.hidden > BINDING * low.hidden.max(initial=0))
            if high.hidden.sum() > noticed:
                self._prices.widen(high.hidden > BINDING * high.hidden.max())
        return self._is_finite()

    def _is_finite(self) -> bool:
        sizes = np.append(self._plans.sizes, self._prices.sizes)
        return largest(sizes / self._first_sizes) < DIVERGED

    def _is_within(self, tolerance: float) -> bool:
        assert self._ends
        low, high = self._ends
        gap = self._gap + low.hidden.sum() + high.hidden.sum()
        if gap > tolerance * self._magnitude + COST_NOISE * self._magnitude:
            return False
        allowed = allowed_gap(self.task, self._x, -high.value, gap, tolerance)
        return bool(gap <= allowed * min(1, tolerance / PROOF_GAP) * 0.9)

    def _centres(self) -> tuple[Array, Array]:
        """The mixture of plans that costs least, and that of prices that proves most."""
        assert self._ends
        (low, high), visits = self._ends, self._visits[: len(self._ends[0].weights)]
        x = high.weights @ np.array([each.x for each in visits])
        return x[self._free], low.weights @ np.array([each.prices for each in visits])

    def _next(self) -> tuple[Array, Array]:
        assert self._ends
        points = []
        for model, end, centre in zip((self._plans, self._prices), self._ends, self._centres()):
            found = model.project(centre, end.value + LEVEL * self._gap) if len(centre) else centre
            points.append(end.point if found is None else found)
        return nearest(self.task.region, self._plan(points[0]), self._sizes), points[1]

    def _plan(self, free: Array) -> Array:
        x = self._x.copy()
        x[self._free] = free
        return x.clip(self.task.region.lower, self.task.region.upper)

    def _settle(self, clock: Clock) -> None:
        """Offer the best mixture, if it meets the standards."""
        if not self._ends:
            return
        if not self._plans.is_solved:
            self._plans.least(self._centres()[0], self._unit)
        task, (free, prices), policy = self.task, self._centres(), None
        self._bound = task.incumbent.bounds["level"] = max(self._bound, self._last_bound())
        x, parts = self._plan(free), [*zip(self._ends[1].weights.tolist(), self._visits)]
        if task.problem.standards.steered:
            used = [(w, np.append(each.x, each.prices), each.bases) for w, each in parts if w]
            table = self._table.subsample(self._table.count)
            policy = mixed(self._oracle, table, clock, used, np.append(x, prices))
        if self._misses:
            over = sum(weight * each.outputs for weight, each in parts)
            x[self._misses.places] = np.clip(over, 0, None) / self._misses.units
        if policy is None or np.isfinite(policy.y).all():
            task.evaluate(x, clock, policy)

    def _last_bound(self) -> float:
        return self._plans.bound() if self._plans.is_solved else -np.inf

    def _multipliers(self) -> Array | None:
        """Of the first-stage rows, each of whose ends is one row of the domain."""
        if not self._plans.is_solved:
            return None
        region, owners = self.task.region, self._owners
        signs = np.where(np.arange(len(owners)) < np.isfinite(region.row_upper).sum(), 1, -1)
        return np.bincount(owners, signs * self._plans.multipliers(), len(region.linear))
