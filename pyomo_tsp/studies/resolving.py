"""Run the steps of a solve with what earlier solves have learnt."""

import logging
from typing import Any, NamedTuple

from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.problem.fingerprint import fingerprint
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.clock import Stopped
from pyomo_tsp.strategy.facts import METHODS, Facts
from pyomo_tsp.strategy.runner import Run, run
from pyomo_tsp.strategy.steps import Step
from pyomo_tsp.task.incumbent import Incumbent
from pyomo_tsp.task.memory import Memory
from pyomo_tsp.task.task import Task

logger = logging.getLogger(__name__)

# These do not depend on the path that led to them.
SETTLED = (Status.optimal, Status.infeasible, Status.unbounded)


class _Proved(NamedTuple):
    question: tuple[Any, ...]
    task: Task
    ended: Run
    warnings: list[str]


class Resolver:
    """It stands in for `runner.run`."""

    def __init__(self) -> None:
        self._memory = Memory()
        self._last: _Proved | None = None

    def __call__(
        self, plain: Problem, task: Task, steps: list[Step], facts: Facts, options: dict[str, Any]
    ) -> Run:
        """`plain` is the task's problem without its measure."""
        # SQG's answer depends on its whole path.
        if any(METHODS[step.method].stochastic for step in steps):
            return run(task, steps, facts, options)
        try:
            found = fingerprint(plain, task.source)
        except Stopped:
            return run(task, steps, facts, options)
        self._memory.turn_to(task.problem, task.source, found)
        names = [(step.method, step.name) for step in steps]
        question = found.whole, task.problem.measure, names, repr(options)
        if (last := self._last) and last.question == question:
            logger.info("Nothing has changed since the last solve")
            task.incumbent = last.task.incumbent
            task.region.add(last.task.region.cuts)
            task.warnings += last.warnings
            return last.ended._replace(steps=list(last.ended.steps))
        known, task.kept = len(task.warnings), self._memory
        ended = run(task, steps, facts, options)
        if ended.outcome.status not in SETTLED and self._memory.was_used and task.clock.remaining:
            logger.info("Solving afresh, since the earlier solves have led to no proof")
            task.kept, task.start, task.incumbent = None, None, Incumbent()
            del task.warnings[known:]
            ended = run(task, steps, facts, options)
        if (outcome := ended.outcome).status == Status.optimal and outcome.z is not None:
            self._last = _Proved(question, task, ended, task.warnings[known:])
            self._memory.plan = outcome.z[: plain.n]
            self._memory.prices = outcome.prices
        return ended
