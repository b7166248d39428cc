"""Join the core, the periods and the random numbers into one sparse program."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from pyomo_tsp.importing.program import CERTAIN, COST, LINEAR, Numbers, SparseProgram, Terms
from pyomo_tsp.importing.smps.core import Core, Element
from pyomo_tsp.importing.smps.parameters import Number, Parameters

_ZERO, _ONE, _LOWEST, _HIGHEST = map(Number, (0.0, 1.0, -math.inf, math.inf))


class _Limited(NamedTuple):
    """A row or a column."""

    name: str
    lower: Number
    upper: Number


def assemble(core: Core, first: Collection[int], numbers: Parameters) -> SparseProgram:
    """The core's columns come first. Those added after them state what a plain LP cannot."""
    return _Assembly(core, first, numbers).program()


class _Assembly:
    def __init__(self, core: Core, first: Collection[int], numbers: Parameters) -> None:
        self.core, self.numbers = core, numbers
        self.first, self.integers = set(first), set(core.integers)
        self.columns = [
            _Limited(name, numbers[Element("lower", column=j)], numbers[Element("upper", column=j)])
            for j, name in enumerate(core.columns)
        ]
        self.rows: list[_Limited] = []
        objective = core.objective
        self.terms = [
            (COST if row == objective else row, column, number)
            for (kind, row, column), number in numbers.numbers.items()
            if kind == "entry" and number != _ZERO
        ]
        for i, name in enumerate(core.rows):
            self.rows.append(_Limited(name, *self._sides(i, name)))
        for j in core.semicontinuous:
            self._switch(j)
        for j in range(len(self.columns)):
            self._move_lifted_bounds(j)
        for i in range(len(self.rows)):
            self._lift(i)

    def program(self) -> SparseProgram:
        core, places = self.core, np.arange(len(self.columns))
        rows, columns = (np.array([term[k] for term in self.terms], int) for k in (0, 1))
        values = _arrays(term[2] for term in self.terms)
        return SparseProgram(
            name=core.name or "unknown",
            columns=[each.name for each in self.columns],
            first=np.isin(places, list(self.first)),
            integer=np.isin(places, list(self.integers)),
            lower=_arrays(each.lower for each in self.columns),
            upper=_arrays(each.upper for each in self.columns),
            rows=[each.name for each in self.rows],
            row_lower=_arrays(each.lower for each in self.rows),
            row_upper=_arrays(each.upper for each in self.rows),
            terms=Terms(rows, columns, np.full(len(rows), LINEAR), values),
            # The objective's right-hand side is minus its constant.
            constant=_arrays([self.numbers[Element("rhs", core.objective)].times(-1)]),
            random=self.numbers.random,
            maximise=core.maximise,
            objective_name=self.rows[core.objective].name,
        )

    def _sides(self, i: int, name: str) -> tuple[Number, Number]:
        kind, rhs = self.core.row_types[i], self.numbers[Element("rhs", i)]
        element = Element("range", i)
        if kind == "N":
            return _LOWEST, _HIGHEST
        if element not in self.numbers.numbers or math.isinf(rhs.base):
            return _LOWEST if kind == "L" else rhs, _HIGHEST if kind == "G" else rhs
        width = self.numbers[element]
        low, high, record = self.numbers.spans.get(element, (width.base, width.base, None))
        if record and low < 0 < high:
            raise record.error(f"the range of the row {name!r} must keep one sign.")
        downward = kind == "L" or (kind == "E" and low < 0)
        reach = width.times(-1 if downward != (low < 0) else 1)
        if record:
            # A side can follow only one random column, so a slack takes the range.
            ends = (reach, _ZERO) if downward else (_ZERO, reach)
            self.terms.append((i, self._column(f"range_of_{name}", *ends), Number(-1.0)))
            return rhs, rhs
        far = reach if math.isinf(reach.base) else rhs._replace(base=rhs.base + reach.base)
        return (far, rhs) if downward else (rhs, far)

    def _switch(self, j: int) -> None:
        """A semicontinuous column is 0 unless a binary one is 1."""
        name, lower, upper = self.columns[j]
        if any(end.source != CERTAIN or math.isinf(end.base) for end in (lower, upper)):
            raise self.core.semicontinuous[j].error(
                f"the bounds of the semicontinuous column {name!r} must be finite and not random."
            )
        switch = self._column(f"{name}_is_on", _ZERO, _ONE)
        self.integers.add(switch)
        if j in self.first:
            self.first.add(switch)
        self.columns[j] = _Limited(name, Number(min(lower.base, 0)), Number(max(upper.base, 0)))
        self._row(f"least_{name}", _ZERO, _HIGHEST, {j: _ONE, switch: lower.times(-1)})
        self._row(f"most_{name}", _LOWEST, _ZERO, {j: _ONE, switch: upper.times(-1)})

    def _move_lifted_bounds(self, j: int) -> None:
        """A bound that only some outcomes have becomes a row, which can be lifted."""
        name, lower, upper = self.columns[j]
        if lower.lifted != CERTAIN:
            self._row(f"lower_bound_of_{name}", lower, _HIGHEST, {j: _ONE})
            lower = _LOWEST
        if upper.lifted != CERTAIN:
            self._row(f"upper_bound_of_{name}", _LOWEST, upper, {j: _ONE})
            upper = _HIGHEST
        self.columns[j] = _Limited(name, lower, upper)

    def _lift(self, i: int) -> None:
        """A slack that costs nothing enters the row in the outcomes where it has no limit."""
        name, lower, upper = self.rows[i]
        for side, sign in ((lower, 1.0), (upper, -1.0)):
            if side.lifted != CERTAIN:
                slack = self._column(f"slack_of_{name}", _ZERO, _HIGHEST)
                self.terms.append((i, slack, Number(0.0, side.lifted, sign)))

    def _column(self, name: str, lower: Number, upper: Number) -> int:
        self.columns.append(_Limited(name, lower, upper))
        return len(self.columns) - 1

    def _row(self, name: str, lower: Number, upper: Number, terms: dict[int, Number]) -> None:
        self.terms += [(len(self.rows), j, number) for j, number in terms.items()]
        self.rows.append(_Limited(name, lower, upper))


def _arrays(numbers: Iterable[Number]) -> Numbers:
    base, source, factor, _ = np.array(list(numbers), float).reshape(-1, 4).T
    return Numbers(base, source.astype(int), factor)
