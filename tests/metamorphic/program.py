"""A two-stage program as plain data, which knows neither Pyomo nor any solver.

A polynomial maps each monomial, a tuple of symbols, to its coefficients: an array with one entry
a scenario. A symbol is a Var's name, `dual(row)`, `value(follower)` or `PENALTY`.
"""

from dataclasses import dataclass, field
from itertools import product
from math import inf, prod

import numpy as np

# Who owns a Var, a row or a cost. Any other owner is a Follower.
PLAN, RECOURSE, MATRIX = "plan", "recourse", "matrix"
# It owns the first-stage rows that have a measure.
STANDARD = "standard"
PENALTY = "penalty"


def dual(row):
    return f"dual({row})"


def value(follower):
    return f"value({follower})"


@dataclass
class Var:
    owner: str
    lower: float = -inf
    upper: float = inf
    integer: bool = False
    start: float | None = None
    unit: float = 1.0  # one of this Var, in the units in which it was drawn


@dataclass
class Row:
    """lower <= body <= upper. Beside a Follower or a matrix, RECOURSE owns side constraints.

    A STANDARD's row has only `upper`. That bounds the mean of the body, or its CVaR at `alpha`; or
    else the body keeps to it with the probability `chance`.
    """

    owner: str
    body: dict
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    alpha: float = 0.0
    chance: float | None = None

    @property
    def is_equation(self):
        return self.lower is not None and np.array_equal(self.lower, self.upper)


@dataclass
class Program:
    kind: str
    probability: np.ndarray
    vars: dict = field(default_factory=dict)
    rows: dict = field(default_factory=dict)
    costs: dict = field(default_factory=dict)  # by owner; the model's Objective is PLAN's
    maximisers: set = field(default_factory=set)  # owners whose "cost" is a profit
    matrix: dict = field(default_factory=dict)  # P, by pairs of names
    shortfall: dict = field(default_factory=dict)  # q, a polynomial for each name
    cvar: tuple | None = None  # alpha and weight
    convex: bool = False  # apart from integers
    method: str = "auto"
    factor: float = 1.0  # the Objective is factor * (the drawn one + shift)
    shift: float = 0.0

    @property
    def followers(self):
        return [owner for owner in self.costs if owner != PLAN]

    @property
    def is_classical(self):
        return not self.followers and not self.matrix

    @property
    def has_integers(self):
        chances = any(row.chance for row in self.rows.values())
        return chances or any(var.integer for var in self.vars.values())

    @property
    def has_integer_recourse(self):
        return any(var.integer for var in self.owned_by(RECOURSE).values())

    def owned_by(self, *owners):
        return {name: var for name, var in self.vars.items() if var.owner in owners}

    def polynomials(self):
        bodies = [row.body for row in self.rows.values()]
        return [*self.costs.values(), *self.shortfall.values(), *bodies]

    def spread(self, numbers):
        """One entry a scenario."""
        return np.zeros(len(self.probability)) + numbers

    def add(self, polynomial, coefficient, *symbols):
        monomial = tuple(sorted(symbols))
        polynomial[monomial] = self.spread(polynomial.get(monomial, 0) + coefficient)
        if not polynomial[monomial].any():
            del polynomial[monomial]

    def substitute(self, symbol, mixture):
        """Write a weighted sum of symbols wherever `symbol` stands."""
        for polynomial in self.polynomials():
            terms = dict(polynomial)
            polynomial.clear()
            for monomial, coefficient in terms.items():
                sums = [mixture if each == symbol else {each: 1} for each in monomial]
                for symbols in product(*sums):
                    weight = prod(weights[each] for weights, each in zip(sums, symbols))
                    self.add(polynomial, weight * coefficient, *symbols)

    def take_scenarios(self, indices):
        self.probability = self.probability[indices]
        for polynomial in self.polynomials():
            polynomial.update({monomial: c[indices] for monomial, c in polynomial.items()})
        for row in self.rows.values():
            row.lower = None if row.lower is None else row.lower[indices]
            row.upper = None if row.upper is None else row.upper[indices]


def scale(polynomial, factor):
    polynomial.update({monomial: factor * c for monomial, c in polynomial.items()})


def terms(polynomial, symbols, scenario):
    """Each term's value in one scenario, given a number or an expression for each symbol."""
    return [
        float(coefficient[scenario]) * prod(symbols[each] for each in monomial)
        for monomial, coefficient in polynomial.items()
    ]
