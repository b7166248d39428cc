"""The deterministic equivalent as one scaled NLP, described by a single scenario's block.

    min Σ_s N p_s cost(z, u_s, ω_s)   with   rows(z) and block(z, u_s, ω_s) between their bounds

z is the plan. u_s holds y, then the slack w = P y - q unless the form is convex, then the excess
over the level under CVaR. The factor N keeps each scenario's multipliers near one.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.sparse.structure import fingerprints
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import pick, stack, times
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.region.feasibility import WIDE
from pyomo_tsp.runtime.arrays import Array, rms
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.task.scaling import Start, cost_size
from pyomo_tsp.task.task import Task

MAX_UNKNOWNS = 1_000_000
MAX_NONZEROS = 30_000_000
# A term of the cost that is this many times the usual one is a penalty that is seldom paid.
PROHIBITIVE = 100
IPOPT_OPTIONS = {
    "tol": 1e-9,
    "max_iter": 1000,
    # The NLP is scaled already, and its solution must lie inside the true bounds.
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "mu_init": 1e-3,
    "mu_strategy": "adaptive",
}


def default_options(problem: Problem) -> dict[str, Any]:
    """A follower's bounds often meet, and with no interior the adaptive barrier stops early."""
    optimises = problem.form.exact and problem.lcp.sparse
    return IPOPT_OPTIONS | ({"mu_strategy": "monotone"} if optimises else {})


class Bounds(NamedTuple):
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


class End(NamedTuple):
    """Where Ipopt stopped. `status` is solved, infeasible, diverged, limit or failed."""

    status: str
    message: str
    point: Array
    objective: float
    multipliers: Array


def too_large(problem: Problem, count: int) -> str:
    """Why the NLP for `count` scenarios is past the limits, or ""."""
    nonzeros = count * (
        sparse.csr_array(problem.lcp.P).nnz + problem.function.jac_sparsity(1, 0).nnz()
    )
    for size, limit, unit in (
        (count * problem.m, MAX_UNKNOWNS, "second-stage variables"),
        (nonzeros, MAX_NONZEROS, "nonzeros"),
    ):
        if size > limit:
            return f"{count:,} scenarios give {size:,} {unit}, past the limit of {limit:,}"
    return ""


class Program:
    def __init__(self, task: Task, table: Table, start: Start, cost: ca.SX | None = None) -> None:
        """With a `cost` that holds only at solutions, the form is complementary in any case."""
        self.problem = problem = task.problem
        start = Start(start.z, np.where(task.region.integer, 1, start.sizes))
        self.task, self.table, self.sizes = task, table, start.sizes
        self.convex_form, self.count = problem.form.exact and cost is None, table.count
        self._branching = cost is not None
        self._free, self._negated = np.zeros((2, 0), int)
        self._variables = np.ones(problem.m, bool)
        if self.convex_form:
            self._free, self._negated = _opposites(task, table, start)
            kept = ~np.isin(np.arange(problem.m), self._negated)
            self._variables, kept_rows = problem.form.variables & kept, problem.form.rows & kept
        is_free = np.isin(np.arange(problem.m), self._free) | problem.lcp.free
        self._floors = np.where(is_free, -np.inf, 0)[self._variables]
        self._set_scales(start)

        x, y, self.omega = problem.symbols
        self.z = ca.SX.sym("z", len(start.z))
        slacks, excesses = 0 if self.convex_form else problem.m, bool(problem.risk)
        self.u = ca.SX.sym("u", int(self._variables.sum()) + slacks + excesses)
        embed = sparse.diags_array(self._y_sizes, format="csc")[:, self._variables]
        unscaled = [
            self.z * start.sizes,
            times(embed, self.u[: embed.shape[1], 0]),
        ]
        slack = problem.slack / self._q_sizes
        parts = [
            (problem.relaxed_cost if cost is None else cost) / self.scale,
            slack,
            problem.side / self._side_sizes,
            problem.rows / self.row_sizes,
        ]
        cost, slack, side, self.rows = ca.substitute(list(map(ca.densify, parts)), [x, y], unscaled)

        rows: list[tuple[ca.SX, float, Any]]
        rows = [(side, 0.0, np.where(problem.side_equalities, 0, np.inf))]
        if self.convex_form:
            rows.append((pick(slack, kept_rows), 0.0, np.where(is_free, 0, np.inf)[kept_rows]))
        else:
            scaled_y, w = self.u[: problem.m], self.u[problem.m : 2 * problem.m]
            rows.append((slack - w, 0.0, 0.0))
        if risk := task.problem.risk:
            level, excess = self.z[-1] * start.sizes[-1] / self.scale, self.u[-1]
            rows.append((excess + level - cost, 0.0, np.inf))
            cost = (1 - risk.weight) * cost + risk.weight * level + risk.tail_weight * excess
        if not self.convex_form:
            rows.append((ca.dot(scaled_y * (1.0 * ~is_free), w), -np.inf, 0.0))
        self.cost, self.block = cost, stack([row for row, _, _ in rows])
        self._block_bounds = [
            np.concatenate([np.broadcast_to(row[k], row[0].numel()) for row in rows])
            for k in (1, 2)
        ]
        self.weights = table.weights * table.count

    def point(self, z: Array) -> Array:
        """z with each scenario's exact LCP solution, scaled."""
        oracle, problem = self.task.oracle, self.problem
        costed = oracle.evaluate(z, self.table.whole())
        y, q = costed.response.y, costed.response.q
        lcp = oracle.engine(z, self.table.values)
        y[:, self._free] -= y[:, self._negated]
        parts = [(y / self._y_sizes)[:, self._variables]]
        if not self.convex_form:
            parts.append(((lcp.products(y) - q) / self._q_sizes).clip(0))
        if problem.risk:
            parts.append((costed.cost - z[-1]).clip(0)[:, None] / self.scale)
        return np.append(z / self.sizes, np.hstack(parts))

    def plan(self, point: Array) -> Array:
        return point[: len(self.sizes)] * self.sizes

    def value(self, objective: float) -> float:
        return objective * self.scale / self.count

    def multipliers(self, end: End) -> Array:
        """Of the first-stage rows. An interior method leaves traces on rows that do not bind."""
        scaled = end.multipliers[: len(self.row_sizes)] / self.count
        return np.where(np.abs(scaled) > 1e-9, scaled, 0) * self.scale / self.row_sizes

    def pattern(self, point: Array) -> Array:
        """For each scenario and pair, whether y rather than w is the positive one."""
        m, local = self.problem.m, point[len(self.sizes) :].reshape(self.count, -1)
        return local[:, :m] > local[:, m : 2 * m]

    def bounds(self, overlap: float = np.inf, pattern: Array | None = None) -> Bounds:
        """With y·w <= overlap in each scenario, or with one of each pair fixed at zero."""
        problem, region, m = self.problem, self.task.region, self.problem.m
        lower = np.zeros((self.count, self.u.numel()))
        upper = np.full_like(lower, np.inf)
        lower[:, : len(self._floors)] = self._floors
        if self.convex_form and problem.form.penalty is not None and problem.lcp.kind.definite:
            # The multipliers are 2y, so y >= 0 holds unasked, and asking would be degenerate.
            lower[:, :m] = -np.inf
        if pattern is not None:
            upper[:, : 2 * m] = np.where(np.hstack([pattern, ~pattern]), np.inf, 0)
        if not self.convex_form:
            free = np.flatnonzero(problem.lcp.free)
            upper[:, free], upper[:, m + free] = np.inf, 0
        row_lower, row_upper = (np.tile(ends, (self.count, 1)) for ends in self._block_bounds)
        if not self.convex_form:
            row_upper[:, -1] = overlap
        return Bounds(
            np.append(region.lower / self.sizes, lower),
            np.append(region.upper / self.sizes, upper),
            np.append(problem.first.row_lower / self.row_sizes, row_lower),
            np.append(problem.first.row_upper / self.row_sizes, row_upper),
        )

    def _set_scales(self, start: Start) -> None:
        task, problem = self.task, self.problem
        probe = self.table.subsample(256).whole()
        x, sizes = start.z, start.sizes
        costed = task.oracle.evaluate(x, probe)
        slopes, q = task.hessian.slope_sizes(x, probe.values[:8]), costed.response.q
        own = rms(q, probe.weights)
        rows, columns = problem.lcp.usual_sizes(np.copysign(own, q.max(axis=0)))
        self._q_sizes = np.maximum(own, 0.1 * slopes @ (sizes * ~problem.first.integer))
        self._q_sizes = np.where(self._q_sizes > 0, self._q_sizes, rows)
        if self._branching:
            # Divided by a far bound, a row's entries would be lost, and a proof needs them.
            self._q_sizes = self._q_sizes.clip(max=PROHIBITIVE * (rows + slopes @ np.abs(x)))
        # No y is much smaller than the size at which it matters to some row.
        reach = abs(sparse.csr_array(problem.lcp.P)).multiply(1 / self._q_sizes[:, None])
        reach = reach.max(axis=0).toarray().ravel()
        felt = 1 / np.where(reach > 0, reach, np.inf)
        self._y_sizes = np.maximum(
            rms(costed.response.y, probe.weights), felt.clip(max=PROHIBITIVE * columns)
        )
        self._y_sizes = np.where(self._y_sizes > 0, self._y_sizes, columns)
        curvature = task.hessian(x, probe, costed) if problem.n <= WIDE else None
        magnitude = float(probe.weights @ np.abs(costed.cost))

        symbols = problem.symbols
        both = ca.vertcat(*symbols[:2])
        moves = np.append(sizes, self._y_sizes)
        terms = [
            ca.densify(ca.mtimes(ca.fabs(ca.jacobian(each, both)), moves))
            for each in (problem.side, problem.rows)
        ]
        terms.append(ca.fabs(ca.gradient(problem.cost, both)) * moves)
        side, first, cost = (
            rms(np.nan_to_num(each, posinf=0), probe.weights)
            for each in Tape(symbols, terms)(x, costed.response.y, probe.values)
        )
        self._side_sizes = np.where(side > 0, side, 1)
        self.row_sizes = np.where(first > 0, first, 1)
        # One prohibitive price must not loosen every tolerance.
        usual = np.quantile(cost[cost > 0], 0.5, method="lower") if cost.any() else 0
        size = cost_size(magnitude, rms(costed.gradient, probe.weights), curvature, sizes)
        affordable = cost.clip(max=PROHIBITIVE * usual)
        self.scale = max(size, 1e-3 * affordable.sum())
        if self.convex_form and usual:
            # Nor may the trace that a barrier leaves in such a variable show in the cost.
            shares = (affordable / np.where(cost > 0, cost, 1) + (cost == 0))[problem.n :]
            self._y_sizes *= np.where(costed.response.y.any(axis=0), 1, shares)
        self.scale = self.scale if self.scale > 1e-100 else 1.0


def _opposites(task: Task, table: Table, start: Start) -> Array:
    """Two rows of indices whose pairs are each other's negatives.

    Together they stand for an equation or a free variable. Left apart, they would give an interior
    method no interior.
    """
    problem, n = task.problem, task.problem.n
    P, rows = sparse.csr_array(problem.lcp.P), problem.form.rows
    marks = zip(fingerprints(P).tolist(), fingerprints(P.T.tocsr()).tolist(), rows.tolist())
    unmatched: dict[tuple[float, float, bool], int] = {}
    found = []
    for j, (row, column, is_row) in enumerate(marks):
        if problem.lcp.free[j] or problem.lcp.variation:
            continue
        if (i := unmatched.pop((-row, -column, is_row), None)) is None:
            unmatched[row, column, is_row] = j
        else:
            found.append((i, j))
    pairs = np.array(found, int).reshape(-1, 2).T
    # Opposite rows may also be the two ends of a range, and then their shortfalls are not opposite.
    plans = start.z + start.sizes * np.random.default_rng(0).random((table.count, n))
    for x in (start.z, plans) if found else ():
        (q,) = task.oracle.shortfall(x, table.values)
        pairs = pairs[:, (q[:, pairs[0]] == -q[:, pairs[1]]).all(axis=0)]
    return pairs
