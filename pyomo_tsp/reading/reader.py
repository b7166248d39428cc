"""Read a Pyomo model into a Problem, and write a plan back."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from pyomo.core import Suffix, minimize

from pyomo_tsp.errors import ModelError
from pyomo_tsp.lcp import engine_for
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.problem.cost_form import Selection, analyse
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import depends, pick, stack, symbols_used
from pyomo_tsp.reading.bounds import require_bounds
from pyomo_tsp.reading.conditions import Conditions, advice_on_constraints, read_conditions
from pyomo_tsp.reading.first_stage import first_stage, first_stage_rows, require_continuous
from pyomo_tsp.reading.standard_form import standardise
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.arrays import Array


@dataclass
class Reading:
    """A Problem, and the Pyomo components that its arrays stand for."""

    problem: Problem
    stages: Stages
    variables: list[Any]
    # Every first-stage Var by name. Fixed and unused ones keep the values that they had.
    values: dict[str, float]

    def plan(self, x: Array) -> pd.Series:
        solved = dict(zip(self.problem.first.names, x.tolist()))
        return pd.Series(self.values | solved, dtype=float, name="x")

    def load(self, x: Array, duals: Array | None) -> None:
        for var, value in zip(self.variables, x.tolist()):
            var.set_value(value, skip_validation=True)
        for block in (self.stages.model, self.stages.block):
            suffix = block.component("dual")
            if not (isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()):
                continue
            for k, constraint in enumerate(self.stages.first_constraints):
                if duals is None:
                    suffix.pop(constraint, None)
                else:
                    suffix[constraint] = float(duals[k])


def read(model: Any) -> Reading:
    stages = Stages(model)
    objective = stages.objective
    sense = 1 if objective.sense == minimize else -1
    translator = Translator(stages)
    conditions = read_conditions(stages.conditions, stages.second_constraints, translator)
    cost = sense * translator.general(objective.expr, objective.name)
    rows, row_bounds = first_stage_rows(stages, translator)

    used = _second_stage_in_use(conditions, cost, translator)
    if not conditions.pairs:
        raise ModelError(
            f"{stages.block.name} has no second stage. Add a Recourse with a matrix and a "
            f"residual, or with at least one active Complementarity on a free variable."
            + advice_on_constraints(conditions)
        )
    require_bounds(conditions, used, translator)
    standard = standardise(conditions, used, translator)
    guards, requirements = translator.guards, conditions.requirements
    parts = [
        [cost],
        [r.slack for r in requirements],
        [g.argument for g in guards],
        [g.value for g in guards],
    ]
    v = stack([translator.v[j] for j in used])
    cost, side, arguments, values = ca.substitute(list(map(stack, parts)), [v], [standard.v])

    free = [var for var in stages.first_vars if not var.fixed]
    x, omega = stack(list(translator.x.values())), stack(list(translator.omega.values()))
    wanted = symbols_used(stack([cost, side, rows, standard.q, standard.v, values]), x)
    variables, x = [var for var, keep in zip(free, wanted) if keep], pick(x, wanted)
    symbols = (x, standard.y, omega)

    found = analyse(standard.P, standard.q, cost, symbols, standard.determined)
    lcp, form = engine_for(found.P), found.form
    if depends(side, standard.y) and not (lcp.kind.unique or standard.determined):
        form = replace(form, selection=Selection.FACES)
    outputs = {
        "rows": rows, "shortfall": found.q, "cost": found.cost, "relaxed_cost": found.relaxed_cost,
        "recourse": standard.v, "side": side, "guard_arguments": arguments, "guard_values": values,
    }  # fmt: skip
    problem = Problem(
        name=stages.block.name,
        objective_name=objective.name,
        sense=sense,
        first=first_stage(variables, stages, translator, x, rows, row_bounds),
        layout=stages.layout,
        lcp=lcp,
        lcp_names=standard.names,
        form=replace(form, exact=form.exact and not requirements),
        recourse_names=[translator.second_vars[j].name for j in used],
        side_names=[r.name for r in requirements],
        side_equalities=np.array([r.equality for r in requirements], bool),
        guard_names=[(g.text, g.owner) for g in guards],
        function=ca.Function(
            "problem",
            symbols,
            list(map(ca.densify, outputs.values())),
            ["x", "y", "omega"],
            [*outputs],
        ),
    )
    in_plan = {id(var) for var in variables}
    shown = [
        var for var in stages.first_vars if id(var) in in_plan or id(var) not in stages.dormant
    ]
    values = {var.name: var.value for var in shown if id(var) in in_plan or var.value is not None}
    return Reading(problem, stages, variables, values)


def _second_stage_in_use(conditions: Conditions, cost: ca.SX, translator: Translator) -> list[int]:
    others = stack([cost, *(r.slack for r in conditions.requirements)])
    used = set(np.flatnonzero(symbols_used(others, stack(translator.v))).tolist())
    for pair in conditions.pairs + conditions.equations:
        used.update(pair.a.coefficients, pair.b.coefficients)
    require_continuous([translator.second_vars[j] for j in sorted(used)])
    return sorted(used)
