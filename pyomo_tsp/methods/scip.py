"""Let SCIP prove the best plan so far, or find a better one."""

from contextlib import suppress

import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.gap import meets
from pyomo_tsp.claims.relaxation import why_no_plan
from pyomo_tsp.descent.starts import first_start
from pyomo_tsp.equivalent.scip import Ending, Equivalent, needs_no_pairs, takes_functions_of
from pyomo_tsp.errors import DomainError, listing
from pyomo_tsp.methods.method import Method, objection_to_held_steering
from pyomo_tsp.oracle.shares import call_work
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.termination import BareInfeasible, Infeasible
from pyomo_tsp.region.feasibility import Uncompensated, nearest
from pyomo_tsp.runtime.budget import Spent, budget
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.search.exploration import Exploration
from pyomo_tsp.search.gauged_landscape import GaugedExploration
from pyomo_tsp.search.search import conclusion
from pyomo_tsp.task.scaling import Start, gauged_start, usual_sizes
from pyomo_tsp.task.task import Task

MAX_PAIRS = 50_000
# By default it draws scenarios with about this many pairs, within limits.
DEFAULT_PAIRS, DEFAULT_SCENARIOS = 500, (2, 50)
# Rounding can put SCIP's plan beyond a breakpoint. A climb gets so many passes to bring it back.
MENDING_PASSES = 300
# SCIP gets this share of the time that is left. The rest is for evaluating its plan.
SCIP_SHARE = 0.95
# On trial it gets less, since the search may have yet to run.
TRIAL_SHARE = 0.5
NO_PRICES = "SCIP chose the second stages and has no prices, so their duals are shown as zero."


class Global(Method):
    name = "global"
    sees_jumps = takes_chances = True

    def default_count(self, problem: Problem) -> int:
        return int(np.clip(DEFAULT_PAIRS // problem.m, *DEFAULT_SCENARIOS))

    def objection(self, problem: Problem) -> str:
        if problem.nonlinear:
            return 'its second stage is not linear. Use method="reduced", "search" or "extensive"'
        if takes_functions_of(problem):
            return objection_to_held_steering(problem)
        return (
            "of the functions of a variable, SCIP takes only powers, abs, max, min, sqrt, exp, "
            'log, sin and cos. Use method="search"'
        )

    def excess(self, problem: Problem, count: int) -> str:
        if count * problem.m <= MAX_PAIRS:
            return ""
        unknowns = "complementary pairs" if problem.paired else "variables and prices"
        return (
            f"{count:,} scenarios give {count * problem.m:,} {unknowns}, past the limit "
            f'of {MAX_PAIRS:,}. Use method="search"'
        )

    def treatment(self, problem: Problem) -> str:
        most = f"applies to at most {MAX_PAIRS // problem.m:,} scenarios, and proves a few dozen"
        return f"{most}, as one program" if needs_no_pairs(problem) else most

    def run(self, task: Task, *, starts: int | None = None) -> Evidence:
        return by_scip(task, SCIP_SHARE, np.inf)


def scip_on_trial(task: Task, work: float) -> Evidence:
    with suppress(DomainError):
        return by_scip(task, TRIAL_SHARE, work)
    return Evidence()


def _is_proved(task: Task, found: Evidence) -> bool:
    if found.z is None or found.value is None:
        return False
    return meets(task, found.z, found.value, found.bound)


def by_scip(task: Task, share: float, work: float) -> Evidence:
    """From the incumbent, which also gets SCIP's plan and bound."""
    incumbent, problem = task.incumbent, task.problem
    # Without pairs, a plan that cannot be compensated may seem the best. With them it cannot.
    forms = (False, True) if needs_no_pairs(problem) else (True, True)
    # Pairs would hold a Recourse to its own aim, whatever the standards need.
    for paired in (False, False) if problem.standards and problem.standards.steered else forms:
        before = incumbent.best
        found, ending = _attempt(task, paired, share, work)
        if _is_proved(task, found):
            return found
        # Units are taken at the incumbent, so SCIP may do better in those of a new one.
        if ending.status not in ("optimal", "gaplimit") or (
            (paired or ending.policy) and incumbent.best is before
        ):
            break
    if ending.status == "timelimit" and share == SCIP_SHARE:
        task.clock.expire()
    why = task.clock.reason if not task.clock.remaining else f"SCIP ended with: {ending.status}."
    if problem.standards.ties_matter and ending.plan is not None:
        why += " Its plan may need ties broken for the standards, and we break them for the cost."
    if (best := incumbent.best) is None:
        return Evidence(note=f"{why} No plan was found.", cut_short=not task.clock.remaining)
    text = f"{why} This is the best plan found, and no bound meets its objective."
    return Evidence(best.z, best.value, note=text)


def _attempt(task: Task, paired: bool, share: float, work: float) -> tuple[Evidence, Ending]:
    incumbent, start = task.incumbent, gauged_start(task, _start(task))
    equivalent = Equivalent(task, start, paired)
    if incumbent.best:
        equivalent.start_from(incumbent.best.z)
    ending = equivalent.solve(share * task.clock.remaining, work)
    if paired and ending.status == "infeasible" and ending.bound is None:
        # The numbers that were too large to trust may all lie in the cost.
        again = Equivalent(task, start, paired, costless=True).solve(
            share * task.clock.remaining, work
        )
        ending = again if again.bound == np.inf else ending
    task.clock.interrupted |= ending.status == "userinterrupt"
    if ending.bound == np.inf:
        if incumbent.best:
            return Evidence(), ending
        reason = why_no_plan(task, start.z) if task.problem.side_names else ""
        standards = task.problem.standards
        rows = task.problem.first.row_names + standards.names[: standards.shown]
        allowed = f"plan that meets {listing(rows)}" if rows else "allowed plan"
        if reason:
            raise Infeasible(reason)
        raise BareInfeasible(f"SCIP proved that no {allowed} is feasible in every scenario.")
    if task.problem.standards:
        return _under_standards(task, start, ending), ending
    with (
        budget(MENDING_PASSES * call_work(task.problem, task.source.count)),
        suppress(Spent, Uncompensated),
    ):
        explored = Exploration(task, start)
        if (x := ending.plan) is not None and not _reaches(task, ending.value):
            point = explored.whole.evaluate(x)
            if not _reaches(task, ending.value):
                with task.region.holding(x):
                    explored.finish(point)
    if ending.bound is not None:
        incumbent.bounds["SCIP"] = max(ending.bound, incumbent.bounds.get("SCIP", -np.inf))
    if not ((best := incumbent.best) and meets(task, *best, ending.bound)):
        return Evidence(), ending
    task.history.record(best.value, scenarios=task.source.count)
    # The search's last step finds the multipliers.
    explored = Exploration(task, start)
    return conclusion(explored, explored.whole.evaluate(best.z), True, ending.bound), ending


def _under_standards(task: Task, start: Start, ending: Ending) -> Evidence:
    incumbent = task.incumbent
    if ending.bound is not None:
        incumbent.bounds["SCIP"] = max(ending.bound, incumbent.bounds.get("SCIP", -np.inf))
    if (x := ending.plan) is not None and not _reaches(task, ending.value):
        with (clock := Clock()).running(), suppress(Uncompensated):
            with task.region.holding(x):
                x = nearest(task.region, x, start.sizes)
            task.evaluate(x, clock, ending.policy)
        if ending.policy and incumbent.policy is ending.policy and NO_PRICES not in task.warnings:
            task.warnings.append(NO_PRICES)
        if not (ending.policy or _reaches(task, ending.value)):
            with (
                budget(MENDING_PASSES * call_work(task.problem, task.source.count)),
                suppress(Spent, Uncompensated),
                task.region.holding(x),
            ):
                explored = GaugedExploration(task, start)
                explored.finish(explored.whole.evaluate(x))
    if not (best := incumbent.best):
        return Evidence()
    task.history.record(best.value, scenarios=task.source.count)
    return Evidence(*best, ending.bound)


def _start(task: Task) -> Start:
    """Where units are taken. The search's cuts may have left no plan that it can find."""
    with suppress(Uncompensated):
        return first_start(task, best.z if (best := task.incumbent.best) else None)
    return Start(x := task.problem.default_start(), usual_sizes(task, x))


def _reaches(task: Task, value: float) -> bool:
    best = task.incumbent.best
    return bool(best and (best.value <= value or meets(task, *best, value)))
