"""Read the core file, a linear program in MPS format.

HiGHS could read it, but names no line in its errors, and passes over unknown rows.
"""

import math
from pathlib import Path
from typing import NamedTuple

from pyomo_tsp.importing.smps.records import Names, Record, Section, is_number, parse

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
        # The name of the vector in use in each of RHS, RANGES and BOUNDS.
        self.vectors: dict[str, str] = {}
        self.notes: dict[str, str] = {}
        self._marked = False
        self._objective: Record | None = None
        for section in sections:
            self._read(section)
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
            self.name = " ".join(header.fields[1:])
            if records:
                raise records[0].error("expected a section, such as ROWS.")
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
        record.expect([3, 5], "a column, and one or two rows with a value each")
        column = self.columns.positions.get(fields[0])
        column = self.columns.add(fields[0], record) if column is None else column
        if self._marked:
            self.integers.add(column)
        for at in range(1, len(fields), 2):
            self._set(Element("entry", self.rows.find(fields[at], record), column), record, at)

    def _sides(self, title: str, record: Record) -> None:
        record.expect(range(2, 6), "a vector's name, and one or two rows with a value each")
        start = len(record.fields) % 2
        if start and not self._in_use(title, record, 0):
            return
        for at in range(start, len(record.fields), 2):
            row = self.rows.find(record.fields[at], record)
            self._set(Element("rhs" if title == "RHS" else "range", row), record, at)

    def _set(self, element: Element, record: Record, at: int) -> None:
        value = self.read_value(element, record, at + 1)
        if self.values.setdefault(element, value) != value:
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
        if at == 2 and not self._in_use("BOUNDS", record, 1):
            return
        column = self.columns.find(fields[at], record)
        for side, value in zip(("lower", "upper"), _BOUNDS[kind]):
            element = Element(side, column=column)
            if value is not None:
                given = value is _GIVEN
                self.values[element] = self.read_value(element, record, at + 1) if given else value
        if kind in ("BV", "LI", "UI"):
            self.integers.add(column)
        if kind == "SC":
            self.semicontinuous[column] = record

    def _in_use(self, title: str, record: Record, at: int) -> bool:
        """Of several vectors in a section, the first counts."""
        first = self.vectors.setdefault(title, record.word(at))
        if record.word(at) != first:
            note = f"{record.place}: only the first vector of {title}, {first}, is read."
            self.notes.setdefault(title, note)
        return record.word(at) == first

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
