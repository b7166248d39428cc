"""Make sense of whatever was passed as `scenarios=`."""

import os
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.errors import OptionError
from pyomo_tsp.runtime.options import one_of, whole_number
from pyomo_tsp.scenarios.draws import SAMPLERS, Draws, Purpose
from pyomo_tsp.scenarios.files import read_table
from pyomo_tsp.scenarios.layout import Layout
from pyomo_tsp.scenarios.source import Source, Table
from pyomo_tsp.scenarios.tables import Grid, to_table

# A count to draw, a DataFrame, a file's path, or None for a default count.
Scenarios = int | float | pd.DataFrame | str | os.PathLike[str] | Source | None


def resolve(
    scenarios: Any,
    layout: Layout,
    default_count: int,
    seed: int,
    sampler: str = "mc",
    purpose: Purpose = Purpose.SAMPLE,
    replicates: int = 1,
) -> Source:
    one_of("sampler", sampler, SAMPLERS)
    seed = whole_number("seed", seed, least=0)
    if isinstance(scenarios, Source):
        return scenarios
    if isinstance(scenarios, pd.DataFrame):
        return to_table(Grid.of_frame(scenarios, "The scenario table"), layout)
    if isinstance(scenarios, str | os.PathLike):
        return read_table(scenarios, layout)
    if not (scenarios is None or isinstance(scenarios, Real)):
        raise OptionError(
            f"scenarios must be a count to draw, a DataFrame or a file's path; "
            f"got a {type(scenarios).__name__}."
        )
    count = default_count if scenarios is None else whole_number("scenarios", scenarios)
    if not layout.width:
        return Table(np.empty((1, 0)), np.ones(1), np.zeros(1, int), exact=True)
    return Draws(layout, count, seed, sampler, purpose, replicates)


def summary(scenarios: Scenarios) -> Any:
    """What a saved result records of the argument."""
    if isinstance(scenarios, str | os.PathLike):
        return os.fspath(scenarios)
    return "table" if isinstance(scenarios, pd.DataFrame | Source) else scenarios
