"""How `auto` chooses: the first rule whose condition holds names the method."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyomo_tsp.descent.rare_misses import can_split, is_plan_fixed
from pyomo_tsp.errors import OptionError
from pyomo_tsp.methods.catalogue import OPTIONS
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.region.feasibility import WIDE
from pyomo_tsp.search.separable.forms import is_separable
from pyomo_tsp.strategy.facts import METHODS, Facts
from pyomo_tsp.strategy.leader_steps import (
    SEARCH_THEN_SCIP,
    can_descend,
    has_one_line,
    is_beyond_direct,
)
from pyomo_tsp.strategy.standard_steps import UNDER_STANDARDS
from pyomo_tsp.strategy.steps import CHOSEN, NAMED, TRIAL, Step

# A kinked cost is searched if a pass takes at most this effort: with one variable, where that gives
# a proof, and with up to so many.
EFFORT_FOR_PROOF, EFFORT_FOR_KINKS, MOST_SWEPT = 1e6, 2000, 30
# Decomposition takes more passes the more variables a cut touches, and the equivalent's time grows
# faster than its scenarios. They break even at about so many scenarios for each such variable.
SCENARIOS_A_VARIABLE, SCENARIOS_AN_INTEGER = 0.3, 4
# The equivalent of a wide LP is dear too, so there it is at most this many times the width's root.
SCENARIOS_A_ROOT = 3
# A MILP of this many nonzeros takes seconds, while the masters for more than a few integers add up.
SMALL_MILP, FEW_INTEGERS = 30_000, 10
# Tangents are slow to map kinks in more than a few variables. An LP of this size is not.
FEW_KINKED, KINKED_NONZEROS = 5, 2_000_000
# From blocks of this size on, the pivots of all passes cost more than an interior-point solve.
LARGE_QP = 1000
# With integer recourse and fewer scenarios, one exact pass takes about as long as the equivalent.
FEWEST_TO_SPLIT = 4
# The level method makes several passes for each variable and price. It pays from this many
# scenarios, and so many nonzeros of the equivalent, for each of them (benchmark `standards`).
SCENARIOS_A_LEVEL, NONZEROS_A_LEVEL = 3, 1500
# With more variables, cuts need so many passes that the MILPs between them outlast one large one.
FEW_FOR_CUTS = 20


class Rule(NamedTuple):
    holds: Callable[[Facts], Any]
    method: str
    # In the words of `describe`, the log and the manual.
    reason: str


def _can_be_swept(facts: Facts) -> bool:
    problem, n = facts.problem, facts.problem.decisions.sum()
    if problem.standards.tails and facts.nonconvexity and has_one_line(facts):
        return True
    if problem.smooth or not problem.stage.names or not 0 < n <= MOST_SWEPT:
        return False
    effort = facts.scenarios * problem.effort
    if effort > (EFFORT_FOR_PROOF if n == 1 else EFFORT_FOR_KINKS) or not facts.nonconvexity:
        return False
    form = line_form(problem)
    return form.exact or (form.traceable and effort <= EFFORT_FOR_KINKS)


def _needs_many_passes(facts: Facts) -> bool:
    even = min(SCENARIOS_A_VARIABLE * facts.width, SCENARIOS_A_ROOT * facts.width**0.5)
    return facts.scenarios < (SCENARIOS_AN_INTEGER * facts.width if facts.integer else even)


def _needs_many_levels(facts: Facts) -> bool:
    return (
        facts.nonzeros < NONZEROS_A_LEVEL * facts.movable
        or facts.scenarios < SCENARIOS_A_LEVEL * facts.movable
    )


def _has_many_kinks(facts: Facts) -> bool:
    kinked = facts.degree == 1 and not facts.problem.polyhedral and facts.problem.n > FEW_KINKED
    return kinked and facts.nonzeros <= KINKED_NONZEROS


def _is_large_qp(facts: Facts) -> bool:
    problem = facts.problem
    large = problem.stage.work > LARGE_QP * problem.m or problem.n > WIDE
    return bool(facts.degree == 2 and problem.stage.warm_starts and large and facts.count)


def _is_irregular(facts: Facts) -> bool:
    return is_beyond_direct(facts) and not facts.problem.integer_recourse


def _suits_cuts_for_misses(facts: Facts) -> bool:
    """The equivalent's big Ms are so weak that cuts win even where misses are common."""
    problem = facts.problem
    if not (problem.stage.names and can_split(problem)) or facts.nonconvexity:
        return False
    if is_plan_fixed(problem) or not facts.suits_direct:
        return True
    # Conditions on the plan alone are as tight in the equivalent.
    is_wide = not problem.standards.steered and problem.n > FEW_FOR_CUTS
    return not (is_wide or _needs_many_passes(facts))


RULES = (
    Rule(
        lambda f: f.problem.integer_recourse and f.scenarios < FEWEST_TO_SPLIT and f.suits_direct,
        "direct", "the second stage has integers, and there are too few scenarios to split",
    ),
    Rule(lambda f: f.problem.integer_recourse, "reduced", "each scenario is a MILP of its own"),
    Rule(lambda f: f.problem.side_names, "search", "side constraints restrict the second stage"),
    Rule(
        lambda f: f.problem.jumps or f.problem.roughness == Roughness.STEPPED,
        "search", "the objective can jump",
    ),
    Rule(
        lambda f: not f.problem.form.exact and is_separable(f.problem) and f.nonconvexity,
        "search",
        "the objective is not convex, and each block sees the plan through one linear form",
    ),
    Rule(
        lambda f: f.integer and f.nonconvexity,
        "search", "the plan has integers, and the rest is not convex",
    ),
    Rule(_can_be_swept, "search", "the objective is not convex, and can be swept along lines"),
    Rule(
        lambda f: not f.suits_direct,
        "reduced", "the objective is continuous, and each scenario can be solved on its own",
    ),
    Rule(_needs_many_passes, "direct", "with {sizes}, decomposition would need many passes"),
    Rule(
        lambda f: f.integer and f.nonzeros <= SMALL_MILP and f.problem.n > FEW_INTEGERS,
        "direct", "the equivalent is a small MILP, and branch and cut then sees all of it",
    ),
    Rule(_has_many_kinks, "direct", "the objective has many kinks, and the equivalent is an LP"),
    Rule(_is_large_qp, "direct", "an interior-point method suits a large quadratic program"),
    Rule(lambda f: True, "reduced", "with {sizes}, decomposition needs few passes"),
)  # fmt: skip
# In their place, for a model with constraints on measures.
STANDARD_RULES = (
    Rule(_suits_cuts_for_misses, "reduced", "only scenarios that miss a condition need binaries"),
    Rule(
        lambda f: f.suits_levels and not (f.suits_direct and _needs_many_levels(f)),
        "reduced", "the program is convex, and prices on the standards let the scenarios part",
    ),
    Rule(
        lambda f: _is_irregular(f) and f.problem.standards.steered and f.problem.has_integers,
        "global", "the Recourse is chosen with the plan, under integers or a probability, and the "
        "rest is not a convex LP",
    ),
    Rule(
        lambda f: _is_irregular(f) and f.problem.standards.steered,
        "extensive", "the Recourse is chosen with the plan, and the whole is not a convex LP or QP",
    ),
    Rule(
        lambda f: _is_irregular(f) and (not can_descend(f) or has_one_line(f)),
        "search", "only the plan can meet the standards, and lines of plans can be searched",
    ),
    Rule(_is_irregular, "reduced", "only the plan can meet the standards, and they have slopes"),
    Rule(lambda f: True, "direct", "the equivalent takes the standards as rows"),
)  # fmt: skip


class Choice(NamedTuple):
    method: str
    reason: str
    candidates: tuple[Step, ...]

    def steps(self, facts: Facts) -> list[Step]:
        """Once the scenarios are known. A solve ends at the first step that settles it."""
        return [step for step in self.candidates if step.applies(facts)]


def choose(method: str, facts: Facts) -> Choice:
    """Options that the rule's method lacks turn the choice to one that has them all."""
    standards = facts.problem.standards
    if method != "auto":
        return Choice(method, "it was asked for", (UNDER_STANDARDS if standards else NAMED)[method])
    rules = STANDARD_RULES if standards else RULES
    _, method, reason = next(rule for rule in rules if rule.holds(facts))
    if not facts.allows(method):
        method, reason = _taker(facts) or method, "it takes the options that were given"
    elif "{sizes}" in reason:
        cuts = f"cuts that each touch {facts.width:,.0f} first-stage variables"
        reason = reason.format(sizes=f"{facts.scenarios:,} scenarios, and {cuts}")
    if standards:
        steps = SEARCH_THEN_SCIP if method == "search" else UNDER_STANDARDS[method]
        return Choice(method, reason, steps)
    if TRIAL in CHOSEN[method] and TRIAL.applies(facts):
        reason += ". The problem is small, so SCIP is tried early unless a sweep proves the plan"
    return Choice(method, reason, CHOSEN[method])


def _taker(facts: Facts) -> str | None:
    fitting = sorted(filter(facts.allows, METHODS), key=lambda name: name != "reduced")
    if not fitting:
        owners = [f"{name} ({', '.join(OPTIONS[name].methods)})" for name in sorted(facts.options)]
        raise OptionError(f"No one method takes all of these options: {', '.join(owners)}.")
    return next((name for name in fitting if not METHODS[name].refusal(facts.problem)), None)
