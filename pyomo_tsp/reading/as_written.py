"""A second stage in the analyst's terms: the variables, constraints and prices of its programs.

Methods see only the LCP. This leads back from its solution, and costs nothing until it is asked.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.symbols import stack, times, varying_supply
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.reading.coefficients import split
from pyomo_tsp.reading.optimisers import Optimiser, Range
from pyomo_tsp.reading.standard_form import StandardForm
from pyomo_tsp.reading.terms import Affine, Atom, Scalar, Sum, column
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.arrays import Array

# A limit is met within this share of its own terms, since Ipopt's plans are no more exact.
TIGHT = 1e-7
# What is below this share of a scenario's largest value, or price, is rounding error of the solve.
VALUE_NOISE = 1e-12


class Solved(NamedTuple):
    """One row a scenario. The flags have a column for each variable, and then each constraint."""

    values: Array
    prices: Array
    at_lower: Array
    at_upper: Array


@dataclass(eq=False)
class AsWritten:
    # What each program is, as in "an LP that minimises plan.market.cost", with its name.
    programs: list[tuple[str, str]]
    variables: list[str]
    constraints: list[str]
    # Of the constraints: which are equalities, and whose prices the model uses through `dual`.
    equality: Array
    asked: Array
    # Which variables, and then constraints, have a lower and an upper limit.
    has_lower: Array
    has_upper: Array
    # The Problem's plan, among all the first-stage Vars.
    _kept: Array
    _build: Callable[[], tuple[Tape, sparse.csr_array]] | None

    @cached_property
    def _built(self) -> tuple[Tape, sparse.csr_array]:
        """The tape, and for each price the coordinates of y that it uses."""
        build, self._build = self._build, None
        assert build
        return build()

    def solved(self) -> Callable[[Array, Array, Array], Solved]:
        """A function of x, y and ω. It is built here, since CasADi must not build in threads."""
        return partial(self._solved, self._built[0])

    def coordinates_of(self, constraints: list[int]) -> Array:
        """Which coordinates of y make up the prices of these."""
        return self._built[1][constraints].sum(axis=0) > 0

    def _solved(self, tape: Tape, x: Array, y: Array, omega: Array) -> Solved:
        whole = np.zeros(len(self._kept))
        whole[self._kept] = x
        values, prices, *met = tape(whole, y, omega)
        flags = np.zeros((2, len(y), len(self.has_lower)), bool)
        flags[0][:, self.has_lower], flags[1][:, self.has_upper] = met
        return Solved(_denoised(values), _denoised(prices), *flags)

    def __getstate__(self) -> dict[str, Any]:
        """With the tape built, since bare expressions cannot be pickled."""
        return vars(self) | {"_built": self._built, "_build": None}


def as_written(
    optimisers: list[Optimiser], standard: StandardForm, used: list[int], kept: Array,
    translator: Translator, paired: bool, hidden: set[str],
) -> AsWritten | None:  # fmt: skip
    """None if nothing optimises. Vars that equations define are listed too, unless `paired`."""
    if not (optimisers and used):
        return None
    rows = {k: row for each in optimisers for k, row in each.rows.items() if row.low or row.high}
    bounds = {j: ends for each in optimisers for j, ends in each.bounds.items()}
    # The multipliers that `dual` handed out have symbols, as the Vars do.
    symbols, multipliers = translator.v.numel(), {k for each in optimisers for k in each.rows}
    for j in () if paired else used:
        if j < symbols and j not in bounds and j not in multipliers:
            bounds[j] = Range(translator.names[j], None, Affine({j: 1.0}), None)
    bounds, rows = ({k: e for k, e in d.items() if e.name not in hidden} for d in (bounds, rows))
    limits = [*bounds.values(), *rows.values()]
    inputs = translator.x, standard.y, translator.omega, translator.v
    factors = translator.factors.expressions
    return AsWritten(
        [(each.name, each.text) for each in optimisers],
        [each.name for each in bounds.values()],
        [each.name for each in rows.values()],
        np.array([each.low is each.high for each in rows.values()], bool),
        np.array(list(rows), int) < symbols,
        np.array([each.low is not None for each in limits], bool),
        np.array([each.high is not None for each in limits], bool),
        kept,
        partial(_tape, inputs, standard.v, used, factors, list(bounds), list(rows), limits),
    )


def _tape(
    inputs: tuple[ca.SX, ...], in_use: ca.SX, used: list[int], factors: list[ca.SX],
    variables: list[int], multipliers: list[int], limits: list[Range],
) -> tuple[Tape, sparse.csr_array]:  # fmt: skip
    v = ca.SX.zeros(used[-1] + 1)
    v[used] = in_use
    values, prices = (
        v[places, 0] if places else ca.SX(0, 1) for places in (variables, multipliers)
    )
    sizes = ca.fabs(v) + VALUE_NOISE / TIGHT * ca.mmax(ca.vertcat(ca.fabs(values), 0))
    absolute = cache(lambda atom: Atom(ca.fabs(atom.expression)))

    def magnitude(rest: Scalar) -> Scalar:
        if not isinstance(rest, Sum):
            return abs(rest)
        return Sum({absolute(k): abs(w) for k, w in rest.weights.items()}, abs(rest.constant))

    def are_met(slacks: list[Affine]) -> ca.SX:
        if not slacks:
            return ca.SX(0, 1)
        matrix, terms = split([each.coefficients for each in slacks], v.numel())
        slack = times(matrix, v) + column([each.rest for each in slacks])
        size = times(abs(matrix), sizes) + column([magnitude(each.rest) for each in slacks])
        if len(terms.rows):
            theta, positive = stack(factors), terms._replace(weights=abs(terms.weights))
            slack += varying_supply(terms, theta, v, len(slacks))
            size += varying_supply(positive, ca.fabs(theta), sizes, len(slacks))
        return slack <= TIGHT * size

    lower = are_met([each.body.minus(each.low) for each in limits if each.low])
    upper = are_met([each.high.minus(each.body) for each in limits if each.high])
    # The nonlinear terms of a row are still in the analyst's variables.
    known = min(inputs[3].numel(), v.numel())
    lower, upper = ca.substitute([lower, upper], [inputs[3][:known, 0]], [v[:known, 0]])
    tape = Tape(inputs[:3], [ca.densify(each) for each in (values, prices, lower, upper)])
    return tape, sparse.csr_array(ca.DM(ca.jacobian_sparsity(prices, inputs[1]), 1).sparse())


def _denoised(values: Array) -> Array:
    sizes = np.abs(values)
    return np.where(sizes > VALUE_NOISE * sizes.max(axis=1, keepdims=True, initial=0), values, 0.0)
