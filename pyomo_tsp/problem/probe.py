"""Test identities of arithmetic at random points.

Such points could miss a narrow step or bump, so every function but + - * / is replaced by an
arbitrary one first. An identity that survives this holds everywhere.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array

PROBES = 96
# With fewer points at which all is finite, nothing is concluded.
FEWEST = 4
# Two sides of an identity may differ by this share of their terms.
AGREEMENT = 1e-9
_EXACT: dict[int, Callable[[Array, Array], Array]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: lambda a, _: -a,
    ca.OP_SQ: lambda a, _: a * a,
    ca.OP_TWICE: lambda a, _: 2 * a,
    ca.OP_INV: lambda a, _: 1 / a,
}


class Arithmetic:
    """Evaluates a tape with a ripple, never flat, in place of every function but + - * /."""

    constant = np.float64

    @staticmethod
    def apply(operation: int, a: Array, b: Array) -> Array:
        if operation in _EXACT:
            return _EXACT[operation](a, b)
        return 2 + np.sin(operation + np.arcsinh(a) + 0.3 * np.arcsinh(b))


class Probe:
    """Plans, solutions and scenarios of many sizes and both signs."""

    def __init__(self, symbols: tuple[ca.SX, ca.SX, ca.SX]) -> None:
        rng = np.random.default_rng(0)
        sizes = 10.0 ** np.linspace(-3, 9, PROBES)
        self._symbols, self._points = symbols, []
        for width in (each.numel() for each in symbols):
            spread = 10.0 ** (rng.uniform(-1, 1, PROBES) + rng.uniform(-1, 1, (width, PROBES)))
            self._points.append(sizes * np.sign(rng.uniform(-1, 1, (width, PROBES))) * spread)

    def __call__(self, expression: ca.SX, at_zero: bool = False) -> Array:
        """Its nonzeros, one row a point; NaN where one overflows. With `at_zero`, y is zero."""
        x, y, omega = self._points
        tape = Tape(self._symbols, [expression])
        values = np.empty((expression.nnz(), PROBES))
        with np.errstate(all="ignore"):
            for row, output in zip(
                values, tape.interpret([x, np.abs(y) * (not at_zero), omega], Arithmetic)
            ):
                row[:] = output
        return np.where(np.abs(values.T) < 1e100, values.T, np.nan)


def close(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= AGREEMENT * (np.abs(a) + np.abs(b))).all())


def ratios(a: Array, b: Array) -> Array:
    """For each column, the median of a / b over the rows where b is not zero; else NaN."""
    known = b != 0
    ordered = np.sort(np.where(known, a / np.where(known, b, 1), np.nan), axis=0)
    return ordered[known.sum(axis=0) // 2, np.arange(a.shape[1])]


def by_group(values: Array, groups: Array, count: int) -> Array:
    """One of each group's values, if it has any that is not NaN."""
    picked, known = np.full(count, np.nan), np.isfinite(values)
    picked[groups[known]] = values[known]
    return picked
