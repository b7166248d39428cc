"""Turn a deterministic Pyomo model into a two-stage program."""

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    ConstraintList,
    Expression,
    Objective,
    Param,
    Reals,
    Reference,
    Var,
    maximize,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.gdp import Disjunct

from pyomo_tsp.errors import ModelError
from pyomo_tsp.importing.program import note_relaxed
from pyomo_tsp.modeling.block import TwoStageBlock, TwoStageBlockData
from pyomo_tsp.modeling.cloning import clone
from pyomo_tsp.modeling.measures import first_measure
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.modeling.recourse import Recourse
from pyomo_tsp.modeling.stages import Stages

_BLOCKS = (Block, Disjunct)


def from_model(plain: Any, first_stage: Any, random: Any = (), relax: bool = False) -> Any:
    """A two-stage copy of a deterministic model, whose TwoStageBlock is `plan`.

    Parameters
    ----------
    plain : a concrete Pyomo model, which does not change
    first_stage : Vars, their entries or slices, Blocks of Vars, or the names of these
        Other Vars are second stage, as is each Constraint with such a Var or a random Param,
        unless it has a measure such as ``tsp.expectation``.
    random : mutable Params, their entries or slices, or the names of these
        They become RandomParams of the same names. A number that was computed from one when the
        model was built does not follow it.
    relax : make integer second-stage Vars continuous and drop their sets, which gives a bound
    """
    _require_plain(plain)
    with PauseGC():
        twins: dict[Any, Any] = {}
        copy = clone(plain, twins)
        first = {id(var) for var in _members(first_stage, "first_stage", Var, plain, twins)}
        entries = list(_members(random, "random", Param, plain, twins))
        if not first:
            raise ModelError("first_stage is empty. List the Vars that are chosen beforehand.")
        model = ConcreteModel(name=plain.local_name)
        model.plan = TwoStageBlock()
        model.plan.transfer_attributes_from(copy)
        _make_random(model.plan, entries)
        _add_recourse(Stages(model), first, relax)
    if entries and any("_pyomo_gdp_hull" in each.local_name for each in model.block_data_objects()):
        model.plan.import_notes += (
            "gdp.hull has turned the bounds of the Disjuncts' Vars into numbers. If one of them "
            "held a random Param, it does not follow the scenario: state it as a Constraint.",
        )
    return model


def _require_plain(plain: Any) -> None:
    if not isinstance(plain, BlockData) or plain.parent_block() is not None:
        raise ModelError(f"from_model takes a whole Pyomo model; got {type(plain).__name__}.")
    if not plain.is_constructed():
        raise ModelError(f"The model {plain.name} is abstract. Call create_instance() first.")
    for block in plain.block_data_objects():
        if isinstance(block, TwoStageBlockData):
            raise ModelError(f"{block.name} is a TwoStageBlock already. Solve the model as it is.")


def _members(given: Any, option: str, kind: Any, plain: Any, twins: Any) -> Iterator[Any]:
    """The copies of the entries that an argument names."""
    if isinstance(given, str) and (name := given) and (given := plain.find_component(name)) is None:
        raise ModelError(f"{option} names {name!r}, which the model does not have.")
    if isinstance(given, IndexedComponent_slice) or (
        isinstance(given, Iterable) and not (hasattr(given, "ctype") or isinstance(given, str))
    ):
        for each in given:
            yield from _members(each, option, kind, plain, twins)
        return
    ctype = getattr(given, "ctype", None)
    if ctype is not kind and not (kind is Var and ctype in _BLOCKS):
        shown = getattr(given, "name", None) or repr(given)
        message = f"{option} takes {kind.__name__}s, and {shown} is not one."
        if kind is Param:
            message += " An entry of a Param is a bare number unless it has mutable=True."
        raise ModelError(message)
    if given.is_reference():
        yield from _members(given.values(), option, kind, plain, twins)
        return
    if given.model() is not plain:
        raise ModelError(f"{option} lists {given.name}, which belongs to another model.")
    if kind is Param and not given.parent_component().mutable:
        raise ModelError(
            f"{given.name} is not mutable, so the model holds only its numbers. Declare it with "
            f"mutable=True."
        )
    twin = twins[id(given)]
    if twin.is_indexed():
        # A mutable Param with no values has no entries until they are asked for.
        indices = twin.index_set() if kind is Param and not len(twin) else twin
        members = [twin[index] for index in indices]
    else:
        members = [twin]
    for each in members:
        inside = ctype in _BLOCKS
        yield from each.component_data_objects(Var, descend_into=_BLOCKS) if inside else [each]


def _make_random(plan: Any, entries: list[Any]) -> None:
    """A RandomParam takes each Param's name, and its place in every expression."""
    chosen, successors = set(map(id, entries)), {}
    params = {id(each.parent_component()): each.parent_component() for each in entries}
    for old in params.values():
        block, name = old.parent_block(), old.local_name
        members = dict(old.items()) if old.is_indexed() else {None: old}
        taken = {index: each for index, each in members.items() if id(each) in chosen}
        index_sets = [list(taken)] if old.is_indexed() else []
        new = RandomParam(*index_sets, units=old.get_units(), doc=old.doc)
        block.del_component(old)
        block.add_component(name, new)
        if len(taken) < len(members):
            block.add_component(unique_component_name(block, f"{name}_known"), old)
        for index, each in taken.items():
            successors[id(each)] = new[index]
            if (value := each(exception=False)) is not None:
                new[index] = value
    visitor = ExpressionReplacementVisitor(successors, remove_named_expressions=False)
    kinds = Constraint, Objective, Expression
    for each in plan.component_data_objects(kinds, descend_into=_BLOCKS):
        if each.expr is not None and (new := visitor.walk_expression(each.expr)) is not each.expr:
            each.set_value(new)
    for var in plan.component_data_objects(Var, descend_into=_BLOCKS):
        if _has_any(var.lower, chosen) or _has_any(var.upper, chosen):
            var.bounds = visitor.walk_expression(var.lower), visitor.walk_expression(var.upper)


def _has_any(expression: Any, params: set[int]) -> bool:
    return any(id(each) in params for each in identify_mutable_parameters(expression))


def _add_recourse(stages: Stages, first: set[int], relax: bool) -> None:
    """Everything stays where it was declared, and References put it into the second stage."""
    random = set(map(id, stages.random_entries()))
    later = {id(var) for var in stages.first_vars if not var.fixed} - first
    used, constraints = {id(var) for var in identify_variables(stages.objective.expr)}, []
    used.update(id(var) for each in stages.special_sets for var in each.variables)
    for constraint in stages.first_constraints:
        used |= (own := later.intersection(map(id, identify_variables(constraint.expr))))
        if (own or _has_any(constraint.expr, random)) and first_measure(constraint.expr) is None:
            constraints.append(constraint)
    variables = [
        var
        for var in stages.first_vars
        if id(var) in later
        and (id(var) in used or (var.is_continuous() and id(var) not in stages.dormant))
    ]
    if relax:
        _make_continuous(variables, stages)

    plan, recourse = stages.block, Recourse()
    plan.add_component(unique_component_name(plan, "second_stage"), recourse)
    for name, members in (("variables", variables), ("constraints", constraints)):
        if members:
            recourse.add_component(name, Reference(members))
    # A random bound on the plan must hold in every scenario.
    recourse.bounds = ConstraintList()
    for var in (var for var in stages.first_vars if id(var) in first and not var.fixed):
        if _has_any(var.lower, random):
            recourse.bounds.add(var >= var.lower)
            var.lower = None
        if _has_any(var.upper, random):
            recourse.bounds.add(var <= var.upper)
            var.upper = None


def _make_continuous(variables: list[Any], stages: Stages) -> None:
    later = set(map(id, variables))
    integers = [var for var in variables if not var.is_continuous()]
    sets = [each for each in stages.special_sets if later.intersection(map(id, each.variables))]
    maximise = stages.objective.sense == maximize
    note_relaxed(stages.model, [var.name for var in integers], [s.name for s in sets], maximise)
    for var in integers:
        var.bounds, var.domain = (var.lower, var.upper), Reals
    for each in sets:
        each.deactivate()
