"""Read the cells of a table as numbers, in whichever convention the whole table shows."""

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.errors import DataError
from pyomo_tsp.runtime.arrays import Array

# Names the cell at (position among the given columns, position in the column).
Locate = Callable[[int, int], str]


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}'’ \u00a0\u202f\u2009])\d{{3}}(?:(?P=gap)\d{{3}})*"
    )
    return re.compile(
        rf"(?P<sign>[-+−]?)(?=[{decimal}]?\d)(?P<whole>{grouped}|\d*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d{{1,4}}))?\s*(?P<percent>%?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_MARKS = {".": "a decimal point", ",": "a decimal comma"}


def to_numbers(
    columns: Sequence[pd.Series], locate: Locate, decimal: str | None, point_is_usual: bool
) -> list[Array]:
    """One finite array for each column.

    A cell such as 1,234 has two readings, and another cell must settle which is meant. So must one
    for 1.234, unless `point_is_usual`.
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
        cells = column.tolist()
        point, comma = both = np.array([_readings(cell) for cell in cells]).T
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

    decimal = decimal or _settle(evidence, doubtful, point_is_usual)
    numbers = [both[int(decimal == ",")] for both in readings]
    for k, values in enumerate(numbers):
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise DataError(f"{locate(k, row)}: {_fault(columns[k].iloc[row], decimal)}.")
    return numbers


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
        text = cell.strip()
        if text.isdecimal():
            return float(text), float(text)
        return _read(text, "."), _read(text, ",")
    is_number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
    return (float(cell),) * 2 if is_number else (np.nan, np.nan)


def _read(text: str, decimal: str) -> float:
    match = _PATTERNS[decimal].fullmatch(text)
    if match is None:
        return np.nan
    whole = match["whole"].replace(match["gap"] or " ", "")
    power = int(match["power"] or 0) - 2 * len(match["percent"])
    return float(f"{match['sign'].replace('−', '-')}0{whole}.{match['fraction'] or 0}e{power}")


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
    if str(cell).strip().lstrip("+-").casefold() in ("inf", "infinity", "∞"):
        return f"{cell} is infinite, and every value must be finite"
    return f"{str(cell)!r} is not a number (read with {_MARKS[decimal]})"
