"""The plans that are allowed: X, less what feasibility cuts have removed."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import casadi as ca
import numpy as np

from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.sums import Cut
from pyomo_tsp.problem.convexity import region_nonconvexity
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import rows_using
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.tolerances import ROW_ROUNDING


class Region:
    """lower <= z <= upper and row_lower <= rows(z) <= row_upper. The cuts follow the rows of X."""

    def __init__(self, oracle: Oracle, source: Source) -> None:
        self.problem = problem = oracle.problem
        self.source, self.size, first = source, oracle.size, problem.first
        self.lower = np.append(first.lower, [-np.inf] * (self.size - problem.n))
        self.upper = np.append(first.upper, [np.inf] * (self.size - problem.n))
        self.integer = np.append(first.integer, np.zeros(self.size - problem.n, bool))
        self.convex = bool(first.linear.all()) or not region_nonconvexity(problem)

        x = problem.symbols[0]
        weights = ca.SX.sym("weights", len(first.linear))
        slopes = ca.jacobian(problem.rows, x)
        self._rows = Tape([x], [problem.rows, ca.densify(slopes.T)])
        self._curvature = self._second_derivatives(ca.dot(weights, problem.rows), [x, weights])
        self._cut_tapes: tuple[Tape, Tape | None] | None = None
        self._drop_cuts()

    def _drop_cuts(self) -> None:
        first = self.problem.first
        self.row_lower, self.row_upper, self.linear = first.row_lower, first.row_upper, first.linear
        self.cuts: list[Cut] = []
        self._affine: tuple[Array, Array] | None = None

    def without_cuts(self, source: Source) -> "Region":
        region = copy.copy(self)
        region.source = source
        region._drop_cuts()
        return region

    @contextmanager
    def holding(self, z: Array) -> Iterator[None]:
        """With the integer variables fixed as they are in z. Cuts that are added will stay."""
        before, held = (self.lower, self.upper), self.integer
        z = np.append(z, np.zeros(self.size - len(z)))
        self.lower, self.upper = (np.where(held, z, ends) for ends in before)
        try:
            yield
        finally:
            self.lower, self.upper = before

    def can_move(self, z: Array) -> Array:
        """The slope of a variable that cannot, such as a big M, would only drown the others."""
        return ~((self.lower == z) & (self.upper == z))

    def add(self, cuts: list[Cut]) -> None:
        if not cuts:
            return
        problem = self.problem
        x, _, omega = problem.symbols
        if self._cut_tapes is None:
            v = ca.SX.sym("v", problem.m)
            cut = ca.dot(v, problem.shortfall)
            values = Tape([x, omega, v], [cut, ca.densify(ca.gradient(cut, x))])
            self._cut_tapes = values, self._second_derivatives(cut, [x, omega, v])
            self._curved_rows = rows_using(problem.shortfall, x, order=2)
            if roughness(values, (True, False, False)) > Roughness.SMOOTH:
                self._curved_rows[:] = True
        self.cuts += cuts
        linear = [not cut.v[self._curved_rows].any() for cut in cuts]
        self.linear = np.append(self.linear, linear).astype(bool)
        self.row_lower = np.append(self.row_lower, [-np.inf] * len(cuts))
        self.row_upper = np.append(self.row_upper, [0.0] * len(cuts))
        self._cut_data = np.array([c.omega for c in self.cuts]), np.array([c.v for c in self.cuts])
        self._affine = None

    def linearise(self, z: Array) -> tuple[Array, Array]:
        """The rows and their Jacobian."""
        if self._affine:
            return self._affine[0] + self._affine[1] @ z, self._affine[1]
        n, all_linear = self.problem.n, self.linear.all()
        x = np.zeros(n) if all_linear else z[:n]
        values, slopes = self._rows(x)
        values, slopes = values[0], slopes.reshape(values.size, n)
        if self._cut_tapes and self.cuts:
            more = self._cut_tapes[0](x, *self._cut_data)
            values, slopes = np.append(values, more[0]), np.vstack([slopes, more[1]])
        slopes = np.hstack([slopes, np.zeros((len(values), self.size - n))])
        if all_linear:
            self._affine = values, slopes
            return self.linearise(z)
        return values, slopes

    def curvature(self, z: Array, multipliers: Array) -> Array:
        """The Hessian of multipliers · rows."""
        n, count = self.problem.n, len(self.problem.first.linear)
        total = np.zeros((self.size, self.size))
        if self._curvature:
            total[:n, :n] += self._curvature(z[:n], multipliers[:count])[0].reshape(n, n)
        if self._cut_tapes and self._cut_tapes[1] and multipliers[count:].any():
            omega, v = self._cut_data
            parts = self._cut_tapes[1](z[:n], omega, v * multipliers[count:, None])[0]
            total[:n, :n] += parts.sum(axis=0).reshape(n, n)
        return np.nan_to_num(total, posinf=0, neginf=0)

    def contains(self, z: Array, sizes: Array, tolerance: float = ROW_ROUNDING) -> bool:
        if not ((z >= self.lower) & (z <= self.upper)).all():
            return False
        if not len(self.linear):
            return True
        values, slopes = self.linearise(z)
        # A whole value has no rounding error for a big M to magnify.
        errors = np.abs(z) + 1e-4 * sizes * ~(self.integer & (z == z.round()))
        terms = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)) @ errors
        slack = tolerance * (terms + np.abs(np.nan_to_num(values, posinf=0, neginf=0)))
        return bool(((values >= self.row_lower - slack) & (values <= self.row_upper + slack)).all())

    @staticmethod
    def _second_derivatives(expression: ca.SX, inputs: list[ca.SX]) -> Tape | None:
        if not rows_using(expression, inputs[0], order=2).any():
            return None
        return Tape(inputs, [ca.densify(ca.hessian(expression, inputs[0])[0])])
