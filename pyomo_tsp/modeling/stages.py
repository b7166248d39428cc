"""Sort the components of a model by stage."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Objective, Param, SOSConstraint, Var
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity

from pyomo_tsp.errors import Faults, ModelError, listing
from pyomo_tsp.modeling.block import TwoStageBlockData
from pyomo_tsp.modeling.disjuncts import frozen_in_disjuncts
from pyomo_tsp.modeling.follower import FollowerData, Multipliers, key_of, multipliers_of
from pyomo_tsp.modeling.placement import misplaced, misplaced_choices
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.modeling.recourse import RecourseData
from pyomo_tsp.scenarios.layout import Layout


@dataclass
class LowerLevel:
    """A second stage that optimises: a Follower, or classical recourse."""

    name: str
    block: Any
    variables: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    # The Vars that `dual` has handed out, by the id of their constraints.
    duals: dict[int, Any] = field(default_factory=dict)

    @property
    def objective(self) -> Any:
        if len(self.objectives) != 1:
            has = listing(each.name for each in self.objectives) or "none"
            raise ModelError(
                f"The Follower {self.name} needs exactly one active Objective of its own; it has "
                f"{has}."
            )
        return self.objectives[0]


class Stages:
    """The active parts of one program. Other TwoStageBlocks of the same model are left out."""

    def __init__(self, model: Any, faults: Faults | None = None) -> None:
        """With `faults`, what is wrong is noted there, and the caller raises it."""
        self.faults = faults or Faults()
        self.block = _find_block(model)
        self.model = self.block.model() or self.block
        self.first_vars: list[Any] = []
        self.first_constraints: list[Any] = []
        # The SOSConstraints of the plan, and those that choose among second-stage Vars.
        self.special_sets: list[Any] = []
        self.second_sets: list[Any] = []
        self.second_vars: list[Any] = []
        self.second_constraints: list[Any] = []
        self.conditions: list[Any] = []
        self.recourses: list[Any] = []
        self.random_params: list[Any] = []
        self.objectives: list[Any] = []
        self.other_programs: list[Any] = []
        # Pyomo lets active expressions use the Vars of a deactivated block.
        self.dormant: set[int] = set()
        self.followers: list[LowerLevel] = []
        # Every Var that `dual` has handed out, with the name of its constraint.
        self.duals: list[tuple[Any, str]] = []
        # What References show in the second stage, by id: in which Follower, or under None.
        self._shown: dict[int, dict[int, LowerLevel | None]] = {}
        # The References that move a whole Var, which may have been meant as mere names for it.
        self.whole_references: list[Any] = []
        self._disjuncts: list[Any] = []
        self._visit(self.model, second=False, active=True, follower=None)
        self._follow_references()
        self._sort_choices()
        for follower in self.followers:
            if asked := multipliers_of(follower.block):
                keys = {key_of(each, follower.block): each for each in follower.constraints}
                follower.duals = {id(keys[key]): var for key, var in asked.items() if key in keys}
        self.layout = Layout([param.as_group() for param in self.random_params])
        if faults is None:
            self.faults.raise_any()

    @property
    def objective(self) -> Any:
        if not self.objectives:
            raise ModelError(
                f"{self.block.name} has no active Objective. Add one: the cost of one scenario."
            )
        if len(self.objectives) > 1:
            raise ModelError(
                f"There are several active Objectives: {listing(o.name for o in self.objectives)}. "
                f"Deactivate all but one. To count both stages' costs, add them up in one "
                f"Objective; a second stage with an aim of its own is a Follower."
            )
        return self.objectives[0]

    @property
    def is_classical(self) -> bool:
        """Whether the second stage is chosen for the model's own Objective."""
        return bool(self.recourses) and not (self.conditions or self.followers)

    def lower_levels(self) -> list[LowerLevel]:
        if not self.is_classical:
            return self.followers
        name, variables = listing(each.name for each in self.recourses), self.second_vars
        variables = [var for var in variables if id(var) not in self.dormant]
        return [LowerLevel(name, None, variables, self.second_constraints, [self.objective])]

    def is_in_recourse(self, component: Any) -> bool:
        return any(_holds(each, component) for each in self.recourses)

    def is_of_other_program(self, component: Any) -> bool:
        return any(_holds(other, component) for other in self.other_programs)

    def random_entries(self) -> Iterator[Any]:
        """In the order of the layout's columns."""
        return (entry for param in self.random_params for entry in param.entries())

    def _visit(self, block: Any, second: bool, active: bool, follower: LowerLevel | None) -> None:
        def here(kind: Any, **options: Any) -> list[Any]:
            # A Reference shows components that live, and are visited, elsewhere.
            shown = list(block.component_data_objects(kind, descend_into=False, **options))
            own = [each for each in shown if each.parent_block() is block]
            if second and active and len(own) < len(shown):
                self._show([each for each in shown if each.parent_block() is not block], follower)
            return own

        variables = []
        for var in here(Var):
            if isinstance(var.parent_component(), Multipliers):
                self.duals.append((var, f"{block.name}.{var.index()}"))
            else:
                variables.append(var)
        (self.second_vars if second else self.first_vars).extend(variables)
        if active:
            conditions = here(Complementarity, active=True)
            for text in misplaced(block, conditions, second, follower):
                self.faults.add(ModelError(text))
            self.conditions += conditions if second and not follower else []
            constraints = self.second_constraints if second else self.first_constraints
            (follower.constraints if follower else constraints).extend(
                here(Constraint, active=True)
            )
            self.special_sets += here(SOSConstraint, active=True)
            (follower or self).objectives.extend(here(Objective, active=True))
            if follower:
                follower.variables += variables
            params = block.component_objects(Param, descend_into=False)
            self.random_params += [each for each in params if isinstance(each, RandomParam)]
        else:
            self.dormant.update(map(id, variables))
        # A Disjunct that has been transformed is deactivated, and still holds Vars.
        for child in here((Block, Disjunct)):
            if child.ctype is Disjunct:
                self._disjuncts.append(child)
            if isinstance(child, TwoStageBlockData) and not _holds(child, self.block):
                self.other_programs.append(child)
                continue
            is_recourse = isinstance(child, RecourseData | FollowerData)
            if is_recourse and not second:
                self.recourses.append(child)
            owner = follower
            if isinstance(child, FollowerData) and active and child.active:
                if follower:
                    raise ModelError(
                        f"The Follower {child.name} lies inside the Follower {follower.name}. "
                        f"Followers move at the same time: declare them side by side."
                    )
                self.followers.append(owner := LowerLevel(child.name, child))
            self._visit(child, second or is_recourse, active and child.active, owner)

    def _sort_choices(self) -> None:
        """A set or a Disjunct is of the second stage if its Vars are, wherever it is declared."""
        if not (self.special_sets or self._disjuncts):
            return
        second, sets = {id(var) for var in self.second_vars}, self.special_sets
        self.special_sets = []
        for each in sets:
            if not any(id(var) in second and not var.fixed for var in each.variables):
                self.special_sets.append(each)
            elif len(each.variables) > each.level:
                self.second_sets.append(each)
        # Those under a deactivated block are no part of the program.
        disjuncts = [each for each in self._disjuncts if _is_in_force(each)]
        late = [each for each in disjuncts if id(each.binary_indicator_var) in second]
        for each in late:
            if each.transformation_block is not None:
                self.dormant -= set(map(id, each.component_data_objects(Var)))
        texts = list(frozen_in_disjuncts(disjuncts, self.random_params))
        if not self.is_classical:
            texts += misplaced_choices(self.second_sets, late)
        for text in texts:
            self.faults.add(ModelError(text))

    def _show(self, members: list[Any], follower: LowerLevel | None) -> None:
        for each in members:
            if isinstance(each, BlockData):
                self._show(list(each.component_data_objects((Var, Constraint))), follower)
            else:
                self._shown.setdefault(id(each), {})[id(follower)] = follower

    def _follow_references(self) -> None:
        """What is declared in the first stage moves to the second if a Reference shows it there."""
        shown = self._shown
        # Where no plan would be left, the References can only be other names for it.
        if not shown or all(id(var) in shown for var in self.first_vars):
            return

        def take(members: list[Any]) -> Iterator[tuple[Any, LowerLevel | None]]:
            moved = [each for each in members if id(each) in shown]
            members[:] = [each for each in members if id(each) not in shown]
            for each in moved:
                owner, *others = shown[id(each)].values()
                if others:
                    text = (
                        f"References put {each.name} into a Follower and into another part of the "
                        f"second stage. Keep the one where it belongs, and use it by its own name "
                        f"elsewhere."
                    )
                    self.faults.add(ModelError(text))
                yield each, owner

        first = {id(var.parent_component()) for var in self.first_vars}
        self.whole_references = [
            each
            for block in self.recourses
            for each in block.component_objects(Var, active=True)
            if each.is_reference() and id(each.referent) in first
        ]
        for var, owner in take(self.first_vars):
            self.second_vars.append(var)
            self.dormant.discard(id(var))
            if owner:
                owner.variables.append(var)
        for constraint, owner in take(self.first_constraints):
            (owner.constraints if owner else self.second_constraints).append(constraint)
        for objective, owner in take(self.objectives):
            (owner or self).objectives.append(objective)


def members_of(special_set: Any) -> list[Any]:
    """The Vars of an SOSConstraint, in the order of their weights."""
    return [var for var, _ in sorted(special_set.get_items(), key=lambda item: item[1])]


def _is_in_force(disjunct: Any) -> bool:
    """Whether it, or what a transformation has made of it, lies in active blocks alone."""
    block = disjunct if disjunct.transformation_block is None else disjunct.transformation_block
    while block is not None and block.active:
        block = block.parent_block()
    return block is None


def _holds(outer: Any, inner: Any) -> bool:
    while inner is not None and inner is not outer:
        inner = inner.parent_block()
    return inner is outer


def _find_block(model: Any) -> Any:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Expected a TwoStageBlock or the model that holds it; got {type(model).__name__}."
        )
    if not model.is_constructed():
        raise ModelError(f"The model {model.name} is abstract. Call create_instance() first.")
    if isinstance(model, TwoStageBlockData):
        return model
    found = [b for b in model.block_data_objects(active=True) if isinstance(b, TwoStageBlockData)]
    if not found:
        raise ModelError(
            f"The model {model.name} has no active TwoStageBlock. Declare the program on one."
        )
    if len(found) > 1:
        raise ModelError(
            f"The model has several TwoStageBlocks: {listing(b.name for b in found)}. "
            f"Pass the one that you mean."
        )
    return found[0]
