"""What each scenario would cost if it were known before the plan is made."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.descent.starts import first_start, rescaled_start
from pyomo_tsp.equivalent.apart import each_by_branching, each_by_highs, each_by_ipopt
from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_clock
from pyomo_tsp.runtime.cluster import spread
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.search.perfect_information import (
    can_enumerate,
    can_sweep_apart,
    each_by_enumeration,
    each_by_sweeps,
)
from pyomo_tsp.strategy.runner import run_auto
from pyomo_tsp.task.task import Task

# Second-stage variables in one run of Ipopt.
BATCH = 8000
# Scenarios of a linear program that HiGHS solves from one first basis.
LINEAR_BATCH = 500
# Scenarios with integer recourse in one task. Each takes milliseconds at least.
INTEGER_BATCH = 32
# Scenarios that sweep their lines together.
SWEPT_BATCH = 1024
# So few are as quickly solved one by one.
FEW = 8
# With more than this many, each gets fewer starts.
MANY = 30


def wait_and_see(task: Task, table: Table) -> tuple[Array, int]:
    """The least costs, and how many of them are not shown to be optimal."""
    values, first, inverse = np.unique(table.values, return_index=True, return_inverse=True, axis=0)
    # In the table's own order, in which neighbours tend to be alike.
    order, problem = np.argsort(first), task.problem
    together, size = None, max(1, BATCH // (problem.m + problem.n))
    if problem.integer_recourse:
        together, size = each_by_branching if problem.polyhedral else None, INTEGER_BATCH
    elif can_enumerate(task.on(table.subsample(SWEPT_BATCH))):
        together, size = each_by_enumeration, SWEPT_BATCH
    elif task.nonconvexity and can_sweep_apart(task):
        together, size = each_by_sweeps, SWEPT_BATCH
    elif task.nonconvexity or (problem.first.integer.any() and not problem.polyhedral):
        size = FEW
    elif problem.n:
        together = each_by_highs if problem.polyhedral else _by_ipopt
        size = LINEAR_BATCH if problem.polyhedral else size
    # The plan is a good start, so many scenarios get few others.
    options = {"starts": 2} if task.nonconvexity and len(values) > MANY else {}
    parts = [
        Table(values[k], np.full(len(k), 1 / len(k)), table.rows[first[k]], names=table.names)
        for k in np.split(order, range(size, len(order), size))
    ]
    found, unproved = [], 0
    with progress("perfect information", len(values), "scenarios") as advance:
        for costs, short in spread(task.client, task, partial(_each, together, options), parts):
            found.append(costs)
            unproved += short
            advance(len(costs))
    return np.concatenate(found)[np.argsort(order)][inverse.ravel()], unproved


def _each(
    together: Callable[[Task], Array] | None, options: dict[str, int], task: Task, part: Table
) -> tuple[Array, int]:
    costs, unproved = np.full(part.count, np.nan), 0
    if together and (part.count > FEW or task.problem.integer_recourse):
        with suppress(Termination, DomainError):
            costs = together(task.on(part))
    for s in np.flatnonzero(np.isnan(costs)):
        alone = Table(part.values[[s]], np.ones(1), part.rows[[s]], names=part.names)
        outcome = run_auto(task.on(alone), **options)
        # A solve that the clock cut short has not found the least cost.
        check_clock()
        if outcome.status == Status.unbounded:
            costs[s] = -np.inf
        elif outcome.value is not None:
            costs[s] = outcome.value
        unproved += not (outcome.status.solved or outcome.status == Status.unbounded)
    return costs, unproved


def _by_ipopt(task: Task) -> Array:
    return each_by_ipopt(task, rescaled_start(task, first_start(task)))
