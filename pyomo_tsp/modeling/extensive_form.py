"""Write out the sampled program as a plain Pyomo model."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Expression, Objective, Param, Var
from pyomo.core.expr import identify_mutable_parameters, identify_variables, replace_expressions
from pyomo.mpec import Complementarity, complements

from pyomo_tsp.errors import LimitError, ModelError
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.scenarios.resolve import Scenarios, resolve

MAX_CONDITIONS = 1_000_000
DEFAULT_SCENARIOS = 100


def extensive_form(
    model: Any, scenarios: Scenarios = None, seed: int = 0, sampler: str = "mc"
) -> Any:
    """A copy of the model with the second stage written out once for each scenario.

    Each block ``scenario[s]`` holds a copy of every Recourse, its `probability` and its `cost`.
    The Objective is `expected_cost`, and first-stage components keep their names. Other
    TwoStageBlocks are deactivated.
    """
    stages = Stages(model)
    copy = stages.model.clone()
    for other in stages.other_programs:
        copy.find_component(other).deactivate()
    block = copy if stages.block is stages.model else copy.find_component(stages.block)
    expand(block, scenarios, seed, sampler)
    return copy


def expand(model: Any, scenarios: Scenarios = None, seed: int = 0, sampler: str = "mc") -> None:
    """`extensive_form`, in place."""
    stages = Stages(model)
    objective, root = stages.objective, stages.model
    source = resolve(scenarios, stages.layout, DEFAULT_SCENARIOS, seed, sampler)
    size = source.count * max(len(stages.conditions), 1)
    if size > MAX_CONDITIONS:
        raise LimitError(
            f"The extensive form would have {size:,} conditions, past the limit of "
            f'{MAX_CONDITIONS:,}. solve(method="reduced") or "sqg" takes any number of scenarios.'
        )
    random = list(stages.random_entries())
    per_scenario = {id(each) for each in random + stages.second_vars}
    for constraint in stages.first_constraints:
        if culprit := _first_of(constraint.expr, per_scenario):
            raise ModelError(
                f"The first-stage constraint {constraint.name} mentions {culprit}, which differs "
                f"by scenario. Move the constraint into a Recourse."
            )

    table = source.subsample(source.count)
    labels = table.labels(table.rows)
    usable = labels.is_unique and all(isinstance(label, str | int) for label in labels.tolist())
    blocks = Block(labels.tolist() if usable else range(table.count), concrete=True)
    blocks.construct()
    with progress("extensive form", table.count, "scenarios") as advance:
        for block, values, weight in zip(blocks.values(), table.values, table.weights):
            substitutes = dict(zip(map(id, random), values.tolist()))
            _fill(block, stages, substitutes)
            block.probability = Param(initialize=float(weight))
            block.cost = Expression(expr=replace_expressions(objective.expr, substitutes))
            advance(1)

    templates = [*stages.recourses, objective, *stages.random_params]
    templates += [
        named
        for named in root.component_data_objects(Expression)
        if named.expr is not None and _first_of(named.expr, per_scenario)
    ]
    for component in {id(c): c for c in (t.parent_component() for t in templates)}.values():
        if component.parent_block() is not None:
            component.parent_block().del_component(component)
    root.add_component(unique_component_name(root, "scenario"), blocks)
    expected = sum(block.probability * block.cost for block in blocks.values())
    name = unique_component_name(root, "expected_cost")
    root.add_component(name, Objective(expr=expected, sense=objective.sense))


def _first_of(expression: Any, ids: set[int]) -> str:
    leaves = [*identify_variables(expression), *identify_mutable_parameters(expression)]
    return next((leaf.name for leaf in leaves if id(leaf) in ids), "")


def _fill(block: Any, stages: Stages, substitutes: dict[int, Any]) -> None:
    """Copy the second stage into `block`, and add its Vars to `substitutes`."""
    homes = {id(stages.block): block, id(stages.model): block}

    def home(original: Any) -> Any:
        if id(original) not in homes:
            parent, homes[id(original)] = home(original.parent_block()), Block(concrete=True)
            name = original.getname().translate(str.maketrans("[,", "__", "]'"))
            parent.add_component(unique_component_name(parent, name), homes[id(original)])
        return homes[id(original)]

    def copies(originals: Iterable[Any], kind: Callable[..., Any]) -> Iterable[tuple[Any, Any]]:
        """Each original beside a new, empty component of the same name and indices."""
        members = defaultdict(list)
        for each in originals:
            members[id(each.parent_component())].append(each)
        for group in members.values():
            owner = group[0].parent_component()
            new = kind([each.index() for each in group]) if owner.is_indexed() else kind()
            home(owner.parent_block()).add_component(owner.local_name, new)
            yield from ((each, new) for each in group)

    def replaced(expression: Any) -> Any:
        return replace_expressions(expression, substitutes)

    for var, new in copies(stages.second_vars, Var):
        twin = substitutes[id(var)] = new[var.index()]
        twin.domain, twin.fixed = var.domain, var.fixed
        twin.bounds = replaced(var.lower), replaced(var.upper)
        twin.set_value(var.value, skip_validation=True)
    for condition, new in copies(stages.conditions, Complementarity):
        new.add(condition.index(), complements(*map(replaced, condition._args)))
    for constraint, new in copies(stages.second_constraints, Constraint):
        new[constraint.index()] = replaced(constraint.expr)
