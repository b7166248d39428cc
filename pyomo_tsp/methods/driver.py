"""Run a method, and turn every way in which it can end into an Outcome."""

from typing import Any

from pyomo_tsp.methods.choice import METHODS
from pyomo_tsp.methods.method import Method
from pyomo_tsp.methods.shared.task import Outcome, Status, Task
from pyomo_tsp.oracle.termination import Termination
from pyomo_tsp.runtime.clock import Stopped

# Two methods' costs that differ by less than this share are the same optimum.
SAME_COST = 1e-6


def optimise(task: Task, method: Method, options: dict[str, Any]) -> Outcome:
    try:
        return method.run(task, **options)
    except Termination as finding:
        return Outcome(Status(finding.status), finding.message(task.source))
    except Stopped as reason:
        if task.incumbent is None:
            return Outcome(Status.limit, f"{reason} No feasible plan had been found.")
        z, value = task.incumbent
        return Outcome(Status.limit, f"{reason} This is the best plan so far.", z, value=value)


def optimise_with_fallback(
    task: Task, method: Method, options: dict[str, Any]
) -> tuple[Method, Outcome]:
    """As `optimise`, but a problem that defeats one method goes on to another."""
    outcome = optimise(task, method, options)
    if outcome.status not in (Status.limit, Status.failed) or not task.clock.remaining:
        return method, outcome
    for fallback in METHODS.values():
        usable = fallback is not method and options.keys() <= set(fallback.options)
        if usable and fallback.is_fallback(task.problem, task.source.count):
            other = optimise(task, fallback, options)
            if other.status != Status.failed and not _is_worse(other, outcome):
                return fallback, other
    return method, outcome


def _is_worse(one: Outcome, other: Outcome) -> bool:
    if other.value is None:
        return False
    return one.value is None or one.value > other.value + SAME_COST * abs(other.value)
