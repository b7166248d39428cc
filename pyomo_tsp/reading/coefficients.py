"""Coefficients of second-stage variables that depend on the plan or the scenario.

Each is a constant plus multiples of factors θ_k(x, ω). It is also a float, its value at one random
point, so that the search for the structure of P can treat it as any other number.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.variation import Terms
from pyomo_tsp.problem import dcp_rules
from pyomo_tsp.problem.symbols import stack, weighted_terms
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array

# A sum in a coefficient is split into at most about this many factors.
MOST_TERMS = 200
# Two factors are proportional if their values at this many points are, to so many digits.
MARKS, DIGITS = 4, 11
# The typical value of a factor that is zero, or has none, at the random point.
STAND_IN = 0.618
# A step or a constant column is scaled by a factor in this range, lest it cancel in an entry of P.
JITTER = (0.9, 0.97)
# A range this many times its nearer end, or one, is too wide to show a typical size.
WIDE_RANGE = 1e4


class Coefficient(float):
    factors: "Factors"
    constant: float
    weights: dict[int, float]

    def expression(self) -> ca.SX:
        terms = (weight * self.factors.expressions[k] for k, weight in self.weights.items())
        return sum(terms, ca.SX(self.constant))

    def __add__(self, other: Any) -> float:
        if not isinstance(other, Coefficient):
            return self.factors.combine(self.constant + other, self.weights)
        weights = dict(self.weights)
        for k, weight in other.weights.items():
            weights[k] = weights.get(k, 0.0) + weight
        return self.factors.combine(self.constant + other.constant, weights)

    def __mul__(self, other: Any) -> float:
        if isinstance(other, Coefficient):
            return self.factors.coefficient(self.expression() * other.expression())
        weights = {k: other * weight for k, weight in self.weights.items()}
        return self.factors.combine(other * self.constant, weights)

    def __neg__(self) -> float:
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


def is_fixed(coefficient: float) -> bool:
    return not isinstance(coefficient, Coefficient)


class Factors:
    """`ranges` gives the least and the greatest value of each of the `symbols`, as two rows."""

    def __init__(self, symbols: list[ca.SX], ranges: Callable[[], Array]) -> None:
        self.symbols, self._find_ranges = symbols, ranges
        self.expressions: list[ca.SX] = []
        self.typical: list[float] = []
        self._rng = np.random.default_rng(2)
        self._by_marks: dict[bytes, tuple[int, float]] = {}

    def coefficient(self, expression: ca.SX) -> float:
        constant, weights = 0.0, dict[int, float]()
        for weight, node in weighted_terms(expression, MOST_TERMS):
            if node.is_constant():
                constant += weight * float(node)
            else:
                k, share = self._factor(node)
                weights[k] = weights.get(k, 0.0) + weight * share
        return self.combine(constant, weights)

    def combine(self, constant: float, weights: dict[int, float]) -> float:
        if not (weights := {k: float(weight) for k, weight in weights.items() if weight}):
            return float(constant)
        value = constant + sum(weight * self.typical[k] for k, weight in weights.items())
        found = Coefficient(value)
        found.factors, found.constant, found.weights = self, float(constant), weights
        return found

    @cached_property
    def points(self) -> Array:
        """Two random points within the ranges. The first gives the typical values."""
        low, high = self._ranges
        nearest = np.clip(0, low, high)
        reach = np.maximum(np.abs(nearest), 1)
        wide = high - low > WIDE_RANGE * reach
        low = np.where(wide, np.where(high > nearest, nearest, nearest - reach), low)
        high = np.where(wide, np.minimum(low + reach, high), high)
        return low + (high - low) * np.random.default_rng(0).uniform(0.55, 0.95, (2, len(low)))

    def values(self, which: Array) -> Array:
        """Of these factors, at the two points."""
        return self._tape(which)(self.points)[0]

    def ranges(self, which: Array) -> Array:
        """Of these factors, by interval arithmetic."""
        inputs = list(map(dcp_rules.fixed, *self._ranges.tolist()))
        shapes = self._tape(which).interpret([inputs], dcp_rules)
        return np.array([(shape.low, shape.high) for shape in shapes]).reshape(-1, 2).T

    def column(self, which: Array) -> ca.SX:
        return stack([self.expressions[k] for k in which])

    def _tape(self, which: Array) -> Tape:
        return Tape([stack(self.symbols)], [self.column(which)])

    @cached_property
    def _ranges(self) -> Array:
        return self._find_ranges()

    @cached_property
    def _marks(self) -> Array:
        return np.random.default_rng(1).uniform(0.5, 2, (len(self.symbols), MARKS))

    @cached_property
    def _positions(self) -> dict[int, int]:
        return {symbol.element_hash(): j for j, symbol in enumerate(self.symbols)}

    def _factor(self, node: ca.SX) -> tuple[int, float]:
        """The factor that the node is a multiple of, and that multiple."""
        if node.is_symbolic():
            j = self._positions[node.element_hash()]
            marks, value = self._marks[j], self.points[0, j]
        else:
            symbols = ca.symvar(node)
            places = [self._positions[each.element_hash()] for each in symbols]
            tape = Tape([stack(symbols)], [node])
            marks = tape.rippled()(self._marks[places].T)[0][:, 0]
            value = tape(self.points[0, places])[0][0, 0]
        if not marks[0]:
            return 0, 0.0
        key = (marks / marks[0]).round(DIGITS).tobytes()
        if key not in self._by_marks:
            self._by_marks[key] = len(self.expressions), marks[0]
            self.expressions.append(node)
            jitter = (
                1
                if node.is_symbolic() and value != self.points[1, j]
                else self._rng.uniform(*JITTER)
            )
            self.typical.append(
                float(jitter * (value if value and np.isfinite(value) else STAND_IN))
            )
        k, first = self._by_marks[key]
        return k, float(marks[0] / first)


def split(rows: Sequence[dict[int, float]], width: int) -> tuple[sparse.csr_array, Terms]:
    """The constant part of a matrix, and the terms that vary."""
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    columns = np.fromiter(chain.from_iterable(rows), np.int32)
    values: list[Any] = list(chain.from_iterable(map(dict.values, rows)))
    entries, listed = np.array(values, float), []
    varying = np.flatnonzero([each.__class__ is Coefficient for each in values])
    for place, i in zip(varying.tolist(), np.searchsorted(starts, varying, "right") - 1):
        entries[place] = values[place].constant
        listed += [(i, columns[place], k, weight) for k, weight in values[place].weights.items()]
    table = np.array(listed).reshape(-1, 4).T
    terms = Terms._make([*table[:3].astype(np.int64), table[3]])
    return sparse.csr_array((entries, columns, starts), (len(rows), width)), terms


def transformed(terms: Terms, left: Any, right: Any) -> Terms:
    """The terms of  left P right."""
    if not len(terms.rows):
        return terms
    across = sparse.coo_array(sparse.csr_array(right)[terms.columns])
    wide = terms.take(across.row)
    down = sparse.coo_array(sparse.csc_array(left)[:, wide.rows])
    keys = np.array([down.row, across.col[down.col], wide.factors[down.col]], np.int64)
    keys, places = np.unique(keys, axis=1, return_inverse=True)
    weights = np.bincount(places.ravel(), down.data * (wide.weights * across.data)[down.col])
    return Terms(keys[0], keys[1], keys[2], weights).take(weights != 0)


def renumbered(terms: Terms) -> tuple[Terms, Array]:
    """With only the factors that they use, and which those are."""
    used, factors = np.unique(terms.factors, return_inverse=True)
    return terms._replace(factors=factors), used
