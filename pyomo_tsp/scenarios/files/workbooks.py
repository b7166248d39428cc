"""Find the sheet and the header of an xlsx workbook, and read its cells."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from pyomo_tsp.errors import DataError, listing
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.runtime.options import one_of
from pyomo_tsp.scenarios.columns import Names
from pyomo_tsp.scenarios.files import delimited
from pyomo_tsp.scenarios.files.grid import Grid
from pyomo_tsp.scenarios.files.numbers import Point


def read_workbook(data: bytes, origin: str, names: Names, sheet: str | None) -> Grid:
    openpyxl = require("openpyxl", "excel", f"Reading {origin}")
    archive = zipfile.ZipFile(io.BytesIO(data))
    with warnings.catch_warnings():
        # Its warnings concern styles and validation rules, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages, tops, scores = {page.title: page for page in book.worksheets}, {}, {}
        for title, page in pages.items():
            # Some programs record a wrong size, which would cut rows off.
            page.reset_dimensions()
            tops[title] = list(itertools.islice(page.values, delimited.HEADER_ROWS))
            scores[title] = min(delimited.find_header(tops[title], names)[0][0], len(names.columns))
        fitting = [title for title in pages if scores[title] == max(scores.values())]
        if sheet is None and len(fitting) > 1 and any(scores.values()):
            raise DataError(
                f"{origin} has scenarios on several sheets: {listing(map(repr, fitting))}. Choose "
                f"one with read_scenarios(..., sheet=), or --sheet on the command line."
            )
        title = fitting[0] if sheet is None else one_of("sheet", sheet, pages)
        origin += f", sheet {title!r}"
        if not tops[title]:
            raise DataError(f"{origin} is empty.")
        _, position = delimited.find_header(tops[title], names)
        header = list(tops[title][position])
        values = pages[title].values
        if any(b"</f>" in archive.read(part) for part in archive.namelist()):
            written = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
            written.reset_dimensions()
            values = map(_or_formulas, pages[title].rows, written.values)
        rows = itertools.islice(enumerate(values, 1), position + 1, None)
        cells = delimited.body(rows, header, origin)
    notes = delimited.note_on_title(tops[title][:position], origin)
    return Grid(origin, header, cells, position + 1, point=Point.LIKELY, notes=notes)


def _or_formulas(cells: Sequence[Any], formulas: Sequence[Any]) -> list[Any]:
    """A formula that was never calculated must not pass for an empty cell."""
    return [
        formula if cell.value is None and cell.data_type == "n" else cell.value
        for cell, formula in zip(cells, formulas)
    ]
