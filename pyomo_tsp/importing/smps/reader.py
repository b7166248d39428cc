"""`read_smps`: from three files to a model and its scenarios."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pyomo_tsp.errors import DataError, ModelError, OptionError, suggestion
from pyomo_tsp.importing.program import build_model, scenario_table, warn
from pyomo_tsp.importing.smps.assembly import assemble
from pyomo_tsp.importing.smps.core import read_core
from pyomo_tsp.importing.smps.factors import all_outcomes
from pyomo_tsp.importing.smps.files import find_files
from pyomo_tsp.importing.smps.parameters import Parameters
from pyomo_tsp.importing.smps.periods import read_first_stage
from pyomo_tsp.importing.smps.stoch import read_stoch
from pyomo_tsp.runtime.atomic_write import PathLike


class SmpsModelError(ModelError, DataError):
    """The files are well formed, and state a model that cannot be used."""


def read_smps(
    path: PathLike,
    relax: bool = False,
    first_stage: Iterable[str] | None = None,
    *,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
) -> tuple[Any, pd.DataFrame | None]:
    """Read a two-stage problem in SMPS format.

    Parameters
    ----------
    path : a folder that holds one problem, any one of its three files, or an .smps list of them
    relax : whether to make integer second-stage columns continuous, which gives a bound
    first_stage : names of columns to add to the first period
    time, stoch : these files, if they do not bear the name of the core, which is then `path`

    Returns
    -------
    model : a new model, whose TwoStageBlock is `plan` and whose RandomParams can be drawn from
    scenarios : all outcomes with their probabilities, or None
        if there are more than 100,000, or if a distribution is continuous.
    """
    if isinstance(relax, str | os.PathLike):
        raise OptionError("Name the files by keyword: read_smps(core, time=..., stoch=...).")
    files = find_files(path, time, stoch)
    core = read_core(files.core)
    first = read_first_stage(files.time, core)
    for name in [first_stage] if isinstance(first_stage, str) else first_stage or ():
        if (column := core.columns.get(name)) is None:
            near = suggestion(name, core.columns)
            raise OptionError(f"first_stage names {name!r}, no column of {files.core}.{near}")
        first.add(column)
    random = read_stoch(files.stoch, core)
    parameters = Parameters(core, random.factors)
    try:
        model = build_model(assemble(core, first, parameters), relax)
    except ModelError as error:
        raise SmpsModelError(f"{files.core}: {error}") from None
    warn(model, [*core.notes.values(), *random.notes])
    if (outcomes := all_outcomes(parameters.laws)) is None:
        return model, None
    labels = random.factors[0].labels if len(random.factors) == 1 else None
    return model, scenario_table(model, outcomes.values, outcomes.probabilities, labels)
