"""What a method is given."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.gauge import Gauge
from pyomo_tsp.oracle.grouping import MOST_GROUPS, Grouping
from pyomo_tsp.oracle.hessian import Hessian
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.parametric import Tracer
from pyomo_tsp.oracle.shares import pass_work
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.region.region import Region
from pyomo_tsp.region.segments import is_allowed
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.scenarios.source import Source, Table
from pyomo_tsp.task.history import History
from pyomo_tsp.task.incumbent import CostedPlan, Incumbent
from pyomo_tsp.task.memory import Memory

# A study's cuts serve many solves, so finer ones pay: a part for so many microseconds of a pass.
WORK_A_PART = 500


@dataclass
class Task:
    oracle: Oracle
    source: Source
    clock: Clock
    history: History
    # Why the program is not proved convex, or "" if it is.
    nonconvexity: str
    seed: int = 0
    tee: bool = False
    # Whether `source` only stands in for distributions that SQG draws from afresh.
    fresh_draws: bool = False
    warnings: list[str] = field(default_factory=list)
    incumbent: Incumbent = field(default_factory=Incumbent)
    # In place of the Vars' values.
    start: Array | None = None
    # A Dask client, for the passes over all of `source`.
    client: Any = None
    # What a study has kept. Steps use `memory`, since a copy of the task may pose another problem.
    kept: Memory | None = None

    def __post_init__(self) -> None:
        self.problem = self.oracle.problem

    def __reduce__(self) -> tuple[Any, ...]:
        """For a worker, which needs only what `on` takes from it."""
        return _for_worker, (self.oracle, self.seed, self.nonconvexity, self.start)

    def evaluator(self, once: bool = False) -> Evaluator:
        return self.informed(Evaluator(self.oracle, self.source, self.clock, self.client, once))

    @property
    def memory(self) -> Memory | None:
        return self.kept if self.kept and self.kept.is_about(self.problem, self.source) else None

    @property
    def convex_memory(self) -> Memory | None:
        """Only where the optimum does not depend on the start, and tangents are bounds."""
        return None if self.nonconvexity or self.problem.has_integers else self.memory

    def informed(self, evaluator: Evaluator) -> Evaluator:
        """With the bases and the costs that a study has kept."""
        if self.memory and evaluator.oracle is self.oracle and evaluator.source is self.source:
            if not self.problem.integer_recourse:
                self.memory.lend_costs(evaluator)
            if self.convex_memory:
                self.memory.lend_bases(evaluator)
        return evaluator

    def costs(self, z: Array, clock: Clock) -> Array:
        """Of each scenario, with the incumbent's second stages if this is its plan."""
        oracle = self.oracle.holding(self.incumbent.policy if self.incumbent.is_best(z) else None)
        source = self.source.subsample(self.source.count) if oracle.is_held else self.source
        return self.informed(Evaluator(oracle, source, clock, self.client, once=True)).costs(z)

    def evaluate(
        self, z: Array, clock: Clock | None = None, policy: Policy | None = None
    ) -> CostedPlan:
        """z at its best levels, offered to the incumbent. The value is infinite if z fails.

        Without a `policy`, each second stage is solved for its own aim.
        """
        measure, weights, best = (
            self.problem.measure,
            self.source.probabilities,
            self.incumbent.best,
        )
        if best and policy is None and self.problem.standards and self.incumbent.is_best(z):
            return best
        oracle = self.oracle.holding(policy)
        evaluator = Evaluator(oracle, self.source, clock or self.clock, self.client, once=True)
        self.informed(evaluator)
        if self.problem.standards or measure.levels:
            z, costs = self.meeting(evaluator, z)
            value = measure.value(costs, weights)
            z = measure.at_best_levels(z, costs, weights) if np.isfinite(value) else z
        else:
            mean, unsolved = evaluator.mean(z)
            value = np.inf if unsolved else mean
        if not np.isfinite(value):
            return CostedPlan(z, np.inf)
        self.incumbent.offer(z, value, policy)
        return CostedPlan(z, value)

    def meeting(self, evaluator: Evaluator, z: Array) -> tuple[Array, Array]:
        """The cost of each scenario, or infinity for all if the plan misses a standard."""
        if not self.problem.standards:
            return z, evaluator.costs(z)
        z, found = self.gauge(evaluator, z)
        return z, np.where(found.holds.all(), found.costs, np.inf)

    @cached_property
    def gauge(self) -> Gauge:
        return Gauge(self.problem)

    def try_plan(self, x: Array) -> None:
        """Evaluate a plan that is at hand, if it is complete and allowed."""
        x = np.where(own := self.problem.decisions, x, 0)
        if own.any() and np.isfinite(x).all() and is_allowed(self.region, x, np.abs(x)):
            self.incumbent.suggest(x)
            with suppress(DomainError):
                self.evaluate(x)

    @cached_property
    def relaxed(self) -> "Task":
        """A silent task whose second stage is continuous. Its bounds and its cuts hold here too."""
        if not self.problem.integer_recourse:
            return self
        history, oracle = History(self.clock, self.problem.sense), Oracle(self.problem.relaxed())
        task = replace(self, oracle=oracle, history=history, incumbent=Incumbent())
        task.region, task.incumbent.bounds = self.region, self.incumbent.bounds
        return task

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.oracle)

    @cached_property
    def grouping(self) -> Grouping:
        work = pass_work(self.problem, self.source.count) if self.convex_memory else 0
        return Grouping(self.oracle, int(min(work / WORK_A_PART, MOST_GROUPS)))

    @cached_property
    def region(self) -> Region:
        return Region(self.problem, self.source)

    @cached_property
    def tracer(self) -> Tracer:
        return Tracer(self.problem)

    def on(self, source: Source) -> "Task":
        """A silent task for other scenarios. What is proved of this one must hold of them too."""
        history = History(self.clock, self.problem.sense)
        task = Task(
            self.oracle, source, self.clock, history, self.nonconvexity, self.seed, start=self.start
        )
        task.hessian, task.region = self.hessian, self.region.without_cuts(source)
        if self.nonconvexity:
            task.tracer = self.tracer
        return task

    @property
    def local_note(self) -> str:
        return f"A local optimum. A better plan may exist, because {self.nonconvexity}."


def _for_worker(oracle: Oracle, seed: int, nonconvexity: str, start: Array | None) -> Task:
    clock, source = Clock(), Table.of_one(np.zeros(oracle.problem.layout.width), "")
    history = History(clock, oracle.problem.sense)
    return Task(oracle, source, clock, history, nonconvexity, seed, start=start)
