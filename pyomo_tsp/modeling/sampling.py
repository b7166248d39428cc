"""Scenario tables for a model: draw one, or read one from a file."""

import warnings
from typing import Any

import pandas as pd

from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.runtime.atomic_write import PathLike
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.scenarios.files.formats import read_table
from pyomo_tsp.scenarios.files.tables import to_frame
from pyomo_tsp.scenarios.resolve import resolve


def sample(model: Any, n: int, seed: int = 0, sampler: str = "mc") -> pd.DataFrame:
    """Draw n scenarios, one a row: the very ones that ``solve(scenarios=n, seed=seed)`` uses.

    `sampler` is "mc" (independent draws), "lhs" (a Latin hypercube) or "sobol" (scrambled).
    """
    layout = Stages(model).layout
    source = resolve(whole_number("n", n), layout, 1, seed, sampler)
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return to_frame(source.subsample(source.count), layout)


def read_scenarios(
    path: PathLike,
    model: Any,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, wide or long, into a table with canonical columns.

    `decimal` ("." or ","), `encoding` and `sheet` are needed only where the file leaves them in
    doubt. What was ignored or rescaled is reported as a warning.
    """
    layout = Stages(model).layout
    table = read_table(path, layout, decimal, encoding, sheet)
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    return to_frame(table, layout)
