"""The steps under standards, for a model whose equivalent is no convex LP, MILP or QP."""

from dataclasses import replace

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.descent.constrained import descend_under_standards, suits_descent
from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.problem.burdens import bare, burdens, follows_plan
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.strategy.facts import METHODS, Facts
from pyomo_tsp.strategy.steps import SHORT_SHARE, TRIAL, Step, step_of
from pyomo_tsp.task.task import Task


def is_beyond_direct(facts: Facts) -> bool:
    return bool(facts.nonconvexity or METHODS["direct"].objection(facts.problem))


def has_one_line(facts: Facts) -> bool:
    """Whether the plan is one variable, along which every measure has exact pieces."""
    problem, standards = facts.problem, facts.problem.standards
    if not follows_plan(problem) or problem.decisions.sum() - len(standards.hidden) != 1:
        return False
    plain = bare(problem)
    return line_form(plain, burdens(standards, plain.measured, plain.symbols[0])).exact


def can_descend(facts: Facts) -> bool:
    return suits_descent(facts.problem) and not facts.integer


def _refuse(task: Task) -> Evidence:
    problem = task.problem
    others = ("search", "extensive", "global")
    takers = " or ".join(f'"{name}"' for name in others if not METHODS[name].refusal(problem))
    raise ModelError(
        f'method="reduced" cannot meet {listing(problem.standards.names)} in this model, because '
        f"{task.nonconvexity or 'it is not a linear program'}."
        + (f" Use method={takers}." if takers else "")
    )


LOCAL = Step(
    "constrained descent", "reduced", descend_under_standards,
    lambda facts: is_beyond_direct(facts) and can_descend(facts),
)  # fmt: skip
REFUSAL = Step(
    "reduced", "reduced", _refuse,
    lambda facts: is_beyond_direct(facts) and not (can_descend(facts) or facts.suits_levels),
)  # fmt: skip
# What `auto` adds to the search: a proof by SCIP where the problem is small.
SEARCH_THEN_SCIP = (step_of("search"), TRIAL)
# Random steps may end just outside the standards, which a table leaves no interval for.
SQG = (
    step_of("sqg"),
    replace(
        step_of("direct"), applies=lambda f: f.problem.standards.steered and f.suits_direct,
        follows=lambda before: before.status == Status.failed,
    ),
)  # fmt: skip
GLOBAL = (
    replace(step_of("direct"), method="global", tentative=True, applies=lambda f: f.suits_direct),
    replace(
        step_of("search"), method="global", tentative=True, share=SHORT_SHARE,
        applies=lambda facts: follows_plan(facts.problem),
    ),
    replace(step_of("global"), name="SCIP"),
)  # fmt: skip
