"""Warn where a model may not say what the analyst thinks."""

from itertools import islice

from pyomo_tsp.errors import listing
from pyomo_tsp.modeling.freezing import ADVICE
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.runtime.arrays import Array


def notes_on_references(stages: Stages) -> list[str]:
    return [
        f"The Reference {each.name} makes all of {each.referent.name} second stage. If that is "
        f"meant, declare the Var there. If it belongs to the plan, delete the Reference."
        for each in stages.whole_references
    ]


def notes_on_randomness(stages: Stages, used: Array) -> list[str]:
    """`used` marks the entries that the program depends on."""
    notes, idle, marks = [], [], iter(used.tolist())
    for param, group in zip(stages.random_params, stages.layout.groups):
        if keepers := [each.name for each in param.frozen_in if each.model() is param.model()]:
            notes.append(
                f"{listing(keepers)} took one value of the RandomParam {param.name}, and keeps it "
                f"in every scenario. {ADVICE}"
            )
        if (own := list(islice(marks, len(group.subscripts)))) and not any(own):
            idle.append(param.name)
    if idle:
        notes.append(
            f"Nothing uses the RandomParam {listing(idle)}, so its scenarios change nothing. A "
            f"number that was computed from it when the model was built does not follow it."
        )
    return notes
