"""Notice Vars that seem to be declared in the wrong stage."""

import re
from typing import Any

from pyomo.core.expr import identify_mutable_parameters, identify_variables

from pyomo_tsp.errors import listing
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.reading.coefficients import is_fixed
from pyomo_tsp.reading.optimisers import Optimiser

# A peak that is charged for has the same rows as a capacity, so only its name tells them apart.
_NAMED_AS_CAPACITY = re.compile(r"(installed_|new_)?(cap|capacity|size|build|built|invest(ment)?)")
_MOVE_OUT = "To choose it once, before the scenario is known, declare it on {}."


def notes_on_capacities(stages: Stages, programs: list[Optimiser], has_plan: bool) -> list[str]:
    """Beside a plan, a Var is suspected only if both its rows and its name are a capacity's."""
    block = stages.block.name
    # A plan that the analyst has fixed is a plan.
    if has_plan or any(var.fixed for var in stages.first_vars):
        whole = {id(var.parent_component()): var.parent_component() for var in stages.second_vars}
        named = {
            var.name
            for var in whole.values()
            if _NAMED_AS_CAPACITY.fullmatch(var.local_name.casefold())
        }
        suspects = [
            name
            for program in (programs if named else ())
            for name in _capacities(program)
            if name.rpartition("[")[0] in named or name in named
        ]
        start = ""
    else:
        suspects = [name for program in programs for name in _capacities(program)]
        start = "The plan is empty: every Var in use is chosen anew in each scenario. "
        if not suspects and programs and stages.is_classical:
            return [f"{start}Is a capacity declared in the Recourse? {_MOVE_OUT.format(block)}"]
    if not suspects:
        return []
    return [
        f"{start}{listing(suspects, 3)} looks like a capacity, and is declared in the second "
        f"stage, where each scenario has its own. {_MOVE_OUT.format(block)}"
    ]


def _capacities(program: Optimiser) -> list[str]:
    """The Vars that have a cost, and whose only rows are like  output <= share * capacity."""
    limiting: set[int] = set()
    others: set[int] = set()
    for row in program.rows.values():
        slacks = row.slacks()
        for _, slack in slacks:
            plain = len(slacks) == 1 and slack.rest.__class__ is float and slack.rest == 0
            for j, c in slack.coefficients.items():
                eases = plain and len(slack.coefficients) > 1 and (not is_fixed(c) or c > 0)
                (limiting if eases else others).add(j)
    found = sorted((limiting - others) & program.bounds.keys())
    return [program.bounds[j].name for j in found if program.slopes[j].rest]


def hint_at_missing_recourse(stages: Stages) -> str:
    """For a program that is infeasible: the rows that no second-stage Var can help to meet."""
    later = {id(var) for var in stages.second_vars if not var.fixed}
    random = set(map(id, stages.random_entries()))
    rows = stages.second_constraints + [c for each in stages.followers for c in each.constraints]
    stuck: list[str] = []
    variables: dict[int, Any] = {}
    for row in rows:
        # Beside real recourse, a random limit on the plan alone is an ordinary thing to write.
        if later and not row.equality:
            continue
        own = {id(var): var for var in identify_variables(row.expr, include_fixed=False)}
        is_random = not random.isdisjoint(map(id, identify_mutable_parameters(row.expr)))
        if own and is_random and later.isdisjoint(own):
            stuck.append(row.name)
            variables |= own
    if not stuck:
        return ""
    home = listing(each.name for each in stages.recourses)
    start = "No second-stage Var is in" if later else f"{home} has no Vars, so none is in"
    return (
        f" {start} {listing(stuck, 3)}, and one value of "
        f"{listing((var.name for var in variables.values()), 3)} must suit every scenario. "
        f"Declare in {home} each Var that is chosen once the scenario is known."
    )
