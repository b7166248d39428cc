"""Evaluate plans of a problem with integer recourse, and give each up once it has lost."""

import numpy as np

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.region.segments import is_allowed
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk, Table
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task

# The scenarios are solved in rounds that double, from this many, which keep the threads busy.
FIRST_ROUND = 32


class ExactCosts:
    def __init__(self, task: Task) -> None:
        self._task, self._table = task, task.source.subsample(task.source.count)
        self._relaxed, self._known = task.relaxed.evaluator(), dict[bytes, float]()

    def least(self, z: Array, cutoff: float) -> float:
        """A bound on the plan's objective. Unless that reaches the cutoff, the plan is offered."""
        if (key := z.tobytes()) not in self._known:
            self._known[key] = self._evaluate(z, cutoff)
        return self._known[key]

    def _evaluate(self, z: Array, cutoff: float) -> float:
        task, table, measure = self._task, self._table, self._task.problem.measure
        lows = self._relaxed.costs(z)
        costs, first = lows.copy(), 0
        while first < table.count:
            if (least := measure.value(lows, table.weights)) >= cutoff:
                return least
            rows = slice(first, max(2 * first, FIRST_ROUND) if cutoff < np.inf else table.count)
            part = Table(
                table.values[rows], table.weights[rows], table.rows[rows], names=table.names
            )
            evaluator = Evaluator(task.oracle, part, task.clock, task.client, once=True)
            costs[rows], gaps = np.hstack(evaluator.run(_with_gaps, z, slopes=False))
            lows[rows], first = np.fmax(lows[rows], costs[rows] - gaps), rows.stop
        allowed = is_allowed(task.region, z, usual_sizes(task, z))
        if allowed and np.isfinite(value := measure.value(costs, table.weights)):
            task.incumbent.offer(measure.at_best_levels(z, costs, table.weights), value)
        return float(np.nan_to_num(measure.value(lows, table.weights), nan=-np.inf, posinf=np.inf))


def _with_gaps(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> list[Array]:
    return [np.array([costed.costs, costed.response.gaps])]
