"""A two-stage program held as sparse arrays, and the ordinary Pyomo model that states it."""

import math
import re
import warnings
from ast import literal_eval
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_tsp.errors import listing
from pyomo_tsp.modeling.block import TwoStageBlock
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.modeling.recourse import Recourse
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.columns import LABEL, PROBABILITY
from pyomo_tsp.scenarios.layout import Layout

CERTAIN = -1  # The source of a number that is the same in every scenario.
COST = -1  # The row of a term of the objective.
LINEAR = -1  # The second column of a term that has only one.

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_MEMBER = rf"""{_QUOTED}|[^\[\],'"]+"""
_STEP = re.compile(
    rf"""({_QUOTED}|[^.\[\],'"]+)(?:\[((?:{_MEMBER})(?:,(?:{_MEMBER}))*)\])?(?:\.(?!\Z)|\Z)"""
)


@dataclass
class Numbers:
    """Number k is ``base[k]``, plus ``factor[k]`` times the random column ``source[k]``."""

    base: Array
    source: Array
    factor: Array

    @classmethod
    def certain(cls, values: Any) -> "Numbers":
        base = np.array(values, float).reshape(-1)
        return cls(base, np.full(len(base), CERTAIN), np.ones(len(base)))

    def link(self, k: int, source: int, factor: float = 1.0, base: float = 0.0) -> None:
        """Make number k follow a random column."""
        self.base[k], self.source[k], self.factor[k] = base, source, factor

    @property
    def is_random(self) -> Array:
        return self.source != CERTAIN


@dataclass
class Terms:
    """Term k adds ``values[k] * x[column[k]] * x[other[k]]`` to row ``row[k]``, or to the COST.

    Where `other` is LINEAR, the last factor is left out. Terms in the same place add up.
    """

    row: Array
    column: Array
    other: Array
    values: Numbers


@dataclass
class Random:
    """One RandomParam: a scalar, or a random column for each member of `index`."""

    name: str
    index: Sequence[Any] | None = None
    distribution: Any = None


class SpecialSet(NamedTuple):
    """At most `level` neighbours among these columns are not zero."""

    level: int
    columns: tuple[int, ...]


@dataclass
class SparseProgram:
    """Optimise constant + terms, with row_lower <= terms <= row_upper and lower <= x <= upper.

    Names are as Pyomo prints them, or any other text. An absent bound is an infinite one, and a row
    whose two sides are the same is an equation. Random columns are numbered through `random`.
    """

    name: str
    columns: list[str]
    first: Array
    integer: Array
    lower: Numbers
    upper: Numbers
    rows: list[str]
    row_lower: Numbers
    row_upper: Numbers
    terms: Terms
    constant: Numbers = field(default_factory=lambda: Numbers.certain(0))
    random: list[Random] = field(default_factory=list)
    maximise: bool = False
    objective_name: str = "cost"
    # Each with its name.
    special_sets: dict[SpecialSet, str] = field(default_factory=dict)


def build_model(program: SparseProgram, relax: bool = False) -> Any:
    """A new model: the first stage on its TwoStageBlock `plan`, the second on `plan.recourse`.

    A row is first stage if its columns are and nothing in it is random.
    """
    late = _late_integers(program)
    program = replace(program, integer=(program.integer & program.first) | (late & (not relax)))
    with PauseGC():
        model = pyo.ConcreteModel(program.name)
        model.plan = TwoStageBlock()
        _Builder(program, model.plan).build()
    if relax:
        note_relaxed(model, list(compress(program.columns, late)), [], program.maximise)
    return model


def warn(model: Any, notes: Iterable[str]) -> None:
    """Tell the importer's caller now, and every result of the model later."""
    for note in notes:
        model.plan.import_notes += (note,)
        warnings.warn(note, stacklevel=3)


def note_relaxed(model: Any, integers: list[str], sets: list[str], maximise: bool) -> None:
    said = (f"the integer Vars {listing(integers)} were made continuous",) * bool(integers)
    said += (f"the SOSConstraint {listing(sets)} was left out",) * bool(sets)
    if said:
        model.plan.import_notes += (
            f"The second stage is relaxed: {', and '.join(said)}. So the optimum is only "
            f"{'an upper' if maximise else 'a lower'} bound on that of the original model, where "
            f"the plan may do worse or be infeasible.",
        )


def scenario_table(
    model: Any, values: Array, probabilities: Array, labels: Sequence[Any] | None = None
) -> pd.DataFrame:
    """The table for a built model. `values` has a row for each scenario, of all random columns."""
    params = model.plan.component_objects(pyo.Param, descend_into=False)
    table = pd.DataFrame(values, columns=Layout([each.as_group() for each in params]).columns)
    if labels is not None:
        table.insert(0, LABEL, list(labels))
    table[PROBABILITY] = probabilities
    return table


def _late_integers(program: SparseProgram) -> Array:
    lower, upper = program.lower, program.upper
    settled = (lower.base == upper.base) & (lower.base == lower.base.round())
    settled &= ~(lower.is_random | upper.is_random)
    return program.integer & ~program.first & ~settled


class _Builder:
    def __init__(self, program: SparseProgram, plan: Any) -> None:
        self.program, self.plan = program, plan
        self.places = _Places()
        self.recourse = Recourse()
        self.entries: list[Any] = []
        self.shared: dict[tuple[float, float, int], Any] = {}

    def build(self) -> None:
        program, plan, places = self.program, self.plan, self.places
        # The first stage's Vars choose their names first, since results are looked up by them.
        variables = {j: self._var(plan, j) for j in np.flatnonzero(program.first).tolist()}
        for each in program.random:
            sets = [] if each.index is None else [list(each.index)]
            param = _attach(plan, each.name, RandomParam(*sets, distribution=each.distribution))
            self.entries += param.entries()
        _attach(plan, "recourse", self.recourse)
        x = [
            variables[j] if first else self._var(self.recourse, j)
            for j, first in enumerate(program.first.tolist())
        ]
        *bodies, cost = self._bodies(x)
        self._bound(x)
        self._constrain(bodies, x)
        for (level, columns), name in program.special_sets.items():
            members = {k: x[j] for k, j in enumerate(columns)}
            special = pyo.SOSConstraint(var=members, index=list(members), sos=level)
            home = plan if program.first[list(columns)].all() else self.recourse
            _attach(home, re.sub(r"\W+", "_", name).strip("_"), special)
        cost += self._read(program.constant)[0]
        goal = places.add(plan, program.objective_name, pyo.Objective, cost)
        goal.sense = pyo.maximize if program.maximise else pyo.minimize

    def _var(self, block: Any, j: int) -> Any:
        var = self.places.add(block, self.program.columns[j], pyo.Var)
        if self.program.integer[j]:
            var.domain = pyo.Integers
        return var

    def _read(self, numbers: Numbers) -> list[Any]:
        """Floats and expressions. One that occurs twice is one object."""
        found, made = numbers.base.tolist(), self.shared
        for k in np.flatnonzero(numbers.is_random).tolist():
            key = base, factor, source = found[k], float(numbers.factor[k]), int(numbers.source[k])
            if key not in made:
                made[key] = base + factor * self.entries[source]
            found[k] = made[key]
        return found

    def _bodies(self, x: list[Any]) -> list[Any]:
        """The sum in each row, and last in the cost."""
        terms = self.program.terms
        linear: list[list[Any]] = [[] for _ in range(len(self.program.rows) + 1)]
        products: list[list[Any]] = [[] for _ in linear]
        places = terms.row.tolist(), terms.column.tolist(), terms.other.tolist()
        for i, j, k, value in zip(*places, self._read(terms.values)):
            if k == LINEAR:
                linear[i].append(MonomialTermExpression((value, x[j])))
            else:
                products[i].append(value * (x[j] ** 2 if j == k else x[j] * x[k]))
        return [sum(rest, LinearExpression(own)) for own, rest in zip(linear, products)]

    def _bound(self, x: list[Any]) -> None:
        program = self.program
        used = {*program.terms.column.tolist(), *program.terms.other.tolist()}
        for j, pair in enumerate(zip(self._read(program.lower), self._read(program.upper))):
            ends = list(pair)
            if program.first[j]:
                random = [None if end.__class__ is float else end for end in ends]
                if random[0] is not None or random[1] is not None:
                    name = f"bounds_of_{program.columns[j]}"
                    self._row(self.recourse, name, random[0], x[j], random[1])
                ends = [end if end.__class__ is float else None for end in ends]
            x[j].bounds = tuple(map(_finite, ends))
            if program.first[j] and j not in used:
                # No solver will set it, and a plan lists only the Vars that have a value.
                low, high = x[j].bounds
                if program.integer[j]:
                    low, high = low and math.ceil(low), high and math.floor(high)
                x[j].set_value(min(max(low or 0, 0), high if high is not None else math.inf), True)

    def _constrain(self, bodies: list[Any], x: list[Any]) -> None:
        program, terms = self.program, self.program.terms
        late = terms.values.is_random | ~program.first[terms.column]
        late |= (terms.other != LINEAR) & ~program.first[terms.other]
        second = program.row_lower.is_random | program.row_upper.is_random
        second[terms.row[late & (terms.row != COST)]] = True
        sides = zip(self._read(program.row_lower), self._read(program.row_upper))
        for name, is_second, body, (low, high) in zip(program.rows, second, bodies, sides):
            if not body.nargs():
                if not is_second and low <= 0 <= high:
                    continue
                body = LinearExpression([MonomialTermExpression((0.0, x[0]))])
            self._row(self.recourse if is_second else self.plan, name, low, body, high)

    def _row(self, block: Any, name: str, low: Any, body: Any, high: Any) -> None:
        low, high = _finite(low), _finite(high)
        if low is None and high is None:
            return
        equal = low is high or (low.__class__ is high.__class__ is float and low == high)
        self.places.add(block, name, pyo.Constraint, (body, low) if equal else (low, body, high))


class _Places:
    """Makes the blocks and indexed components that give each member the name that it had."""

    def __init__(self) -> None:
        self._made: dict[tuple[int, str, Any, bool], Any] = {}

    def add(self, block: Any, name: str, kind: Callable[..., Any], content: Any = None) -> Any:
        *outer, (local, index) = _steps(name)
        for step, member in outer:
            block = self._component(block, step, pyo.Block, member)[member]
        component = self._component(block, local, kind, index)
        if index is not None and index in component:
            return self.add(block, repr(name), kind, content)
        if content is not None:
            component[index] = content
        return component[index]

    def _component(self, block: Any, name: str, kind: Any, index: Any) -> Any:
        key = id(block), name, kind, index is None
        if key not in self._made or (index is None and kind is not pyo.Block):
            options = {"dense": False} if kind is pyo.Var else {}
            component = kind() if index is None else kind(pyo.Any, **options)
            self._made[key] = _attach(block, name, component)
        return self._made[key]


def _attach(block: Any, name: str, component: Any) -> Any:
    """A name that is taken, by a component or by Pyomo, gets an underscore."""
    while hasattr(block, name):
        name += "_"
    block.add_component(name, component)
    return component


def _steps(name: str) -> list[tuple[str, Any]]:
    """``a[1].b`` is [("a", 1), ("b", None)]. Text that Pyomo would not print is a single step."""
    steps: list[tuple[str, Any]] = []
    position = 0
    while found := _STEP.match(name, position):
        members = tuple(map(_member, re.findall(_MEMBER, found[2] or "")))
        index = members[0] if len(members) == 1 else members or None
        steps.append((str(_member(found[1])), index))
        position = found.end()
    return steps if steps and position == len(name) else [(name, None)]


def _member(text: str) -> Any:
    readers: tuple[Any, ...] = (literal_eval,) if text[0] in "'\"" else (int, float)
    for read in readers:
        with suppress(ValueError, SyntaxError):
            if repr(value := read(text)) == text or read is literal_eval:
                return value if value == value else text
    return text


def _finite(end: Any) -> Any:
    return None if end.__class__ is float and math.isinf(end) else end
