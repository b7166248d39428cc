"""Give each random number of the program a column in a RandomParam."""

from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np

from pyomo_tsp.importing.program import CERTAIN, Random
from pyomo_tsp.importing.smps.core import Core, Element
from pyomo_tsp.importing.smps.factors import Factor, Outcomes
from pyomo_tsp.importing.smps.records import Record

_CODES = {"rhs": "RHS", "range": "RANGE", "lower": "LO", "upper": "UP", "fixed": "FX"}


class Number(NamedTuple):
    """`base`, plus `factor` times the random column `source`.

    A table must be finite. So a limit that is infinite in some outcomes is 0 in them, and the
    random column `lifted` is 1 there and 0 elsewhere.
    """

    base: float
    source: int = CERTAIN
    factor: float = 1.0
    lifted: int = CERTAIN

    def times(self, scale: float) -> "Number":
        return self._replace(base=scale * self.base, factor=scale * self.factor)


class Parameters:
    """One RandomParam for all INDEP entries, and one for each block and for the scenarios."""

    def __init__(self, core: Core, factors: list[Factor]) -> None:
        self.core = core
        self.numbers = {element: Number(value) for element, value in core.values.items()}
        self.random: list[Random] = []
        # The independent distributions, in the order of the random columns.
        self.laws: list[Any] = []
        # The least and greatest value of each random element, and where its factor starts.
        self.spans: dict[Element, tuple[float, float, Record]] = {}
        self._names = list(core.rows), list(core.columns)
        self._width = 0
        independent: dict[Any, Any] = {}
        for factor in filter(_is_single, factors):
            count = len(independent)
            law = self._add(factor, independent)
            if len(independent) > count:
                marginal = law.marginal() if isinstance(law, Outcomes) else law
                independent[next(reversed(independent))] = marginal
        if independent:
            self.random.append(Random("indep", list(independent), independent))
        for factor in filterfalse(_is_single, factors):
            index: dict[Any, Any] = {}
            law = self._add(factor, index)
            if index:
                self.random.append(Random(factor.name or "limit", list(index), law))

    def __getitem__(self, element: Element) -> Number:
        return self.numbers.get(element) or Number(self.core.value(element))

    def _add(self, factor: Factor, index: dict[Any, Any]) -> Any:
        """Put a factor's random columns in `index`, and return their distribution."""
        law, columns = factor.law, []
        discrete = isinstance(law, Outcomes)
        for k, element in enumerate(factor.elements):
            values = law.values[:, k] if discrete else np.array(law.support())
            low, high = float(values.min()), float(values.max())
            number = Number(low)
            if low < high:
                number = Number(0.0, self._column(element, "", index))
                infinite = np.isinf(values)
                columns.append(np.where(infinite, 0.0, values))
                if discrete and infinite.any():
                    number = number._replace(lifted=self._column(element, "NO_", index))
                    columns.append(infinite.astype(float))
            for part in element.parts():
                self.numbers[part] = number
                if low < high:
                    self.spans[part] = low, high, factor.record
        if discrete:
            values = np.array(columns).T.reshape(len(law.values), len(columns))
            law = Outcomes(values, law.probabilities)
        self.laws.append(law)
        return law

    def _column(self, element: Element, prefix: str, index: dict[Any, Any]) -> int:
        """A new random column, named as the stoch file names its element."""
        rows, columns = self._names
        first = columns[element.column] if element.kind == "entry" else _CODES[element.kind]
        label = prefix + first, rows[element.row] if element.row >= 0 else columns[element.column]
        while label in index:
            label = label[0] + "_", label[1]
        index[label] = None
        self._width += 1
        return self._width - 1


def _is_single(factor: Factor) -> bool:
    """Whether it is an INDEP entry that needs only one random column."""
    law = factor.law
    return not (factor.name or (isinstance(law, Outcomes) and np.isinf(law.values).any()))
