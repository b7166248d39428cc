"""The plans that are allowed: X, less what feasibility cuts have removed."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.oracle.jacobian import Jacobian
from pyomo_tsp.problem.convexity import region_nonconvexity
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import rows_using
from pyomo_tsp.recourse.solver import Cut
from pyomo_tsp.runtime.arrays import Array, finite
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.tolerances import ROW_ROUNDING


class Region:
    """lower <= z <= upper and row_lower <= rows(z) <= row_upper. The cuts follow the rows of X."""

    def __init__(self, problem: Problem, source: Source) -> None:
        self.problem, self.source, first = problem, source, problem.first
        self.lower, self.upper, self.integer = first.lower, first.upper, first.integer
        self.convex = bool(first.linear.all()) or not region_nonconvexity(problem)
        x, weights = problem.symbols[0], ca.SX.sym("weights", len(first.linear))
        self._rows = Jacobian([x], problem.rows)
        self._curvature = _second_derivatives(ca.dot(weights, problem.rows), [x, weights])
        self._cut_tapes: tuple[Jacobian, Jacobian | None] | None = None
        self._drop_cuts()

    def _drop_cuts(self) -> None:
        first = self.problem.first
        self.row_lower, self.row_upper, self.linear = first.row_lower, first.row_upper, first.linear
        self.cuts: list[Cut] = []
        self._affine: tuple[Array, sparse.csr_array] | None = None

    def without_cuts(self, source: Source) -> "Region":
        region = copy.copy(self)
        region.source = source
        region._drop_cuts()
        return region

    @contextmanager
    def holding(self, z: Array) -> Iterator[None]:
        """With the integer variables fixed as they are in z. Cuts that are added will stay."""
        before, held = (self.lower, self.upper), self.integer
        self.lower, self.upper = (np.where(held, z, ends) for ends in before)
        try:
            yield
        finally:
            self.lower, self.upper = before

    def can_move(self, z: Array) -> Array:
        """The slope of a variable that cannot, such as a big M, would only drown the others."""
        return ~((self.lower == z) & (self.upper == z))

    def reach(self, z: Array) -> Array:
        """How far each of the model's variables lies out on a side where it has no bound."""
        open_ended = np.isinf(np.where(z > 0, self.upper, self.lower))
        return np.abs(z) * open_ended * self.problem.decisions

    def add(self, cuts: list[Cut]) -> None:
        if not cuts:
            return
        problem = self.problem
        x, _, omega = problem.symbols
        if self._cut_tapes is None:
            v = ca.SX.sym("v", problem.m)
            cut = ca.dot(v, problem.shortfall)
            values = Jacobian([x, omega, v], ca.densify(cut))
            self._cut_tapes = values, _second_derivatives(cut, [x, omega, v])
            self._curved_rows = rows_using(problem.shortfall, x, order=2)
            if roughness(values.tape, (True, False, False)) > Roughness.SMOOTH:
                self._curved_rows[:] = True
        self.cuts += cuts
        linear = [not cut.v[self._curved_rows].any() for cut in cuts]
        self.linear = np.append(self.linear, linear).astype(bool)
        self.row_lower = np.append(self.row_lower, [-np.inf] * len(cuts))
        self.row_upper = np.append(self.row_upper, [-cut.constant for cut in cuts])
        self._cut_data = np.array([c.omega for c in self.cuts]), np.array([c.v for c in self.cuts])
        self._affine = None

    def linearise(self, z: Array) -> tuple[Array, sparse.csr_array]:
        """The rows and their Jacobian."""
        if self._affine:
            return self._affine[0] + self._affine[1] @ z, self._affine[1]
        x = np.zeros(len(z)) if self.linear.all() else z
        values, slopes = self._rows(x)
        if self._cut_tapes and self.cuts:
            more, steep = self._cut_tapes[0](x, *self._cut_data)
            values, slopes = np.append(values, more), sparse.vstack([slopes, steep], format="csr")
        slopes.eliminate_zeros()
        if self.linear.all():
            self._affine, self._sizes = (values, slopes), abs(slopes)
            return self.linearise(z)
        return values, slopes

    def curvature(self, z: Array, multipliers: Array) -> Array:
        """The Hessian of multipliers · rows."""
        n, count, total = len(z), len(self.problem.first.linear), np.zeros((len(z), len(z)))
        if self._curvature:
            total += self._curvature(z, multipliers[:count])[1].toarray()
        if self._cut_tapes and self._cut_tapes[1] and multipliers[count:].any():
            omega, v = self._cut_data
            parts = sparse.coo_array(self._cut_tapes[1](z, omega, v * multipliers[count:, None])[1])
            np.add.at(total, (parts.row % n, parts.col), parts.data)
        return np.nan_to_num(total, posinf=0, neginf=0)

    def contains(self, z: Array, sizes: Array, tolerance: float = ROW_ROUNDING) -> bool:
        if not ((z >= self.lower) & (z <= self.upper)).all():
            return False
        return not (len(self.linear) and self.broken_rows(z, sizes, tolerance).any())

    def broken_rows(self, z: Array, sizes: Array, tolerance: float) -> Array:
        values, slopes = self.linearise(z)
        # A whole value has no rounding error for a big M to magnify.
        errors = np.abs(z) + 1e-4 * sizes * ~(self.integer & (z == z.round()))
        terms = (self._sizes if self._affine else abs(finite(slopes))) @ errors + np.abs(values)
        slack = tolerance * np.where(terms < np.inf, terms, 0)
        return ~((values >= self.row_lower - slack) & (values <= self.row_upper + slack))


def _second_derivatives(expression: ca.SX, inputs: list[ca.SX]) -> Jacobian | None:
    if not rows_using(expression, inputs[0], order=2).any():
        return None
    return Jacobian(inputs, ca.densify(ca.gradient(expression, inputs[0])))
