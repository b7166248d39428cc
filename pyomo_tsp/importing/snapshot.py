"""Take the numbers out of one scenario's model, under keys that all scenarios share."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Block, Constraint, Objective, SOSConstraint, Suffix, minimize
from pyomo.core.base.component import ActiveComponent

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.importing.polynomial import Polynomial
from pyomo_tsp.importing.program import COST, LINEAR, SpecialSet
from pyomo_tsp.modeling.stages import members_of
from pyomo_tsp.tolerances import NO_LIMIT

_UNDERSTOOD = (Block, Constraint, Objective, SOSConstraint, Suffix)
# What Pyomo raises for a Param with no value, a division by zero, or a range with a Var in a bound.
_NO_VALUE = (ValueError, TypeError, ArithmeticError, AttributeError)


class Numbering:
    """Numbers the rows or the columns of all scenarios, and keeps the name that each had first."""

    def __init__(self) -> None:
        self.numbers: dict[Hashable, int] = {}
        self.names: list[str] = []

    def add(self, key: Hashable, name: str) -> int:
        self.numbers[key] = len(self.names)
        self.names.append(name)
        return self.numbers[key]


class Snapshot:
    """One scenario. Its first-stage Vars are the first columns, and the rest are matched by name.

    It holds no part of the model. `terms` is keyed by (row, column, other), as in `Terms`.
    """

    def __init__(self, model: Any, first: list[Any], columns: Numbering, rows: Numbering) -> None:
        self.terms: dict[tuple[int, int, int], float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.row_lower: dict[int, float] = {}
        self.row_upper: dict[int, float] = {}
        # 1 if a column must be whole, and 0 if not. One that is fixed at a whole number is absent.
        self.integer: dict[int, float] = {}
        self.special_sets: dict[SpecialSet, str] = {}
        # Those that have a second-stage Var.
        self.late_sets: dict[SpecialSet, str] = {}
        _refuse_other_components(model)
        reader = _Reader(self, Keys(model), first, columns)
        objective = _objective(model)
        self.maximise = objective.sense != minimize
        self.objective_name = reader.keys.name(objective)
        with _blaming(objective):
            self.constant = reader.add(COST, objective.expr)
        reader.read_rows(model, rows)
        reader.read_sets(model)


class Keys:
    """A component's name and an index identify a member, and take far less time than its name."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._names: dict[int, str] = {}

    def name(self, component: Any) -> str:
        return str(component.getname(fully_qualified=True, relative_to=self._model))

    def of(self, member: Any) -> tuple[str, Any]:
        component = member.parent_component()
        if (name := self._names.get(id(component))) is None:
            if component.model() is not self._model.model():
                raise ModelError(f"{member.name} is not part of this scenario's model.")
            name = self._names[id(component)] = self.name(component)
        return name, member.index()


class _Reader:
    def __init__(self, into: Snapshot, keys: Keys, first: list[Any], columns: Numbering) -> None:
        self.into, self.keys, self.columns, self.width = into, keys, columns, len(first)
        self.known: dict[int, int] = {}
        for j, var in enumerate(first):
            if j not in columns.numbers:
                columns.add(j, keys.name(var))
            with _blaming(var):
                self._enter(var, j)

    def read_rows(self, model: Any, rows: Numbering) -> None:
        into, constraint = self.into, None
        try:
            for constraint in model.component_data_objects(Constraint, active=True):
                if (i := rows.numbers.get(key := self.keys.of(constraint))) is None:
                    i = rows.add(key, self.keys.name(constraint))
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
                constant = self.add(i, body)
                lower, upper = _ends(lower, upper)
                into.row_lower[i], into.row_upper[i] = lower - constant, upper - constant
        except (ModelError, *_NO_VALUE):
            with _blaming(constraint):
                raise

    def read_sets(self, model: Any) -> None:
        for each in model.component_data_objects(SOSConstraint, active=True):
            if len(members := members_of(each)) > each.level:
                with _blaming(each):
                    columns = tuple(map(self._column, members))
                sets = self.into.special_sets if max(columns) < self.width else self.into.late_sets
                sets[SpecialSet(each.level, columns)] = self.keys.name(each)

    def add(self, row: int, expression: Any) -> float:
        """Enter the terms of an expression, and return its constant."""
        found, terms, known = Polynomial(expression), self.into.terms, self.known
        total = found.constant
        for factor, var in found.linear:
            if (j := known.get(id(var))) is None:
                j = self._column(var)
            key = row, j, LINEAR
            terms[key] = terms.get(key, 0.0) + factor
            total += factor
        for factor, *pair in found.products:
            j, k = sorted(map(self._column, pair))
            if factor and row != COST and j >= self.width:
                raise ModelError(
                    f"{pair[0].name}*{pair[1].name} is a product of second-stage Vars, which only "
                    f"the Objective may have."
                )
            terms[row, j, k] = terms.get((row, j, k), 0.0) + factor
            total += factor
        if not math.isfinite(total):
            raise ModelError("a coefficient is not a finite number.")
        return float(found.constant)

    def _column(self, var: Any) -> int:
        if (j := self.known.get(id(var))) is None:
            if (j := self.columns.numbers.get(key := self.keys.of(var))) is None:
                j = self.columns.add(key, self.keys.name(var))
            self._enter(var, j)
        return j

    def _enter(self, var: Any, j: int) -> None:
        into, self.known[id(var)] = self.into, j
        if var.fixed:
            if var.value is None or not math.isfinite(var.value):
                raise ModelError(f"{var.name} is fixed, but not at a finite number.")
            into.lower[j] = into.upper[j] = var.value
            if var.value % 1:
                into.integer[j] = 0.0
            return
        into.lower[j], into.upper[j] = _ends(*var.bounds)
        into.integer[j] = float(not var.is_continuous())
        if into.integer[j] and not var.is_integer():
            raise ModelError(
                f"the domain of {var.name} is neither an interval nor a range of whole numbers."
            )


def _ends(lower: Any, upper: Any) -> tuple[float, float]:
    lower = -math.inf if lower is None or lower <= -NO_LIMIT else lower
    upper = math.inf if upper is None or upper >= NO_LIMIT else upper
    if not (lower < NO_LIMIT and upper > -NO_LIMIT):
        raise ModelError(f"no number lies between the bounds {lower} and {upper}.")
    return lower, upper


@contextmanager
def _blaming(component: Any) -> Iterator[None]:
    try:
        yield
    except (ModelError, *_NO_VALUE) as error:
        raise ModelError(f"in {component.name}, {error}") from error


def _objective(model: Any) -> Any:
    found = list(model.component_data_objects(Objective, active=True))
    if len(found) != 1:
        has = listing(each.name for each in found) or "none"
        raise ModelError(f"the model needs exactly one active Objective; it has {has}.")
    return found[0]


def _refuse_other_components(model: Any) -> None:
    for component in model.component_objects(active=True):
        if isinstance(component, ActiveComponent) and component.ctype not in _UNDERSTOOD:
            members = component.values() if component.is_indexed() else [component]
            if any(each.active for each in members):
                raise ModelError(
                    f"{component.name} is a {component.ctype.__name__}, which from_scenarios does "
                    f"not read. Restate it with Vars and Constraints, or transform it in the "
                    f"creator."
                )
