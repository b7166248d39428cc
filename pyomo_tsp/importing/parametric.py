"""Merge nonlinear scenario models, which must differ in the values of mutable Params alone."""

from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import ComponentUID, Constraint, Objective, Param, SOSConstraint, Var

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.importing.deterministic import from_model
from pyomo_tsp.modeling.sampling import table_layout
from pyomo_tsp.modeling.stages import Stages


class Variants:
    """It keeps the first scenario's model, and only the Params' values of the others."""

    def __init__(self, name: Any, model: Any, first_stage: list[Any]) -> None:
        self._name, self._model, self._first_stage = name, model, first_stage
        self._wording, self._params = _wording(model, first_stage), _params(model)
        self._values: list[list[Any]] = []

    def add(self, model: Any, first_stage: list[Any]) -> None:
        wording, params = _wording(model, first_stage), _params(model)
        odd = {name for name, _ in wording.items() ^ self._wording.items()}
        if odd := odd | (params.keys() ^ self._params.keys()):
            raise ModelError(
                f"{listing(sorted(odd))} differs from that of scenario {self._name}. Nonlinear "
                f"models may differ only in the values of Params that have mutable=True."
            )
        self._values.append([params[name](exception=False) for name in self._params])

    def merged(self, relax: bool) -> tuple[Any, pd.DataFrame]:
        """The two-stage model, and the columns of its RandomParams."""
        values = np.array(self._values, float)
        differs = ((values != values[0]) & ~(np.isnan(values) & np.isnan(values[0]))).any(axis=0)
        random = [each for each, taken in zip(self._params.values(), differs) if taken]
        model = from_model(self._model, self._first_stage, random, relax)
        twins = (ComponentUID(each).find_component_on(model.plan) for each in random)
        places, stages = dict(zip(map(id, twins), np.flatnonzero(differs))), Stages(model)
        order = [places[id(each)] for each in stages.random_entries()]
        return model, pd.DataFrame(values[:, order], columns=table_layout(stages).columns)


def _params(model: Any) -> dict[str, Any]:
    mutable = (each for each in model.component_objects(Param) if each.mutable)
    return {entry.name: entry for each in mutable for entry in each.values()}


def _wording(model: Any, first_stage: list[Any]) -> dict[str, str]:
    """Each component as Pyomo prints it, which is with mutable Params by name."""
    found = {"the first stage": str(sorted(var.name for var in first_stage))}
    for each in model.component_data_objects(Var):
        found[each.name] = f"{each.lower} {each.upper} {each.domain} {each.fixed and each.value!r}"
    for each in model.component_data_objects((Constraint, Objective), active=True):
        found[each.name] = f"{each.expr} {getattr(each, 'sense', '')}"
    for each in model.component_data_objects(SOSConstraint, active=True):
        found[each.name] = str([each.level, *((var.name, at) for var, at in each.get_items())])
    return found
