"""The steps of each method, for a model with constraints on measures."""

from dataclasses import replace
from pkgutil import resolve_name

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.descent.rare_misses import can_split
from pyomo_tsp.methods.reduced import by_levels, by_misses
from pyomo_tsp.strategy.conflicts import nearest_to_standards
from pyomo_tsp.strategy.facts import Facts
from pyomo_tsp.strategy.leader_steps import GLOBAL, LOCAL, REFUSAL, SQG, is_beyond_direct
from pyomo_tsp.strategy.steps import Step, step_of
from pyomo_tsp.task.task import Task


def _nearest(task: Task) -> Evidence:
    # The runner imports these tables.
    return nearest_to_standards(task, resolve_name("pyomo_tsp.strategy.runner.run_auto"))


def _splits(facts: Facts) -> bool:
    return can_split(facts.problem) and not facts.nonconvexity


def _hands_over(facts: Facts) -> bool:
    if facts.suits_levels or _splits(facts):
        return facts.suits_direct and facts.allows("direct")
    return not is_beyond_direct(facts)


_DIRECT = step_of("direct")
_LEVELS = Step("the level method", "reduced", by_levels, lambda facts: facts.suits_levels)
_CUTS = Step("cuts for the misses", "reduced", by_misses, _splits)
_CONFLICTS = Step(
    "the nearest plan to the standards", "reduced", _nearest,
    applies=lambda facts: not (facts.problem.standards.misses or facts.nonconvexity),
    follows=lambda before: before.status in (Status.infeasible, Status.failed),
)  # fmt: skip

UNDER_STANDARDS: dict[str, tuple[Step, ...]] = {
    "reduced": (
        _LEVELS, replace(_CONFLICTS, applies=lambda f: f.suits_levels and _CONFLICTS.applies(f)),
        _CUTS, LOCAL, REFUSAL, replace(_DIRECT, applies=_hands_over),
        replace(_CONFLICTS, applies=lambda f: not f.suits_levels and _CONFLICTS.applies(f)),
    ),
    # The cuts need no big M in the second stage, and so prove some models that `direct` cannot.
    "direct": (_DIRECT, replace(_CONFLICTS, method="direct"), _LEVELS, _CUTS),
    "search": (step_of("search"),),
    "sqg": SQG,
    "extensive": (step_of("extensive"), replace(_LEVELS, method="extensive")),
    "global": GLOBAL,
}  # fmt: skip
