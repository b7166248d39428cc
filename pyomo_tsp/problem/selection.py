"""Among the solutions of each scenario's LCP, find the one that is best for the objective."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg, optimize

from pyomo_tsp.lcp import NO_SOLUTION, SOLVED, UNBOUNDED
from pyomo_tsp.lcp.solver import Solutions
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array, largest

# Relative to the terms of the side constraint. Ipopt meets its constraints a good deal closer.
SIDE_TOLERANCE = 1e-7


def rows_of(x: Array, rows: Any) -> Array:
    """The plans for some scenarios, whether they share one or have one each."""
    return x[rows] if x.ndim == 2 else x


class Selector:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        if not (problem.jumps or problem.side_names):
            return
        x, y, omega = symbols = problem.symbols
        everything = ca.vertcat(x, y, omega)
        terms = ca.mtimes(ca.fabs(ca.jacobian(problem.side, everything)), ca.fabs(everything))
        self._values = Tape(symbols, [problem.cost, problem.side, ca.densify(terms)])
        slopes = ca.jacobian(ca.vertcat(problem.cost, problem.side), y)
        self._slopes = Tape(symbols, [ca.densify(slopes.T)])

    def solve(self, x: Array, q: Array, omega: Array, guess: Array | None) -> Solutions:
        problem = self._problem
        lcp = problem.lcp
        if not problem.jumps:
            found = lcp.solve(q, guess)
        elif lcp.kind.semidefinite:
            # The solutions form a convex set, so a nondegenerate one is the only one.
            found = lcp.solve(q, guess)
            slack = found.y @ lcp.P.T - q
            size = found.y @ np.abs(lcp.P.T) + np.abs(q)
            small = found.y <= 1e-9 * found.y.max(axis=1, keepdims=True)
            rows = np.flatnonzero(
                (small & (slack <= 1e-9 * size)).any(axis=1) & (found.status == SOLVED)
            )
            if len(rows):
                for whole, part in zip(found, self._best(rows_of(x, rows), q[rows], omega[rows])):
                    whole[rows] = part
        else:
            found = self._best(x, q, omega)
        if problem.side_names:
            broken = self.violations(x, found.y, omega).any(axis=1)
            found.status[broken & (found.status == SOLVED)] = NO_SOLUTION
        return found

    def violations(self, x: Array, y: Array, omega: Array) -> Array:
        """For each scenario, which side constraints fail."""
        _, slack, terms = self._values(x, y, omega)
        slack = np.where(self._problem.side_equalities, -np.abs(slack), slack)
        return ~(slack >= -SIDE_TOLERANCE * np.maximum(terms, 1e-3 * terms.max(initial=0)) - 1e-12)

    def _best(self, x: Array, q: Array, omega: Array) -> Solutions:
        lcp = self._problem.lcp
        if self._problem.form.selection is Selection.LINEAR:
            return lcp.cheapest(q, self._slopes(x, np.zeros_like(q), omega)[0][:, : lcp.size])
        faces, status = lcp.faces(q)
        plans, scenarios = rows_of(x, faces.row), omega[faces.row]
        for k in np.flatnonzero(faces.zeros.any(axis=1)):
            s = faces.row[k]
            faces.y[k], bounded = self._on_face(
                rows_of(x, s), faces.y[k], faces.zeros[k], q[s], omega[s]
            )
            status[s] = status[s] if bounded else UNBOUNDED
        costs = self._values(plans, faces.y, scenarios)[0][:, 0]
        order = np.lexsort(
            (costs, self.violations(plans, faces.y, scenarios).any(axis=1), faces.row)
        )
        best = order[np.unique(faces.row[order], return_index=True)[1]]
        found = Solutions(np.zeros_like(q), np.zeros(q.shape, bool), status)
        found.y[faces.row[best]], found.active[faces.row[best]] = faces.y[best], faces.active[best]
        return found

    def _on_face(
        self, x: Array, y: Array, zeros: Array, q: Array, omega: Array
    ) -> tuple[Array, bool]:
        """Minimise the cost over a face of solutions, from its vertex y."""
        problem = self._problem
        P, row_scale, column_scale = problem.lcp.equilibrated
        m = len(y)
        bounds = np.vstack([np.eye(m), P])
        along = linalg.null_space(bounds[zeros])
        size = largest(q * row_scale) or 1.0
        moves = size * column_scale[:, None] * along
        room = np.concatenate([y / column_scale, P @ (y / column_scale) - q * row_scale]) / size

        def at(u: Array) -> tuple[Array, Array]:
            point = y + moves @ u
            cost, slack, _ = self._values(x, point, omega)
            return np.append(cost, slack), self._slopes(x, point, omega)[0].reshape(-1, m) @ moves

        origin = np.zeros(along.shape[1])
        slopes = at(origin)[1]
        if not slopes.size or not np.isfinite(slopes).all():
            return y, True
        scales = np.abs(slopes).max(axis=1)
        raw = np.abs(self._slopes(x, y, omega)[0].reshape(-1, m) * column_scale * size).max(axis=1)
        moving = scales > 1e-12 * raw
        if not moving.any():
            return y, True
        scales[~moving] = 1

        def constraint(kind: str, mask: Array) -> dict[str, Any]:
            mask = np.append(False, mask) & moving
            return {
                "type": kind,
                "fun": lambda u: (at(u)[0] / scales)[mask],
                "jac": lambda u: (at(u)[1] / scales[:, None])[mask],
            }

        walls = bounds[~zeros] @ along
        inside = {
            "type": "ineq",
            "fun": lambda u: room[~zeros].clip(0) + walls @ u,
            "jac": lambda u: walls,
        }
        equal = problem.side_equalities
        end = optimize.minimize(
            lambda u: tuple(part[0] / scales[0] for part in at(u)),
            origin, jac=True, method="SLSQP", options={"ftol": 1e-15},
            constraints=[inside, constraint("eq", equal), constraint("ineq", ~equal)],
        )  # fmt: skip
        if not largest(end.x) < 1e15:
            return y, False
        on_face = (room[~zeros] + walls @ end.x >= -1e-9 * (1 + largest(end.x))).all()
        return ((y + moves @ end.x).clip(0) if on_face else y), True
