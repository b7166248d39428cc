"""The independent sources of randomness in a problem, and all their outcomes together."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pyomo_tsp.importing.smps.core import Element
from pyomo_tsp.importing.smps.records import Record
from pyomo_tsp.runtime.arrays import Array

# A larger table would take longer to build than a good sample takes to solve.
MOST_OUTCOMES = 100_000


@dataclass
class Outcomes:
    """A joint distribution: each row of `values` with its probability."""

    values: Array
    probabilities: Array

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        return self.values[rng.choice(len(self.values), size, p=self.probabilities)]

    def mean(self) -> Array:
        return self.probabilities @ self.values

    def marginal(self) -> Any:
        """The first column as scipy's distribution, which stratified samplers can invert."""
        points, owners = np.unique(self.values[:, 0], return_inverse=True)
        return stats.rv_discrete(values=(points, np.bincount(owners, self.probabilities)))


@dataclass
class Factor:
    """Elements that vary together: an INDEP entry, a block, or all the scenarios."""

    name: str
    record: Record
    elements: list[Element]
    # Outcomes, or scipy's continuous distribution of one element.
    law: Any
    labels: list[str] | None = None


def all_outcomes(laws: list[Any]) -> Outcomes | None:
    """The product of independent distributions, unless it is continuous or too large."""
    if not all(isinstance(law, Outcomes) for law in laws):
        return None
    count = math.prod(len(law.values) for law in laws)
    if count > MOST_OUTCOMES:
        return None
    columns, probabilities, period = [np.empty((count, 0))], np.ones(count), count
    for law in laws:
        period //= len(law.values)
        picks = np.arange(count) // period % len(law.values)
        columns.append(law.values[picks])
        probabilities *= law.probabilities[picks]
    return Outcomes(np.hstack(columns), probabilities)
