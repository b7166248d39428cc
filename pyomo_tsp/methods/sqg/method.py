"""SQG's options, budget and status."""

from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.descent.starts import (
    first_start,
    local_method,
    multistart,
    rescaled_start,
    start_count,
)
from pyomo_tsp.errors import OptionError
from pyomo_tsp.methods.method import Method, objection_to_integers, objection_to_side_constraints
from pyomo_tsp.methods.sqg.directions import choose_direction
from pyomo_tsp.methods.sqg.iteration import Iteration
from pyomo_tsp.methods.sqg.primal_dual import PrimalDual
from pyomo_tsp.methods.sqg.standards import objection_to_standards, run_under_standards
from pyomo_tsp.methods.sqg.steered import Steered
from pyomo_tsp.methods.sqg.step_rules import Adaptive, choose_rule
from pyomo_tsp.oracle.hessian import require_dense
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.region.feasibility import compensating
from pyomo_tsp.runtime.options import positive_number, whole_number
from pyomo_tsp.scenarios.source import Table
from pyomo_tsp.search.search import affordable_count, search
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task

DEFAULT_TOLERANCE = 1e-4
FEWEST_DRAWS, MOST_DRAWS, MOST_STEPS = 100_000, 5_000_000, 30_000
CHECKING_PASSES = 6
# A gap that has not halved in so many epochs has stalled.
STALLED_EPOCHS = 4
# The search for a start takes this many times fewer scenarios than a search that stands alone.
SEARCHED_SHARE = 10


class Sqg(Method):
    name = "sqg"
    stochastic = sees_jumps = True

    def objection(self, problem: Problem) -> str:
        return (
            objection_to_integers(problem)
            or objection_to_side_constraints(problem)
            or objection_to_standards(problem)
        )

    def keeps_incumbent(self, options: dict[str, Any]) -> bool:
        """The paper's direction is there to show where it settles."""
        return options.get("direction") != "paper"

    def treatment(self, problem: Problem) -> str:
        direction = "a smoothed direction for jumps" if problem.jumps else "exact gradients"
        return f"applies, with {direction}"

    def run(
        self,
        task: Task,
        *,
        draws: int | None = None,
        batch_size: int | None = None,
        step: Any = "adaptive",
        direction: str = "auto",
        tolerance: float | None = None,
        starts: int | None = None,
    ) -> Evidence:
        make_rule, quasi_gradient = choose_rule(step), choose_direction(task, direction)
        if batch_size is not None or make_rule is not Adaptive:
            batch_size = whole_number("batch_size", 32 if batch_size is None else batch_size)
        budget = min(MOST_DRAWS, MOST_STEPS * batch_size) if batch_size else MOST_DRAWS
        fewest = FEWEST_DRAWS
        if draws is not None:
            # A budget that comes without a tolerance is there to be spent.
            budget = fewest = whole_number("draws", draws)
        if tolerance is not None:
            tolerance, fewest = positive_number("tolerance", tolerance, zero_allowed=True), 0
        goal = DEFAULT_TOLERANCE if tolerance is None else tolerance
        as_published = make_rule is not Adaptive or direction == "paper"
        count = start_count(task, 1 if as_published and starts is None else starts)

        require_dense(task.problem.n, "The metric of SQG's steps")
        start = rescaled_start(task, first_start(task))
        if not task.problem.decisions.any():
            return Evidence(
                start.z, passed=Passed.STATISTICAL, note="There is no free first-stage variable."
            )
        if task.problem.standards:
            if as_published or direction == "smoothed":
                raise OptionError(
                    f"Under a constraint on a measure, such as {task.problem.standards.names[0]}, "
                    f"sqg takes only its default step and direction."
                )
            kind = Steered if task.problem.standards.steered else PrimalDual
            return run_under_standards(kind(task, start, batch_size), goal, fewest, budget)
        if count > 1 and task.problem.jumps:
            start = _searched(task, start, starts)
        elif count > 1:
            start = next(iter(multistart(task, start, count)), start)
        iteration = Iteration(
            task, start, make_rule(start.sizes), quasi_gradient, batch_size, budget
        )
        passes = 0
        try:
            while not (
                iteration.schedule.spent or (passes >= 2 and iteration.batches.drawn >= fewest)
            ):
                iteration.run_epoch()
                passes = passes + 1 if iteration.passes(goal) else 0
        finally:
            task.warnings += quasi_gradient.warnings()

        z = iteration.plan
        if not task.problem.always_compensated:
            evaluator = task.evaluator()
            z, _ = compensating(evaluator, task.region, z, iteration.sizes)
        if not passes:
            text = f"The budget of {budget:,} draws ran out before the stopping test passed."
            return Evidence(z, note=f"{text} {_advice(task)}")
        text = f"The stopping test passed after {iteration.batches.drawn:,} draws."
        text += (
            f" The optimum may be a local one, because {task.nonconvexity}."
            if task.nonconvexity
            else ""
        )
        found = Evidence(z, None, None, Passed.STATISTICAL, text, iteration.multipliers)
        if isinstance(task.source, Table) and direction != "paper":
            return _checked_on_table(task, found, Start(z, iteration.sizes), goal)
        return found


def _searched(task: Task, start: Start, starts: int | None) -> Start:
    """Slopes say little of a cost that jumps, so steps begin at the best plan of a subsample."""
    part = task.on(task.source.subsample(affordable_count(task.problem) // SEARCHED_SHARE))
    with suppress(Termination):
        if (z := search(part, starts).z) is not None:
            sums = task.evaluator(once=True).sums(z)
            if not sums.unsolved:
                task.incumbent.offer(z, sums.value)
            return Start(z, np.maximum(start.sizes, np.abs(z)))
    return start


def _checked_on_table(task: Task, found: Evidence, end: Start, tolerance: float) -> Evidence:
    """Draws can miss a rare, costly row. Exact passes over the table show whether they did."""
    descent = local_method(task)(task, task.evaluator(), *end)
    before = descent.at
    descent.run(tolerance, CHECKING_PASSES)
    if before.value - descent.at.value <= 10 * tolerance * before.magnitude:
        return found
    settled = descent.run(tolerance / 10, 50 * CHECKING_PASSES)
    text = (
        f"{found.note} Exact passes over the table then moved the plan, and gained "
        f"{before.value - descent.at.value:.3g} that the draws had missed."
    )
    if settled:
        return Evidence(descent.z, None, None, Passed.STATISTICAL, text, descent.multipliers)
    text += " The plan that they reached has passed no test." + _hint_at_jumps(task)
    return Evidence(descent.z, note=text)


def _advice(task: Task) -> str:
    """Each epoch doubles the draws, which should halve the gap."""
    gaps = [row["gap"] for row in task.history.rows if "gap" in row]
    earlier = gaps[:-STALLED_EPOCHS]
    stalled = earlier and min(gaps[-STALLED_EPOCHS:]) > min(earlier) / 2
    if not (stalled or _hint_at_jumps(task)):
        return "Raise draws or tolerance."
    other = "search" if task.problem.jumps else "reduced"
    return f'More draws are unlikely to help. Use method="{other}".'


def _hint_at_jumps(task: Task) -> str:
    """The mean over a table keeps each row's jump, however many draws are taken."""
    stepped = task.problem.jumps and isinstance(task.source, Table)
    return ' On a table, method="search" copes better with a cost that jumps.' * stepped
