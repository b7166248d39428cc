"""Which methods are valid for a problem, and which of them is fastest."""

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.lcp import search
from pyomo_tsp.methods import extensive, reduced, sqg
from pyomo_tsp.problem.problem import Problem

METHODS = {"reduced": reduced, "extensive": extensive, "sqg": sqg}
# With costs that jump, Ipopt is the better choice up to this many pairs in all scenarios together.
FEW_PAIRS = 400


def objection(problem: Problem, method: str) -> str:
    """Why a method cannot take this problem, or "" if it can."""
    if problem.side_names and method != "extensive":
        return (
            f"{listing(problem.side_names)} must hold in every scenario, and only "
            f'method="extensive" honours such side constraints'
        )
    if problem.jumps and method == "reduced":
        return (
            f"the second stage of {problem.name} may have several solutions that differ in cost, "
            f'so the cost can jump. Use method="sqg" or "extensive"'
        )
    return ""


def require_valid(problem: Problem, method: str) -> None:
    if reason := objection(problem, method):
        raise ModelError(f'method="{method}" cannot solve this model: {reason}.')
    if problem.jumps and not problem.lcp.kind.semidefinite and problem.m > search.MAX_SIZE:
        problem.lcp.require_searchable()


def fastest(problem: Problem, count: int | None) -> str:
    """`count` is the number of scenarios, where it has been fixed."""
    if not objection(problem, "reduced"):
        return "reduced"
    small = count is not None and count * problem.m <= FEW_PAIRS
    return "extensive" if small or objection(problem, "sqg") else "sqg"
