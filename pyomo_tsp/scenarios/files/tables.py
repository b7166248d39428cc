"""Turn a grid of cells, wide or long, into a checked table of scenarios."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from pyomo_tsp.errors import DataError
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.columns import AS_PROBABILITIES, LABEL, PROBABILITY, Names, tidy
from pyomo_tsp.scenarios.files.grid import Grid
from pyomo_tsp.scenarios.files.numbers import is_blank
from pyomo_tsp.scenarios.files.sanity_checks import (
    notes_on_stray_weights,
    refuse_stray_probabilities,
    refuse_totals,
)
from pyomo_tsp.scenarios.files.unit_row import drop_unit_row
from pyomo_tsp.scenarios.layout import LIFTED, Layout
from pyomo_tsp.scenarios.source import Table

# Three probabilities rounded to 0.33 still pass.
TABLE_SUM_TOLERANCE = 0.0101


def to_table(grid: Grid, layout: Layout, decimal: str | None = None) -> Table:
    names = Names(layout)
    roles = names.long_form(grid.header)
    if roles is None:
        positions, notes = names.match(grid.header, grid.where, "column")
    if not len(grid.cells):
        raise DataError(f"{grid.origin} has a header and no rows of scenarios.")
    if roles is None:
        wanted = [positions[name] for name in [*layout.columns, PROBABILITY] if name in positions]
        drop_unit_row(grid, wanted)
        numbers = grid.numbers(wanted, decimal)
        numbers = _lifted(numbers, layout, lambda row, k: grid.cell(row, wanted[k]))
        refuse_totals(grid, numbers)
        if PROBABILITY not in positions:
            refuse_stray_probabilities(grid, set(positions.values()))
            notes += notes_on_stray_weights(grid, set(positions.values()))
        labels = grid.labels
        if LABEL in positions:
            labels = _labels(grid.cells.iloc[:, positions[LABEL]])
        chance_cells = np.arange(len(numbers)), positions.get(PROBABILITY, -1)
    else:
        drop_unit_row(grid, [roles[role] for role in ("value", PROBABILITY) if role in roles])
        numbers, labels, chance_cells, notes = _widen(grid, roles, layout, decimal)

    count, exact = len(numbers), numbers.shape[1] > layout.width
    weights = np.full(count, 1 / count)
    if exact:
        weights = _probabilities(numbers[:, -1], grid, *chance_cells, notes)
    values = np.ascontiguousarray(numbers[:, : layout.width])
    return Table(
        values, weights, np.arange(count), layout.chunk_size, labels, exact, grid.notes + notes
    )


def _lifted(numbers: Array, layout: Layout, cell: Callable[[int, int], str]) -> Array:
    """With a far number for each infinity that lifts a limit. Any other infinity is refused."""
    if not (infinite := np.isinf(numbers)).any():
        return numbers
    ends = np.array([*layout.open_ends(), 0][: numbers.shape[1]])
    if (wrong := infinite & (np.sign(numbers) != ends)).any():
        row, k = np.argwhere(wrong)[0]
        advice = (
            f"Nothing can meet such a limit; {ends[k] * np.inf} would lift it."
            if ends[k]
            else "Only a number that does nothing but limit second-stage inequalities or Vars, "
            "all in one direction, may be infinite."
        )
        raise DataError(f"{cell(row, k)}: {numbers[row, k]} is infinite. {advice}")
    return np.where(infinite, ends * LIFTED, numbers)


def with_infinities(values: Array, layout: Layout) -> Array:
    """A table's values as they were given."""
    if not (np.abs(values) == LIFTED).any():
        return values
    lifted = values * np.array(layout.open_ends()) == LIFTED
    return np.where(lifted, np.copysign(np.inf, values), values)


def to_frame(table: Table, layout: Layout) -> pd.DataFrame:
    frame = pd.DataFrame(with_infinities(table.values, layout), columns=layout.columns, copy=False)
    if table.names is not None and not table.names.equals(frame.index):
        frame.insert(0, LABEL, table.names)
    if table.exact:
        frame[PROBABILITY] = table.weights
    return frame


def _labels(column: pd.Series) -> pd.Index:
    labels = [cell.strip() if isinstance(cell, str) else cell for cell in column.tolist()]
    if all(isinstance(each, str) and re.fullmatch(r"0|[1-9][0-9]{0,17}", each) for each in labels):
        return pd.Index(list(map(int, labels)))
    return pd.Index(labels, tupleize_cols=False)


def _widen(
    grid: Grid, roles: dict[str, int], layout: Layout, decimal: str | None
) -> tuple[Array, pd.Index, tuple[Array, int], list[str]]:
    """One row a scenario from (scenario, name, value) rows, and where its probability stood."""
    names = Names(layout)
    used = {tidy(grid.header[position]).casefold() for position in roles.values()}
    extra = [tidy(name) for k, name in enumerate(grid.header) if k not in roles.values()]
    for name in extra:
        if name.casefold() in used:
            raise DataError(f"{grid.where}: the column {name!r} is given twice. Remove one.")
    notes = names.ignore(extra, roles, grid.where, "column")
    for role in (LABEL, "name"):
        if (blank := grid.cells.iloc[:, roles[role]].map(is_blank).to_numpy(bool)).any():
            raise DataError(f"{grid.cell(blank.argmax(), roles[role])}: the {role} is missing.")

    scenario, labels = _labels(grid.cells.iloc[:, roles[LABEL]]).factorize()
    codes, spellings = grid.cells.iloc[:, roles["name"]].factorize()
    found = [names.candidates(name) for name in spellings]
    canonical = [min(each) if len(each) == 1 else name for each, name in zip(found, spellings)]
    merged, distinct = pd.Index(canonical, tupleize_cols=False).factorize()
    positions, more = names.match(list(distinct), grid.origin, "name")
    wanted = [name for name in [*names.columns, PROBABILITY] if name in positions]
    slots = np.full(len(distinct), -1)
    slots[[positions[name] for name in wanted]] = np.arange(len(wanted))
    slot = slots[merged[codes]]

    rows = np.flatnonzero(slot >= 0)
    origins = np.full((len(labels), len(wanted)), -1)
    origins[scenario[rows], slot[rows]] = rows
    if len(twice := rows[origins[scenario[rows], slot[rows]] != rows]):
        s, k = scenario[twice[0]], slot[twice[0]]
        raise DataError(
            f"{grid.cell(origins[s, k], roles['name'])}: scenario {labels[s]} gives {wanted[k]} "
            f"twice; the other is in row {grid.cells.index[twice[0]]}."
        )
    if (origins < 0).any():
        s, k = np.argwhere(origins < 0)[0]
        raise DataError(
            f"{grid.cell((scenario == s).argmax(), roles['name'])}: scenario {labels[s]} starts "
            f"here, and its row for {wanted[k]} is missing."
        )

    columns = [roles[role] for role in ("value", PROBABILITY) if role in roles]
    read = grid.numbers(columns, decimal, origins.ravel()).reshape(*origins.shape, -1)
    read[:, :, 0] = _lifted(
        read[:, :, 0], layout, lambda s, k: grid.cell(origins[s, k], columns[0])
    )
    if PROBABILITY not in roles:
        return read[:, :, 0], labels, (origins[:, -1], roles["value"]), notes + more
    if PROBABILITY in wanted:
        raise DataError(f"{grid.where}: probability is given twice, as a column and as a name.")
    if (differs := read[:, :, 1] != read[:, :1, 1]).any():
        s, k = np.argwhere(differs)[0]
        raise DataError(
            f"{grid.cell(origins[s, k], roles[PROBABILITY])}: scenario {labels[s]} has the "
            f"probability {read[s, k, 1]:g} here and {read[s, 0, 1]:g} in another row."
        )
    numbers = np.column_stack([read[:, :, 0], read[:, 0, 1]])
    return numbers, labels, (origins[:, 0], roles[PROBABILITY]), notes + more


def _probabilities(given: Array, grid: Grid, rows: Array, column: int, notes: list[str]) -> Array:
    if (given < 0).any():
        row = int((given < 0).argmax())
        raise DataError(f"{grid.cell(rows[row], column)}: probability {given[row]:g} is negative.")
    if np.isinf(given).any():
        raise DataError(f"{grid.cell(rows[given.argmax()], column)}: a probability is infinite.")
    total = given.sum()
    where = f"{grid.origin}, column {tidy(grid.header[column])!r}: the probabilities sum to"
    if abs(total / 100 - 1) <= TABLE_SUM_TOLERANCE:
        notes.append(f"{where} {total:.6g}, and were read as percentages.")
    elif abs(total - 1) > TABLE_SUM_TOLERANCE:
        advice = f" The column looks like counts or weights. {AS_PROBABILITIES}" if total else ""
        raise DataError(
            f"{where} {total:.6g}. They must sum to 1, or to 100 as percentages.{advice}"
        )
    elif abs(total - 1) > 1e-9:
        notes.append(f"{where} {total:.10g}, and were scaled to sum to 1.")
    return given / total
