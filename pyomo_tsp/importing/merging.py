"""Merge the scenarios' numbers into one program, in which those that differ are random."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from pyomo_tsp.importing.program import (
    COST,
    LINEAR,
    Numbers,
    Random,
    SparseProgram,
    SpecialSet,
    Terms,
)
from pyomo_tsp.importing.snapshot import Numbering, Snapshot
from pyomo_tsp.importing.squares import as_squares
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.columns import tidy

# A number that all scenarios share, or one for each.
Value: TypeAlias = Any
# The coefficients of a row, by (column, other).
Body: TypeAlias = dict[tuple[int, int], Value]


class Ledger:
    """A number for each key and scenario. Only what differs from the first scenario is stored."""

    def __init__(self, absent: float) -> None:
        self._absent = absent
        self._slots: dict[Any, int] = {}
        self._keys: list[Any] = []
        self._order: list[int] = []
        self._base = np.empty(0)
        self._changes: list[tuple[Array, Array]] = []

    def add(self, numbers: dict[Any, float]) -> None:
        if (keys := list(numbers)) != self._keys:
            self._keys = keys
            self._order = [self._slots.setdefault(key, len(self._slots)) for key in keys]
        values = np.full(len(self._slots), self._absent)
        values[self._order] = list(numbers.values())
        unseen = np.full(len(values) - len(self._base), self._absent)
        self._base = np.concatenate([self._base, unseen]) if self._changes else values
        changed = np.flatnonzero(values != self._base)
        self._changes.append((changed, values[changed]))

    def values(self) -> dict[Any, Value]:
        varying = np.unique(np.concatenate([slots for slots, _ in self._changes]))
        table = np.repeat(self._base[varying, None], len(self._changes), axis=1)
        for scenario, (slots, values) in enumerate(self._changes):
            table[np.searchsorted(varying, slots), scenario] = values
        found = self._base.tolist()
        for slot, each in zip(varying.tolist(), table):
            found[slot] = each
        return dict(zip(self._slots, found))


class Merger:
    """Takes the scenarios one at a time. A row or a term that a scenario lacks is zero there."""

    def __init__(self) -> None:
        self.columns, self.rows = Numbering(), Numbering()
        self._terms, self._constants = Ledger(0.0), Ledger(0.0)
        self._lower, self._upper = Ledger(math.nan), Ledger(math.nan)
        self._row_lower, self._row_upper = Ledger(-math.inf), Ledger(math.inf)
        self._integer = Ledger(math.nan)
        # All scenarios share the plan, so a set that any of them states holds for it.
        self._special_sets: dict[SpecialSet, str] = {}
        self._count = 0

    def add(self, scenario: Snapshot) -> None:
        self._terms.add(scenario.terms)
        self._constants.add({COST: scenario.constant})
        self._lower.add(scenario.lower)
        self._upper.add(scenario.upper)
        self._row_lower.add(scenario.row_lower)
        self._row_upper.add(scenario.row_upper)
        self._integer.add(scenario.integer)
        self._special_sets |= scenario.special_sets
        self._count += 1

    def program(
        self, name: str, width: int, objective_name: str, maximise: bool
    ) -> tuple[SparseProgram, Array]:
        """A program whose first `width` columns are first stage, and its random columns' values."""
        columns, pool = list(self.columns.names), _Pool()
        bodies: list[Body] = [{} for _ in range(len(self.rows.names) + 1)]
        for (i, j, k), value in self._terms.values().items():
            bodies[i][j, k] = value
        low, high = self._row_lower.values(), self._row_upper.values()
        stated = [(row, low[i], bodies[i], high[i]) for i, row in enumerate(self.rows.names)]
        lower, upper = self._bounds(width, stated)
        stated += _complete_squares(bodies[COST], columns, -1.0 if maximise else 1.0)
        integer = self._integers(width, columns, stated)
        lower += [-math.inf] * (len(columns) - len(lower))
        upper += [math.inf] * (len(columns) - len(upper))
        rows = [part for row in stated for part in _with_finite_sides(*row)]
        names = [row[0] for row in rows]
        places, values, labels = [], [], []
        for i, body in [*enumerate(row[2] for row in rows), (COST, bodies[COST])]:
            for (j, k), value in body.items():
                if (value := _settled(value)).__class__ is not float or value:
                    term = columns[j] if k == LINEAR else f"{columns[j]}*{columns[k]}"
                    places.append((i, j, k))
                    values.append(value)
                    labels.append(f"{term} in {objective_name if i == COST else names[i]}")
        row, column, other = np.array(places, int).reshape(-1, 3).T
        program = SparseProgram(
            name,
            columns,
            first=np.arange(len(columns)) < width,
            integer=np.isin(np.arange(len(columns)), integer),
            lower=pool.numbers(lower, columns, "lower bound of "),
            upper=pool.numbers(upper, columns, "upper bound of "),
            rows=names,
            row_lower=pool.numbers([row[1] for row in rows], names, "bound of "),
            row_upper=pool.numbers([row[3] for row in rows], names, "bound of "),
            terms=Terms(row, column, other, pool.numbers(values, labels)),
            constant=pool.numbers(
                [self._constants.values()[COST]], [objective_name], "constant in "
            ),
            random=[Random("data", list(pool.columns))] if pool.columns else [],
            maximise=maximise,
            objective_name=objective_name,
            special_sets=self._special_sets,
        )
        return program, np.reshape(list(pool.columns.values()), (-1, self._count)).T

    def _integers(self, width: int, columns: list[str], rows: list[Any]) -> list[int]:
        """A second-stage Var that only some scenarios make whole equals a new integer in those."""
        found = []
        for j, flags in self._integer.values().items():
            whole, free = np.equal(flags, 1), np.equal(flags, 0)
            if whole.any() and (j < width or not free.any()):
                found.append(j)
            elif whole.any():
                body = {(j, LINEAR): 1.0 * whole, (len(columns), LINEAR): -1.0 * whole}
                rows.append((f"define_whole_{columns[j]}", 0.0, body, 0.0))
                found.append(len(columns))
                columns.append(f"whole_{columns[j]}")
        return found

    def _bounds(self, width: int, rows: list[Any]) -> tuple[list[Value], list[Value]]:
        """A bound that the Var itself cannot carry joins `rows`, and the Var keeps the loosest."""
        lower, upper = [], []
        lows, highs = self._lower.values(), self._upper.values()
        for j, name in enumerate(self.columns.names):
            low, high = _filled(lows[j]), _filled(highs[j])
            if low.__class__ is not float and (j < width or np.isinf(low).any()):
                rows.append((f"lower_bound_of_{name}", low, {(j, LINEAR): 1.0}, math.inf))
                low = float(np.min(low))
            if high.__class__ is not float and (j < width or np.isinf(high).any()):
                rows.append((f"upper_bound_of_{name}", -math.inf, {(j, LINEAR): 1.0}, high))
                high = float(np.max(high))
            lower.append(low)
            upper.append(high)
        return lower, upper


class _Pool:
    """The random columns, by label. Numbers that are always equal, or opposite, share one."""

    def __init__(self) -> None:
        self.columns: dict[str, Array] = {}
        self._sources: dict[bytes, int] = {}
        self._taken: set[str] = set()

    def numbers(self, values: list[Value], labels: list[str], prefix: str = "") -> Numbers:
        found = Numbers.certain(np.zeros(len(values)))
        for k, value in enumerate(map(_settled, values)):
            if value.__class__ is float:
                found.base[k] = value
                continue
            # Adding zero turns -0.0 into 0.0, whose bytes differ.
            same, opposite = (value + 0.0).tobytes(), (0.0 - value).tobytes()
            if opposite in self._sources:
                found.link(k, self._sources[opposite], -1.0)
                continue
            if same not in self._sources:
                # A table's columns are told apart without their quotes and spaces.
                label = prefix + labels[k].replace("'", "").replace('"', "")
                while tidy(label) in self._taken:
                    label += "_"
                self._taken.add(tidy(label))
                self._sources[same], self.columns[label] = len(self.columns), value
            found.link(k, self._sources[same])
        return found


def _settled(value: Value) -> Value:
    if value.__class__ is float:
        return value
    value = np.asarray(value)
    return float(value.flat[0]) if (value == value.flat[0]).all() else value


def _filled(bound: Value) -> Value:
    """Where a scenario does not use a Var, the bounds of one that does will serve."""
    if bound.__class__ is float:
        return bound
    unused = np.isnan(bound)
    return _settled(np.where(unused, bound[unused.argmin()], bound))


def _complete_squares(cost: Body, columns: list[str], sense: float) -> list[Any]:
    """Rewrite `cost`, add a column for each sum that it squares, and return the defining rows."""
    rows = []
    products = {(j, k): value for (j, k), value in cost.items() if k != LINEAR}
    for group, squares in as_squares(products, sense):
        for key in group:
            del cost[key]
        for weight, j, rest in squares:
            if rest:
                body = {(k, LINEAR): a for k, a in {j: 1.0, **rest, len(columns): -1.0}.items()}
                rows.append((f"define_squared_with_{columns[j]}", 0.0, body, 0.0))
                columns.append(f"squared_with_{columns[j]}")
                j = len(columns) - 1
            cost[j, j] = weight
    return rows


def _with_finite_sides(name: str, low: Value, body: Body, high: Value) -> Iterator[Any]:
    """A table holds no infinity, so where a side is absent, its row becomes 0 <= 0.

    That is exact, and a large number in its place would not be.
    """
    if low.__class__ is high.__class__ is float:
        yield name, low, body, high
        return
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    if has_low.any() and has_high.any() and (has_low != has_high).any():
        yield from _with_finite_sides(f"lower_side_of_{name}", low, body, math.inf)
        yield from _with_finite_sides(f"upper_side_of_{name}", -math.inf, body, high)
        return
    holds = has_low | has_high
    low = np.where(holds, low, 0.0) if has_low.any() else -math.inf
    high = np.where(holds, high, 0.0) if has_high.any() else math.inf
    yield name, low, body if holds.all() else {k: holds * a for k, a in body.items()}, high
