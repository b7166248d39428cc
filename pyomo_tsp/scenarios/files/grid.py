"""The cells of a table from any kind of file, before they are matched to a model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.columns import LABEL, PROBABILITY, tidy
from pyomo_tsp.scenarios.files.numbers import Locate, Point, to_numbers


@dataclass
class Grid:
    """Cells under a header. The index of `cells` holds the row numbers that messages give."""

    origin: str
    header: list[Any]
    cells: pd.DataFrame
    header_row: int | None = None
    labels: pd.Index | None = None
    point: Point = Point.DECIMAL
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, origin: str) -> "Grid":
        levels, columns = (
            {tidy(name).casefold() for name in names} for names in (frame.index.names, frame)
        )
        if levels & {LABEL, PROBABILITY}:
            frame = frame.reset_index(drop=levels <= columns, allow_duplicates=True)
        return cls(origin, list(frame.columns), frame, labels=frame.index.to_flat_index())

    @property
    def where(self) -> str:
        return self.origin + ("" if self.header_row is None else f", row {self.header_row}")

    def cell(self, row: int, column: int) -> str:
        return f"{self.origin}, row {self.cells.index[row]}, column {tidy(self.header[column])!r}"

    def numbers(self, columns: list[int], decimal: str | None, rows: Any = slice(None)) -> Array:
        positions = np.arange(len(self.cells))[rows]
        parts = [self.cells.iloc[rows, column] for column in columns]
        locate: Locate = lambda k, row: self.cell(positions[row], columns[k])  # noqa: E731
        numbers, notes = to_numbers(parts, locate, decimal, self.point)
        self.notes += notes
        return np.column_stack(numbers) if numbers else np.empty((len(positions), 0))
