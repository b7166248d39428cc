"""The deterministic equivalent, by Ipopt."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.descent.constrained import ConstrainedDescent, has_slopes
from pyomo_tsp.descent.starts import (
    first_start,
    multistart,
    other_starts,
    rescaled_start,
    start_count,
)
from pyomo_tsp.equivalent.ipopt_options import given_options
from pyomo_tsp.equivalent.locate import find_ipopt
from pyomo_tsp.equivalent.program import nonzeros
from pyomo_tsp.equivalent.tightening import OVERLAPS, OVERLAPS_NEARBY, Tightening
from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.method import Method, objection_to_held_steering, objection_to_integers
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.region.feasibility import Uncompensated
from pyomo_tsp.task.scaling import gauged_start
from pyomo_tsp.task.task import Task

MAX_UNKNOWNS, MAX_NLP_NONZEROS = 1_000_000, 30_000_000
# Up to this many pairs in all, every complementary pattern is tried.
ENUMERATED_PAIRS = 8
# Up to this many, Ipopt can afford several starts.
FEW_PAIRS = 400


class Extensive(Method):
    name = "extensive"
    default_scenarios = 1000

    def objection(self, problem: Problem) -> str:
        return objection_to_integers(problem) or objection_to_held_steering(problem)

    def excess(self, problem: Problem, count: int) -> str:
        other = "search" if problem.jumps or problem.side_names else "reduced"
        unknowns = (
            "second-stage variables" if problem.paired else "second-stage variables and prices"
        )
        for size, limit, unit in (
            (count * problem.m, MAX_UNKNOWNS, unknowns),
            (count * nonzeros(problem), MAX_NLP_NONZEROS, "nonzeros"),
        ):
            if size > limit:
                return (
                    f"the extensive form is too large: {count:,} scenarios give {size:,} {unit}, "
                    f'past the limit of {limit:,}. Use method="{other}"'
                )
        return ""

    def treatment(self, problem: Problem) -> str:
        form = "in convex form" if problem.form.exact else "by relaxing and tightening"
        return f"applies, {form}"

    def run(
        self,
        task: Task,
        *,
        ipopt: Any = "auto",
        ipopt_options: Mapping[str, Any] | None = None,
        starts: int | None = None,
    ) -> Evidence:
        problem = task.problem
        given = given_options(ipopt_options, task.warnings)
        executable, count = find_ipopt(ipopt, task.warnings), start_count(task, starts)
        first = gauged_start(task, rescaled_start(task, first_start(task)))
        # Descent would lead to plans that ignore the standards.
        local_optima = (
            [] if problem.polyhedral or problem.standards else multistart(task, first, count)
        )
        search = Tightening(task, (local_optima or [first])[0], executable, given)

        if search.program.convex_form:
            search.solve_convex((local_optima or [first])[0].z)
            return search.evidence()
        # Descent in x alone is reliable only where y is a continuous, unconstrained response.
        reliable = bool(local_optima) and not (problem.jumps or problem.side_names)
        pairs = task.source.count * problem.m
        extra = 0 if reliable or pairs > FEW_PAIRS else min(count, 8) - 1
        for start in [*local_optima, first, *other_starts(task, first, extra)][: 1 + extra]:
            search.relax_and_tighten(start.z, OVERLAPS_NEARBY if reliable else OVERLAPS)
        if extra and pairs <= ENUMERATED_PAIRS:
            search.enumerate_patterns(first.z)
        unproved = not (search.best and search.best.proof)
        if problem.standards and unproved and has_slopes(problem):
            # From a plan that misses the standards, Ipopt often finds no way to them.
            for start in (first, *other_starts(task, first, count - 1)):
                with suppress(DomainError, Uncompensated):
                    ConstrainedDescent(task, start.z, first.sizes).run()
                if best := task.incumbent.best:
                    search.relax_and_tighten(best.z, OVERLAPS_NEARBY)
                    break
        search.confirm_best()
        return search.evidence()
