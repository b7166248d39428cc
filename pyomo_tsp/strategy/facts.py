"""What the rules know of a solve. Each fact is worked out once, when it is first asked for."""

from dataclasses import dataclass
from functools import cached_property
from pkgutil import resolve_name

from pyomo_tsp.equivalent.program import nonzeros
from pyomo_tsp.methods.catalogue import CATALOGUE
from pyomo_tsp.methods.method import Method
from pyomo_tsp.oracle.grouping import block_width
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.epigraphs import degree
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.scenarios.source import Source

# The level method's projections are dense, and beyond this size take longer than they save.
MOST_FOR_LEVELS = 500

METHODS: dict[str, Method] = {
    name: resolve_name(f"pyomo_tsp.methods.{path}")() for name, (path, _) in CATALOGUE.items()
}


@dataclass(frozen=True)
class Facts:
    problem: Problem
    source: Source | None
    # The number of scenarios, unless it is left to the method.
    count: int | None
    # The names of the options that the user gave.
    options: frozenset[str] = frozenset()
    # Whether convexity must hold for every scenario that could be drawn.
    beyond_sample: bool = False

    @cached_property
    def nonconvexity(self) -> str:
        return nonconvexity(self.problem, self.source, self.beyond_sample)

    @cached_property
    def scenarios(self) -> int:
        return self.count or METHODS["reduced"].default_count(self.problem)

    @property
    def pairs(self) -> int:
        """In all the scenarios."""
        return self.scenarios * self.problem.m

    @cached_property
    def nonzeros(self) -> int:
        """Of the deterministic equivalent."""
        return self.scenarios * nonzeros(self.problem)

    @cached_property
    def width(self) -> float:
        """The first-stage variables that a cut touches."""
        return block_width(self.problem)

    @cached_property
    def degree(self) -> int:
        return degree(self.problem)

    @property
    def integer(self) -> bool:
        return bool(self.problem.first.integer.any())

    @cached_property
    def suits_direct(self) -> bool:
        """Whether the equivalent is a convex LP, MILP or QP that fits in memory."""
        direct, problem = METHODS["direct"], self.problem
        count = self.count or direct.default_count(problem)
        return not (direct.refusal(problem) or direct.excess(problem, count) or self.nonconvexity)

    @cached_property
    def suits_levels(self) -> bool:
        """Whether plans and second stages can be mixed to meet the standards."""
        problem = self.problem
        plain = not (problem.has_integers or problem.measure.levels or self.nonconvexity)
        return bool(plain and problem.first.linear.all() and self.movable <= MOST_FOR_LEVELS)

    @property
    def movable(self) -> int:
        """The variables and prices that the level method must find."""
        first, standards = self.problem.first, self.problem.standards
        return int((first.lower < first.upper).sum()) + len(standards.limits)

    def allows(self, method: str) -> bool:
        """Whether the method has every option that was given."""
        return self.options <= set(METHODS[method].options)
