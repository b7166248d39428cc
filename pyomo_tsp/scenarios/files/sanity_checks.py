"""Tables that could be read, but would then most likely mean something that was not intended."""

import numpy as np
import pandas as pd

from pyomo_tsp.errors import DataError
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.columns import PROBABILITY, is_named_as_weights, note_on_weights, tidy
from pyomo_tsp.scenarios.files.grid import Grid

_TOTALS = {"total", "totals", "grand total", "sum"}
# In a shorter table, one row may be the sum of the others by chance.
_BEYOND_CHANCE = 12
# What weights add up to: percentages, and the weeks, days and hours of a year.
_WHOLES = (100, 52, 365, 366, 8760, 8784)


def refuse_totals(grid: Grid, numbers: Array) -> None:
    words = {tidy(cell).casefold().rstrip(":") for cell in grid.cells.iloc[-1]}
    above = numbers[:-1]
    if words & _TOTALS or np.count_nonzero(above[:1000], axis=0).max(initial=0) >= _BEYOND_CHANCE:
        sums = above.sum(axis=0)
        beyond = len(above) > 1 and (np.abs(sums) > np.abs(above).max(axis=0)).any()
        if beyond and np.allclose(numbers[-1], sums, rtol=1e-3, atol=0):
            raise DataError(
                f"{grid.origin}, row {grid.cells.index[-1]} holds the sums of the rows above it, "
                f"and is no scenario. Remove it."
            )


def refuse_stray_probabilities(grid: Grid, used: set[int]) -> None:
    """An unknown column whose unequal shares sum to one."""
    for k in set(range(len(grid.header))) - used:
        column = grid.cells.iloc[:, k]
        if not 0 <= _shares(column.iloc[:1])[0] < 1:
            continue
        shares = _shares(column)
        if 0 <= shares.min() < shares.max() < 1 and abs(shares.sum() - 1) < 1e-3:
            raise DataError(
                f"{grid.where}: column {tidy(grid.header[k])!r} is not known, and sums to 1. "
                f"Rename it {PROBABILITY!r}, or remove it to make all scenarios equally likely."
            )


def notes_on_stray_weights(grid: Grid, used: set[int]) -> list[str]:
    """Unknown columns that share out a whole unequally, though their names do not say so."""
    notes = []
    for k in range(len(grid.header) if len(grid.cells) < max(_WHOLES) else 0):
        if k not in used and not is_named_as_weights(name := tidy(grid.header[k])):
            shares = _shares(grid.cells.iloc[:, k])
            if 0 <= shares.min() < shares.max() and np.isclose(shares.sum(), _WHOLES).any():
                notes.append(note_on_weights(grid.where, "column", name))
    return notes


def _shares(column: pd.Series) -> Array:
    text = column.astype(str).str.replace(",", ".").str.replace(r"\s*%$", "e-2", regex=True)
    return pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
