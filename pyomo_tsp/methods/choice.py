"""The list of methods, and the choice among them that `auto` makes."""

from pyomo_tsp.errors import LimitError, ModelError
from pyomo_tsp.methods.extensive.method import Extensive
from pyomo_tsp.methods.method import Method
from pyomo_tsp.methods.reduced.method import Reduced
from pyomo_tsp.methods.scip.method import Global
from pyomo_tsp.methods.search.method import Search
from pyomo_tsp.methods.sqg.method import Sqg
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.scenarios.source import Source

# In the order in which `auto` considers them.
METHODS: dict[str, Method] = {
    method.name: method for method in (Search(), Reduced(), Extensive(), Sqg(), Global())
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
