"""Read the cells of a table as numbers, in whichever convention the whole table shows."""

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.errors import DataError
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm, watched

# Names the cell at (position among the given columns, position in the column).
Locate = Callable[[int, int], str]


class Point(Enum):
    """What to make of 1.234 in a table where no other cell shows the decimal mark."""

    DECIMAL = "commas separate the cells, or they come from Python"
    LIKELY = "decimal, unless integers stand beside it as they would beside thousands"
    DOUBTFUL = "semicolons separate the cells, as they do where points mark thousands"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}'’ \u00a0\u202f\u2009])\d{{3}}(?:(?P=gap)\d{{3}})*"
    )
    return re.compile(
        rf"(?P<sign>[-+−]?)(?=[{decimal}]?\d)(?P<integer>{grouped}|\d*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d{{1,4}}))?\s*(?P<percent>%?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Unicode's own normal forms would also turn 10² into 102.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_INFINITE = re.compile(r"(?:\+|(?P<minus>[-−]))?(?:inf|infinity|∞)", re.I)
_MARKS = {".": "a decimal point", ",": "a decimal comma"}


def to_numbers(
    columns: Sequence[pd.Series], locate: Locate, decimal: str | None, usual: Point
) -> tuple[list[Array], list[str]]:
    """One array for each column, with no NaN, and a note if the decimal mark had to be presumed.

    A cell such as 1,234 has two readings, and another cell must settle which is meant.
    """
    readings = []
    evidence: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for k, column in enumerate(columns):
        if column.dtype.kind in "fiu":
            readings.append(
                np.broadcast_to(column.to_numpy(float, na_value=np.nan), (2, len(column)))
            )
            continue
        check_alarm()
        cells = column.tolist()
        point, comma = both = np.array([_readings(cell) for cell in watched(cells)]).T
        readings.append(both)
        two_ways = np.isfinite(point) & np.isfinite(comma) & (point != comma)
        for found, mark, mask in (
            (evidence, ".", np.isfinite(point) & np.isnan(comma)),
            (evidence, ",", np.isfinite(comma) & np.isnan(point)),
            (doubtful, ".", two_ways & (abs(point) < abs(comma))),
            (doubtful, ",", two_ways & (abs(point) > abs(comma))),
        ):
            if mask.any():
                row = int(mask.argmax())
                found.setdefault(mark, f"{locate(k, row)}: {cells[row]!r}")

    notes = []
    if usual is Point.LIKELY and "." in doubtful and not (decimal or evidence):
        if any((np.isfinite(point) & (point == comma)).any() for point, comma in readings):
            usual = Point.DOUBTFUL
        else:
            notes.append(f"{doubtful['.']} and its like were read as decimals, not as thousands.")
    decimal = decimal or _settle(evidence, doubtful, usual is not Point.DOUBTFUL)
    numbers = [both[int(decimal == ",")] for both in readings]
    for k, values in enumerate(numbers):
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            raise DataError(f"{locate(k, row)}: {_fault(columns[k].iloc[row], decimal)}.")
    return numbers, notes


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read with only one of them."""
    for point, comma in map(_readings, cells):
        if np.isnan(point) != np.isnan(comma):
            return "," if np.isnan(point) else "."
    return None


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def _readings(cell: Any) -> tuple[float, float]:
    """The cell's value with a decimal point and with a decimal comma; NaN where it has none."""
    if isinstance(cell, str):
        text = (cell if cell.isascii() else cell.translate(_FULL_WIDTH)).strip()
        if text.isdecimal():
            return float(text), float(text)
        if infinite := _INFINITE.fullmatch(text):
            return (-np.inf if infinite["minus"] else np.inf,) * 2
        return _read(text, "."), _read(text, ",")
    is_number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
    return (float(cell),) * 2 if is_number else (np.nan, np.nan)


def _read(text: str, decimal: str) -> float:
    match = _PATTERNS[decimal].fullmatch(text)
    if match is None:
        return np.nan
    integer = match["integer"].replace(match["gap"] or " ", "")
    power = int(match["power"] or 0) - 2 * len(match["percent"])
    return float(f"{match['sign'].replace('−', '-')}0{integer}.{match['fraction'] or 0}e{power}")


def _settle(evidence: dict[str, str], doubtful: dict[str, str], point_is_usual: bool) -> str:
    if len(evidence) == 2:
        raise DataError(
            f"{evidence[',']} has a decimal comma, but {evidence['.']} has a decimal point. "
            f"Use one convention in the whole table."
        )
    # One cell with a decimal comma is too little to make thousands of every 1.234 beside it.
    overruled = "," in evidence and "." in doubtful and point_is_usual
    if evidence and not overruled:
        return min(evidence)
    cell = doubtful.get(",") or (None if point_is_usual and not overruled else doubtful.get("."))
    if cell:
        raise DataError(
            f"{cell} is ambiguous: it could be read two ways, with a thousands separator or "
            f"with a decimal mark. Say which mark is the decimal one: read_scenarios(..., "
            f'decimal=".") or decimal=",", or --decimal on the command line.'
        )
    return "."


def _fault(cell: Any, decimal: str) -> str:
    if is_blank(cell):
        return "the value is missing (the cell is empty or NaN)"
    if str(cell).startswith("="):
        return f"the formula {cell} has no saved value. Open the file in a spreadsheet and save it"
    return f"{str(cell)!r} is not a number (read with {_MARKS[decimal]})"
