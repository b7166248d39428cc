"""A plan and a bound for integer recourse, whatever the plan's variables.

The relaxation gives a first plan. Then each group of scenarios gets a plan of its own, and pays for
it at multipliers that add up to zero, so the groups' optima add up to a bound. The groups grow,
which raises the bound and gives better plans. Carøe and Schultz, "Dual decomposition in stochastic
integer programming", Operations Research Letters 24 (1999).
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.descent.exact_costs import ExactCosts
from pyomo_tsp.descent.minimise import minimise
from pyomo_tsp.descent.tree import Tree
from pyomo_tsp.equivalent.highs import USUAL
from pyomo_tsp.equivalent.matrices import Expansion
from pyomo_tsp.equivalent.program import Program
from pyomo_tsp.equivalent.units import units_of_data
from pyomo_tsp.errors import listing
from pyomo_tsp.oracle.shares import pass_work
from pyomo_tsp.problem.termination import Infeasible, Termination
from pyomo_tsp.region.feasibility import nearest, nearest_integral
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.big_m import big_rows, with_least_big_ms
from pyomo_tsp.runtime.budget import Spent, budget
from pyomo_tsp.runtime.cluster import Workers
from pyomo_tsp.runtime.highs import PLAIN_BRANCHING, End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import in_threads
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import TRUSTED_M

# The relaxation is solved to this gap, with this much work and that of so many exact passes.
RELAXED_TOLERANCE, LEAST_WORK, EXACT_PASSES = 1e-4, 1e6, 2
# Groups grow by this factor, for as long as there are so many of them.
GROWTH = 4
# A group is solved to this share of the gap that is left, in at most so many nodes.
GAP_SHARE, GROUP_NODES = 0.1, 200
# So many of the groups' plans are evaluated, for each size of group from this one on.
CANDIDATES, TELLING_GROUP = 2, 16


class DualDecomposition:
    def __init__(self, task: Task, tolerance: float) -> None:
        self.task, self._tolerance, self._exact = task, tolerance, ExactCosts(task)
        self._table = task.source.subsample(task.source.count)

    def run(self) -> Evidence:
        task, table = self.task, self._table
        if (z := self._relaxed_plan()) is not None:
            self._try(z)
        if z is not None and task.problem.piecewise_linear and not self._is_proved():
            costed = task.relaxed.oracle.evaluate(z, table.whole())
            self._slopes = task.problem.measure.balanced_slopes(
                costed.cost, costed.gradient, table.weights
            )
            self._expansion = Expansion(Program(task, table, units_of_data(task)))
            order = np.random.default_rng(task.seed).permutation(np.flatnonzero(table.weights))
            # Each scenario's part of the bound.
            parts, size = np.full(len(order), -np.inf), 1
            while size * GROWTH <= len(order) and not self._is_proved():
                self._solve_groups(order, parts, size)
                size *= GROWTH
        text = "This is the best plan found, and no bound meets its objective."
        if (best := task.incumbent.best) is None:
            return Evidence(note="No plan was found that has a second stage in every scenario.")
        return Evidence(*best, note=text, tolerance=self._tolerance)

    def _relaxed_plan(self) -> Array | None:
        task, relaxed = self.task, self.task.relaxed
        work = LEAST_WORK + EXACT_PASSES * pass_work(task.problem, task.source.count)
        with budget(work), suppress(Spent):
            if task.problem.first.integer.any():
                Tree(relaxed, RELAXED_TOLERANCE).run(np.iinfo(int).max)
            else:
                minimise(relaxed, RELAXED_TOLERANCE)
        if best := relaxed.incumbent.best:
            return best.z
        z = relaxed.incumbent.suggestion
        return None if z is None else nearest_integral(task.region, z, usual_sizes(task, z))

    def _gap(self) -> float:
        """As a share of the best objective."""
        best, bound = (
            self.task.incumbent.best,
            max(self.task.incumbent.bounds.values(), default=-np.inf),
        )
        return (best.value - bound) / abs(best.value) if best and best.value else np.inf

    def _is_proved(self) -> bool:
        return self._gap() <= self._tolerance

    def _try(self, z: Array) -> None:
        task = self.task
        if task.incumbent.best is None:
            task.incumbent.suggest(z)
        self._exact.least(z, task.incumbent.best.value if task.incumbent.best else np.inf)
        self._record()

    def _record(self) -> None:
        if best := self.task.incumbent.best:
            self.task.history.record(best.value, gap=self._gap() * abs(best.value))

    def _solve_groups(self, order: Array, parts: Array, size: int) -> None:
        task, table, n = self.task, self._table, self.task.problem.n
        groups = [slice(first, first + size) for first in range(0, len(order), size)]
        gap, plans = max(GAP_SHARE * min(self._gap(), 0.1), self._tolerance / 4), []
        programs = [self._program(order[each]) for each in groups]
        with progress(f"groups of {size}", len(order), "scenarios") as advance:
            for each, (program, lp), (bound, v) in zip(
                groups, programs, _solved([lp for _, lp in programs], gap, task)
            ):
                if bound == np.inf:
                    labels = listing(table.labels(table.rows[order[each]]))
                    raise Infeasible(
                        f"No plan has a second stage in whole numbers in scenario {labels}."
                    )
                share = table.weights[order[each]].sum() * program.value(bound + lp.offset)
                if share > parts[each].sum():
                    parts[each] = share / program.count
                task.incumbent.bounds["groups"] = parts.sum()
                plans += [] if v is None else [program.plan(v[:n])]
                advance(program.count)
        self._record()
        if plans and (size >= TELLING_GROUP or task.incumbent.best is None):
            for z in self._candidates(np.array(plans)):
                self._try(z)

    def _program(self, rows: Array) -> tuple[Program, LinearProgram]:
        table, weights = self._table, self._table.weights[rows] / self._table.weights[rows].sum()
        part = self._expansion.on(Table(table.values[rows], weights, table.rows[rows]))
        lp, units = with_least_big_ms(part.at().without_far_bounds()), part.program.units
        lp.costs[: len(units.z)] -= weights @ self._slopes[rows] * units.z * len(rows) / units.cost
        return part.program, lp

    def _candidates(self, plans: Array) -> Iterator[Array]:
        """Those nearest to the middle of them all, since their mean is often a bad plan."""
        region, sizes = self.task.region, usual_sizes(self.task, np.abs(plans).mean(axis=0))
        distances = np.abs((plans - np.median(plans, axis=0)) / sizes).sum(axis=1)
        for z in plans[np.argsort(distances, kind="stable")[:CANDIDATES]]:
            z = np.where(region.integer, z.round(), z)
            with suppress(Termination), region.holding(z):
                z = nearest(region, z, sizes)
            yield z


def _solved(
    programs: list[LinearProgram], gap: float, task: Task
) -> Iterator[tuple[float, Array | None]]:
    if task.client is None:
        return in_threads(lambda lp: _solve(gap, lp), programs)
    return Workers(task.client, gap).map(_solve, programs)


def _solve(gap: float, lp: LinearProgram) -> tuple[float, Array | None]:
    """A bound, and the best point."""
    solver = Highs(lp, **USUAL, **PLAIN_BRANCHING, mip_rel_gap=gap, mip_max_nodes=GROUP_NODES)
    end, trusted = solver.solve(), not big_rows(lp.rows, lp.integer, TRUSTED_M).any()
    if not solver.has_solution() or end is End.UNBOUNDED:
        return np.inf if end is End.INFEASIBLE and trusted else -np.inf, None
    return solver.bound() if trusted else -np.inf, solver.solution().x
