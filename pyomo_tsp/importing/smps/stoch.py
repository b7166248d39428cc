"""Read the stoch file: INDEP, BLOCKS and SCENARIOS sections."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from pyomo_tsp.errors import suggestion
from pyomo_tsp.importing.smps.core import Core, Element
from pyomo_tsp.importing.smps.factors import Factor, Outcomes
from pyomo_tsp.importing.smps.records import Names, Record, Section, is_number, parse, title_of

# Six probabilities rounded to 0.17 pass, and a lost one of twenty does not.
STOCH_SUM_TOLERANCE = 0.025
# Probabilities written to six places miss 1 by less, which deserves no warning.
QUIET_SUM_TOLERANCE = 1e-3

_HEADERS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_BOUNDS = {"LO": "lower", "LI": "lower", "UP": "upper", "UI": "upper", "FX": "fixed"}


@dataclass
class _Listing:
    """The outcomes of one factor, as far as they have been read."""

    name: str
    record: Record
    changes: list[dict[Element, float]] = field(default_factory=list)
    parents: list[int | None] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)

    def start(self, record: Record, at: int, parent: int | None = None) -> dict[Element, float]:
        """A new outcome, which is as its parent, or else the core, where it says nothing."""
        if (probability := record.number(at)) < 0:
            raise record.error(f"the probability {probability:g} is negative.")
        self.probabilities.append(probability)
        self.parents.append(parent)
        self.changes.append({})
        return self.changes[-1]


class Stoch:
    """The `factors` of a file. They hold final values: ADD and MULTIPLY have been applied."""

    def __init__(self, sections: list[Section], core: Core) -> None:
        self.core = core
        self.factors: list[Factor] = []
        self.notes: list[str] = []
        self._listings: dict[Any, _Listing] = {}
        self._owners: dict[Element, Record] = {}
        self._scenarios = Names("scenario")
        for section in sections:
            self._read(section)
        self.factors += [self._finish(key, each) for key, each in self._listings.items()]

    def _read(self, section: Section) -> None:
        header, records = section
        title = header.word(0)
        if title in ("STOCH", "NAME"):
            title_of(section, "INDEP, BLOCKS or SCENARIOS")
            return
        family, mode = "DISCRETE", "REPLACE"
        families = ("DISCRETE", "NORMAL", "UNIFORM") if title == "INDEP" else ("DISCRETE",)
        # Some writers add a count, which the lines themselves make needless.
        for word in (word.upper() for word in header.fields[1:] if not word.isdecimal()):
            if word not in families + _MODES:
                known = ", ".join(families + _MODES)
                raise header.error(f"{title} {word[:40]} cannot be read. {title} takes {known}.")
            family, mode = (family, word) if word in _MODES else (word, mode)
        if title == "INDEP":
            for record in records:
                self._independent(record, family, mode)
        else:
            self._joint(records, "BL" if title == "BLOCKS" else "SC", mode)

    def _independent(self, record: Record, family: str, mode: str) -> None:
        element, at = self._element(record)
        if len(record.fields) == at + 3 and not is_number(record.fields[-1]):
            # The period stands last, and not between the two numbers.
            record = record._replace(fields=record.fields[:-1])
        record.expect([at + 2, at + 3], "a column, a row, a number, a period and a second number")
        if family == "DISCRETE":
            listing = self._listings.setdefault(element, _Listing("", record))
            self._claim(element, listing.record, record)
            listing.start(record, -1)[element] = self._value(element, record, at, mode)
            return
        self._claim(element, record, record)
        shift, scale = self._change(element, record, mode)
        first, second = record.number(at), record.number(-1)
        if family == "NORMAL":
            if second < 0:
                raise record.error(f"the variance {second:g} is negative.")
            kind, start, width = stats.norm, shift + scale * first, abs(scale) * math.sqrt(second)
        else:
            if second < first:
                raise record.error(f"the interval from {first:g} to {second:g} is empty.")
            start = shift + min(scale * first, scale * second)
            kind, width = stats.uniform, abs(scale) * (second - first)
        law = kind(start, width) if width else Outcomes(np.array([[start]]), np.ones(1))
        self.factors.append(Factor("", record, [element], law))

    def _joint(self, records: list[Record], code: str, mode: str) -> None:
        listing = None
        for record in records:
            if record.word(0) == code and not self._is_entry(record):
                listing = self._block(record) if code == "BL" else self._scenario(record)
                continue
            if listing is None:
                raise record.error(f"expected a line that starts with {code}.")
            element, at = self._element(record)
            given = [(element, at)]
            count = len(record.fields)
            counts = range(3, count + 1, 2) if element.row >= 0 else [at + 1]
            record.expect(counts, "a column, and rows with a value each")
            for k in range(at + 1, count, 2):
                row = self.core.rows.find(record.fields[k], record)
                given.append((element._replace(row=row), k + 1))
            for element, at in given:
                for part in element.parts():
                    self._claim(part, listing.record, record)
                    value = self._value(part, record, at, mode)
                    if listing.changes[-1].setdefault(part, value) != value:
                        raise record.error("a second, different value in one outcome.")

    def _block(self, record: Record) -> _Listing:
        record.expect([3, 4], "BL, a block's name, its period and a probability")
        listing = self._listings.setdefault(record.word(1), _Listing(record.fields[1], record))
        listing.start(record, -1, 0 if listing.changes else None)
        return listing

    def _scenario(self, record: Record) -> _Listing:
        record.expect([4, 5], "SC, a scenario's name, its parent, its probability and a period")
        is_root = record.word(2) == "ROOT" and record.fields[2] not in self._scenarios
        parent = None if is_root else self._scenarios.find(record.fields[2], record)
        self._scenarios.add(record.fields[1], record)
        listing = self._listings.setdefault(None, _Listing("random", record))
        listing.start(record, 3, parent)
        return listing

    def _is_entry(self, record: Record) -> bool:
        """A column may bear the name of a code, such as UP or SC."""
        fields, core = record.fields, self.core
        named = len(fields) > 2 and fields[0] in core.columns and fields[1] in core.rows
        return named and is_number(fields[2])

    def _element(self, record: Record) -> tuple[Element, int]:
        """What a line changes, and the position of its first number."""
        record.expect(range(3, len(record.fields) + 1), "a column, a row and a value")
        core, fields, first = self.core, record.fields, record.word(0)
        if first in _BOUNDS and not self._is_entry(record):
            at = 1 if is_number(fields[2]) and fields[1] in core.columns else 2
            record.expect(range(at + 2, 7), "a bound's type, vector, column and value")
            return Element(_BOUNDS[first], column=core.columns.find(fields[at], record)), at + 1
        if fields[0] in core.columns.positions:
            kind = "entry"
        elif ("RHS", first) in core.vectors:
            kind = "rhs"
        elif ("RANGES", first) in core.vectors:
            kind = "range"
        elif fields[0] in core.columns:
            kind = "entry"
        elif first.startswith(("RHS", "RIGHT", "RANGE", "RNG")):
            kind = "rhs" if first.startswith(("RHS", "RIGHT")) else "range"
        else:
            name = fields[0][:80]
            near = suggestion(name, [*core.columns, *(each for _, each in core.vectors), "RHS"])
            raise record.error(f"unknown column or right-hand side {name!r}.{near}")
        column = core.columns.find(fields[0], record) if kind == "entry" else -1
        return Element(kind, core.rows.find(fields[1], record), column), 2

    def _claim(self, element: Element, owner: Record, record: Record) -> None:
        for part in element.parts():
            if (first := self._owners.setdefault(part, owner)) is not owner:
                raise record.error(f"this number already has a distribution, at line {first.line}.")

    def _change(self, element: Element, record: Record, mode: str) -> tuple[float, float]:
        """The shift and the scale that turn a number in this file into the element's value."""
        if mode == "REPLACE":
            return 0.0, 1.0
        if math.isinf(base := self.core.value(element.parts()[0])):
            raise record.error(f"{mode} needs a finite value in the core.")
        return (base, 1.0) if mode == "ADD" else (0.0, base)

    def _value(self, element: Element, record: Record, at: int, mode: str) -> float:
        if mode == "REPLACE":
            return self.core.read_value(element, record, at)
        shift, scale = self._change(element, record, mode)
        return shift + scale * record.number(at)

    def _finish(self, key: Any, listing: _Listing) -> Factor:
        total = math.fsum(listing.probabilities)
        said = f"the probabilities that start here sum to {total:.6g}"
        if abs(total - 1) > STOCH_SUM_TOLERANCE:
            raise listing.record.error(f"{said}. They must sum to 1.")
        if abs(total - 1) > QUIET_SUM_TOLERANCE:
            self.notes.append(f"{listing.record.place}: {said}, and were scaled to sum to 1.")
        elements = list(dict.fromkeys(each for changes in listing.changes for each in changes))
        columns = {element: k for k, element in enumerate(elements)}
        values = np.tile([self.core.value(each) for each in elements], (len(listing.changes), 1))
        for row, parent, changes in zip(values, listing.parents, listing.changes):
            if parent is not None:
                row[:] = values[parent]
            row[[columns[each] for each in changes]] = list(changes.values())
        law = Outcomes(values, np.array(listing.probabilities) / total)
        labels = list(self._scenarios) if key is None else None
        return Factor(listing.name, listing.record, elements, law, labels)


def read_stoch(path: Path, core: Core) -> Stoch:
    return parse(path, _HEADERS, lambda sections: Stoch(sections, core))
