"""The deterministic equivalent as one scaled NLP, described by a single scenario's block.

    min Σ_s N p_s cost(z, u_s, ω_s)   with   rows(z) and block(z, u_s, ω_s) between their bounds

z is the plan. u_s holds y, then the heights of lifted kinks or the slack w = P y - q of a form that
is not convex, then the excess over each level of the measure.
The factor N keeps each scenario's multipliers near one.
"""

from copy import copy
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.equivalent.units import Units
from pyomo_tsp.lcp.sparse.structure import fingerprints
from pyomo_tsp.oracle.jacobian import Jacobian
from pyomo_tsp.problem.burdens import objective_weights, open_tails, without
from pyomo_tsp.problem.epigraphs import PROBE, Epigraphs, kink_sizes
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import pick, stack, times
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.runtime.arrays import Array, finite, row_peaks
from pyomo_tsp.runtime.linear_program import mild
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.task.task import Task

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
    optimises = problem.form.exact and problem.stage.warm_starts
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


def nonzeros(problem: Problem) -> int:
    """About as many as one scenario adds to the constraints."""
    P, links = (
        problem.stage.coefficients,
        ca.jacobian_sparsity(problem.shortfall, problem.symbols[0]),
    )
    # A convex form has one triangle of a KKT matrix.
    return max(
        1,
        P.nnz // (2 if problem.form.exact and problem.stage.warm_starts else 1)
        + links.nnz()
        + problem.measure.levels * problem.n
        + ca.jacobian_sparsity(problem.measured, ca.vertcat(*problem.symbols[:2])).nnz(),
    )


class Program:
    def __init__(
        self, task: Task, table: Table, units: Units, cost: ca.SX | None = None,
        lifted: Epigraphs | None = None, measured: ca.SX | None = None,
    ) -> None:  # fmt: skip
        """With a `cost` that holds only at solutions, the form is complementary in any case.

        With `measured`, which equals the problem's at solutions, u ends in the excess of each CVaR
        that has none in the Recourse, and `across` has the rows of the standards.
        """
        self.problem = problem = task.problem
        self.task, self.table, self.units, self.count = task, table, units, table.count
        self.convex_form = problem.form.exact and cost is None
        self._free, self._negated = np.zeros((2, 0), int)
        self._variables = np.ones(problem.m, bool)
        if self.convex_form:
            self._free, self._negated = _opposites(task, table, units.z)
            kept = ~np.isin(np.arange(problem.m), self._negated)
            self._variables, kept_rows = problem.form.variables & kept, problem.form.rows & kept
            self._kept_rows = kept_rows
        is_free = np.isin(np.arange(problem.m), self._free) | problem.stage.free
        self._floors = np.where(is_free, -np.inf, 0)[self._variables]

        x, y, self.omega = problem.symbols
        own = problem.relaxed_cost if cost is None else cost
        none = ca.SX(0, 1)
        kinks, own, slack, gaps, outputs = lifted or (
            none,
            own,
            problem.slack,
            none,
            problem.outputs,
        )
        heights = mild(kink_sizes(problem, lifted, units.z, table)) if lifted else np.ones(0)
        self.z, width = ca.SX.sym("z", problem.n), len(self._floors)
        self._floors = np.append(self._floors, -np.inf * heights)
        slacks = 0 if self.convex_form else problem.m
        self._tails = [] if measured is None else open_tails(problem.standards)
        shared = len(self._floors) + slacks + problem.measure.levels
        self.u = ca.SX.sym("u", shared + len(self._tails))
        beyond = none
        if measured is not None and self._tails:
            own, outputs, beyond = self._with_excesses(own, measured, self.u[shared:, 0])
        elif measured is not None and problem.standards:
            outputs += times(
                problem.standards.sides,
                (measured - problem.measured)[: len(problem.standards.names), 0],
            )
        embed = sparse.diags_array(units.y, format="csc")[:, self._variables]
        unscaled = [self.z * units.z, times(embed, self.u[:width, 0])]
        unscaled.append(self.u[width : len(self._floors), 0] * heights)
        parts = [own / units.cost, slack / units.q, problem.side / units.side]
        parts += [problem.rows / units.rows, gaps / np.tile(heights, 2), outputs]
        parts += [problem.measured if measured is None else measured, beyond]
        scaled = ca.substitute(list(map(ca.densify, parts)), [x, y, kinks], unscaled)
        # The outputs and what is measured stay in their own units.
        cost, slack, side, self.rows, gaps, self.outputs, self.measured, beyond = scaled
        self.across, self.across_units = none, np.ones(0)
        if measured is not None and self.outputs.numel():
            self.across_units = self.sizes_of(self.outputs)
            self.across = self.outputs / self.across_units

        rows: list[tuple[ca.SX, float, Any]]
        rows = [(side, 0.0, np.where(problem.side_equalities, 0, np.inf)), (gaps, 0.0, np.inf)]
        self._first_row = side.numel() + gaps.numel()
        if self.convex_form:
            rows.append((pick(slack, kept_rows), 0.0, np.where(is_free, 0, np.inf)[kept_rows]))
        else:
            scaled_y, w = self.u[: problem.m], self.u[problem.m : 2 * problem.m]
            rows.append((slack - w, 0.0, 0.0))
        levels = pick(self.z * units.z / units.cost, ~problem.decisions)
        cost, tails = problem.measure.epigraph(
            cost, levels, self.u[len(self._floors) + slacks :, 0]
        )
        rows.append((stack([*tails, beyond]), 0.0, np.inf))
        if not self.convex_form:
            rows.append((ca.dot(scaled_y * (1.0 * ~is_free), w), -np.inf, 0.0))
        self.cost, self.block = cost, stack([row for row, _, _ in rows])
        self._block_bounds = [
            np.concatenate([np.full(row.numel(), ends[k]) for row, *ends in rows]) for k in (0, 1)
        ]
        self.weights = table.weights * table.count

    def _with_excesses(self, cost: ca.SX, measured: ca.SX, excesses: ca.SX) -> tuple[ca.SX, ...]:
        """The cost and the outputs without a max(), and the rows that are >= 0 in its place."""
        problem, standards, weights = self.problem, self.problem.standards, self.table.weights
        x, count = problem.symbols[0], len(standards.names)
        tails = [standards.tails[k] for k in self._tails]
        places = [tail.level for tail in tails]
        levels, units = x[places, 0], self.units.z[places]
        shares = np.array([1 - tail.alpha or weights[weights > 0].min() for tail in tails])
        losses = levels + excesses * (units / shares)
        cost = without(cost, levels) + ca.dot(objective_weights(problem)[self._tails], losses)
        outputs = problem.outputs
        if outputs.numel():
            outputs = stack([without(outputs[k], levels) for k in range(outputs.numel())])
            outputs += times(standards.sides, (measured - problem.measured)[:count, 0])
            outputs += times(standards.sides @ standards.tail_weights[:, self._tails], losses)
        quantities = measured[[count + k for k in self._tails], 0]
        self._overshoot = Tape(problem.symbols, [ca.densify((quantities - levels) / units)])
        return cost, outputs, excesses + (levels - quantities) / units

    def sizes_of(self, column: ca.SX) -> Array:
        """The largest term of each entry, where the scaled variables are one."""
        both, probe = ca.vertcat(self.z, self.u), self.table.subsample(PROBE).values
        slopes = Jacobian([both, self.omega], column)(np.ones(both.numel()), probe)[1]
        peaks = row_peaks(finite(slopes)).reshape(len(probe), -1).mean(axis=0)
        return np.where(peaks > 0, peaks, 1)

    def prices(self, duals: Array) -> Array:
        """Of the rows `across`, which come last."""
        scaled = duals[len(duals) - len(self.across_units) :]
        return np.where(scaled > 1e-9, scaled, 0) * self.units.cost / self.across_units

    def on(self, table: Table) -> "Program":
        """For some of the scenarios."""
        part = copy(self)
        part.table, part.count, part.weights = table, table.count, table.weights * table.count
        return part

    def integer(self) -> Array:
        """Which columns are."""
        own, integer = np.zeros(self.u.numel(), bool), self.problem.stage.integer
        if integer is not None:
            own[: self._variables.sum()] = integer[self._variables]
        return np.append(self.problem.first.integer, np.tile(own, self.count))

    def point(self, z: Array) -> Array:
        """z with each scenario's exact solution, scaled."""
        oracle, problem = self.task.oracle, self.problem
        costed = oracle.evaluate(z, self.table.whole())
        y = costed.response.y
        y[:, self._free] -= y[:, self._negated]
        parts = [(y / self.units.y)[:, self._variables]]
        if not self.convex_form:
            (w,) = Tape(problem.symbols, [ca.densify(problem.slack)])(z, y, self.table.values)
            parts.append((np.nan_to_num(w) / self.units.q).clip(0))
        parts.append(problem.measure.excesses(z, costed.cost) / self.units.cost)
        if self._tails:
            parts.append(self._overshoot(z, costed.response.y, self.table.values)[0].clip(0))
        return np.append(z / self.units.z, np.hstack(parts))

    def plan(self, point: Array) -> Array:
        return point[: self.problem.n] * self.units.z

    def policy(self, point: Array, duals: Array) -> Policy | None:
        """The second stages of a solution with these row duals, where they are steered."""
        problem, units, count = self.problem, self.units, self.count
        if not problem.standards.steered:
            return None
        y, width, rows = np.zeros((count, problem.m)), self._variables.sum(), self._kept_rows
        own = point[problem.n :][: count * self.u.numel()].reshape(count, -1)[:, :width]
        y[:, self._variables] = own.clip(self._floors[:width]) * units.y[self._variables]
        duals = duals[len(units.rows) :][: count * self.block.numel()].reshape(count, -1)
        duals = duals[:, self._first_row :][:, : rows.sum()] * units.cost / units.q[rows]
        y[:, rows] = duals / np.where(self.weights > 0, self.weights, np.inf)[:, None]
        return Policy(self.table.rows, y)

    def value(self, objective: float) -> float:
        return objective * self.units.cost / self.count

    def multipliers(self, duals: Array) -> Array:
        """Of the first-stage rows. An interior method leaves traces on rows that do not bind."""
        scaled = duals[: len(self.units.rows)] / self.count
        return np.where(np.abs(scaled) > 1e-9, scaled, 0) * self.units.cost / self.units.rows

    def pattern(self, point: Array) -> Array:
        """For each scenario and pair, whether y rather than w is the positive one."""
        m, local = self.problem.m, point[self.problem.n :].reshape(self.count, -1)
        return local[:, :m] > local[:, m : 2 * m]

    def bounds(self, overlap: float = np.inf, pattern: Array | None = None) -> Bounds:
        """With y·w <= overlap in each scenario, or with one of each pair fixed at zero."""
        problem, region, m = self.problem, self.task.region, self.problem.m
        lower = np.zeros((self.count, self.u.numel()))
        upper = np.full_like(lower, np.inf)
        lower[:, : len(self._floors)] = self._floors
        if self.convex_form and problem.form.penalty is not None and problem.form.definite:
            # The multipliers are 2y, so y >= 0 holds unasked, and asking would be degenerate.
            lower[:, :m] = -np.inf
        if pattern is not None:
            upper[:, : 2 * m] = np.where(np.hstack([pattern, ~pattern]), np.inf, 0)
        if not self.convex_form:
            free = np.flatnonzero(problem.stage.free)
            upper[:, free], upper[:, m + free] = np.inf, 0
        row_lower, row_upper = (np.tile(ends, (self.count, 1)) for ends in self._block_bounds)
        if not self.convex_form:
            row_upper[:, -1] = overlap
        return Bounds(
            np.append(region.lower / self.units.z, lower),
            np.append(region.upper / self.units.z, upper),
            np.r_[
                problem.first.row_lower / self.units.rows,
                row_lower.ravel(),
                -np.inf * self.across_units,
            ],
            np.r_[
                problem.first.row_upper / self.units.rows, row_upper.ravel(), 0 * self.across_units
            ],
        )


def _opposites(task: Task, table: Table, sizes: Array) -> Array:
    """Two rows of indices whose pairs are each other's negatives.

    Together they stand for an equation or a free variable. Left apart, they would give an interior
    method no interior.
    """
    problem, n = task.problem, task.problem.n
    special = problem.integer_recourse or problem.nonlinear or problem.standards.steered
    if problem.stage.variation or special:
        return np.zeros((2, 0), int)
    P, rows = problem.stage.coefficients, problem.form.rows
    marks = zip(fingerprints(P).tolist(), fingerprints(P.T.tocsr()).tolist(), rows.tolist())
    unmatched: dict[tuple[float, float, bool], int] = {}
    found = []
    for j, (row, column, is_row) in enumerate(marks):
        if problem.stage.free[j]:
            continue
        if (i := unmatched.pop((-row, -column, is_row), None)) is None:
            unmatched[row, column, is_row] = j
        else:
            found.append((i, j))
    pairs = np.array(found, int).reshape(-1, 2).T
    # Opposite rows may also be the two ends of a range, and then their shortfalls are not opposite.
    origin = np.zeros(n).clip(problem.first.lower, problem.first.upper)
    plans = origin + sizes * np.random.default_rng(0).random((table.count, n))
    for x in (origin, plans) if found else ():
        (q,) = task.oracle.solver.shortfall(x, table.values)
        pairs = pairs[:, (q[:, pairs[0]] == -q[:, pairs[1]]).all(axis=0)]
    return pairs
