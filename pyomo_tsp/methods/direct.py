"""The deterministic equivalent of a convex program, by a solver made for its class."""

import casadi as ca
import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.gap import allowed_gap
from pyomo_tsp.equivalent.chances import Chances
from pyomo_tsp.equivalent.clarabel import cone_width, solve_quadratic
from pyomo_tsp.equivalent.conditions import objection_to_chances
from pyomo_tsp.equivalent.duality import dual_bound, is_feasible
from pyomo_tsp.equivalent.highs import solve_integer, solve_linear
from pyomo_tsp.equivalent.matrices import Answer, Expansion
from pyomo_tsp.equivalent.program import Program, nonzeros
from pyomo_tsp.equivalent.switches import NO_BIG_M
from pyomo_tsp.equivalent.units import branched, units_of_data
from pyomo_tsp.errors import ModelError
from pyomo_tsp.methods.method import Method, objection_to_side_constraints
from pyomo_tsp.oracle.shares import pass_work
from pyomo_tsp.problem.epigraphs import degree, is_tight, lift
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import symbols_used
from pyomo_tsp.problem.termination import BareInfeasible, Infeasible
from pyomo_tsp.region.feasibility import Uncompensated, compensating, nearest, nearest_integral
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.big_m import big_rows, with_least_big_ms
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.highs import End
from pyomo_tsp.runtime.options import positive_number
from pyomo_tsp.task.scaling import usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP, ROW_FEASIBILITY, TRUSTED_M

# HiGHS needs about 500 bytes for each, and twice that in a race.
MAX_NONZEROS = 10_000_000
# Of the time that is left, the solver gets this share. With the rest its integers are
# completed or, if it has no plan, decomposition finds one and a bound.
SOLVER_SHARE = 0.85
# Branch and bound stops at this share of the tolerance, which leaves room for rounding.
GAP_SHARE = 0.9
# An interior point's cost is replaced by the exact one if a pass takes at most this effort.
EXACT_PASS = 5e4
# An interior point within this many units of a bound is put on it.
NEAR_BOUND = 1e-7
# So many scenarios show the size of the cones of a CVaR.
CONE_PROBE = 3


class Direct(Method):
    name = "direct"
    takes_integer_recourse = True
    takes_chances = True
    default_scenarios = 1000

    def objection(self, problem: Problem) -> str:
        if problem.side_names:
            return objection_to_side_constraints(problem)
        if problem.nonlinear:
            return 'its second stage is not linear. Use method="reduced" or "extensive"'
        if not problem.form.exact or problem.planned:
            return "its second stage is not a convex program with the model's own objective"
        if (order := degree(problem)) > 2 or not problem.first.linear.all():
            return "it is not a linear or quadratic program, even with abs, max and min lifted out"
        if reason := objection_to_chances(problem):
            return reason
        if order == 2 and problem.has_integers:
            return 'HiGHS takes no quadratic cost with integers. Use method="reduced"'
        return ""

    def excess(self, problem: Problem, count: int) -> str:
        if (size := count * nonzeros(problem)) <= MAX_NONZEROS:
            return ""
        return (
            f"{count:,} scenarios give {size:,} nonzeros, past the limit of {MAX_NONZEROS:,}. "
            f'Use method="reduced"'
        )

    def default_count(self, problem: Problem) -> int:
        return int(
            np.clip(MAX_NONZEROS / 10 / nonzeros(problem), 1, super().default_count(problem))
        )

    def treatment(self, problem: Problem) -> str:
        if problem.standards.conditions:
            return "applies, as a MILP by HiGHS with a binary for each probability and scenario"
        kind = "a MILP by HiGHS" if problem.has_integers else "an LP by HiGHS"
        return f"applies, as {'a QP by Clarabel' if degree(problem) == 2 else kind}"

    def run(
        self, task: Task, *, tolerance: float = PROOF_GAP, starts: int | None = None
    ) -> Evidence:
        tolerance, lifted = positive_number("tolerance", tolerance), lift(task.problem)
        if reason := task.nonconvexity or (
            lifted and not is_tight(task.problem, lifted, task.source) and "a kink is not convex"
        ):
            raise ModelError(f'method="direct" takes a convex program, and here {reason}.')
        if reason := objection_to_chances(task.problem):
            raise ModelError(f"The equivalent is not a MILP: {reason}.")
        table = task.source.subsample(task.source.count)
        whole = branched(task)
        program = Program(task, table, units_of_data(task, whole), lifted=lifted)
        attempts = _Attempts(Expansion(program), whole, tolerance)
        for careful in (False, True) if attempts.is_trusted else ():
            if found := attempts.run(careful):
                return found
            if attempts.end in (End.LATE, End.INFEASIBLE):
                break
        if attempts.end is End.INFEASIBLE:
            raise BareInfeasible(
                "The solver proved that no allowed plan is feasible in every scenario."
            )
        if attempts.end is End.UNBOUNDED and task.problem.standards.steered:
            task.incumbent.equivalent_is_unbounded = True
            # If the ray is a second stage's, a pass raises it and names the scenario.
            task.try_plan(task.problem.default_start())
        if attempts.is_relaxed and (best := task.incumbent.best):
            return Evidence(*best, note=NO_BIG_M, tolerance=tolerance)
        # The usual start is the optimum of a few scenarios, which may take as long again.
        start = task.problem.default_start() if attempts.end is End.LATE else None
        late = attempts.end is End.LATE and bool(task.problem.standards)
        note = (
            "The time ran out before a plan met the standards."
            if late
            else "The solver's answer proves nothing."
        )
        return Evidence(note=note, start=start, cut_short=late)


def _has_costless_program(problem: Problem) -> bool:
    """Whether some program's own objective is missing from the cost, so that a ray goes unseen."""
    costly = np.isin(np.arange(problem.m), ca.sparsify(problem.shortfall).row())
    return bool(
        (problem.form.prices & costly & ~symbols_used(problem.cost, problem.symbols[1])).any()
    )


class _Attempts:
    """The first is quick, and drops far bounds. The careful one has all, and tighter tolerances."""

    def __init__(self, expansion: Expansion, whole: Array, tolerance: float) -> None:
        self._expansion, self._program, self._tolerance = expansion, expansion.program, tolerance
        self._task, self._matrices, self.end = expansion.program.task, expansion.at(), End.FAILED
        self._rounds = (whole != self._task.problem.first.integer).any()
        self._matrices.integer[: len(whole)] = whole
        if self._task.problem.integer_recourse:
            self._matrices = with_least_big_ms(self._matrices)
        # Whether conditions are left out for want of a big M.
        self.is_relaxed = False
        if self._task.problem.standards.conditions:
            chances = Chances(expansion, self._matrices)
            self._matrices = chances.program(GAP_SHARE * tolerance)
            self.is_relaxed = not chances.is_exact
        rows, integer = self._matrices.rows, self._matrices.integer
        numbers = np.append(rows.data, self._matrices.costs)
        self.is_trusted = (
            np.isfinite(numbers).all()
            and np.isfinite(self._matrices.offset)
            and not (integer.any() and big_rows(rows, integer, TRUSTED_M).any())
        )
        self._gap = GAP_SHARE * tolerance

    def run(self, careful: bool) -> Evidence | None:
        """None if the answer proves nothing, and there is time for more."""
        task, program, answer = self._task, self._program, self._solve(careful)
        self.end, bound = answer.end, -np.inf
        if answer.bound is not None:
            task.incumbent.bounds["equivalent"] = bound = self._cost(answer.bound)
        if answer.v is None or answer.duals is None:
            return None
        curved = self._expansion.curved
        tangents = self._expansion.at(answer.v) if curved else self._matrices
        if answer.bound is None:
            traces = (self._matrices.costs == 0) | (self._matrices.costs != tangents.costs)
            bound = program.value(
                dual_bound(tangents, answer.v, answer.duals, traces if curved else None)
            )
            task.incumbent.bounds["equivalent"] = bound
        if self._rounds and task.problem.standards:
            answer = self._with_whole_counts(answer, careful)
        if answer.v is None or answer.duals is None:
            return None
        z, value = self._plan(answer.v), program.value(tangents.offset + tangents.costs @ answer.v)
        sizes = usual_sizes(task, z)
        affordable = curved and pass_work(task.problem, task.source.count) <= EXACT_PASS
        usable = is_feasible(tangents, answer.v, answer.duals) and task.region.contains(
            z, sizes, ROW_FEASIBILITY
        )
        if task.problem.standards:
            if not usable:
                return None
            # The solver's work must not be lost for want of time to check it.
            with (clock := Clock()).running():
                z, value = task.evaluate(z, clock, program.policy(answer.v, answer.duals))
            if np.isinf(value):
                return None
        elif affordable or self._rounds or not usable or _has_costless_program(task.problem):
            try:
                if self._rounds:
                    z = nearest_integral(task.region, z, sizes)
                with task.region.holding(z):
                    z, sums = compensating(
                        task.evaluator(), task.region, nearest(task.region, z, sizes), sizes
                    )
            except (Infeasible, Uncompensated):
                return None
            value = sums.value
        if task.problem.integer_recourse and not task.problem.standards:
            # The solver's second stages are feasible, and may not be the best for its plan.
            task.incumbent.suggest(z)
            z, value = task.evaluate(z)
            if np.isinf(value):
                return None
        task.history.record(value, gap=value - bound)
        task.incumbent.offer(z, value)
        found = Evidence(
            z,
            value,
            bound,
            multipliers=program.multipliers(-answer.duals),
            prices=self._expansion.prices(answer.duals),
            tolerance=self._tolerance,
        )
        if answer.end is End.LATE:
            task.clock.expire()
            found.note = f"{task.clock.reason} This is the best plan so far."
            return found
        allowed = allowed_gap(task, z, value, abs(value - bound), self._tolerance)
        # HiGHS's gap knows nothing of the constant in the cost.
        self._gap = min(
            self._gap, GAP_SHARE * allowed / max(abs(value - self._cost(0)), allowed, 1e-300)
        )
        return found if abs(value - bound) <= allowed else None

    def _with_whole_counts(self, answer: Answer, careful: bool) -> Answer:
        """Round the large integers, and choose the rest again so that it meets the standards.

        If the nearest whole numbers miss a row, each goes to the side that eases its tight rows.
        """
        assert answer.v is not None and answer.duals is not None
        task, lp, v, units = self._task, self._matrices, answer.v, self._program.units.z
        n, integer = len(units), task.problem.first.integer
        z = v[:n] * units
        held, rows = lp.integer.copy(), lp.rows[:, :n]
        held[:n] = integer
        pulls = np.sign(answer.duals) @ rows.sign()
        for counts in (z.round(), np.where(pulls > 0, np.ceil(z), np.floor(z))):
            counts = np.where(lp.integer[:n], z.round(), counts)
            try:
                x = nearest_integral(task.region, counts, usual_sizes(task, z))
            except (Infeasible, Uncompensated):
                return Answer(answer.end)
            values = np.append(x / units, v[n:].round())
            lower, upper = (np.where(held, values, ends) for ends in (lp.lower, lp.upper))
            found = solve_linear(lp._replace(lower=lower, upper=upper), n, careful)
            if found.v is not None:
                break
        return found._replace(end=answer.end)

    def _solve(self, careful: bool) -> Answer:
        task, n = self._task, self._task.problem.n
        matrices = self._matrices if careful else self._matrices.without_far_bounds()
        if self._expansion.curved:
            curvature, width = self._expansion.curvature(), 1.0
            if curvature.roots:
                few = self._expansion.on(self._program.table.subsample(CONE_PROBE))
                width = cone_width(few, SOLVER_SHARE)
            return solve_quadratic(
                matrices, curvature, careful, SOLVER_SHARE,
                lambda objective: task.history.record(self._cost(objective)), width,
            )  # fmt: skip
        if not matrices.integer.any():
            return solve_linear(matrices, n, careful, SOLVER_SHARE)
        start = task.incumbent.best.z if task.incumbent.best else task.problem.first.start
        if task.incumbent.best and task.problem.integer_recourse and not task.incumbent.policy:
            start = self._program.point(start)
        return solve_integer(matrices, n, careful, SOLVER_SHARE, self._gap, start, self._report)

    def _report(self, v: Array | None, objective: float, bound: float) -> None:
        self._task.incumbent.bounds["equivalent"] = self._cost(bound)
        if v is not None:
            self._task.incumbent.suggest(self._plan(v))
            self._task.history.record(
                self._cost(objective), gap=self._program.value(objective - bound)
            )

    def _cost(self, objective: float) -> float:
        return self._program.value(objective + self._matrices.offset)

    def _plan(self, v: Array) -> Array:
        first, z = self._task.problem.first, self._program.plan(v)
        near = self._expansion.curved * NEAR_BOUND * self._program.units.z
        z = np.where(
            z < first.lower + near, first.lower, np.where(z > first.upper - near, first.upper, z)
        )
        return np.where(first.integer, z.round(), z)
