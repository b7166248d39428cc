"""Read the core file, a linear program in MPS format.

HiGHS could read it, but names no line in its errors, and passes over unknown rows.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pyomo_tsp.importing.smps.records import Names, Record, Section, is_number, parse, title_of

_HEADERS = ("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
# The lower and upper bound that each type sets: the line's value, a constant, or None for neither.
_GIVEN = math.nan
_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "LO": (_GIVEN, None), "UP": (None, _GIVEN), "FX": (_GIVEN, _GIVEN),
    "LI": (_GIVEN, None), "UI": (None, _GIVEN), "BV": (0.0, 1.0),
    "MI": (-math.inf, None), "PL": (None, math.inf), "FR": (-math.inf, math.inf),
    "SC": (None, _GIVEN),
}  # fmt: skip


class Element(NamedTuple):
    """One number of the program. `kind` is entry, rhs, range, lower, upper or fixed."""

    kind: str
    row: int = -1
    column: int = -1

    def parts(self) -> list["Element"]:
        """A fixed value is both bounds."""
        kinds = ("lower", "upper") if self.kind == "fixed" else (self.kind,)
        return [self._replace(kind=kind) for kind in kinds]


@dataclass
class _Vector:
    start: Record
    values: dict[Element, float] = field(default_factory=dict)
    integers: set[int] = field(default_factory=set)
    semicontinuous: dict[int, Record] = field(default_factory=dict)


class Core:
    """Rows and columns in the file's order. The objective is one of the rows of type N."""

    def __init__(self, sections: list[Section]) -> None:
        self.name = ""
        self.rows, self.columns = Names("row"), Names("column")
        self.row_types: list[str] = []
        self.integers: set[int] = set()
        # Columns that are 0 or within their bounds, each with the line that says so.
        self.semicontinuous: dict[int, Record] = {}
        self.values: dict[Element, float] = {}
        self.maximise = False
        # What each named vector of RHS, RANGES and BOUNDS holds.
        self.vectors: dict[tuple[str, str], _Vector] = {}
        self.notes: dict[str, str] = {}
        self._last_column: int | None = None
        self._named: dict[str, str] = {}
        self._marked = False
        self._objective: Record | None = None
        for section in sections:
            self._read(section)
        self._join_vectors()
        self._bound_by_default()

    @property
    def objective(self) -> int:
        if self._objective:
            return self.rows.find(self._objective.fields[-1], self._objective)
        return self.row_types.index("N") if "N" in self.row_types else -1

    def value(self, element: Element) -> float:
        return self.values.get(element, math.inf if element.kind == "upper" else 0.0)

    def read_value(self, element: Element, record: Record, position: int) -> float:
        """A number for an element, which may be infinite only where that lifts a limit."""
        kind = self.row_types[element.row] if element.kind == "rhs" else element.kind
        value = record.number(position, finite=kind not in ("L", "G", "lower", "upper", "range"))
        if value == (math.inf if kind in ("G", "lower") else -math.inf) and kind != "range":
            raise record.error(f"nothing can meet a limit of {record.fields[position]}.")
        return value

    def _read(self, section: Section) -> None:
        header, records = section
        title = header.word(0)
        if title == "NAME":
            self.name = title_of(section, "ROWS")
        elif title.startswith("OBJ"):
            last = [header, *records][-1]
            if title == "OBJNAME":
                self._objective = last
            elif (sense := last.fields[-1].upper()[:3]) in ("MIN", "MAX"):
                self.maximise = sense == "MAX"
            else:
                raise last.error("the objective's sense must be MIN or MAX.")
        else:
            readers = {"ROWS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}
            for record in records:
                if title in readers:
                    readers[title](record)
                else:
                    self._sides(title, record)

    def _row(self, record: Record) -> None:
        record.expect([2], "a row's type and name")
        if record.word(0) not in ("N", "L", "G", "E"):
            raise record.error(f"unknown row type {record.fields[0]!r}. Use N, L, G or E.")
        self.rows.add(record.fields[1], record)
        self.row_types.append(record.word(0))

    def _column(self, record: Record) -> None:
        fields = record.fields
        if fields[-1].strip("'\"").upper() in ("INTORG", "INTEND"):
            self._marked = record.word(len(fields) - 1) == "INTORG"
            return
        # A line with no column's name goes on with the column above it.
        start, column = len(fields) % 2, self._last_column
        if start or column is None or fields[0] not in self.rows:
            record.expect(range(3, len(fields) + 1, 2), "a column, and rows with a value each")
            column = self.columns.positions.get(fields[0])
            column = self.columns.add(fields[0], record) if column is None else column
        self._last_column = column
        if self._marked:
            self.integers.add(column)
        for at in range(start, len(fields), 2):
            element = Element("entry", self.rows.find(fields[at], record), column)
            self._set(self.values, element, record, at)

    def _sides(self, title: str, record: Record) -> None:
        count = len(record.fields)
        record.expect(range(2, count + 1), "a vector's name, and rows with a value each")
        vector = self._vector(title, record, 0 if count % 2 else None)
        for at in range(count % 2, count, 2):
            row = self.rows.find(record.fields[at], record)
            self._set(vector.values, Element("rhs" if title == "RHS" else "range", row), record, at)

    def _set(self, values: dict[Element, float], element: Element, record: Record, at: int) -> None:
        value = self.read_value(element, record, at + 1)
        if values.setdefault(element, value) != value:
            raise record.error(f"a second, different value for the row {record.fields[at]!r}.")

    def _bound(self, record: Record) -> None:
        kind, fields = record.word(0), record.fields
        if kind not in _BOUNDS:
            raise record.error(f"unknown bound type {fields[0]!r}. Use {', '.join(_BOUNDS)}.")
        valued = _GIVEN in _BOUNDS[kind]
        record.expect(range(2 + valued, 5), "a bound's type, vector, column and value")
        # The vector's name may be missing, and a type that needs no value may still have one.
        spare = len(fields) == 3 and fields[2] not in self.columns and is_number(fields[2])
        at = len(fields) - (2 if valued or spare or len(fields) == 4 else 1)
        vector = self._vector("BOUNDS", record, 1 if at == 2 else None)
        column = self.columns.find(fields[at], record)
        for side, value in zip(("lower", "upper"), _BOUNDS[kind]):
            element = Element(side, column=column)
            if value is not None:
                given = value is _GIVEN
                vector.values[element] = (
                    self.read_value(element, record, at + 1) if given else value
                )
        if kind in ("BV", "LI", "UI"):
            vector.integers.add(column)
        if kind == "SC":
            vector.semicontinuous[column] = record

    def _vector(self, title: str, record: Record, at: int | None) -> _Vector:
        """A line with no vector's name goes on with the vector that was named last."""
        if at is not None:
            self._named[title] = record.word(at)
        if (key := (title, self._named.get(title, ""))) not in self.vectors:
            self.vectors[key] = _Vector(record)
        return self.vectors[key]

    def _join_vectors(self) -> None:
        """Names are often mere labels. Only a vector that contradicts the others is a rival."""
        first: dict[str, str] = {}
        for (title, name), vector in self.vectors.items():
            place, values = vector.start.place, vector.values
            if any(self.values.get(key, value) != value for key, value in values.items()):
                self.notes[f"{title} {name}"] = (
                    f"{place}: the vector {name} of {title} is left out, since it gives other "
                    f"values to numbers that an earlier vector has set."
                )
                continue
            if first.setdefault(title, name) not in (name, ""):
                self.notes.setdefault(
                    title,
                    f"{place}: {title} has several vectors, such as {first[title]} and {name}. "
                    f"They are read as one, though some programs read only the first.",
                )
            self.values |= values
            self.integers |= vector.integers
            self.semicontinuous |= vector.semicontinuous

    def _bound_by_default(self) -> None:
        """The format's two conventions for bounds that are not given."""
        for column in range(len(self.columns)):
            lower, upper = Element("lower", column=column), Element("upper", column=column)
            if lower in self.values:
                continue
            if column in self.integers:
                self.values.setdefault(upper, 1.0)
            if self.value(upper) < 0:
                self.values[lower] = -math.inf


def read_core(path: Path) -> Core:
    def read(sections: list[Section]) -> Core:
        core = Core(sections)
        end = sections[-1].header if sections else Record(path, 1, [])
        if not core.columns:
            raise end.error("the core has no columns.")
        if core.objective < 0 or core.row_types[core.objective] != "N":
            raise end.error("the core has no objective, a row of type N.")
        return core

    return parse(path, _HEADERS, read)
