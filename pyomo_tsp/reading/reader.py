"""Read a Pyomo model into a Problem, and write a plan back."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from pyomo.core import Suffix, minimize

from pyomo_tsp.errors import Faults
from pyomo_tsp.lcp import engine_for
from pyomo_tsp.lcp.dense import packs
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.problem.cost_form import Varying, analyse
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import pick, stack, symbols_used
from pyomo_tsp.reading.bounds import require_bounds
from pyomo_tsp.reading.conditions import (
    Conditions,
    Requirement,
    read_conditions,
)
from pyomo_tsp.reading.first_stage import first_stage, first_stage_rows, require_continuous
from pyomo_tsp.reading.kkt import kkt_pairs
from pyomo_tsp.reading.mixed_form import mixed_form
from pyomo_tsp.reading.standard_form import StandardForm, standardise
from pyomo_tsp.reading.transformations import note_transformations
from pyomo_tsp.reading.translate import Translator, symbolic
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_clock
from pyomo_tsp.scenarios.layout import Layout
from pyomo_tsp.scenarios.resolve import Scenarios, resolve
from pyomo_tsp.scenarios.source import Source

# A matrix with less than this share of its entries filled is sparse.
SPARSE = 0.05
# Where no count is given, a P that varies is examined on as many draws as any method takes.
DRAWS_IN_PLAY = 100_000


@dataclass
class Reading:
    """A Problem, and the Pyomo components that its arrays stand for."""

    problem: Problem
    stages: Stages
    variables: list[Any]
    # Every first-stage Var by name. Fixed and unused ones keep the values that they had.
    values: dict[str, float]

    def plan(self, x: Array) -> pd.Series:
        """Here and in `load`, x may end in a CVaR's level, which is no Var."""
        solved = dict(zip(self.problem.first.names[: len(self.variables)], x.tolist()))
        return pd.Series(self.values | solved, dtype=float, name="x")

    def load(self, x: Array, duals: Array | None) -> None:
        for var, value in zip(self.variables, x.tolist()):
            var.set_value(value, skip_validation=True)
        for block in (self.stages.model, self.stages.block):
            suffix = block.component("dual")
            if not (isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()):
                continue
            for stale in [each for each in suffix if not self.stages.is_of_other_program(each)]:
                del suffix[stale]
            if duals is not None:
                suffix.update(zip(self.stages.first_constraints, duals.tolist()))


def read(
    model: Any, scenarios: Scenarios = None, seed: int = 0, sampler: str | None = None
) -> Reading:
    """The scenarios matter only where P varies, for what can be proved of it."""

    def in_play(layout: Layout) -> Source | None:
        known = scenarios is not None or layout.can_draw
        return resolve(scenarios, layout, DRAWS_IN_PLAY, seed, sampler) if known else None

    stages = Stages(model, faults := Faults())
    check_clock()
    note_transformations(stages)
    translator, optimality = Translator(stages, in_play), []
    constraints = [] if stages.is_classical else stages.second_constraints
    conditions = read_conditions(stages.conditions, constraints, translator)
    with faults.noted():
        for level in stages.lower_levels():
            with faults.noted():
                optimality += kkt_pairs(level, translator)
    with faults.noted():
        objective = stages.objective
        sense = 1 if objective.sense == minimize else -1
        cost = sense * translator.general(objective.expr, objective.name)
    with faults.noted():
        rows, row_bounds = first_stage_rows(stages, translator)
    with faults.noted():
        require_continuous(translator.second_vars_in_use())
    faults.raise_any()

    conditions.pairs += optimality
    used = _second_stage_in_use(conditions, cost, translator)
    optimising = {pair.variable for pair in optimality}
    require_bounds(conditions, [j for j in used if j not in optimising], translator)
    check_clock()
    standard = _standard_form(conditions, used, translator)
    check_clock()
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
    proof, which = standard.varying or (None, np.zeros(0, int))
    factors, varying = translator.factors, None
    theta = factors.column(which)
    wanted = symbols_used(stack([cost, side, rows, standard.q, standard.v, values, theta]), x)
    if proof:
        kept = np.append(wanted, np.ones(omega.numel(), bool))
        varying = Varying(
            proof, theta, factors.points[:, kept], np.nan_to_num(factors.values(which))
        )
    variables, x = [var for var, keep in zip(free, wanted) if keep], pick(x, wanted)
    symbols = (x, standard.y, omega)

    check_clock()
    found = analyse(standard.P, standard.q, cost, side, symbols, standard.determined, varying)
    check_clock()
    form = found.form
    shown = [k for k, j in enumerate(used) if j < len(translator.second_vars)]
    outputs = {
        "rows": rows, "shortfall": found.q, "cost": found.cost, "relaxed_cost": found.relaxed_cost,
        "recourse": standard.v[shown, 0], "side": side, "guard_arguments": arguments,
        "guard_values": values, "theta": theta,
    }  # fmt: skip
    problem = Problem(
        name=stages.block.name,
        objective_name=objective.name,
        sense=sense,
        first=first_stage(variables, stages, translator, x, rows, row_bounds),
        layout=stages.layout,
        lcp=engine_for(found.P, standard.free, proof.variation if proof else None),
        lcp_names=standard.names,
        faults=standard.faults,
        followers=[each.name for each in stages.followers],
        classical=stages.is_classical,
        form=replace(form, exact=form.exact and not requirements),
        recourse_names=[translator.names[used[k]] for k in shown],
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
    listed = [
        var for var in stages.first_vars if id(var) in in_plan or id(var) not in stages.dormant
    ]
    values = {var.name: var.value for var in listed if id(var) in in_plan or var.value is not None}
    return Reading(problem, stages, variables, values)


def _second_stage_in_use(conditions: Conditions, cost: ca.SX, translator: Translator) -> list[int]:
    others = stack([cost, *(r.slack for r in conditions.requirements)])
    used = set(np.flatnonzero(symbols_used(others, stack(translator.v))).tolist())
    for pair in conditions.pairs + conditions.equations:
        used.update(pair.a.coefficients, pair.b.coefficients)
    return sorted(used)


def _standard_form(conditions: Conditions, used: list[int], translator: Translator) -> StandardForm:
    """Sparse if it is monotone, unless block pivoting on a dense P would be faster."""
    if not used:
        for equation in conditions.equations:
            slack = symbolic(equation.a.rest)
            conditions.requirements.append(Requirement(equation.name, slack, equality=True))
        if not conditions.pairs:
            # With no second stage, one nameless pair whose solution is zero stands in for it.
            y, none = ca.SX.sym("y"), ca.SX(0, 1)
            return StandardForm(np.eye(1), ca.SX(0), y, none, [], True, np.zeros(1, bool), [""])
    mixed = None if _suits_block_pivoting(conditions) else mixed_form(conditions, used, translator)
    return mixed or standardise(conditions, used, translator)


def _suits_block_pivoting(conditions: Conditions) -> bool:
    """No range, and a diagonal without zeros: each condition has its own variable on both sides."""
    pairs = conditions.pairs
    nonzeros = sum(len(pair.a.coefficients) + len(pair.b.coefficients) for pair in pairs)
    if len(pairs) > packs.MAX_SIZE and nonzeros < SPARSE * len(pairs) ** 2:
        return False
    return not conditions.equations and all(
        (pair.width is None or pair.is_equality)
        and pair.a.coefficients.keys() & pair.b.coefficients.keys()
        for pair in pairs
    )
