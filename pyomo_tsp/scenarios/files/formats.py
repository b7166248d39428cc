"""Open a scenario file of any supported kind."""

import io
import zipfile
from pathlib import Path

from pyomo_tsp.errors import DataError, LimitError, TspError, suggestion
from pyomo_tsp.runtime.atomic_write import PathLike
from pyomo_tsp.runtime.clock import Stopped
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.runtime.options import one_of
from pyomo_tsp.scenarios.columns import Names
from pyomo_tsp.scenarios.draws import MAX_VALUES_IN_MEMORY
from pyomo_tsp.scenarios.files import delimited
from pyomo_tsp.scenarios.files.grid import Grid
from pyomo_tsp.scenarios.files.tables import to_table
from pyomo_tsp.scenarios.files.workbooks import read_workbook
from pyomo_tsp.scenarios.layout import Layout
from pyomo_tsp.scenarios.source import Table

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
    if data.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")):
        raise DataError(f"{origin} is compressed. Unpack it first.")
    if not data.startswith((b"PK\x03\x04", b"PAR1")):
        return to_table(
            delimited.read_text(data, origin, names, encoding, decimal), layout, decimal
        )
    kind = "an xlsx workbook" if data.startswith(b"PK") else "a Parquet file"
    try:
        if data.startswith(b"PK"):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            _require_small(origin, unpacked, MAX_BYTES, "bytes when unpacked")
            grid = read_workbook(data, origin, names, sheet)
        else:
            grid = _parquet(data, origin)
    except (TspError, Stopped):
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
