"""Which methods can take a problem, and the choice among them that `auto` makes."""

from pkgutil import resolve_name

from pyomo_tsp.errors import LimitError, ModelError
from pyomo_tsp.methods.catalogue import CATALOGUE
from pyomo_tsp.methods.method import Method
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.scenarios.source import Source

METHODS: dict[str, Method] = {
    name: resolve_name(f"{__package__}.{path}")() for name, (path, _) in CATALOGUE.items()
}


def require_valid(problem: Problem, method: Method, count: int) -> None:
    if reason := method.objection(problem):
        raise ModelError(f'method="{method.name}" cannot solve this model: {reason}.')
    if problem.jumps:
        problem.lcp.require_selectable()
    if reason := method.excess(problem, count):
        raise LimitError(f'method="{method.name}" cannot solve this model: {reason}.')


def automatic_choice(problem: Problem, count: int | None, source: Source | None) -> Method:
    """`count` is the number of scenarios, where it has been fixed."""
    valid = (method for method in METHODS.values() if not method.objection(problem))
    return next(method for method in valid if method.suits(problem, count, source))
