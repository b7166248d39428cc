"""A solver for each kind of second stage, behind the interface of `solver.py`."""

from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.recourse.branching import Branching
from pyomo_tsp.recourse.newton import Newton
from pyomo_tsp.recourse.pivoting import Pivoting
from pyomo_tsp.recourse.solver import Solver, Ties


def solver_for(problem: Problem, ties: Ties) -> Solver:
    if problem.nonlinear:
        return Newton(problem, ties)
    return (Branching if problem.integer_recourse else Pivoting)(problem, ties)
