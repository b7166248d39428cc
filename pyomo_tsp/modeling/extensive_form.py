"""Write out the sampled program as a plain Pyomo model."""

import math
from collections.abc import Iterable
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Expression, Objective, Param, Set, SOSConstraint, Var
from pyomo.core import expr as E
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.mpec import Complementarity, complements

from pyomo_tsp.errors import LimitError, ModelError
from pyomo_tsp.modeling.cloning import clone
from pyomo_tsp.modeling.flat_measures import FlatMeasures, add
from pyomo_tsp.modeling.measures import first_measure
from pyomo_tsp.modeling.optimality import optimality_of
from pyomo_tsp.modeling.sampling import table_layout
from pyomo_tsp.modeling.stages import Stages, members_of
from pyomo_tsp.modeling.standards import Measures
from pyomo_tsp.modeling.template import Template
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.scenarios.files.tables import with_infinities
from pyomo_tsp.scenarios.resolve import Scenarios, resolve
from pyomo_tsp.scenarios.source import rarest

MAX_CONDITIONS = 1_000_000
DEFAULT_SCENARIOS = 100


def copy_of(model: Any) -> tuple[Any, Any]:
    """The whole model and this program's block in it. Other TwoStageBlocks are deactivated."""
    stages = Stages(model)
    copy = clone(stages.model)
    for other in stages.other_programs:
        copy.find_component(other).deactivate()
    return copy, copy if stages.block is stages.model else copy.find_component(stages.block)


def expand(model: Any, scenarios: Scenarios, seed: int, sampler: str, measure: Any) -> None:
    """Replace the second stage by a block for each scenario."""
    stages = Stages(model)
    objective, root = stages.objective, stages.model
    source = resolve(scenarios, table_layout(stages), DEFAULT_SCENARIOS, seed, sampler)
    size = source.count * max(len(stages.conditions), len(stages.second_vars), 1)
    if size > MAX_CONDITIONS:
        raise LimitError(
            f"The extensive form would have {size:,} conditions, past the limit of "
            f'{MAX_CONDITIONS:,}. solve(method="reduced") or "sqg" takes any number of scenarios.'
        )
    random = list(stages.random_entries())
    per_scenario = {
        id(each) for each in [*random, *stages.second_vars, *(v for v, _ in stages.duals)]
    }
    # Measures restates the Stages that it checks, so it gets some of its own.
    measures = Measures(checked := Stages(model), lambda: rarest(source))
    checked.faults.raise_any()
    if measure.tails:
        measures.check_beside_risk()
    for constraint in checked.first_constraints:
        if culprit := _first_of(constraint.expr, per_scenario):
            raise ModelError(
                f"The first-stage constraint {constraint.name} mentions {culprit}, which differs "
                f"by scenario. To make it hold in every scenario, move it into a Recourse. To make "
                f"it hold on average, write tsp.expectation(...) around what differs."
            )

    table = source.subsample(source.count)
    labels = table.labels(table.rows)
    usable = labels.is_unique and all(isinstance(label, str | int) for label in labels.tolist())
    blocks = Block(labels.tolist() if usable else range(table.count), concrete=True)
    blocks.construct()
    standards = [each.constraint for each in measures.standards if each.ceiling is None]
    flat, copies = FlatMeasures(stages, standards, rarest(source)), []
    stencil = _Stencil(stages, [flat.cost, *flat.parts])
    given = with_infinities(table.values, stages.layout)
    with PauseGC(), progress("extensive form", table.count, "scenarios") as advance:
        for block, values, weight in zip(blocks.values(), given, table.weights):
            block.probability, block.cost = Param(initialize=float(weight)), Expression()
            cost, *parts = stencil.fill(block, values.tolist())
            block.cost.set_value(cost)
            copies.append((block, parts))
            advance(1)

    # Those that a Reference brought in do not go with their Recourse.
    for owned in [
        stages.second_constraints,
        stencil.sets,
        *(f.constraints + f.objectives for f in stages.followers),
    ]:
        for each in owned:
            each.deactivate()
    templates = [*stages.recourses, objective, *stages.random_params, *flat.templates]
    templates += [
        named
        for named in root.component_data_objects(Expression)
        if named.expr is not None
        and (first_measure(named.expr) is not None or _first_of(named.expr, per_scenario))
    ]
    for component in {id(c): c for c in (t.parent_component() for t in templates)}.values():
        if component.parent_block() is not None:
            component.parent_block().del_component(component)
    add(root, "scenario", blocks)
    flat.write(copies)
    sign, levels = int(objective.sense), [add(root, "level", Var()) for _ in measure.tails]
    expected = 0
    for block in blocks.values():
        excesses = [add(block, "excess", Var(bounds=(0, None))) for _ in levels]
        loss, rows = measure.epigraph(sign * block.cost, [sign * t for t in levels], excesses)
        for row in rows:
            add(block, "tail", Constraint(expr=row >= 0))
        expected += block.probability * (sign * loss)
    add(root, "expected_cost", Objective(expr=expected, sense=objective.sense))


def _first_of(expression: Any, ids: set[int]) -> str:
    leaves = [*identify_variables(expression), *identify_mutable_parameters(expression)]
    return next((leaf.name for leaf in leaves if id(leaf) in ids), "")


class _Stencil:
    """The components of one scenario's block, worked out once for all of them."""

    def __init__(self, stages: Stages, expressions: list[Any]) -> None:
        self._tops = {id(stages.block), id(stages.model)}
        kkt = [(each.block, optimality_of(each)) for each in stages.followers]
        variables = _grouped(stages.second_vars)
        variables += [(block, "multiplier", each.multipliers) for block, each in kkt]
        leaves = [var for _, _, members in variables for var in members.values()]
        self._template = template = Template([*leaves, *stages.random_entries()])
        self._variables = variables
        self._bounds = [(var, template.add(var.lower), template.add(var.upper)) for var in leaves]

        pairs = [
            (block, name, {index: each._args for index, each in members.items()})
            for block, name, members in _grouped(stages.conditions)
        ]
        for block, each in kkt:
            pairs += [
                (block, "slackness", each.slackness),
                (block, "stationarity", each.stationarity),
            ]
        self._pairs = [
            (
                block,
                name,
                {index: list(map(template.add, sides)) for index, sides in members.items()},
            )
            for block, name, members in pairs
        ]
        self._constraints = [
            (block, name, {index: template.add(each.expr) for index, each in members.items()})
            for block, name, members in _grouped(stages.second_constraints)
        ]
        # A set of the plan's Vars is copied too, if it would go with its Recourse.
        own = set(map(id, leaves))
        self.sets = stages.second_sets + [
            each
            for each in stages.special_sets
            if stages.is_in_recourse(each) or own.intersection(map(id, each.variables))
        ]
        self._members = [list(map(template.add, members_of(each))) for each in self.sets]
        self._expressions = list(map(template.add, expressions))

    def fill(self, scenario: Any, values: list[float]) -> list[Any]:
        """Copy the second stage into a block, and return its copy of each expression."""
        homes = dict.fromkeys(self._tops, scenario)

        def home(original: Any) -> Any:
            if id(original) not in homes:
                homes[id(original)] = add(
                    home(original.parent_block()), _plain_name(original), Block(concrete=True)
                )
            return homes[id(original)]

        def declare(kind: Any, block: Any, name: str, members: dict[Any, Any]) -> Any:
            if None in members:
                return add(home(block), name, kind())
            # The indices that gdp.hull gives to its Constraints differ in length.
            ragged = len({len(each) if isinstance(each, tuple) else 1 for each in members}) > 1
            indices = Set(initialize=list(members), dimen=None) if ragged else list(members)
            return add(home(block), name, kind(indices))

        twins: list[Any] = []
        for group in self._variables:
            twins += map(declare(Var, *group).__getitem__, group[2])
        slots = self._template.fill([*twins, *values])
        lifts = any(map(math.isinf, values))
        for twin, (var, lower, upper) in zip(twins, self._bounds):
            twin.domain, twin.fixed, twin.bounds = (
                var.domain,
                var.fixed,
                (slots[lower], slots[upper]),
            )
            twin.set_value(var.value, skip_validation=True)
        for group in self._pairs:
            new = declare(Complementarity, *group)
            for index, (one, other) in group[2].items():
                sides = slots[one], slots[other]
                new.add(index, complements(*(_lifted_pair(*sides) if lifts else sides)))
        for group in self._constraints:
            new = declare(Constraint, *group)
            for index, place in group[2].items():
                if (relation := _lifted(slots[place]) if lifts else slots[place]) is not None:
                    new[index] = relation
        for each, places in zip(self.sets, self._members):
            members = dict(enumerate(slots[place] for place in places))
            new = SOSConstraint(var=members, index=list(members), sos=each.level)
            add(home(each.parent_block()), _plain_name(each), new)
        return [slots[place] for place in self._expressions]


def _plain_name(member: Any) -> str:
    return str(member.getname().translate(str.maketrans("[,", "__", "]'")))


def _is_infinite(node: Any) -> bool:
    if isinstance(node, float):
        return math.isinf(node)
    # The arguments of min or Expr_if may be infinite where its value is not.
    linear = E.SumExpression | E.NegationExpression | E.ProductExpression | E.DivisionExpression
    return isinstance(node, linear) and any(map(_is_infinite, node.args))


def _lifted(relation: Any) -> Any:
    """What is left of a relation without its infinite ends, or None."""
    if not isinstance(relation, E.InequalityExpression | E.RangedExpression):
        return relation
    finite = tuple(side for side in relation.args if not _is_infinite(side))
    if len(finite) == relation.nargs():
        return relation
    if len(finite) < 2 or _is_infinite(relation.arg(1)):
        return None
    return E.InequalityExpression(finite, False)


def _lifted_pair(limit: Any, price: Any) -> tuple[Any, Any]:
    """An end that is lifted has no price."""
    if (rest := _lifted(limit)) is limit:
        return limit, price
    if isinstance(price, E.InequalityExpression):
        price = price.arg(1) - price.arg(0)
    if rest is None:
        return E.EqualityExpression((price, 0)), price
    signs = (price, 0) if _is_infinite(limit.arg(0)) else (0, price)
    return rest, E.InequalityExpression(signs, False)


def _grouped(members: Iterable[Any]) -> list[tuple[Any, str, dict[Any, Any]]]:
    """For each component: its block, its name, and these of its members by index."""
    groups: dict[int, tuple[Any, str, dict[Any, Any]]] = {}
    for each in members:
        owner = each.parent_component()
        if id(owner) not in groups:
            groups[id(owner)] = owner.parent_block(), owner.local_name, {}
        groups[id(owner)][2][each.index()] = each
    return list(groups.values())
