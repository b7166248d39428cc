"""Find the encoding, the separator and the header of a text table, and read its cells."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from pyomo_tsp.errors import DataError, OptionError
from pyomo_tsp.runtime.clock import watched
from pyomo_tsp.scenarios.columns import Names
from pyomo_tsp.scenarios.files.grid import Grid
from pyomo_tsp.scenarios.files.numbers import Point, is_blank
from pyomo_tsp.scenarios.files.plain import read_plain

# The header must lie within this many rows of the top.
HEADER_ROWS = 100
_SEPARATORS = ",;\t|"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp1253", "cp932", "gbk")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(
    data: bytes, origin: str, names: Names, encoding: str | None, decimal: str | None
) -> Grid:
    notes = []
    if encoding is None and (encoding := _unicode_encoding(data)) is None:
        encoding = _code_page(data, names)
        notes.append(f"{origin} is not in UTF-8, and was read as {encoding}.")
    try:
        text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise OptionError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError as error:
        raise DataError(f"{origin} is not text in the encoding {encoding}: {error}.") from None
    if "\0" in text:
        raise DataError(f"{origin} holds binary data. Save it as CSV, TSV, xlsx or Parquet.")
    data = text.replace("\r\n", "\n").replace("\r", "\n").encode()
    del text

    tops = {mark: _top(data, mark) for mark in _SEPARATORS}
    separator = max(tops, key=lambda mark: find_header(tops[mark], names)[0])
    _, position = find_header(tops[separator], names)
    rows = _rows(data, separator, origin)
    above = list(itertools.islice(rows, position + 1))
    if not above:
        raise DataError(f"{origin} is empty.")
    line, header = above[-1][0], tops[separator][position]
    cells = read_plain(data, separator, line, tops[separator][position:], names, decimal)
    if cells is None:
        cells = body(rows, header, origin)
    notes += note_on_title([row for _, row in above[:-1]], origin)
    point = {",": Point.DECIMAL, ";": Point.DOUBTFUL}.get(separator, Point.LIKELY)
    return Grid(origin, header, cells, line, point=point, notes=notes)


def find_header(rows: Sequence[Sequence[Any]], names: Names) -> tuple[tuple[int, int], int]:
    """The merit and position of the first row with the most known names, or else the widest."""
    scores = [names.score(row) for row in rows]
    widths = [sum(not is_blank(cell) for cell in row) for row in rows]
    if not any(widths):
        return (0, 0), 0
    position = scores.index(max(scores)) if any(scores) else widths.index(max(widths))
    return (scores[position], widths[position]), position


def note_on_title(rows: Iterable[Sequence[Any]], origin: str) -> list[str]:
    count = sum(not all(map(is_blank, row)) for row in rows)
    noun = "rows" if count > 1 else "row"
    return [f"{origin}: skipped {count} {noun} above the header."] if count else []


def body(rows: Iterable[tuple[int, Sequence[Any]]], header: list[Any], origin: str) -> pd.DataFrame:
    """The rows that are not empty, indexed by their numbers."""
    width = len(header)
    while width > 1 and is_blank(header[width - 1]):
        width -= 1
    del header[width:]
    numbers, kept = [], []
    for number, row in watched(rows):
        if all(map(is_blank, row)):
            continue
        if not all(map(is_blank, row[width:])):
            raise DataError(
                f"{origin}, row {number}, column {width + 1}: the row has more cells than the "
                f"header has names ({width}). Is a comma inside a number or a label unquoted?"
            )
        numbers.append(number)
        kept.append([*row[:width], *[""] * (width - len(row))])
    return pd.DataFrame(kept, index=numbers, columns=range(width), dtype=object)


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeError:
        return None
    return "utf-8"


def _code_page(data: bytes, names: Names) -> str:
    """The model's own names tell code pages apart better than letter statistics could."""

    def known_names(encoding: str) -> int:
        try:
            top = data.decode(encoding)[:200_000].replace("\r", "\n").encode()
        except UnicodeError:
            return -1
        cells = {cell for mark in _SEPARATORS for row in _top(top, mark, 2000) for cell in row}
        return sum(bool(names.candidates(cell)) for cell in cells if not cell.isascii())

    return max(_CODE_PAGES, key=known_names)


def _reader(data: bytes, separator: str, strict: bool) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _top(data: bytes, separator: str, count: int = HEADER_ROWS) -> list[list[str]]:
    try:
        rows = itertools.islice(_reader(data, separator, strict=False), count)
        return [_rejoin(row, separator) for row in rows]
    except csv.Error:
        return []


def _rows(data: bytes, separator: str, origin: str) -> Iterator[tuple[int, list[str]]]:
    # An open quote would swallow the rows below it, and only a strict reader objects.
    unpaired = b'"' in data and any(line.count(b'"') % 2 for line in io.BytesIO(data))
    reader = _reader(data, separator, strict=unpaired)
    line = 0
    try:
        for row in reader:
            line = reader.line_num
            yield line, _rejoin(row, separator)
    except csv.Error as error:
        raise DataError(f"{origin}, row {line + 1}: {error}. Is a quote left open?") from None


def _rejoin(row: list[str], separator: str) -> list[str]:
    """Mend a name such as rate[a,1] that was written without quotes."""
    if separator != "," or "]" not in "".join(row):
        return row
    cells: list[str] = []
    for cell in row:
        if cells and cells[-1].count("[") > cells[-1].count("]"):
            cells[-1] += "," + cell
        else:
            cells.append(cell)
    return cells
