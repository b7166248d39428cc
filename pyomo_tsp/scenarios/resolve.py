"""Make sense of whatever was passed as `scenarios=`."""

import os
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from pyomo_tsp.errors import OptionError
from pyomo_tsp.runtime.options import one_of, whole_number
from pyomo_tsp.scenarios.distributions import samplers_of
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.scenarios.files.formats import read_table
from pyomo_tsp.scenarios.files.grid import Grid
from pyomo_tsp.scenarios.files.tables import to_table
from pyomo_tsp.scenarios.layout import LIFTED, SAMPLERS, Layout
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
    if isinstance(scenarios, pd.DataFrame | str | os.PathLike):
        return _table(scenarios, layout)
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


def _table(given: Any, layout: Layout) -> Table:
    known, table = layout.last_table
    if known is not given:
        if isinstance(given, pd.DataFrame):
            table = to_table(Grid.of_frame(given, "The scenario table"), layout)
        else:
            table = read_table(given, layout)
        layout.last_table = given, table
    return cast(Table, table)


def lifted_columns(scenarios: Scenarios, layout: Layout) -> dict[int, int]:
    """The columns in which some scenario says "no limit", each with the sign of its infinity."""
    if not isinstance(scenarios, pd.DataFrame | str | os.PathLike | Table):
        return {}
    table = scenarios if isinstance(scenarios, Table) else _table(scenarios, layout)
    far = np.flatnonzero(((table.values == LIFTED) | (table.values == -LIFTED)).any(axis=0))
    return {k: sign for k in far.tolist() if (sign := layout.open_ends()[k])}


def summary(scenarios: Scenarios, source: Source) -> dict[str, Any]:
    """What a saved result records of where its scenarios came from."""
    if isinstance(source, Draws):
        return {"scenarios": scenarios, "sampler": source.sampler}
    if isinstance(scenarios, str | os.PathLike):
        return {"scenarios": os.fspath(scenarios)}
    return {"scenarios": "table" if isinstance(scenarios, pd.DataFrame | Source) else scenarios}
