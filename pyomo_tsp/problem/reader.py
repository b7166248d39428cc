"""Read a Pyomo model into a Problem, and write a plan back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from pyomo.core import Suffix, minimize

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.lcp import Lcp
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.problem.conditions import Conditions, Requirement, is_absent, read_conditions
from pyomo_tsp.problem.cost_form import Selection, analyse
from pyomo_tsp.problem.problem import FirstStage, Problem
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.standard_form import standardise
from pyomo_tsp.problem.symbols import depends, pick, rows_using, stack, symbols_used
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.translate import Translator, symbolic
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
    rows, row_bounds = _first_stage_rows(stages, translator)

    used = _second_stage_in_use(conditions, cost, translator)
    if not conditions.pairs:
        raise ModelError(
            f"{stages.block.name} has no second stage. Add a Recourse with a matrix and a residual, "
            f"or with at least one active Complementarity on a free variable."
        )
    _require_bounds(conditions, used, translator)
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
    lcp, form = Lcp(found.P), found.form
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
        first=_first_stage(variables, stages, translator, x, rows, row_bounds),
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


def _first_stage_rows(stages: Stages, translator: Translator) -> tuple[ca.SX, Array]:
    per_scenario = [*translator.second_vars, *stages.random_entries()]
    symbols = stack([*translator.v, *translator.omega.values()])
    rows, bounds = [], []
    for constraint in stages.first_constraints:
        lower, body, upper = constraint.to_bounded_expression()
        ends = [_translated_bound(end, sign, constraint.name, translator)
                for end, sign in ((lower, -1), (upper, 1))]  # fmt: skip
        rows.append(translator.general(body, constraint.name))
        bounds.append(ends)
    if depends(stack([*rows, *(end for ends in bounds for end in ends)]), symbols):
        for constraint, row, ends in zip(stages.first_constraints, rows, bounds):
            if (mentioned := symbols_used(stack([row, *ends]), symbols)).any():
                raise ModelError(
                    f"The first-stage constraint {constraint.name} mentions "
                    f"{per_scenario[mentioned.argmax()].name}, which differs by scenario.\nThe plan "
                    f"is fixed before the scenario is known. To make the constraint hold in every "
                    f"scenario, move it into the Recourse."
                )
    for constraint, ends in zip(stages.first_constraints, bounds):
        if not stack(ends).is_constant():
            raise ModelError(f"{constraint.name} is a range with a variable in a bound. Split it.")
    return stack(rows), np.array([list(map(float, ends)) for ends in bounds]).reshape(-1, 2)


def _translated_bound(bound: Any, sign: int, owner: str, translator: Translator) -> ca.SX:
    return ca.SX(sign * math.inf) if is_absent(bound) else translator.general(bound, owner)


def _first_stage(
    variables: list[Any],
    stages: Stages,
    translator: Translator,
    x: ca.SX,
    rows: ca.SX,
    bounds: Array,
) -> FirstStage:
    _require_continuous(variables)
    ends = np.empty((len(variables), 2))
    for var, pair in zip(variables, ends):
        for k, (bound, sign) in enumerate(((var.lower, -1), (var.upper, 1))):
            end = _translated_bound(bound, sign, f"A bound of {var.name}", translator)
            if not end.is_constant():
                raise ModelError(
                    f"A bound of the first-stage variable {var.name} is random. The plan is fixed "
                    f"before the scenario is known; use a Constraint inside the Recourse."
                )
            pair[k] = float(end)
    linear = ~rows_using(rows, x, order=2)
    if roughness(Tape([x], [rows]), (True,)) > Roughness.SMOOTH:
        linear &= [
            roughness(Tape([x], [r]), (True,)) == Roughness.SMOOTH for r in ca.vertsplit(rows)
        ]
    start = np.array([np.nan if var.value is None else var.value for var in variables], float)
    start[np.isinf(start)] = np.nan
    row_names = [constraint.name for constraint in stages.first_constraints]
    names = [var.name for var in variables]
    return FirstStage(names, *ends.T.copy(), start, row_names, *bounds.T.copy(), linear)


def _require_continuous(variables: list[Any]) -> None:
    if discrete := [var.name for var in variables if not var.is_continuous()]:
        raise ModelError(
            f"{listing(discrete)} must be continuous: integer and binary variables are not "
            f"supported. Fix them, or relax their domain."
        )


def _second_stage_in_use(conditions: Conditions, cost: ca.SX, translator: Translator) -> list[int]:
    others = stack([cost, *(r.slack for r in conditions.requirements)])
    used = set(np.flatnonzero(symbols_used(others, stack(translator.v))).tolist())
    for pair in conditions.pairs + conditions.equations:
        used.update(pair.a.coefficients, pair.b.coefficients)
    _require_continuous([translator.second_vars[j] for j in sorted(used)])
    return sorted(used)


def _require_bounds(conditions: Conditions, used: list[int], translator: Translator) -> None:
    """A bound on a second-stage Var that no condition implies is a side constraint."""
    implied: dict[tuple[int, int], float] = {}

    def note(j: int, coefficient: float, rest: Any) -> None:
        if rest.__class__ is float:
            key = (j, -1 if coefficient > 0 else 1)
            implied[key] = min(implied.get(key, math.inf), rest / abs(coefficient))

    for pair in conditions.pairs:
        for side in (pair.a, pair.b) if pair.width is None else (pair.a,):
            if len(side.coefficients) == 1:
                ((j, c),) = side.coefficients.items()
                note(j, c, side.rest)
                if pair.width.__class__ is float and side.rest.__class__ is float:
                    note(j, -c, pair.width - side.rest)

    for j in used:
        var = translator.second_vars[j]
        for bound, sign, word in ((var.lower, -1, "lower"), (var.upper, 1, "upper")):
            if is_absent(bound):
                continue
            name = f"the {word} bound of {var.name}"
            end = translator.general(bound, name)
            if end.is_constant():
                if implied.get((j, sign), math.inf) <= sign * float(end) + 1e-14 * abs(float(end)):
                    continue
            elif _is_a_side(sign * (end - translator.v[j]), j, conditions, translator):
                continue
            conditions.requirements.append(Requirement(name, sign * (end - translator.v[j])))


def _is_a_side(slack: ca.SX, j: int, conditions: Conditions, translator: Translator) -> bool:
    """Whether a condition states this very bound, which here is random."""
    sides = [s for p in conditions.pairs if p.width is None for s in (p.a, p.b)]
    stated = [symbolic(translator.flatten(s)) for s in sides if s.coefficients.keys() == {j}]
    for pair in conditions.pairs:
        if pair.width is not None and pair.a.coefficients.keys() == {j}:
            body = symbolic(translator.flatten(pair.a))
            stated += [body, pair.width - body]
    gaps = stack([slack - each for each in stated])
    symbols = stack(ca.symvar(gaps))
    points = np.random.default_rng(0).uniform(0.1, 10, (8, symbols.numel()))
    return bool((np.abs(Tape([symbols], [gaps])(points)[0]) < 1e-11).all(axis=0).any())
