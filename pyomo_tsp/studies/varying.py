"""Give a Param or a Var one value after another, and put it back as it was."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import pandas as pd
from pyomo.core import Param, Var

from pyomo_tsp.errors import OptionError
from pyomo_tsp.modeling.random_param import RandomParam


class Varied:
    def __init__(self, model: Any, component: Any) -> None:
        kind = getattr(component, "ctype", None)
        if kind is None:
            raise OptionError(
                f"vary needs a mutable Param or a Var; got {component!r}. An entry of a Param is "
                f"a plain number unless the Param is declared with mutable=True."
            )
        self.name, parent = component.name, component.parent_component()
        if kind not in (Param, Var) or isinstance(parent, RandomParam):
            raise OptionError(f"vary needs a mutable Param or a Var, and {self.name} is neither.")
        if kind is Param and not parent.mutable:
            raise OptionError(f"{self.name} cannot be varied. Declare it with mutable=True.")
        if component.model() is not model.model():
            raise OptionError(f"{self.name} is not part of the model of this study.")
        self._is_var, indexed = kind is Var, component.is_indexed()
        self._entries = dict(component.items()) if indexed else {None: component}
        if kind is Param and any(each(exception=False) is None for each in self._entries.values()):
            raise OptionError(f"{self.name} needs a value before it can be varied.")

    def checked(self, values: Any) -> list[Any]:
        """A bad value is refused before any solve."""
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise OptionError(f"vary needs a list of values for {self.name}; got {values!r}.")
        if not (values := list(values)):
            raise OptionError(f"vary needs at least one value for {self.name}.")
        for value in values:
            with self.at(value):
                pass
        return values

    def index(self, values: list[Any]) -> pd.Index:
        labels = [each if isinstance(each, Real) else str(dict(each)) for each in values]
        return pd.Index(labels, name=self.name)

    @contextmanager
    def at(self, value: Any) -> Iterator[None]:
        """One number for all entries, or a mapping from some indices to numbers."""
        by_index = isinstance(value, Mapping | pd.Series)
        given = dict(value) if by_index else dict.fromkeys(self._entries, value)
        entries = self._entries.values()
        before = [(each, each.value, self._is_var and each.fixed) for each in entries]
        try:
            for index, number in given.items():
                self._set(index, number)
            yield
        finally:
            for each, old, fixed in before:
                if self._is_var:
                    each.set_value(old, skip_validation=True)
                    each.fixed = fixed
                else:
                    each.set_value(old)

    def _set(self, index: Any, number: Any) -> None:
        if index not in self._entries:
            raise OptionError(f"{self.name} has no index {index!r}.")
        entry = self._entries[index]
        if not isinstance(number, Real) or math.isnan(number):
            raise OptionError(f"A value of {entry.name} must be a number; got {number!r}.")
        if self._is_var:
            entry.fix(number, skip_validation=True)
        elif number in entry.parent_component().domain:
            entry.set_value(number)
        else:
            raise OptionError(f"{number!r} is not in the domain of {entry.name}.")
