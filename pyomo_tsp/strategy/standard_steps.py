"""The steps of each method, for a model with constraints on measures."""

from dataclasses import replace
from pkgutil import resolve_name

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.methods.reduced import by_levels
from pyomo_tsp.strategy.conflicts import nearest_to_standards
from pyomo_tsp.strategy.leader_steps import GLOBAL, LOCAL, REFUSAL, SQG, is_beyond_direct
from pyomo_tsp.strategy.steps import Step, step_of
from pyomo_tsp.task.task import Task


def _nearest(task: Task) -> Evidence:
    # The runner imports these tables.
    return nearest_to_standards(task, resolve_name("pyomo_tsp.strategy.runner.run_auto"))


_DIRECT = step_of("direct")
_LEVELS = Step("the level method", "reduced", by_levels, lambda facts: facts.suits_levels)
_CONFLICTS = Step(
    "the nearest plan to the standards", "reduced", _nearest,
    applies=lambda facts: not (facts.problem.standards.misses or facts.nonconvexity),
    follows=lambda before: before.status in (Status.infeasible, Status.failed),
)  # fmt: skip

UNDER_STANDARDS: dict[str, tuple[Step, ...]] = {
    "reduced": (
        _LEVELS,
        replace(_CONFLICTS, applies=lambda f: f.suits_levels and _CONFLICTS.applies(f)),
        LOCAL,
        REFUSAL,
        replace(
            _DIRECT, applies=lambda f: f.suits_direct if f.suits_levels else not is_beyond_direct(f)
        ),
        replace(_CONFLICTS, applies=lambda f: not f.suits_levels and _CONFLICTS.applies(f)),
    ),
    "direct": (_DIRECT, replace(_CONFLICTS, method="direct"), _LEVELS),
    "search": (step_of("search"),),
    "sqg": SQG,
    "extensive": (step_of("extensive"), replace(_LEVELS, method="extensive")),
    "global": GLOBAL,
}
