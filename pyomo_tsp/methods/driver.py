"""Run a method, and turn every way in which it can end into an Outcome."""

import inspect
from typing import Any

from pyomo_tsp.methods.choice import METHODS
from pyomo_tsp.methods.task import Outcome, Status, Task
from pyomo_tsp.problem.verdicts import Verdict
from pyomo_tsp.runtime.clock import Stopped

# Up to this many pairs, Ipopt is a quick second opinion.
SECOND_OPINION_PAIRS = 5000


def options_of(method: str) -> list[str]:
    return list(inspect.signature(METHODS[method].run).parameters)[1:]


def optimise(task: Task, method: str, options: dict[str, Any]) -> Outcome:
    try:
        outcome: Outcome = METHODS[method].run(task, **options)
    except Verdict as verdict:
        return Outcome(Status(verdict.status), str(verdict))
    except Stopped as reason:
        if task.incumbent is None:
            return Outcome(Status.limit, f"{reason} No feasible plan had been found.")
        z, value = task.incumbent
        return Outcome(Status.limit, f"{reason} This is the best plan so far.", z, value=value)
    return outcome


def optimise_somehow(task: Task, method: str, options: dict[str, Any]) -> tuple[str, Outcome]:
    """As `optimise`, but a small problem that defeats one method goes on to Ipopt."""
    outcome = optimise(task, method, options)
    small = task.source.count * task.problem.m <= SECOND_OPINION_PAIRS
    undecided = outcome.status in (Status.limit, Status.failed) and task.clock.remaining
    if method == "extensive" or not (small and undecided and options.keys() <= {"starts"}):
        return method, outcome
    other = optimise(task, "extensive", options)
    worse = outcome.value is not None and (
        other.value is None or other.value > outcome.value + 1e-6 * abs(outcome.value)
    )
    return (method, outcome) if worse or other.status == Status.failed else ("extensive", other)
