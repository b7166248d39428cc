"""Split a file in the MPS family into sections and fields that remember their line."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from pyomo_tsp.errors import DataError, suggestion

T = TypeVar("T")

# MPS writers spell "no limit" as 1e20 or 1e30.
INFINITY = 1e20
# Where the six fields of the fixed format start and end.
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.A)
_COMMENT = re.compile(r"^\*|^\s*(#+(\s|$)|\*.*[^\d.\s]\s*$)|(^|\s)(\$|\*+)(\s|$)")
_SENSES = ("MIN", "MAX")
# These may be followed by a count, or by words that say how the section is written.
_QUALIFIED = ("PERIODS", "INDEP", "BLOCKS", "SCENARIOS")
_QUALIFIERS = ("IMPLICIT", "EXPLICIT", "LP", "IP", "MIP", "DISCRETE", "NORMAL", "UNIFORM")
_SPELLINGS = {"STOCHASTIC": "STOCH", "INDEPENDENT": "INDEP", "END": "ENDATA"} | {
    title[:-1]: title
    for title in ("ROWS", "COLUMNS", "RANGES", "BOUNDS", "PERIODS", "BLOCKS", "SCENARIOS")
}


class LineError(DataError):
    """A DataError that knows how far the reading came."""

    line = 0


class Record(NamedTuple):
    path: Path
    line: int
    fields: list[str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def word(self, position: int) -> str:
        """A field as a keyword, or "" if there is none."""
        return "".join(self.fields[position : position + 1]).strip("'\"").upper()

    def error(self, message: str) -> LineError:
        error = LineError(f"{self.place}: {message}")
        error.line = self.line
        return error

    def expect(self, counts: Collection[int], form: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(f"expected {form}, and found {' '.join(self.fields)[:80]!r}.")

    def number(self, position: int, finite: bool = True) -> float:
        text = self.fields[position]
        if not is_number(text):
            raise self.error(f"{text[:40]!r} is not a number.")
        value = float(text.lower().replace("d", "e"))
        if abs(value) < INFINITY:
            return value
        if finite:
            raise self.error(f"{text[:40]} counts as infinite, and this number must be finite.")
        return math.copysign(math.inf, value)


class Section(NamedTuple):
    header: Record
    records: list[Record]


class Names:
    """Positions by name. Case is ignored unless it tells two names apart."""

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self.positions: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator[str]:
        return iter(self.positions)

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def add(self, name: str, record: Record) -> int:
        if name in self.positions:
            raise record.error(f"the {self.noun} {name!r} is declared twice.")
        self.positions[name] = position = len(self)
        self._folded[name.upper()] = None if name.upper() in self._folded else position
        return position

    def get(self, name: str) -> int | None:
        return self.positions[name] if name in self.positions else self._folded.get(name.upper())

    def find(self, name: str, record: Record) -> int:
        if (position := self.get(name)) is None:
            name = name[:80]
            raise record.error(f"unknown {self.noun} {name!r}.{suggestion(name, self)}")
        return position


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def parse(path: Path, headers: Collection[str], read: Callable[[list[Section]], T]) -> T:
    """Read in free format, or else in fixed format, whose names may hold spaces."""
    lines = _dedented(re.split(r"\r\n|\r|\n", read_text(path).rstrip()))
    try:
        return read(_sections(path, lines, headers, str.split))
    except LineError as free:
        try:
            return read(_sections(path, lines, headers, _fixed_fields))
        except LineError as fixed:
            raise DataError(str(fixed if fixed.line > free.line else free)) from None


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {path}: {error}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _dedented(lines: list[str]) -> list[str]:
    """Without the margin of the first header, from which fixed columns are counted."""
    first = next((line for line in lines if line.strip()[:1] not in "*#$"), "")
    margin = first[: len(first) - len(first.lstrip())]
    return [line.removeprefix(margin) for line in lines] if margin else lines


def _sections(
    path: Path, lines: list[str], headers: Collection[str], split: Callable[[str], list[str]]
) -> list[Section]:
    sections: list[Section] = []
    indents = any(line[:1].isspace() and not line.isspace() for line in lines)
    for number, line in enumerate(lines, 1):
        if "$" in line or "*" in line or "#" in line:
            line = _COMMENT.split(line)[0]
        # DOS ends a file with Ctrl-Z.
        record = Record(path, number, line.rstrip("\x1a").split())
        if not record.fields:
            continue
        first, count = record.word(0), len(record.fields)
        # Free format need not indent its data, whose first field can then be RHS.
        has_value = count > 1 and is_number(record.fields[-1])
        outdented = not (sections and (line[0].isspace() or has_value))
        if outdented and count <= 2 and first in _SPELLINGS and (indents or count == 1):
            first = _SPELLINGS[first]
        if first in ("ENDATA", "ENDDATA") and (count == 1 or outdented):
            return sections
        if first in headers and (outdented or _is_no_data(record)):
            sections.append(Section(record._replace(fields=[first, *record.fields[1:]]), []))
        elif not sections or (indents and outdented and _looks_like_header(record)):
            raise record.error(
                f"unknown section {record.fields[0][:40]!r}. This file may have "
                f"{', '.join(headers)} and ENDATA."
            )
        else:
            sections[-1].records.append(Record(path, number, split(line)))
    raise Record(path, len(lines), []).error("the file ends before ENDATA. Is it truncated?")


def _is_no_data(record: Record) -> bool:
    """Whether a line that starts with a section's name is its header, wherever it stands."""
    first, count = record.word(0), len(record.fields)
    if first in _QUALIFIED:
        return count <= 2 or record.word(1) in _QUALIFIERS
    # A line of an explicit time file has two fields, and its column may be called TIME.
    return count == 1 or (count == 2 and first not in ("TIME", "NAME", "ROWS", "COLUMNS"))


def title_of(section: Section, following: str) -> str:
    """The problem's name, which may stand on a line of its own."""
    header, records = section
    words = header.fields[1:]
    if records and not words and len(records[0].fields) == 1:
        words, records = records[0].fields, records[1:]
    if records:
        raise records[0].error(f"expected a section, such as {following}.")
    return " ".join(words)


def _looks_like_header(record: Record) -> bool:
    """Short lines of data start with a type of one or two letters, or are the objective's sense."""
    first = record.word(0)
    return len(record.fields) <= 2 and len(first) > 2 and not first.startswith(_SENSES)


def _fixed_fields(line: str) -> list[str]:
    fields = [line[start:end] for start, end in _FIELDS]
    if "\t" in line or "".join("".join(fields).split()) != "".join(line.split()):
        return line.split()
    return [field.strip() for field in fields if field.strip()]
