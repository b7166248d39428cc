"""Solve many scenarios in one run of Ipopt, each with a plan of its own."""

import copy

import casadi as ca
import numpy as np

from pyomo_tsp.descent.starts import first_start, rescaled_start
from pyomo_tsp.equivalent.embedded import Embedded
from pyomo_tsp.equivalent.program import Bounds, Program
from pyomo_tsp.equivalent.tightening import AGREEMENT
from pyomo_tsp.errors import DomainError
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.task.task import Task

# A run that needs more is slower than solving its scenarios one by one.
MOST_ITERATIONS = 200


def with_perfect_information(task: Task) -> Array:
    """Each scenario's least cost, for a problem in convex form. NaN where Ipopt did not find it."""
    table, start = task.source.subsample(task.source.count), rescaled_start(task, first_start(task))
    shared = Program(task, table, start)
    n, top, count = shared.z.numel(), shared.rows.numel(), table.count
    separate = copy.copy(shared)
    separate.z, separate.u = ca.SX(0, 1), ca.vertcat(shared.z, shared.u)
    separate.rows, separate.block = ca.SX(0, 1), ca.vertcat(shared.rows, shared.block)
    separate.weights = np.ones(count)

    def spread(vector: Array, common: int) -> Array:
        own = vector[common:].reshape(count, (len(vector) - common) // count)
        return np.hstack([np.tile(vector[:common], (count, 1)), own]).ravel()

    bounds = Bounds(*map(spread, shared.bounds(), (n, n, top, top)))
    ipopt = Embedded(separate, {"max_iter": MOST_ITERATIONS})
    end, missing = ipopt.solve(spread(shared.point(start.z), n), bounds), np.full(count, np.nan)
    if end.status != "solved":
        return missing
    try:
        costed = task.oracle.evaluate(
            end.point.reshape(count, -1)[:, :n] * start.sizes, table.whole()
        )
    except DomainError:
        return missing
    solved = costed.response.solved
    if (
        solved.all()
        and abs(costed.cost.mean() - shared.value(end.objective)) > AGREEMENT * shared.scale
    ):
        return missing
    return np.where(solved, costed.cost, np.nan)
