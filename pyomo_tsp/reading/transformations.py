"""Refuse what Pyomo's transformations have left half done.

They rewrite Constraints and Objectives, and know nothing of Complementarity components, of duals,
of the two stages, or of Params that are random.
"""

from collections.abc import Iterator
from typing import Any

from pyomo.core.expr import identify_variables

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.stages import Stages

_UNSCALED = "Solve the model without that transformation: every method scales it by itself."


def note_transformations(stages: Stages) -> None:
    for block in stages.model.block_data_objects(active=True):
        faults: list[str] = []
        if (factors := getattr(block, "component_scaling_factor_map", None)) is not None:
            faults += _after_scaling(stages, factors)
        if (record := block.component("_var_aggregator_info")) is not None:
            faults += _after_aggregation(stages, record.var_to_z)
        for text in faults:
            stages.faults.add(ModelError(text))


def _after_scaling(stages: Stages, factors: Any) -> Iterator[str]:
    scaled = {id(each) for each, factor in factors.items() if factor != 1}
    if stale := _in_conditions(stages, scaled):
        yield f"core.scale_model has scaled {stale}, which it left as it was. {_UNSCALED}"
    for follower in stages.followers:
        parts = [each for each in follower.constraints if id(each) in follower.duals]
        parts += [*follower.objectives, *follower.duals.values()] if parts else []
        if names := [each.name for each in parts if id(each) in scaled]:
            yield (
                f"core.scale_model has scaled {listing(names)}, which changes the meaning of "
                f"dual() in {follower.name}. {_UNSCALED}"
            )
    # It turns every bound into the number that it has now, and leaves no trace of a random one.
    if any(entry(exception=False) is not None for entry in stages.random_entries()):
        bounded = [var.name for var in stages.second_vars if var in factors and any(var.bounds)]
        if bounded:
            yield (
                f"core.scale_model has replaced the bounds of {listing(bounded)} by numbers, so "
                f"any that were random are lost. {_UNSCALED}"
            )


def _after_aggregation(stages: Stages, replaced: Any) -> Iterator[str]:
    second = [var.name for var in stages.second_vars if var in replaced]
    if names := listing(second) or _in_conditions(stages, set(map(id, replaced))):
        yield (
            f"contrib.aggregate_vars has replaced {names}, which cuts its link to the second "
            f"stage. Solve the model without that transformation."
        )


def _in_conditions(stages: Stages, ids: set[int]) -> str:
    """Which of these Vars the first condition that has any uses, and that condition."""
    for condition in stages.conditions if ids else ():
        sides = getattr(condition, "_args", None) or ()
        names = {var.name for side in sides for var in identify_variables(side) if id(var) in ids}
        if names:
            return f"{listing(sorted(names))}, used in the Complementarity {condition.name}"
    return ""
