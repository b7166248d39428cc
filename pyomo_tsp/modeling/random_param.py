"""A Param whose value is not known when the plan is made."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Reals
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.param import IndexedParam, Param, ScalarParam

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.freezing import RandomEntry
from pyomo_tsp.scenarios.distributions import is_distribution, keep_parameters_in_copies
from pyomo_tsp.scenarios.layout import RandomGroup


class RandomParam(Param):
    """A mutable Param that takes a new value in each scenario.

    Parameters
    ----------
    *sets : the index sets, as for a Param
    distribution : optional
        A frozen scipy.stats distribution (univariate: independent entries; multivariate: joint,
        in index order), a dict from index to one, or a callable ``(rng, size) -> array``.
        With none, a scenario table supplies the values.

    The Param's own value is never used in solving. It starts as the mean where that is known, so
    that expressions can be displayed.
    """

    def __new__(cls, *sets: Any, **options: Any) -> "RandomParam":
        if cls is RandomParam:
            scalar = not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)
            cls = ScalarRandomParam if scalar else IndexedRandomParam
        return object.__new__(cls)

    def __init__(self, *sets: Any, distribution: Any = None, **options: Any) -> None:
        if any(hasattr(each, "rvs") or hasattr(each, "icdf") for each in sets[-1:]):
            raise ModelError("RandomParam takes its sets by position. Write distribution=...")
        self.distribution = distribution
        # The Params and fixed Vars that have taken its value.
        self.frozen_in: list[Any] = []
        # The Vars in whose bounds gdp.hull has put its value for good.
        self.lost_bounds: list[Any] = []
        if distribution is not None:
            keep_parameters_in_copies()
        options["mutable"] = True
        options.setdefault("within", options.pop("domain", Reals))
        super().__init__(*sets, **options)

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        super().construct(data)
        law, entries = self.as_group().distribution, self.entries()
        # Only for display: a distribution that has no mean is no error.
        with suppress(AttributeError, TypeError, ValueError), np.errstate(all="ignore"):
            means = [_mean(each) for each in law] if isinstance(law, list) else _mean(law)
            for entry, mean in zip(entries, np.broadcast_to(means, len(entries))):
                if np.isfinite(mean) and entry(exception=False) is None:
                    entry.set_value(float(mean))
        # Param names the class of its entries outright, so a subclass cannot supply its own.
        for entry in entries if self.is_indexed() else ():
            entry.__class__ = RandomEntry

    def entries(self) -> list[Any]:
        """Every entry in index order, with or without a value."""
        if not self.index_set().isfinite():
            raise ModelError(f"{self.name} must be indexed by finite sets.")
        return [self[index] for index in self.index_set()]

    def as_group(self) -> RandomGroup:
        indices, law = list(self.index_set()), self.distribution
        if isinstance(law, Mapping | pd.Series):
            if missing := [index for index in indices if index not in law]:
                raise ModelError(
                    f"{self.name} has no distribution for the index {listing(missing)}."
                )
            law = [law[index] for index in indices]
        elif isinstance(law, list):
            raise ModelError(
                f"The distributions of {self.name} must be a dict by index, not a list. For a list "
                f"of values, pass a table as the scenarios, or use stats.rv_discrete."
            )
        for each in law if isinstance(law, list) else [] if law is None else [law]:
            if not is_distribution(each):
                raise ModelError(
                    f"The distribution of {self.name} is a {type(each).__name__}. Give a frozen "
                    f"scipy.stats distribution such as stats.norm(100, 20), a dict from index to "
                    f"one, or a callable (rng, size) -> array."
                )
        subscripts = tuple(index_repr(index) if self.is_indexed() else "" for index in indices)
        return RandomGroup(self.name, self.local_name, subscripts, law)


class ScalarRandomParam(RandomParam, ScalarParam, RandomEntry):
    pass


class IndexedRandomParam(RandomParam, IndexedParam):
    pass


def _mean(law: Any) -> Any:
    return law.mean() if callable(law.mean) else law.mean
