"""Read a Pyomo model into a Problem, and write a plan back."""

import logging
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Suffix, minimize

from pyomo_tsp.errors import Faults, ModelError
from pyomo_tsp.modeling.sampling import table_layout
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.modeling.standards import Measures
from pyomo_tsp.problem.measures import CVaR, check_risk
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import stack, symbols_used
from pyomo_tsp.reading.as_written import AsWritten, as_written
from pyomo_tsp.reading.assembly import assemble, second_stage
from pyomo_tsp.reading.conditions import read_conditions
from pyomo_tsp.reading.definitions import find_definitions
from pyomo_tsp.reading.first_stage import first_stage, first_stage_rows, require_continuous
from pyomo_tsp.reading.legend import Legend
from pyomo_tsp.reading.lifted_bounds import switch_limits
from pyomo_tsp.reading.notes import notes_on_randomness, notes_on_references
from pyomo_tsp.reading.optimisers import read_level
from pyomo_tsp.reading.own_recourse import own_recourse
from pyomo_tsp.reading.recourse_sets import with_sets
from pyomo_tsp.reading.slips import notes_on_capacities
from pyomo_tsp.reading.special_sets import SpecialSet, add_binaries
from pyomo_tsp.reading.standards import is_steered, outputs_of, standards_of, translate_measures
from pyomo_tsp.reading.terms import multiply, symbolic
from pyomo_tsp.reading.transformations import note_transformations
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_clock
from pyomo_tsp.scenarios.layout import Layout
from pyomo_tsp.scenarios.resolve import Scenarios, lifted_columns, resolve
from pyomo_tsp.scenarios.source import Source, rarest

logger = logging.getLogger(__name__)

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
    # Their binaries follow `variables` in the Problem's plan.
    sets: list[SpecialSet]
    warnings: list[str]
    # None unless some part of the second stage optimises.
    written: AsWritten | None
    measures: Measures
    legend: Legend

    @property
    def constraints(self) -> list[Any]:
        """Those that have a shadow price: the plain ones of the first stage, then the standards."""
        standards = [each.constraint for each in self.measures.standards if each.ceiling is None]
        return self.stages.first_constraints + standards

    def risk(self, given: Any) -> CVaR | None:
        """The one that was given as risk=, or that the Objective states."""
        if risk := check_risk(given):
            self.measures.check_beside_risk()
        return check_risk(CVaR(*self.measures.risk)) if self.measures.risk else risk

    def completed(self, x: Array) -> Array:
        """The Problem's plan for these values of `variables`."""
        values = dict(zip(map(id, self.variables), x.tolist()))
        hidden = np.zeros(len(self.measures.hidden))
        return np.concatenate([x, *(each.picked(values) for each in self.sets), hidden])

    def plan(self, x: Array) -> pd.Series:
        """Here and in `load`, x may end in what is no Var: those binaries, and levels."""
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
                suffix.update(zip(self.constraints, duals.tolist()))


def read(
    model: Any, scenarios: Scenarios = None, seed: int = 0, sampler: str | None = None
) -> Reading:
    """The scenarios matter only where P varies, for what can be proved of it."""

    def in_play(layout: Layout) -> Source | None:
        known = scenarios is not None or layout.can_draw
        return resolve(scenarios, layout, DRAWS_IN_PLAY, seed, sampler) if known else None

    def begin() -> tuple[Stages, list[SpecialSet], Measures, Translator]:
        stages = Stages(model, Faults())
        table_layout(stages)
        check_clock()
        note_transformations(stages)
        sets = add_binaries(stages)
        measures = Measures(stages, lambda: rarest(in_play(stages.layout)))
        return stages, sets, measures, Translator(stages, in_play)

    # The collector would walk the whole model again and again, and find nothing.
    with PauseGC():
        first = begin()
        try:
            return _read(*first, scenarios)
        except ModelError:
            # Only now, since a definition in place of a Var can hide that a cost is a QP's.
            stages, sets, measures, translator = begin()
            curved = first[-1].refused_curves
            if find_definitions(stages, translator):
                with suppress(ModelError) if curved else nullcontext():
                    return _read(stages, sets, measures, translator, scenarios)
            if not curved:
                raise
        stages, sets, measures, translator = begin()
        translator.takes_curves = True
        return _read(stages, sets, measures, translator, scenarios)


def _read(
    stages: Stages, sets: list[SpecialSet], measures: Measures, translator: Translator,
    scenarios: Scenarios,
) -> Reading:  # fmt: skip
    faults, optimisers, levels = stages.faults, [], []
    with faults.noted():
        levels += stages.lower_levels()
        levels += filter(None, [own_recourse(stages)])
    taken = {id(each) for level in levels if level.block is None for each in level.constraints}
    constraints = [each for each in stages.second_constraints if id(each) not in taken]
    constraints = [] if stages.is_classical else constraints
    conditions = read_conditions(stages.conditions, constraints, translator)
    for level in levels:
        with faults.noted():
            optimisers.append(read_level(level, translator))
    with faults.noted():
        objective = stages.objective
        sense = 1 if objective.sense == minimize else -1
        cost = symbolic(multiply(float(sense), translator.scalar(objective, objective.name)))
    with faults.noted():
        row_names, rows, row_bounds = first_stage_rows(stages, sets, translator)
    with faults.noted():
        gauged = translate_measures(measures, translator)
        steered = is_steered(gauged, levels, translator)
    with faults.noted():
        require_continuous([] if stages.is_classical else translator.second_vars_in_use())
    faults.raise_any()
    switch_limits(optimisers, lifted_columns(scenarios, stages.layout), translator)
    programs = optimisers
    if stages.second_sets:
        (own,) = optimisers
        programs = [with_sets(own, stages.second_sets, translator)]
        optimisers = [own._replace(text=own.text.replace("an LP", "a MILP", 1))]

    others = stack([cost, gauged.measured, *(each.slack for each in conditions.requirements)])
    mentioned = set(np.flatnonzero(symbols_used(others, translator.v)).tolist())
    standard, used = second_stage(conditions, programs, mentioned, translator, steered)
    guards, requirements = translator.guards, conditions.requirements
    parts = [cost, rows, standard.q, standard.v, translator.factors.column(standard.factors)]
    parts += [r.slack for r in requirements] + [g.value for g in guards]
    parts += [gauged.measured, gauged.losses, standard.curves, standard.aims]
    in_use = symbols_used(stack(parts), ca.vertcat(translator.x, translator.omega))
    kept, random = np.split(in_use, [len(translator.first_vars)])
    variables = list(compress(translator.first_vars, kept))
    first = first_stage(variables, translator, row_names, rows, row_bounds)
    standards = standards_of(measures, variables, steered)
    problem = assemble(
        standard, used, translator, kept, rows, cost, requirements, guards,
        outputs_of(standards, gauged), gauged.measured, measures.hidden_names, standards=standards,
        name=stages.block.name, objective_name=objective.name, sense=sense, first=first,
        layout=stages.layout, followers=[each.name for each in stages.followers],
        classical=stages.is_classical, paired=bool(stages.conditions),
    )  # fmt: skip
    added = sum(len(each.picks) for each in sets) + len(measures.hidden)
    variables = variables[: len(variables) - added]
    in_plan = dict(zip(map(id, variables), first.names))
    values = {
        in_plan.get(id(var)) or translator.name_of(var): var.value
        for var in stages.first_vars[: len(stages.first_vars) - len(measures.hidden)]
        if id(var) in in_plan or not (id(var) in stages.dormant or var.value is None)
    }
    notes = [*stages.block.import_notes, *notes_on_references(stages)]
    notes += notes_on_randomness(stages, random)
    notes += notes_on_capacities(stages, optimisers, bool(variables))
    written = as_written(
        optimisers, standard, used, kept, translator, problem.paired, measures.hidden_names
    )
    _log(problem, written)
    legend = Legend(stages, variables, translator.second_vars, translator.names)
    return Reading(problem, stages, variables, values, sets, notes, written, measures, legend)


def _log(problem: Problem, written: AsWritten | None) -> None:
    sizes = {
        "first-stage variables": problem.n - len(problem.standards.hidden),
        "first-stage constraints": len(problem.first.row_names),
        "random parameters": problem.layout.width,
    }
    if written:
        sizes["second-stage variables"] = len(written.variables)
        sizes["second-stage constraints"] = len(written.constraints)
    if problem.paired:
        sizes["complementary pairs"] = problem.m
    logger.info("Read %s: %s", problem.name, ", ".join(f"{k} {n:,}" for k, n in sizes.items()))
    text = "The second stage is %s, with %d coordinates. The cost is %s"
    logger.debug(text, type(problem.stage).__name__.lower(), problem.m, problem.form.text)
