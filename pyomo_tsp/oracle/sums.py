"""What a method needs to know of many scenarios at one plan, in a form that adds up."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp import UNDECIDED
from pyomo_tsp.oracle.grouping import Grouping
from pyomo_tsp.oracle.oracle import Costed, Oracle, Response
from pyomo_tsp.oracle.termination import SCENARIO, Unbounded
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk

# Feasibility cuts in one pass. More would mostly repeat each other.
MOST_CUTS = 16


class Cut(NamedTuple):
    """v·q(x, ω) <= 0 holds for every plan that can compensate the scenario in `row`."""

    v: Array
    omega: Array
    row: int
    violation: float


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
    loss, gradient = oracle.with_risk(z, costed.cost, costed.gradient)
    weights, response = chunk.weights, costed.response
    with np.errstate(over="ignore", invalid="ignore"):
        squares = weights @ np.square(gradient)
    sums = Sums(float(weights @ loss), float(weights @ np.abs(loss)), weights @ gradient, squares)
    if grouping:
        starts = np.arange(len(weights) + 1)
        members = sparse.csc_array((weights, chunk.rows % groups, starts), (groups, len(weights)))
        sums.groups = members @ grouping.rows(oracle, z, chunk, costed)
    if len(rows := np.flatnonzero(~response.solved)):
        sums.unsolved, sums.first_unsolved = len(rows), int(chunk.rows[rows[0]])
        sums.undecided = int((response.status == UNDECIDED).sum())
        sums.cuts = _cuts(oracle, z, chunk, response, rows)
    return sums


def _cuts(oracle: Oracle, x: Array, chunk: Chunk, response: Response, rows: Array) -> list[Cut]:
    """A few certificates, each applied to the scenario that violates it most."""
    if oracle.problem.lcp.kind.always_solvable:
        return []
    cuts = []
    q, margin = response.q[rows], oracle.margin(x, chunk.values[rows])
    varying, planned = oracle.varying_rows
    for _ in range(MOST_CUTS // 2):
        if not len(rows):
            break
        settled = np.arange(len(rows)) == 0
        if response.certificates is None:
            v = oracle.engine(x, chunk.values[rows[:1]]).certificate(q[0] - margin[0])
        else:
            v = response.certificates[rows[0]]
        if v is not None and oracle.problem.classical and oracle.problem.is_ray(v):
            text = f"{oracle.problem.cause(v)} in scenario {SCENARIO}."
            raise Unbounded(text, int(chunk.rows[rows[0]]), x)
        # Pᵀv <= 0 holds for other plans, or other scenarios, only if v avoids the rows that differ.
        if v is not None and v.any() and not v[planned].any():
            v = v / np.abs(v).sum()
            violations = q @ v - margin @ np.abs(v)
            violations[~settled & v[varying].any()] = -np.inf
            s = rows[violations.argmax()]
            cuts.append(Cut(v, chunk.values[s].copy(), int(chunk.rows[s]), violations.max()))
            settled |= violations > 0
        rows, q, margin = rows[~settled], q[~settled], margin[~settled]
    return cuts


def _deepest(cuts: list[Cut]) -> list[Cut]:
    kept: dict[bytes, Cut] = {}
    for cut in sorted(cuts, key=lambda cut: -cut.violation):
        kept.setdefault(cut.v.round(9).tobytes(), cut)
    return list(kept.values())[:MOST_CUTS]
