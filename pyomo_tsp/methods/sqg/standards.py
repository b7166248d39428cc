"""SQG under standards: what it refuses, and how its plan is checked."""

import numpy as np
from scipy import special

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.descent.constrained import ConstrainedDescent, suits_descent
from pyomo_tsp.errors import listing
from pyomo_tsp.methods.method import objection_to_held_steering
from pyomo_tsp.methods.sqg.primal_dual import PrimalDual
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.scenarios.source import Table

# A standard may be missed by so many standard errors, which is within its 95% interval.
ERRORS = special.ndtri(0.975)
# Exact passes go on to this share of the tolerance.
EXACT_SHARE = 0.01


def objection_to_standards(problem: Problem) -> str:
    standards = problem.standards
    for tail, weights in zip(standards.tails, standards.tail_weights.T):
        if tail.alpha == 1:
            name = standards.names[weights.nonzero()[0][0]] if weights.any() else "the Objective"
            return (
                f"{name} has a CVaR with alpha = 1, and draws do not show the worst case. Use an "
                f'alpha below 1, or method="reduced"'
            )
    if not standards or suits_descent(problem):
        return ""
    names = listing(standards.names)
    if not standards.steered:
        return f'slopes cannot lead to {names} across jumps. Use method="search"'
    if problem.measure.levels:
        return f'it cannot steer a Recourse by {names} under a CVaR objective. Use method="direct"'
    return objection_to_held_steering(problem)


def run_under_standards(iteration: PrimalDual, goal: float, fewest: int, budget: int) -> Evidence:
    task, passes = iteration.task, 0
    while iteration.drawn < budget and not (passes >= 2 and iteration.drawn >= fewest):
        passes = passes + 1 if iteration.run_epoch() <= goal else 0
    passed, text = Passed.STATISTICAL, f"The stopping test passed after {iteration.drawn:,} draws."
    if not passes:
        passed = Passed.NONE
        text = f"The budget of {budget:,} draws ran out before the stopping test passed."
    elif task.nonconvexity:
        text += f" The optimum may be a local one, because {task.nonconvexity}."
    names = listing(task.problem.standards.names)
    if passes and (found := _within_intervals(iteration)):
        found.note = f"{text} {found.note}".strip()
        return found
    if task.problem.standards.steered:
        text += f' Its plan was not shown to meet {names}. Use method="reduced".'
        return Evidence(note=text, cut_short=not passes)
    descent = ConstrainedDescent(task, iteration.plan, iteration.sizes)
    settled = descent.run(max(goal, np.finfo(float).eps) * EXACT_SHARE)
    if (best := task.incumbent.best) is None:
        return Evidence(note=f"No plan was found that meets {names}, but one may exist.")
    text += " Exact passes over the scenarios then settled the plan within the standards."
    passed = passed if settled else Passed.NONE
    return Evidence(*best, None, passed, text, descent.multipliers, prices=descent.prices)


def _within_intervals(iteration: PrimalDual) -> Evidence | None:
    """The plan, unless the task's scenarios show that it misses a standard."""
    task, standards = iteration.task, iteration.task.problem.standards
    if isinstance(task.source, Table) and not standards.steered:
        return None
    z, policy = iteration.final()
    z, found = task.gauge(Evaluator(task.oracle.holding(policy), task.source, task.clock), z)
    errors = np.sqrt(found.weights @ (found.losses - found.values) ** 2 / task.source.count)
    misses = np.maximum(found.values - standards.upper, standards.lower - found.values)
    if not (found.holds | (misses <= ERRORS * errors * (not task.source.exact))).all():
        return None
    measure, note = task.problem.measure, ""
    if names := [name for name, holds in zip(standards.names, found.holds) if not holds]:
        note = (
            f"On the scenarios that evaluate it, the plan misses {listing(names)} by less than "
            f"the 95% interval."
        )
    z, value = (
        measure.at_best_levels(z, found.costs, found.weights),
        measure.value(found.costs, found.weights),
    )
    # The Result takes the second stages from the incumbent.
    task.incumbent.offer(z, value, policy)
    return Evidence(
        z, value, None, Passed.STATISTICAL, note, iteration.multipliers, prices=iteration.prices
    )
