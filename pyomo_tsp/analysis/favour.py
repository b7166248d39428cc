"""Whether a plan's objective rests on ties in the second stage being broken its way."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_tsp.claims.gap import meets
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.shares import pass_work
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.reading.reader import Reading
from pyomo_tsp.recourse.solver import Ties
from pyomo_tsp.reporting.tables import number
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.search.cell import Cell
from pyomo_tsp.search.exploration import Exploration
from pyomo_tsp.search.gauged_landscape import GaugedExploration
from pyomo_tsp.search.separable.proof import off_breakpoints
from pyomo_tsp.task.scaling import Start, usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP

# Steps off the breakpoint, as shares of the plan's size. The first is far above any tolerance.
STEPS = (1e-6, 1e-4)
# Besides the way into the plan's own cell, this many directions are tried, both ways.
DIRECTIONS = 6
# A plan that loses less than this share of the cost's size is as good, and ends the search.
AS_GOOD = 1e-3
# A cell takes a pass for each variable. Beyond this work, a separable plan gets its own moves only.
CELL_WORK = 1e6


@dataclass(frozen=True)
class Favour:
    """`objective` is the plan's if ties are broken against it.

    `safe_plan` is a plan beside it where no tie matters, and `safe_objective` is that plan's. If
    there is none nearby, they are empty and NaN.
    """

    objective: float
    safe_plan: pd.Series
    safe_objective: float

    def __str__(self) -> str:
        text = (
            f"The objective rests on the second stage breaking ties in the plan's favour. Against "
            f"it, the objective is {number(self.objective)}."
        )
        if self.safe_plan.empty:
            return f"{text} No nearby plan was found that needs no favour."
        return f"{text} favour.safe_plan needs no favour, and gives {number(self.safe_objective)}."


def find_favour(reading: Reading, task: Task, x: Array) -> Favour | None:
    problem = task.problem
    hostile = Evaluator(Oracle(problem, Ties.WORST), task.source, task.clock, task.client)

    def at_worst(plan: Array) -> float:
        try:
            gauged = problem.standards or problem.standards.tails
            costs = task.gauge(hostile, plan)[1].costs if gauged else hostile.costs(plan)
            return problem.measure.value(costs, task.source.probabilities)
        except (Unbounded, DomainError):
            return np.inf

    start = Start(x, usual_sizes(task, x))
    # A safe plan must meet the standards too.
    search = GaugedExploration(task, start) if problem.standards else Exploration(task, start)
    landscape, worst = search.whole, at_worst(x)
    own, hidden = landscape.evaluate(x), np.isin(np.arange(len(x)), problem.standards.hidden)
    if meets(task, x, own.value, worst):
        return None
    for plans in _nearby(task, search, x):
        safe = None
        for plan in plans:
            there = landscape.evaluate(plan)
            if there.value < (safe.value if safe else np.inf):
                loss = at_worst(np.where(hidden, x, there.x)) - there.value
                safe = there if loss <= PROOF_GAP * there.size else safe
            if safe and not own.beats(safe, AS_GOOD):
                break
        if safe:
            return Favour(problem.sense * worst, reading.plan(safe.x), problem.sense * safe.value)
    return Favour(problem.sense * worst, pd.Series(dtype=float, name="x"), np.nan)


def _nearby(task: Task, search: Exploration, x: Array) -> Iterator[list[Array]]:
    """Plans beside x, in sets of which the first with a safe plan is enough."""
    first, landscape, plans, directions = task.problem.first, search.whole, [], []
    if not search.movable.any():
        return
    with suppress(DomainError):
        plans = off_breakpoints(task, x, STEPS)
    yield from ([plan] for plan in plans)
    if plans and task.problem.n * pass_work(task.problem, task.source.count) > CELL_WORK:
        return
    with suppress(DomainError):
        cell = Cell(landscape, x, search.movable)
        others = [*cell.edges(search.rng), *cell.axes(search.rng, 1)][:DIRECTIONS]
        if (inward := cell.inward()) is not None:
            # A variable that rests on a bound should stay there, if that will do.
            directions = [inward * ((x > first.lower) & (x < first.upper)), inward]
        directions += [sign * d for d in others for sign in (1, -1)]
    for step in STEPS:
        yield [x + step * d / largest(d / landscape.sizes_at(x)) for d in directions if d.any()]
