"""Keep the tangents that a descent finds, as cuts for a master with integers."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.grouping import Grouping
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.task.task import Task


class Recorder(Evaluator):
    """The tangents of each pass are merged into at most so many `groups` of scenarios."""

    def __init__(self, task: Task, groups: int) -> None:
        super().__init__(task.oracle, task.source, task.clock, task.client)
        self._grouping, self._groups = task.grouping, groups
        self.seen: list[tuple[Array, Array, sparse.csr_array]] = []

    def sums(self, z: Array, grouping: Grouping | None = None) -> Sums:
        sums = super().sums(z, self._grouping)
        if not sums.unsolved:
            merged = [
                part.sum(axis=0) for part in np.array_split(sums.groups, self._groups) if len(part)
            ]
            self.seen.append((z, *self._grouping.tangents(np.array(merged))))
        return sums


def held_multipliers(descent: Any) -> Array:
    """Of a descent with the integers held. A constraint on them alone then has no price."""
    region = descent.region
    has_price = abs(region.linearise(descent.z)[1]) @ ~region.integer > 0
    return np.asarray(descent.multipliers * has_price[: len(descent.multipliers)])
