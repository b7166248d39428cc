"""Check a sign that the objective has no end, before it becomes a status."""

import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import depends, pick, stack
from pyomo_tsp.problem.termination import SCENARIO, Termination, Unbounded
from pyomo_tsp.recourse.solver import Ties
from pyomo_tsp.region.feasibility import CUT_ROUNDS, Uncompensated, nearest_integral
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.task.task import Task

# A plan beyond this, without a bound on that side, is checked for running away.
RUNAWAY = 1e9
# The objective must still fall at these multiples of the plan that ran far.
BEYOND = (1e3, 1e6)
# The first fall must be this share of the cost, and the second this share of the first: along an
# asymptote it would be less.
LEAST_FALL, STEADY = 1e-6, 0.5


def usable_plan(task: Task, x: Array) -> Array:
    """Near x, a plan that is allowed and compensates every scenario, whatever that costs."""
    region = task.region
    evaluator = Evaluator(Oracle(task.problem, Ties.ANY), task.source, task.clock, task.client)
    z = x
    for _ in range(CUT_ROUNDS):
        z = nearest_integral(region, z, np.abs(z).clip(1))
        if not (sums := evaluator.sums(z)).unsolved:
            return z
        if not sums.cuts:
            break
        region.add(sums.cuts)
    raise Uncompensated("No plan that was tried is feasible in every scenario.")


def runaway(task: Task, found: Evidence) -> Unbounded | None:
    """Rounding can stall a plan that runs away, before a method sees that it does."""
    if found.z is None or np.isfinite(found.bound or np.nan) or not task.clock.remaining:
        return None
    if largest(reach := task.region.reach(found.z)) > RUNAWAY and falls_without_end(task, found.z):
        return Unbounded.along(task.problem.first.names, found.z, reach)
    return None


def is_confirmed(task: Task, sign: Unbounded) -> bool:
    """Raises another finding if one takes its place."""
    if sign.row is None:
        return falls_without_end(task, sign.x)
    if task.problem.standards.steered and not task.incumbent.equivalent_is_unbounded:
        raise Termination(
            f"{sign.args[0]} The standards may prevent that, but this method needs each scenario "
            f'to be bounded without them. Add bounds, or use method="direct".',
            sign.row,
        )
    x = usable_plan(task, sign.x)
    rare = task.problem.measure.may_ignore(task.source.probabilities[sign.row])
    if rare and not _has_fixed_rays(task.problem):
        raise Termination(
            f"{sign.args[0]} Under CVaR alone scenario {SCENARIO} may not count, but it cannot be "
            f"evaluated. Bound the second stage.",
            sign.row,
        )
    # A ray of classical recourse is the same for every plan.
    return (task.problem.classical and not task.problem.planned) or bool((x == sign.x).all())


def _has_fixed_rays(problem: Problem) -> bool:
    """Whether a ray of one scenario is a ray of all."""
    costs = pick(problem.shortfall, problem.form.prices)
    return problem.classical and not depends(stack([costs, problem.theta]), problem.symbols[2])


def falls_without_end(task: Task, x: Array) -> bool:
    """Whether plans far beyond x are allowed, and ever better."""
    x = x * task.problem.decisions
    growing, evaluator, values = np.abs(x) >= largest(x) / max(BEYOND), task.evaluator(), []
    try:
        for factor in (1, *BEYOND):
            far = usable_plan(task, np.where(growing, factor, 1) * x)
            # A solver that was given the standards has seen that they do not bar the way.
            seen = task.incumbent.equivalent_is_unbounded
            costs = evaluator.costs(far) if seen else task.meeting(evaluator, far)[1]
            values.append(task.problem.measure.value(costs, task.source.probabilities))
    except DomainError:
        # The cost has overflowed.
        return True
    except Termination:
        return False
    if not np.isfinite(values).all():
        return False
    first, second = -np.diff(values)
    return bool(first > LEAST_FALL * abs(values[0]) and second >= STEADY * first)
