"""The interface of a solution method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import compress
from typing import Any

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.errors import LimitError, ModelError, listing
from pyomo_tsp.methods.catalogue import OPTIONS
from pyomo_tsp.problem.problem import Problem

# The default where each scenario is a MILP.
INTEGER_SCENARIOS = 100


class Method(ABC):
    name: str
    # Drawn where the user gives neither a count nor a table.
    default_scenarios = 100_000
    # Whether it steps on draws of its own, so that the scenarios only evaluate its plan.
    stochastic = False
    # Whether it finds its way across a cost that jumps.
    sees_jumps = False
    takes_integer_recourse = False
    # Whether it takes constraints on a probability.
    takes_chances = False
    # `run(task, *, ...)`, whose keywords are the method's options.
    run: Callable[..., Evidence]

    @property
    def options(self) -> list[str]:
        return [name for name, option in OPTIONS.items() if self.name in option.methods]

    def objection(self, problem: Problem) -> str:
        """Why it cannot take this problem, or "" if it can."""
        return ""

    def excess(self, problem: Problem, count: int) -> str:
        """Which of its size limits so many scenarios are past, or ""."""
        return ""

    def default_count(self, problem: Problem) -> int:
        if problem.integer_recourse:
            return INTEGER_SCENARIOS
        return problem.stage.affordable(self.default_scenarios)

    def keeps_incumbent(self, options: dict[str, Any]) -> bool:
        """Whether a better plan that was costed earlier should replace the one that it ends on."""
        return True

    def refusal(self, problem: Problem) -> str:
        if problem.integer_recourse and not self.takes_integer_recourse:
            whole = compress(problem.stage.names, problem.stage.integer)  # type: ignore[arg-type]
            names = listing(dict.fromkeys(name.partition(".window[")[0] for name in whole))
            return (
                f'{names} must be whole, and only the methods "reduced" and "direct" take integers '
                f"in the second stage"
            )
        standards = problem.standards
        if standards.conditions and standards.steered and problem.nonlinear:
            name = standards.names[standards.chance_weights.any(axis=1).argmax()]
            return (
                f"{name} has a probability, which no method takes where a nonlinear Recourse can "
                f"change a measure. State it by tsp.cvar, or the curves by Piecewise"
            )
        if standards.conditions and not self.takes_chances:
            name = standards.names[standards.chance_weights.any(axis=1).argmax()]
            return (
                f'{name} has a probability, which only the methods "direct", "reduced", "search" '
                f'and "global" take. A CVaR in its place is a safe and convex stand-in'
            )
        return self.objection(problem)

    def require_valid(self, problem: Problem, count: int) -> None:
        if reason := self.refusal(problem):
            raise ModelError(f'method="{self.name}" cannot solve this model: {reason}.')
        if problem.jumps:
            problem.stage.require_selectable()
        if reason := self.excess(problem, count):
            raise LimitError(f'method="{self.name}" cannot solve this model: {reason}.')

    @abstractmethod
    def treatment(self, problem: Problem) -> str:
        """How it would go about this problem, for `describe`."""


def objection_to_integers(problem: Problem) -> str:
    names = [name for name, integer in zip(problem.first.names, problem.first.integer) if integer]
    if not names:
        return ""
    return (
        f'{listing(names)} must be whole, and only the methods "reduced" and "direct" (for a '
        f'program that is otherwise convex), "search" and "global" take integer variables'
    )


def objection_to_steering(problem: Problem) -> str:
    if not problem.standards.steered:
        return ""
    return (
        f"the Recourse must be chosen to meet {listing(problem.standards.names)}, and only the "
        f'methods "reduced", "direct", "extensive" and "global" do that'
    )


def objection_to_held_steering(problem: Problem) -> str:
    """A form with pairs would hold the Recourse to its own aim, whatever the standards need."""
    if problem.form.exact or not (problem.standards and problem.standards.steered):
        return ""
    return (
        f"the Recourse must be chosen to meet {listing(problem.standards.names)}, and for that it "
        f"must be a convex program with linear constraints"
    )


def objection_to_side_constraints(problem: Problem) -> str:
    if not problem.side_names:
        return ""
    return (
        f"{listing(problem.side_names)} must hold in every scenario, and only "
        f'the methods "search", "extensive" and "global" honour such side constraints'
    )
