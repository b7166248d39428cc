"""What each scenario would cost if it were known before the plan is made."""

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.choice import automatic_choice
from pyomo_tsp.methods.driver import optimise_with_fallback
from pyomo_tsp.methods.extensive.method import AGREEMENT
from pyomo_tsp.methods.extensive.perfect_information import with_perfect_information
from pyomo_tsp.methods.search.foresight import (
    can_enumerate,
    can_sweep_apart,
    each_by_enumeration,
    each_by_sweeps,
)
from pyomo_tsp.methods.shared.linear_equivalent import LinearEquivalent
from pyomo_tsp.methods.shared.task import Status, Task
from pyomo_tsp.oracle.termination import Termination
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.scenarios.source import Table

# Second-stage variables in one run of Ipopt.
BATCH = 8000
# Scenarios of a linear program that HiGHS solves from one first basis.
LINEAR_BATCH = 500
# Scenarios that sweep their lines together.
SWEPT_BATCH = 4096
# So few are as quickly solved one by one.
FEW = 8


def wait_and_see(task: Task, table: Table) -> tuple[Array, int]:
    """The least costs, and how many of them are not shown to be optimal."""
    values, first, inverse = np.unique(table.values, return_index=True, return_inverse=True, axis=0)
    costs, unproved = np.full(len(values), np.nan), 0
    problem = task.problem
    together, size = None, max(1, BATCH // (problem.m + problem.n))
    if can_enumerate(task.on(table.subsample(SWEPT_BATCH))):
        together, size = each_by_enumeration, SWEPT_BATCH
    elif task.nonconvexity:
        together, size = each_by_sweeps if can_sweep_apart(task) else None, SWEPT_BATCH
    elif problem.n and (problem.polyhedral or not problem.first.integer.any()):
        together = _by_highs if problem.polyhedral else with_perfect_information
        size = LINEAR_BATCH if problem.polyhedral else size
    # The plan is a good start, so many scenarios get few others.
    options = {"starts": 2} if task.nonconvexity and len(values) > 30 else {}
    with progress("perfect information", len(values), "scenarios") as advance:
        for begin in range(0, len(values), size):
            rows = np.arange(begin, min(begin + size, len(values)))
            if together and len(rows) > FEW:
                part = Table(
                    values[rows], np.full(len(rows), 1 / len(rows)), table.rows[first[rows]]
                )
                try:
                    costs[rows] = together(task.on(part))
                except (Termination, DomainError):
                    costs[rows] = np.nan
                advance(int(np.isfinite(costs[rows]).sum()))
            for s in rows[np.isnan(costs[rows])]:
                alone = Table(values[[s]], np.ones(1), table.rows[first[[s]]], names=table.names)
                _, outcome = optimise_with_fallback(
                    task.on(alone), automatic_choice(task.problem, 1, alone), options
                )
                if outcome.status == Status.unbounded:
                    costs[s] = -np.inf
                elif outcome.value is not None:
                    costs[s] = outcome.value
                unproved += not (outcome.status.solved or outcome.status == Status.unbounded)
                advance(1)
    return costs[inverse.ravel()], unproved


def _by_highs(task: Task) -> Array:
    """NaN where HiGHS finds no optimum, or one that the exact price does not bear out."""
    chunk = task.source.subsample(task.source.count).whole()
    plans, claimed = LinearEquivalent(task, chunk).best_plans()
    priced = task.oracle.price(np.nan_to_num(plans), chunk, slopes=False)
    agrees = np.abs(priced.cost - claimed) <= AGREEMENT * np.abs(priced.cost).mean()
    return np.where(agrees & priced.response.solved, priced.cost, np.nan)
