"""Make sense of whatever was passed as `scenarios=`."""

import os
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_tsp.errors import OptionError
from pyomo_tsp.runtime.options import one_of, whole_number
from pyomo_tsp.scenarios.distributions import samplers_of
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.scenarios.files.formats import read_table
from pyomo_tsp.scenarios.files.grid import Grid
from pyomo_tsp.scenarios.files.tables import to_table
from pyomo_tsp.scenarios.layout import SAMPLERS, Layout
from pyomo_tsp.scenarios.source import Source, Table

# A count to draw, a DataFrame, a file's path, or None for a default count.
Scenarios: TypeAlias = int | float | pd.DataFrame | str | os.PathLike[str] | Source | None


def resolve(
    scenarios: Any,
    layout: Layout,
    default_count: int,
    seed: int,
    sampler: str | None = "mc",
    purpose: Purpose = Purpose.SAMPLE,
    replicates: int = 1,
) -> Source:
    """With no `sampler`, a count is drawn by "mc", and the default count by "lhs" if it can be."""
    one_of("sampler", "mc" if sampler is None else sampler, SAMPLERS)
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
    if sampler is None:
        stratify = scenarios is None and all(each.quick_to_invert for each in samplers_of(layout))
        sampler = "lhs" if stratify else "mc"
    return Draws(layout, count, seed, sampler, purpose, replicates)


def summary(scenarios: Scenarios, source: Source) -> dict[str, Any]:
    """What a saved result records of where its scenarios came from."""
    if isinstance(source, Draws):
        return {"scenarios": scenarios, "sampler": source.sampler}
    if isinstance(scenarios, str | os.PathLike):
        return {"scenarios": os.fspath(scenarios)}
    return {"scenarios": "table" if isinstance(scenarios, pd.DataFrame | Source) else scenarios}
