"""Among the solutions of each scenario's LCP, find the one that is best for the objective."""

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_tsp.lcp import SOLVED, UNBOUNDED, VIOLATED, Engine, Solutions
from pyomo_tsp.problem.convexity import are_convex_in_recourse
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.recourse.solver import Ties, rows_of
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.tolerances import SIDE_FEASIBILITY

# A solution's entries are exact to about this share of the largest, in equilibrated units.
DUST = 1e-12
# Plans that differ by this share of their size may show the same ties to an engine.
BLUR = 1e-7


class Selector:
    def __init__(self, problem: Problem, ties: Ties) -> None:
        # Rounding could make a cost that is the same for all solutions seem to fall along a ray.
        self.problem, cost = problem, ties.value * (not problem.form.indifferent) * problem.cost
        # Whether the best of several solutions is found for certain.
        self.convex = True
        if not (problem.jumps or problem.side_names):
            return
        x, y, omega = symbols = problem.symbols
        self._cost = cost
        self.convex = problem.form.selection is not Selection.FACES or are_convex_in_recourse(
            problem, cost
        )
        everything = ca.vertcat(x, y, omega)
        terms = ca.mtimes(ca.fabs(ca.jacobian(problem.side, everything)), ca.fabs(everything))
        self.values = Tape(symbols, [cost, problem.side, ca.densify(terms)])
        units = problem.stage.lcp.equilibrated[2]
        usual = ca.mtimes(ca.fabs(ca.jacobian(problem.side, y)), units) * ca.norm_inf(y / units)
        self._usual = Tape(symbols, [ca.densify(usual)])
        slopes = ca.jacobian(ca.vertcat(cost, problem.side), y)
        self.slopes = Tape(symbols, [ca.densify(slopes.T)])

    def solve(
        self, lcp: Engine, x: Array, q: Array, omega: Array, guess: Array | None
    ) -> Solutions:
        problem = self.problem
        if problem.jumps:
            found = lcp.best(q, guess, _Objective(self, x, omega))
            if len(rows := np.flatnonzero(found.status == UNBOUNDED)):
                part = rows_of(x, rows), omega[rows]
                noise = np.nan_to_num(self._noise(part[0], found.y[rows], part[1])[0], posinf=0)
                found.put(rows, lcp.take(rows).best(q[rows], None, _Objective(self, *part, noise)))
        else:
            found = lcp.solve(q, guess)
        if problem.side_names:
            broken = self.violations(x, found.y, omega).any(axis=1)
            found.status[broken & (found.status == SOLVED)] = VIOLATED
        return found

    @cached_property
    def _noise(self) -> Tape:
        """How much the cost's slopes in y change over plans that the tight rows cannot tell apart.

        On the edge of the feasible plans a price has no end. A plan that is off the edge by a
        rounding error still shows that ray, and the error alone can make the cost fall along it.
        """
        problem = self.problem
        x, y, _ = problem.symbols
        q, rates = ca.fabs(problem.shortfall), ca.fabs(problem.jacobian).T
        tight = ca.fabs(problem.slack) <= BLUR * q
        squares = ca.mtimes(rates**2, tight)
        sizes = ca.fabs(x) + ca.mtimes(rates, tight * q) / (squares + (squares == 0))
        changes = ca.fabs(ca.jacobian(ca.gradient(self._cost, y), x))
        return Tape(problem.symbols, [ca.densify(ca.mtimes(changes, BLUR * sizes))])

    def violations(self, x: Array, y: Array, omega: Array) -> Array:
        """For each scenario, which side constraints fail."""
        _, slack, terms = self.values(x, y, omega)
        slack = np.where(self.problem.side_equalities, -np.abs(slack), slack)
        # Terms that are all zero but for rounding are judged by the solution's other entries.
        dust = DUST * self._usual(x, y, omega)[0]
        return ~(slack >= -SIDE_FEASIBILITY * terms - np.nan_to_num(dust, posinf=0))


class _Objective:
    """The leader's cost and side constraints at one plan, as an engine's Preference.

    A slope of the cost counts as zero if it is within its `noise`.
    """

    def __init__(
        self, selector: Selector, x: Array, omega: Array, noise: Array | None = None
    ) -> None:
        self._selector, self._x, self._omega, self._noise = selector, x, omega, noise
        self.linear = selector.problem.form.selection is Selection.LINEAR
        self.convex = selector.convex
        assert selector.problem.form.watched is not None
        self.watched = selector.problem.form.watched
        self.equalities = selector.problem.side_equalities

    def values(self, rows: Array, y: Array) -> Array:
        return np.hstack(self._selector.values(*self._point(rows, y))[:2])

    def slopes(self, rows: Array, y: Array) -> Array:
        slopes = self._selector.slopes(*self._point(rows, y))[0].reshape(len(y), -1, y.shape[1])
        if self._noise is not None:
            slopes[:, 0] *= np.abs(slopes[:, 0]) > self._noise[rows]
        return slopes

    def violations(self, rows: Array, y: Array) -> Array:
        return self._selector.violations(*self._point(rows, y))

    def _point(self, rows: Array, y: Array) -> tuple[Array, Array, Array]:
        return rows_of(self._x, rows), y, self._omega[rows]
