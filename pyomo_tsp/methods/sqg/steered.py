"""The primal-dual iteration where the Recourse pays the prices, and so answers to them.

At the best prices a linear Recourse is often indifferent, and its own choice misses the standards.
So the second stages that are reported are a mixture of those at several prices.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_tsp.methods.sqg.primal_dual import PrimalDual
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.restatements import priced
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.region.feasibility import compensating
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.task.scaling import Start, gauged_start
from pyomo_tsp.task.task import Task

# A price moves by at most this share of itself in a step, and in a difference. One that is smaller
# than the second share of its usual size counts as that.
PRICE_STEP, SMALL_PRICE = 0.2, 0.1
# A row is taken to give way this many times as much as a difference shows, since it may jump.
CAUTION = 2
# The mixture takes at most so many passes, and so many more for each row. It ends at this gain, as
# a share of the cost.
MIXING_PASSES, PASSES_A_ROW, MIXING_GAIN = 20, 10, 1e-7


class Steered(PrimalDual):
    def __init__(self, task: Task, start: Start, batch_size: int | None) -> None:
        problem, standards = task.problem, task.problem.standards
        self._priced = replace(task, oracle=Oracle(priced(problem)))
        # How the rows change with the plan, and how much each gives way to the prices.
        self._rows = np.zeros((len(standards.limits), problem.n))
        self._give = np.zeros(len(standards.limits))
        super().__init__(task, gauged_start(task, start), batch_size)
        found = task.gauge(task.evaluator(once=True), self.plan)[1]
        self._units[1:] = np.maximum(self._units[1:], np.abs(standards.sides) @ found.sizes)

    @property
    def _oracle(self) -> Oracle:
        return self._priced.oracle

    def _weights(self) -> Array:
        return 1 / (1 / super()._weights() + self._give)

    def _price_steps(self, prices: Array) -> Array:
        return PRICE_STEP * np.maximum(prices, SMALL_PRICE * self._units[0] / self._units[1:])

    def _measured(self, batch: Evaluator, z: Array, prices: Array) -> tuple[Array, Array, Array]:
        """The slope of the Lagrangian in a price is the value of its row."""
        n, sizes = len(z), np.append(self.sizes, 1 + prices)
        both, sums = compensating(batch, self._priced.region, np.append(z, prices), sizes)
        if not self._own.all():
            sums = batch.sums(both := self._priced.gauge(batch, both)[0])
        outputs, self._magnitude = sums.gradient[n:], sums.magnitude
        values = np.append(sums.value - prices @ outputs, outputs)
        slopes = np.vstack([sums.gradient[:n] - prices @ self._rows, self._rows])
        return both[:n], values, slopes * self._own

    def _curvature(self, batch: Evaluator) -> Array:
        """A row's slope in the plan is the change that its price makes to the plan's slope."""
        steps, rows = self._price_steps(self.prices), self._rows.copy()
        changes = np.zeros((len(steps), len(steps)))
        for j, move in enumerate(np.diag(steps)):
            ends = []
            for prices in (self.prices + move, (self.prices - move).clip(0)):
                _, values, slopes = self._measured(batch, self.plan, prices)
                ends.append(np.r_[prices[j], values[1:], np.append(1, prices) @ slopes])
            change = ends[0] - ends[1]
            changes[j], rows[j] = np.split(change[1:] / change[0], [len(steps)])
        self._rows, self._give = rows, np.abs(changes) @ steps / steps * CAUTION
        return super()._curvature(batch)

    def final(self) -> tuple[Array, Policy | None]:
        """By Dantzig and Wolfe's method, with the plan held and a miss at twice its price."""
        task, units, prices, tried, columns = self.task, self._units, self.prices, [], []
        table = task.source.subsample(task.source.count)
        evaluator = Evaluator(self._oracle, table, task.clock)
        z, count = self._measured(evaluator, self.plan, prices)[0], len(prices)
        penalties = (2 * prices + self._price_steps(prices)) * units[1:] / units[0]
        least, shares = np.inf, np.ones(1)
        for _ in range(MIXING_PASSES + PASSES_A_ROW * count):
            sums = evaluator.sums(np.append(z, prices))
            if sums.value >= least - MIXING_GAIN * sums.magnitude:
                break
            outputs = sums.gradient[len(z) :]
            tried.append(prices)
            columns.append(np.append(sums.value - prices @ outputs, outputs) / units)
            costs, *rows = np.transpose(columns)
            matrix = np.block([[np.array(rows), -np.eye(count)], [np.ones(len(costs)), 0 * prices]])
            program = LinearProgram.of_box(
                np.zeros(matrix.shape[1]), np.full(matrix.shape[1], np.inf)
            )
            program = program.with_rows(
                sparse.csr_array(matrix),
                np.append(np.full(count, -np.inf), 1),
                np.append(0 * prices, 1),
            )
            solver = Highs(program := program._replace(costs=np.append(costs, penalties)))
            if solver.solve() is not End.OPTIMAL:
                break
            solution = solver.solution()
            shares, least = solution.x[: len(costs)].clip(0), program.costs @ solution.x * units[0]
            prices = np.abs(solution.duals[:count]) * units[0] / units[1:]
        y = sum(
            share * self._oracle.solver.respond(np.append(z, each), table.whole()).y
            for share, each in zip(shares / shares.sum(), tried)
            if share
        )
        return z, Policy(table.rows, np.asarray(y))
