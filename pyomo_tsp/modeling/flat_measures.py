"""Write a model's measures into its extensive form. Each is the mean of a term of one scenario."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.core import Binary, Constraint, Expression, SOSConstraint, Var, quicksum
from pyomo.core.expr import replace_expressions

from pyomo_tsp.modeling.measures import (
    Cvar,
    Probability,
    checked_alpha,
    first_measure,
    measures_in,
    misplaced_measure,
)
from pyomo_tsp.modeling.stages import Stages


def add(block: Any, name: str, component: Any) -> Any:
    block.add_component(unique_component_name(block, name), component)
    return component


class FlatMeasures:
    """It adds to the second stage of `stages` what the terms need. The model has been checked."""

    def __init__(self, stages: Stages, standards: list[Any], rarest: float) -> None:
        self._stages, self._standards, self._rarest = stages, standards, rarest
        rows = [(each, [each.expr]) for each in stages.second_constraints]
        for owner, parts in rows + [(each, each._args or ()) for each in stages.conditions]:
            for node in measures_in(*parts):
                raise misplaced_measure(owner.name, node)
        # The components that only stand for those of each scenario.
        self.templates: list[Any] = []
        # For each probability, the binary that says its conditions are met, and their slacks.
        self._chances: list[list[Any]] = []
        owners = [*standards, stages.objective]
        nodes = {id(node): node for each in owners for node in measures_in(each.expr)}
        self._terms = {key: self._term(node) for key, node in nodes.items()}
        self.cost = stages.objective.expr
        if first_measure(self.cost) is not None:
            self.cost = replace_expressions(self.cost, self._terms)
        # What `write` needs a copy of for each scenario.
        self.parts = [*self._terms.values(), *(part for each in self._chances for part in each)]

    def _term(self, node: Any) -> Any:
        stages = self._stages
        if isinstance(node, Probability):
            met = self._template("met", Var(within=Binary), stages.second_vars)
            self._chances.append([met, *node.slacks])
            return 1 - met if node.strict else met
        if not (isinstance(node, Cvar) and (alpha := checked_alpha(node.arg(1)))):
            return node.arg(0)
        level = add(stages.model, "level", Var())
        excess = self._template("excess", Var(bounds=(0, None)), stages.second_vars)
        row = Constraint(expr=excess + level - node.arg(0) >= 0)
        self._template("tail", row, stages.second_constraints)
        return level + excess / (1 - alpha or self._rarest)

    def _template(self, name: str, component: Any, members: list[Any]) -> Any:
        self.templates.append(add(self._stages.block, name, component))
        members.append(component)
        return component

    def write(self, copies: list[tuple[Any, list[Any]]]) -> None:
        """`copies` has each scenario's block and its `parts`. The templates have been removed."""
        root, count = self._stages.model, len(self._terms)
        if self._standards:
            means = add(root, "measure", Expression(range(count)))
            for k in range(count):
                means[k] = quicksum(block.probability * parts[k] for block, parts in copies)
            for each in self._standards:
                each.set_value(
                    replace_expressions(each.expr, dict(zip(self._terms, means.values())))
                )
        conditions = []
        for block, parts in copies:
            rest = iter(parts[count:])
            for chance in self._chances:
                met = next(rest)
                conditions.append((block, met, [next(rest) for _ in chance[1:]]))
        _switch(root, conditions)


def _switch(root: Any, conditions: list[tuple[Any, Any, list[Any]]]) -> None:
    """Where a binary is one, none of its slacks may be negative."""

    def least() -> list[list[float | None]]:
        return [[compute_bounds_on_expr(s)[0] for s in slacks] for _, _, slacks in conditions]

    floors = least()
    if any(None in each for each in floors):
        with _tightened(root):
            floors = least()
    for (block, met, slacks), lows in zip(conditions, floors):
        rows = add(block, "condition", Constraint(range(len(slacks))))
        if None in lows:
            miss = add(block, "miss", Var(bounds=(0, None)))
            add(block, "met_or_missed", SOSConstraint(var={0: met, 1: miss}, index=[0, 1], sos=1))
        for k, (slack, low) in enumerate(zip(slacks, lows)):
            if low is None:
                rows[k] = slack + miss >= 0
            elif low < 0:
                rows[k] = slack - low * (1 - met) >= 0


@contextmanager
def _tightened(root: Any) -> Iterator[None]:
    """For a while, each Var has the bounds that the constraints imply."""
    saved = [(var, var.lower, var.upper) for var in root.component_data_objects(Var)]
    try:
        # Any bound is right for a program that has no solution.
        with suppress(InfeasibleConstraintException):
            fbbt(root)
        yield
    finally:
        for var, lower, upper in saved:
            var.bounds = lower, upper
