"""Match the names in a table to the entries of the model's RandomParams."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import Any

from pyomo_tsp.errors import DataError, listing, suggestion
from pyomo_tsp.scenarios.layout import Layout

LABEL, PROBABILITY = "scenario", "probability"
_LONG_NAMES = ("name", "variable", "parameter", "param")
_LEFTOVER_INDEX = re.compile(r"|index|level_0|unnamed: \d+")
# Words in the name of a column that says how often each scenario happens.
_HOW_OFTEN = re.compile(
    r"\b(weight(s|ings?)?|wt|counts?|freq(uency)?|occurrences|likelihood|chance|prob|probability"
    r"|days|hours|weeks|duration)\b"
)
AS_PROBABILITIES = (
    f"To weight the scenarios by it, divide it by its sum and name it {PROBABILITY!r}."
)


def note_on_weights(where: str, noun: str, name: str) -> str:
    return (
        f"{where}: the {noun} {name!r} looks like probabilities, but it was ignored, so all "
        f"scenarios are equally likely. {AS_PROBABILITIES}"
    )


def is_named_as_weights(name: str) -> bool:
    """An entry such as weight[apple] is one of several, and so is no scenario's weight."""
    return "[" not in name and bool(_HOW_OFTEN.search(name.casefold().replace("_", " ")))


def tidy(name: Any) -> str:
    """A name without stray spaces, quotes or byte-order marks."""
    if isinstance(name, tuple):
        name = ",".join(map(str, name))
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    text = unicodedata.normalize("NFKC", "" if name is None else str(name))
    text = " ".join(re.sub("[\ufeff\u200b'\"]", "", text).split())
    return re.sub(r" ?([\[\],]) ?", r"\1", text)


class Names:
    """Finds the canonical column that a name stands for."""

    def __init__(self, layout: Layout) -> None:
        self.columns = layout.columns
        entries = [(group, sub) for group in layout.groups for sub in group.subscripts]
        # In order of precedence: proper names before bare labels, exact case before any case.
        self._lookups: list[dict[str, set[str]]] = [{}, {}, {}, {}]
        taken = set(layout.columns)
        for column, (group, subscript) in zip(layout.columns, entries):
            for name in (column, group.name + subscript, group.local_name + subscript):
                self._add(0, name, column)
            # Its name within the outermost block, which is the one that it had in a plain model.
            if (inner := group.name.partition(".")[2]) and inner + subscript not in taken:
                self._add(0, inner + subscript, column)
            if subscript:
                self._add(2, subscript[1:-1], column)
        for name in (LABEL, PROBABILITY):
            self._lookups[0].setdefault(name, {name})
            self._lookups[1].setdefault(name, {name})
        for name in ("probability (%)", "probability %", "probability[%]", "probability(%)"):
            self._add(0, name, PROBABILITY)

    def _add(self, level: int, name: str, column: str) -> None:
        self._lookups[level].setdefault(tidy(name), set()).add(column)
        self._lookups[level + 1].setdefault(tidy(name).casefold(), set()).add(column)

    def candidates(self, name: Any) -> set[str]:
        text = tidy(name)
        for lookup, key in zip(self._lookups, (text, text.casefold()) * 2):
            if key in lookup:
                return lookup[key]
        return set()

    def long_form(self, header: Sequence[Any]) -> dict[str, int] | None:
        """The positions of scenario, name, value and probability, if the table is long."""
        folded = [tidy(name).casefold() for name in header]
        name = next((name for name in _LONG_NAMES if name in folded), None)
        if name is None or "value" not in folded or LABEL not in folded or self.candidates("value"):
            return None
        roles = {LABEL: LABEL, "name": name, "value": "value"}
        found = {role: folded.index(text) for role, text in roles.items()}
        for position, text in enumerate(header):
            if self.candidates(text) == {PROBABILITY}:
                found[PROBABILITY] = position
        return found

    def score(self, header: Sequence[Any]) -> int:
        """How much a row looks like the header."""
        if self.long_form(header):
            return len(self.columns) + 3
        return len({min(found) for found in map(self.candidates, header) if found})

    def match(
        self, names: Sequence[Any], where: str, noun: str
    ) -> tuple[dict[str, int], list[str]]:
        """The position of each canonical column among `names`, and a note on those left over."""
        positions: dict[str, int] = {}
        extra, ambiguous = [], []
        for position, name in enumerate(names):
            found = self.candidates(name)
            if len(found) > 1:
                ambiguous.append((name, found))
            if len(found) != 1:
                extra.append(tidy(name))
            elif (first := positions.setdefault(min(found), position)) != position:
                raise DataError(
                    f"{where}: {min(found)} is given twice, by {noun} {first + 1} "
                    f"({names[first]!r}) and {noun} {position + 1} ({name!r}). Remove one."
                )
        for name, found in ambiguous:
            if not found <= positions.keys():
                raise DataError(
                    f"{where}: {noun} {name!r} is ambiguous: it could mean "
                    f"{' or '.join(sorted(found))}. Write the name in full."
                )
        self._require_all(positions, extra, where, noun)
        return positions, self.ignore(extra, positions, where, noun)

    def ignore(self, extra: list[str], used: dict[str, int], where: str, noun: str) -> list[str]:
        """A note on unused names, unless ignoring one is likely to change the answer."""
        extra = [name for name in extra if not _LEFTOVER_INDEX.fullmatch(name.casefold())]
        for name in extra:
            folded = name.casefold()
            near = SequenceMatcher(None, folded, PROBABILITY).ratio() > 0.8
            if PROBABILITY not in used and (near or folded in ("prob", "prob.", "probs")):
                raise DataError(
                    f"{where}: {noun} {name!r} is not known. Did you mean {PROBABILITY!r}? "
                    f"Rename it, or remove it to make all scenarios equally likely."
                )
            # pandas renames the second of two equal headers in this way.
            if name.endswith(".1") and self.candidates(name[:-2]) & used.keys():
                raise DataError(
                    f"{where}: {name[:-2]} is given twice, the second time as {name!r}."
                )
        weights = [] if PROBABILITY in used else list(filter(is_named_as_weights, extra))
        notes = [note_on_weights(where, noun, name) for name in weights]
        if extra := [name for name in extra if name not in weights]:
            notes.append(f"{where}: ignored the extra {noun}s {listing(map(repr, extra))}.")
        return notes

    def _require_all(self, found: dict[str, int], extra: list[str], where: str, noun: str) -> None:
        missing = [column for column in self.columns if column not in found]
        if not missing:
            return
        hint = f" Other {noun}s there: {listing(map(repr, extra))}." if extra else ""
        bare = {column.partition("[")[2][:-1] or column: column for column in missing}
        for name in extra:
            if near := suggestion(name, missing if "[" in name else [*bare]):
                hint = f" The {noun} {name!r} is not known.{near}"
                break
        raise DataError(f"{where}: no {noun} for {listing(missing)}.{hint}")
