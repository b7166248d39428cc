"""What a method needs to know of many scenarios at one plan, in a form that adds up."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp import UNDECIDED
from pyomo_tsp.oracle.grouping import Grouping
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.recourse.solver import MOST_CUTS, Cut
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk


@dataclass
class Sums:
    """Probability-weighted sums over the scenarios that have a compensation."""

    value: float
    magnitude: float
    gradient: Array
    gradient_squares: Array
    unsolved: int = 0
    undecided: int = 0
    first_unsolved: int = -1
    cuts: list[Cut] = field(default_factory=list)
    # If asked for: the row of a `Grouping` for each group of scenarios.
    groups: Any = 0
    # A row for each further output of the problem: its value, and then its gradient.
    outputs: Any = 0

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.value + other.value,
            self.magnitude + other.magnitude,
            self.gradient + other.gradient,
            self.gradient_squares + other.gradient_squares,
            self.unsolved + other.unsolved,
            self.undecided + other.undecided,
            self.first_unsolved if self.unsolved else other.first_unsolved,
            _deepest(self.cuts + other.cuts),
            self.groups + other.groups,
            self.outputs + other.outputs,
        )


def costs_of(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> list[Array]:
    return [costed.costs]


def mean_of(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> Array:
    return np.array([chunk.weights @ costed.cost, (~costed.response.solved).sum()])


def sum_up(
    oracle: Oracle,
    z: Array,
    chunk: Chunk,
    costed: Costed,
    grouping: Grouping | None = None,
    groups: int = 0,
) -> Sums:
    loss, gradient = oracle.problem.measure.loss(z, costed.cost, costed.gradient)
    weights, response = chunk.weights, costed.response
    with np.errstate(over="ignore", invalid="ignore"):
        squares = weights @ np.square(gradient)
    sums = Sums(float(weights @ loss), float(weights @ np.abs(loss)), weights @ gradient, squares)
    sums.outputs = np.tensordot(weights, oracle.outputs(z, chunk.values, response), 1)
    if grouping:
        starts = np.arange(len(weights) + 1)
        members = sparse.csc_array((weights, chunk.rows % groups, starts), (groups, len(weights)))
        sums.groups = members @ grouping.rows(oracle, z, chunk, costed)
    if len(rows := np.flatnonzero(~response.solved)):
        sums.unsolved, sums.first_unsolved = len(rows), int(chunk.rows[rows[0]])
        sums.undecided = int((response.status == UNDECIDED).sum())
        sums.cuts = oracle.solver.cuts(z, chunk, response)
    return sums


def _deepest(cuts: list[Cut]) -> list[Cut]:
    kept: dict[bytes, Cut] = {}
    for cut in sorted(cuts, key=lambda cut: -cut.violation):
        kept.setdefault(cut.v.round(9).tobytes(), cut)
    return list(kept.values())[:MOST_CUTS]
