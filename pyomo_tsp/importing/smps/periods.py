"""Read the time file, which says what is decided in the first period."""

from pathlib import Path

from pyomo_tsp.importing.smps.core import Core
from pyomo_tsp.importing.smps.records import Names, Record, Section, parse

_HEADERS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")


def read_first_stage(path: Path, core: Core) -> set[int]:
    """The first period's columns. Rows are only checked: what a row holds decides its stage."""

    def read(sections: list[Section]) -> set[int]:
        records: dict[str, list[Record]] = {title: [] for title in _HEADERS}
        for header, found in sections:
            records[header.word(0)] += found
        explicit = bool(records["COLUMNS"])
        untitled = records["TIME"] + records["NAME"]
        # The problem's name may stand on a line of its own.
        if untitled and len(untitled[0].fields) == 1 and (records["PERIODS"] or not explicit):
            del untitled[0]
        periods = untitled + records["PERIODS"]
        for record in periods:
            if not explicit:
                record.expect([2, 3], "a period's first column, its first row and its name")
        if len(periods) != 2:
            last = periods[:3][-1] if periods else Record(path, 1, [])
            raise last.error(
                f"only problems of two stages can be read, and the periods here number "
                f"{len(periods)}."
            )
        if explicit:
            return _explicit(periods, records["ROWS"], records["COLUMNS"], core)
        return _implicit(periods, core)

    return parse(path, _HEADERS, read)


def _implicit(periods: list[Record], core: Core) -> set[int]:
    first, second = (core.columns.find(record.fields[0], record) for record in periods)
    for record in periods:
        core.rows.find(record.fields[1], record)
    if second <= first:
        raise periods[1].error("the second period must start at a later column than the first.")
    return set(range(second))


def _explicit(
    periods: list[Record], rows: list[Record], columns: list[Record], core: Core
) -> set[int]:
    names = Names("period")
    for record in periods:
        names.add(record.fields[-1], record)

    def assigned(records: list[Record], known: Names) -> dict[int, int]:
        found: dict[int, int] = {}
        for record in records:
            record.expect([2], f"a {known.noun} and its period")
            period = names.find(record.fields[1], record)
            if found.setdefault(known.find(record.fields[0], record), period) != period:
                raise record.error(f"the {known.noun} {record.fields[0]!r} is in both periods.")
        return found

    assigned(rows, core.rows)
    stages = assigned(columns, core.columns)
    for column, name in enumerate(core.columns):
        if column not in stages:
            raise columns[-1].error(f"the column {name!r} has no period.")
    if len(set(stages.values())) < 2:
        raise columns[-1].error("all columns are in one period.")
    return {column for column, period in stages.items() if period == 0}
