"""Build a Problem with classical recourse from sparse arrays."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.errors import ModelError
from pyomo_tsp.lcp.sparse.structure import is_semidefinite
from pyomo_tsp.problem.problem import FirstStage, Problem
from pyomo_tsp.problem.symbols import times
from pyomo_tsp.reading.assembly import assemble, second_stage
from pyomo_tsp.reading.conditions import Conditions
from pyomo_tsp.reading.kkt import Range, kkt_pairs
from pyomo_tsp.reading.terms import Affine, Sum, Unknowns
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.layout import Layout, RandomGroup
from pyomo_tsp.tolerances import NO_LIMIT


@dataclass(frozen=True)
class Stage:
    """min cost·z  with  row_lower <= matrix z <= row_upper  and  lower <= z <= upper."""

    cost: Array
    matrix: Any
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array


def from_arrays(
    first: Stage, second: Stage, T: Any, H: Any, D: Any = None, Q: Any = None,
    integer: Array | None = None,
) -> Problem:  # fmt: skip
    """The second stage's rows gain  T x - H ω,  and its cost  (D ω)·v + ½ v·Q v."""
    n, size, (height, width) = len(first.cost), len(second.cost), H.shape
    D = sparse.csr_array((size, width) if D is None else D)
    Q = sparse.csr_array((size, size) if Q is None else (Q + Q.T) / 2)
    if not is_semidefinite(Q):
        raise ModelError("Q is not positive semidefinite, so the second stage is not convex.")
    # Ranges matter only to coefficients that vary, and there are none.
    unknowns = Unknowns(n, width, _names("v", size), lambda: np.zeros((2, n + width)))

    def affine(inside: Any, outside: Any, constants: Array) -> list[Affine]:
        rests = ({unknowns.outside[j]: w for j, w in row.items()} for row in _rows(outside))
        parts = zip(_rows(inside), rests, map(float, constants), strict=True)
        return [Affine(row, Sum(rest, c) if rest else c) for row, rest, c in parts]

    outside = sparse.hstack([sparse.csr_array(T), -sparse.csr_array(H)])
    bodies = affine(second.matrix, outside, np.zeros(height))
    ranges = zip(_names("row", height), second.row_lower, bodies, second.row_upper, strict=True)
    rows = {unknowns.add_variable(f"dual({each[0]})"): _range(*each) for each in ranges}
    ends = enumerate(zip(_names("v", size), second.lower, second.upper, strict=True))
    bounds = {j: _range(name, low, Affine({j: 1.0}), high) for j, (name, low, high) in ends}
    slopes = affine(Q, sparse.hstack([sparse.csr_array((size, n)), D]), second.cost)
    pairs = kkt_pairs("The second stage", 1.0, rows, bounds, dict(enumerate(slopes)), unknowns)

    x, v, used = unknowns.x, unknowns.v, list(range(len(unknowns.names)))
    prices = second.cost + times(D, unknowns.omega) + times(Q / 2, v)
    count = len(first.row_lower)
    plan = FirstStage(
        _names("x", n), first.lower, first.upper, np.full(n, np.nan), _names("limit", count),
        first.row_lower, first.row_upper, np.ones(count, bool),
        np.zeros(n, bool) if integer is None else integer,
    )  # fmt: skip
    return assemble(
        second_stage(Conditions(pairs), used, unknowns), used, unknowns, np.ones(n, bool),
        times(first.matrix, x), ca.dot(first.cost, x) + ca.dot(prices, v),
        name="arrays", objective_name="cost", sense=1, first=plan, followers=[], classical=True,
        layout=Layout([RandomGroup("omega", "omega", tuple(_names("", width)))]),
    )  # fmt: skip


def _names(stem: str, count: int) -> list[str]:
    return [f"{stem}[{k}]" for k in range(count)]


def _rows(matrix: Any) -> list[dict[int, float]]:
    listed = sparse.csr_array(matrix, dtype=float).tolil()
    return [{j: w for j, w in zip(*row) if w} for row in zip(listed.rows, listed.data)]


def _range(name: str, lower: float, body: Affine, upper: float) -> Range:
    low, high = (Affine({}, float(end)) if abs(end) < NO_LIMIT else None for end in (lower, upper))
    return Range(name, low, body, low if lower == upper else high)
