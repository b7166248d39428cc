"""Which methods can take a problem, and the choice among them that `auto` makes."""

import logging
from collections.abc import Collection
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from pyomo_tsp.claims.verdict import Outcome, Status
from pyomo_tsp.equivalent.program import nonzeros
from pyomo_tsp.equivalent.scip import needs_no_pairs
from pyomo_tsp.errors import LimitError, ModelError, OptionError
from pyomo_tsp.methods.catalogue import CATALOGUE, OPTIONS
from pyomo_tsp.methods.driver import optimise
from pyomo_tsp.methods.method import Method
from pyomo_tsp.methods.ration import rationed
from pyomo_tsp.methods.scip import FEW_PAIRS, SHORT_SHARE, Trial, short_passes
from pyomo_tsp.oracle.grouping import block_width
from pyomo_tsp.oracle.risk import decisions
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.epigraphs import degree
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.region.feasibility import WIDE
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.search.separable.forms import is_separable
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP

logger = logging.getLogger(__name__)

METHODS: dict[str, Method] = {
    name: resolve_name(f"{__package__}.{path}")() for name, (path, _) in CATALOGUE.items()
}

# A kinked cost is searched if a pass takes at most this effort: with one variable, where that gives
# a proof, and with up to so many.
EFFORT_FOR_PROOF, EFFORT_FOR_KINKS, MOST_VARIABLES = 1e6, 2000, 30
# Decomposition takes more passes the more variables a cut touches, and the equivalent's time grows
# faster than its scenarios. They break even at about so many scenarios for each such variable.
SCENARIOS_A_VARIABLE, SCENARIOS_A_WHOLE_VARIABLE = 0.3, 4
# The equivalent of a wide LP is dear too, so there it is at most this many times the width's root.
SCENARIOS_A_ROOT = 3
# A MILP of this many nonzeros takes seconds, while the masters for more than a few integers add up.
SMALL_MILP, FEW_WHOLE = 30_000, 10
# Tangents are slow to map kinks in more than a few variables. An LP of this size is not.
FEW_KINKED, KINKED_NONZEROS = 5, 2_000_000
# From blocks of this size on, the pivots of all passes cost more than an interior-point solve.
LARGE_QP = 1000
# In units of `Problem.effort`: the equivalent takes a fixed part, and so much for each nonzero,
# which doubles at this many. Integers multiply it.
LEAST_WORK, WORK_A_NONZERO, SUPERLINEAR, BRANCHING = 2e6, 30, 300_000, 5
# It also doubles where this many first-stage variables join the scenarios, and fill its factors.
COUPLING = 500
# Up to this many pairs in all, Ipopt is a quick second opinion.
FALLBACK_PAIRS = 5000
# SCIP is tried on a few pairs, or on up to this many in all where it need not branch on them.
UNBRANCHED_PAIRS = 5000
# Its budget, which lasts a few seconds. One scenario of a random model is mostly one of many, as
# for the EVPI, and gets this share.
SCIP_WORK, LONE_SHARE = 5e7, 0.04
_PROVED = (Status.optimal, Status.infeasible, Status.unbounded)


class Choice(NamedTuple):
    method: Method
    reason: str


def require_valid(problem: Problem, method: Method, count: int) -> None:
    if reason := method.objection(problem):
        raise ModelError(f'method="{method.name}" cannot solve this model: {reason}.')
    if problem.jumps:
        problem.lcp.require_selectable()
    if reason := method.excess(problem, count):
        raise LimitError(f'method="{method.name}" cannot solve this model: {reason}.')


def automatic_choice(
    problem: Problem, count: int | None, source: Source | None, options: Collection[str] = ()
) -> Choice:
    """`count` is the number of scenarios, where it has been fixed.

    Options that the best method lacks turn the choice to one that has them all.
    """
    if reason := _reason_to_search(problem, count, source):
        best = Choice(METHODS["search"], reason)
    else:
        best = _direct_or_reduced(problem, count, source)
    if (
        count
        and _suits_scip(problem, count, best.method, options)
        and nonconvexity(problem, source)
    ):
        text = "The problem is small, so SCIP is tried early unless a sweep proves the plan"
        best = Choice(best.method, f"{best.reason}. {text}")
    if set(options) <= set(best.method.options):
        return best
    ranked = sorted(METHODS.values(), key=lambda each: each.name != "reduced")
    if not (fitting := [each for each in ranked if set(options) <= set(each.options)]):
        owners = [f"{name} ({', '.join(OPTIONS[name].methods)})" for name in options]
        raise OptionError(f"No one method takes all of these options: {', '.join(owners)}.")
    taker = next((each for each in fitting if not each.objection(problem)), best.method)
    return Choice(taker, "it takes the options that were given")


def _reason_to_search(problem: Problem, count: int | None, source: Source | None) -> str:
    if problem.side_names:
        return "side constraints restrict the second stage"
    if problem.jumps or problem.roughness == Roughness.STEPPED:
        return "the objective can jump"
    if not problem.form.exact and is_separable(problem) and nonconvexity(problem, source):
        return "the objective is not convex, and each block sees the plan through one linear form"
    if problem.first.integer.any():
        return "the plan is whole, and the rest is not convex" * bool(nonconvexity(problem, source))
    if (
        problem.smooth
        or not problem.lcp_names
        or not 0 < (n := decisions(problem).sum()) <= MOST_VARIABLES
    ):
        return ""
    effort = (count or METHODS["reduced"].default_count(problem)) * problem.effort
    if effort > (EFFORT_FOR_PROOF if n == 1 else EFFORT_FOR_KINKS):
        return ""
    if not nonconvexity(problem, source):
        return ""
    form = line_form(problem)
    sweepable = form.exact or (form.traceable and effort <= EFFORT_FOR_KINKS)
    return "the objective is not convex, and can be swept along lines" * sweepable


def _direct_or_reduced(problem: Problem, count: int | None, source: Source | None) -> Choice:
    direct, reduced = METHODS["direct"], METHODS["reduced"]
    scenarios = count or reduced.default_count(problem)
    if not _can_go_direct(problem, count or direct.default_count(problem)) or nonconvexity(
        problem, source
    ):
        return Choice(
            reduced, "the objective is continuous, and each scenario can be solved on its own"
        )
    width, whole = block_width(problem), problem.first.integer.any()
    sizes = f"{scenarios:,} scenarios, and cuts that each touch {width:,.0f} first-stage variables"
    even = min(SCENARIOS_A_VARIABLE * width, SCENARIOS_A_ROOT * width**0.5)
    if scenarios < (SCENARIOS_A_WHOLE_VARIABLE * width if whole else even):
        return Choice(direct, f"with {sizes}, decomposition would need many passes")
    if whole and scenarios * nonzeros(problem) <= SMALL_MILP and problem.n > FEW_WHOLE:
        return Choice(direct, "the equivalent is small, and branch and cut then sees all of it")
    kinked = degree(problem) == 1 and not problem.polyhedral and problem.n > FEW_KINKED
    if kinked and scenarios * nonzeros(problem) <= KINKED_NONZEROS:
        return Choice(direct, "the objective is piecewise linear, so the equivalent is an LP")
    large = problem.lcp.work > LARGE_QP * problem.m or problem.n > WIDE
    if degree(problem) == 2 and problem.lcp.sparse and large and count:
        return Choice(direct, "an interior-point method suits a large quadratic program")
    return Choice(reduced, f"with {sizes}, decomposition needs few passes")


def _can_go_direct(problem: Problem, count: int) -> bool:
    return not (METHODS["direct"].objection(problem) or METHODS["direct"].excess(problem, count))


def _suits_scip(problem: Problem, count: int, method: Method, options: Collection[str]) -> bool:
    return (
        method.name in ("search", "reduced")
        and set(options) <= {"starts", "client"}
        and bool(problem.lcp_names)
        and count * problem.m <= (UNBRANCHED_PAIRS if needs_no_pairs(problem) else FEW_PAIRS)
        and not METHODS["global"].objection(problem)
    )


def optimise_with_fallback(
    task: Task, method: Method, options: dict[str, Any]
) -> tuple[Method, Outcome]:
    """As `optimise`, but a problem that defeats or stalls one method goes on to another."""
    if _suits_scip(task.problem, task.source.count, method, options) and task.nonconvexity:
        if options.get("starts") is not None:
            whole_number("starts", options["starts"])
        if proved := _early_proof(task, method):
            return proved
        if best := task.incumbent.best:
            task.start = best.z
    return _in_turn(task, method, options)


def _early_proof(task: Task, method: Method) -> tuple[Method, Outcome] | None:
    """By a short run of the method, or else by SCIP. Their plan and bound stay with the task."""
    warnings = len(task.warnings)
    with rationed(task, short_passes(task), SHORT_SHARE):
        if (outcome := optimise(task, method, {"starts": 1})).status in _PROVED:
            return method, outcome
    del task.warnings[warnings:]
    logger.log(task.history.level, "A short run of %s gave no proof, so SCIP is tried", method.name)
    lone = task.source.count == 1 and task.problem.layout.width
    outcome = optimise(task, Trial(), {"work": SCIP_WORK * (LONE_SHARE if lone else 1)})
    return (METHODS["global"], outcome) if outcome.status in _PROVED else None


def _in_turn(task: Task, method: Method, options: dict[str, Any]) -> tuple[Method, Outcome]:
    problem, count, others = task.problem, task.source.count, []
    if method.name == "reduced" and _can_go_direct(problem, count) and not task.nonconvexity:
        others.append(METHODS["direct"])
    if count * problem.m <= FALLBACK_PAIRS and not METHODS["extensive"].objection(problem):
        others.append(METHODS["extensive"])
    others = [each for each in others if each is not method and set(options) <= set(each.options)]
    if METHODS["direct"] in others and task.client is None:
        task.budget = _work_of_direct(problem, count)
    outcome, task.budget = optimise(task, method, options), np.inf
    undecided = outcome.status in (Status.limit, Status.failed)
    for fallback in others if undecided or outcome.doubtful else ():
        if not task.clock.remaining:
            break
        text = "%s ended %s, so %s is tried. %s"
        logger.log(
            task.history.level, text, method.name, outcome.status, fallback.name, outcome.message
        )
        task.incumbent.bound = outcome.bound
        other = optimise(task, fallback, options)
        if other.status != Status.failed and (undecided or _is_better(other, outcome)):
            return fallback, other
    return method, outcome


def _work_of_direct(problem: Problem, count: int) -> float:
    """Decomposition may take this much, and so at most about doubles the time where it stalls."""
    size, coupling = count * nonzeros(problem), 1 + block_width(problem) / COUPLING
    work = LEAST_WORK + WORK_A_NONZERO * size * (1 + size / SUPERLINEAR) * coupling
    return work * (BRANCHING if problem.first.integer.any() else 1)


def _is_better(one: Outcome, other: Outcome) -> bool:
    if one.value is None or other.value is None:
        return one.status == Status.unbounded
    return one.value < other.value - PROOF_GAP * abs(other.value)
