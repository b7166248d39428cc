"""Which component of the model stands for what in a Problem, and the numbers that it held."""

import math
from functools import cached_property
from typing import Any

from pyomo.core import Constraint, Param, Var

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.follower import Multipliers
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.modeling.stages import Stages


class Legend:
    """Components go by their ids, so it keeps them alive. A pickled one is empty."""

    _stages: Stages | None = None

    def __init__(
        self, stages: Stages, plan: list[Any], second: list[Any], names: list[str]
    ) -> None:
        """`second` has the second-stage Vars that are not fixed, and `names` their names."""
        self._stages, self._plan, self._second, self._names = stages, plan, second, names
        others = (v for each in stages.other_programs for v in each.component_data_objects(Var))
        given = stages.first_vars + [var for var in (*stages.second_vars, *others) if var.fixed]
        self._defaults = {}
        for param in stages.model.component_objects(Param):
            if param.mutable and not isinstance(param, RandomParam):
                given += param.sparse_values() if param.is_indexed() else [param]
                self._defaults[id(param)] = param, param.default()
        self._given, self._numbers = given, [each(exception=False) for each in given]

    def __reduce__(self) -> tuple[Any, ...]:
        return _empty, ()

    @property
    def stages(self) -> Stages:
        if self._stages is None:
            raise ModelError(
                "This result was pickled or copied, so it no longer knows the model's components. "
                "recourse() still gives every second-stage value by name, and prices() without "
                "an argument every price."
            )
        return self._stages

    @cached_property
    def _places(self) -> dict[int, tuple[str, Any]]:
        found: dict[int, tuple[str, Any]] = {}
        entries = list(self.stages.random_entries())
        for kind, members, places in (
            ("number", self._given, [math.nan if v is None else v for v in self._numbers]),
            ("plan", self._plan, range(len(self._plan))),
            ("random", entries, range(len(entries))),
            ("second", self._second, self._names),
        ):
            found |= {id(each): (kind, place) for each, place in zip(members, places)}
        return found

    def place_of(self, leaf: Any) -> tuple[str, Any]:
        """A "number", a position in the "plan" or in the "random" data, the name of a "second"
        stage Var, or the Constraint whose "price" it is."""
        component = leaf.parent_component() if leaf.is_component_type() else None
        if isinstance(component, Multipliers):
            self._require_own(leaf)
            key = leaf.index()
            found = component.parent_block().find_component(key)
            if (found := leaf.model().find_component(key) if found is None else found) is None:
                raise ModelError(f"{leaf.name} is the dual of a Constraint that is gone.")
            return "price", found
        if (place := self._places.get(id(leaf))) is not None:
            return place
        if component is None:
            return "number", leaf()
        self._require_own(leaf)
        if id(leaf) in self.stages.dormant:
            return "number", math.nan
        if leaf.is_variable_type() or isinstance(component, RandomParam):
            raise ModelError(f"{leaf.name} was no part of {self.stages.block.name} in this run.")
        # Pyomo makes an entry that has the default only when it is first used.
        default = self._defaults.get(id(component), (None, None))[1]
        return "number", default if isinstance(default, int | float) else leaf()

    @cached_property
    def _second_constraints(self) -> set[int]:
        stages = self.stages
        lists = [stages.second_constraints, *(each.constraints for each in stages.followers)]
        return {id(each) for constraints in lists for each in constraints}

    def was_in_force(self, constraint: Any) -> bool:
        """Whether the second stage had it. Raises ModelError for what is no such Constraint."""
        if id(constraint) in self._second_constraints:
            return True
        if getattr(constraint, "ctype", None) is not Constraint:
            shown = getattr(constraint, "name", None) or repr(constraint)
            raise ModelError(
                f"prices() takes a Constraint of the second stage, and {shown} is no Constraint. "
                f"For a Var, an expression or a Complementarity's own price Var, use value()."
            )
        self._require_own(constraint)
        stages = self.stages
        if not (stages.is_in_recourse(constraint) or stages.is_of_other_program(constraint)):
            raise ModelError(
                f"{constraint.name} is a first-stage Constraint, so it has one price for all "
                f"scenarios. That is in result.duals."
            )
        return False

    def _require_own(self, component: Any) -> None:
        if component.model() is not self.stages.model:
            raise ModelError(
                f"{component.name} belongs to another model than this result. A clone, or a model "
                f"that was built again, has components of its own."
            )


def _empty() -> Legend:
    return object.__new__(Legend)
