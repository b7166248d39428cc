"""Recognise a row of units under the header. Other text in a column of numbers stays an error."""

import re

from pyomo_tsp.scenarios.columns import tidy
from pyomo_tsp.scenarios.files.grid import Grid
from pyomo_tsp.scenarios.files.numbers import is_blank

_SYMBOL = (
    r"(?:[kmgtc]?(?:wh?|var?|v|j|hz|btu|tons?|tonnes?|[tglm$€£¥]|eur|usd|gbp|chf|jpy)|p\.?u\.?|%"
    r"|°[cf]?|deg|s|sec|min|h|hrs?|hours?|d|days?|weeks?|months?|yr|years?|units?|pcs|items?|cents?"
    r"|lbs?|ft|gal|bbl|mmbtu|acres?|ha|mph|veh|vehicles|trips|people|share|fraction|percent|ratio)"
    r"(?:\^?[23²³])?"
)
_UNIT = re.compile(rf"(?:in )?{_SYMBOL}(?:\s*(?:[/*·]|per)\s*{_SYMBOL})*|[(\[]\D[^)\]]*[)\]]", re.I)
# These stand for a missing value as often as for no unit.
_NO_UNIT = {"-", "–", "—"}


def drop_unit_row(grid: Grid, columns: list[int]) -> None:
    """`columns` are those that must hold numbers."""
    if len(grid.cells) < 2:
        return
    first = grid.cells.iloc[0]
    cells = [tidy(cell) for cell in first.iloc[columns] if not is_blank(cell)]
    cells = [cell for cell in cells if cell not in _NO_UNIT]
    labelled = any(tidy(cell).casefold().rstrip(":") in ("unit", "units") for cell in first)
    if cells and all(_UNIT.fullmatch(each) or (labelled and each[0].isalpha()) for each in cells):
        grid.notes.append(
            f"{grid.origin}, row {grid.cells.index[0]} was read as units, and skipped. Values are "
            f"not converted."
        )
        grid.cells = grid.cells.iloc[1:]
        grid.labels = None if grid.labels is None else grid.labels[1:]
