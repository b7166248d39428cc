"""Two things that stochastic steps cannot find out, and a descent on a fixed sample can."""

from contextlib import suppress

from pyomo_tsp.descent.starts import local_method
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.task.task import Task

# The descent is rough, and on a sample small beside SQG's budget. A larger one judges its end.
DESCENT_TOLERANCE, DESCENT_PASSES = 1e-6, 100
DESCENT_SCENARIOS, JUDGING_SCENARIOS = 4096, 32_768
# Boundedness is checked each time that the plan has grown this many times over.
GROWTH = 1e3
# A restart is first tried just before the default budget may end, and then ever more rarely.
FIRST_RESTART, RESTART_SPACING = 90_000, 16


class Safeguards:
    def __init__(self, task: Task, sizes: Array) -> None:
        self._task, self._sizes = task, sizes
        self._far, self._next_restart = GROWTH, FIRST_RESTART

    def check_bounded(self, plan: Array) -> None:
        """If the iterates have run far, the descent tells whether there is no end."""
        if (reach := largest((plan / self._sizes)[self._task.problem.decisions])) > self._far:
            self._far = GROWTH * reach
            self._descend(plan)

    def restart(self, plan: Array, drawn: int) -> Array | None:
        """A better point for steps that crawl along the ridge of a kink, if it is time for one."""
        if drawn < self._next_restart:
            return None
        self._next_restart = RESTART_SPACING * drawn
        with suppress(DomainError, Termination):
            end, judge = self._descend(plan), self._evaluator(JUDGING_SCENARIOS)
            here, there = judge.sums(plan), judge.sums(end)
            if there.value < here.value and there.unsolved <= here.unsolved:
                return end
        return None

    def _descend(self, plan: Array) -> Array:
        descent = local_method(self._task)(
            self._task, self._evaluator(DESCENT_SCENARIOS), plan, self._sizes
        )
        descent.run(DESCENT_TOLERANCE, DESCENT_PASSES)
        return descent.z

    def _evaluator(self, count: int) -> Evaluator:
        return Evaluator(self._task.oracle, self._task.source.subsample(count), self._task.clock)
