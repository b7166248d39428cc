"""Open a scenario file of any supported kind."""

import io
import itertools
import warnings
import zipfile
from pathlib import Path

from pyomo_tsp.errors import DataError, LimitError, TspError, listing, suggestion
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.runtime.files import PathLike
from pyomo_tsp.runtime.options import one_of
from pyomo_tsp.scenarios import delimited
from pyomo_tsp.scenarios.columns import Names
from pyomo_tsp.scenarios.draws import MAX_VALUES_IN_MEMORY
from pyomo_tsp.scenarios.layout import Layout
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.scenarios.tables import Grid, to_table

MAX_BYTES = 2 * 10**9


def read_table(
    path: PathLike,
    layout: Layout,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The kind of file is told by its content, since names often mislead."""
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    origin, file = str(path), Path(path).expanduser()
    try:
        _require_small(origin, file.stat().st_size, MAX_BYTES, "bytes")
        data = file.read_bytes()
    except OSError as error:
        beside = [other.name for other in file.parent.glob(f"*{file.suffix}") if other != file]
        hint = suggestion(file.name, beside) if isinstance(error, FileNotFoundError) else ""
        raise DataError(f"Cannot read {origin}: {error.strerror}.{hint}") from None

    names = Names(layout)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{origin} is an old or encrypted Excel file. Save it as plain xlsx or CSV."
        )
    if not data.startswith((b"PK\x03\x04", b"PAR1")):
        return to_table(
            delimited.read_text(data, origin, names, encoding, decimal), layout, decimal
        )
    kind = "an xlsx workbook" if data.startswith(b"PK") else "a Parquet file"
    try:
        grid = (
            _excel(data, origin, names, sheet) if data.startswith(b"PK") else _parquet(data, origin)
        )
    except TspError:
        raise
    except Exception as error:
        raise DataError(f"{origin} cannot be opened as {kind}: {error}") from error
    return to_table(grid, layout, decimal)


def _require_small(origin: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise LimitError(
            f"{origin} holds {size:,} {unit}, past the limit of {limit:,}. Use a sample of its "
            f'rows, or give the RandomParams distributions: method="reduced" and "sqg" stream '
            f"drawn scenarios in any number."
        )


def _parquet(data: bytes, origin: str) -> Grid:
    file = require("pyarrow.parquet", "parquet", f"Reading {origin}").ParquetFile(io.BytesIO(data))
    size = file.metadata.num_rows * file.metadata.num_columns
    _require_small(origin, size, MAX_VALUES_IN_MEMORY, "values")
    grid = Grid.of_frame(file.read().to_pandas(), origin)
    grid.cells = grid.cells.set_axis(range(1, len(grid.cells) + 1))
    return grid


def _excel(data: bytes, origin: str, names: Names, sheet: str | None) -> Grid:
    openpyxl = require("openpyxl", "excel", f"Reading {origin}")
    unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    _require_small(origin, unpacked, MAX_BYTES, "bytes when unpacked")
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
        rows = itertools.islice(enumerate(pages[title].values, 1), position + 1, None)
        cells = delimited.body(rows, header, origin)
    notes = delimited.note_on_title(tops[title][:position], origin)
    return Grid(origin, header, cells, position + 1, notes=notes)
