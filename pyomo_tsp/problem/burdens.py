"""A model's measures without their hidden variables, as quantities that are all best kept low.

Where no Recourse is steered, the level of a CVaR and the ceiling of a probability follow from the
plan. So the objective and each row of the standards rise with these quantities alone.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.standards import Standards
from pyomo_tsp.problem.symbols import pick, rows_using, stack, terms_of, times
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array


def without(cost: ca.SX, symbols: ca.SX) -> ca.SX:
    """The terms of the cost that use none of the symbols."""
    if not rows_using(cost, symbols).any():
        return cost
    terms = terms_of(cost)
    return ca.densify(ca.sum1(pick(terms, ~rows_using(terms, symbols))))


def burdens(standards: Standards, measured: ca.SX, x: ca.SX) -> ca.SX:
    """The averaged part of each row, each tail's quantity, and each slack of a chance, negated."""
    count, tails = len(standards.names), len(standards.tails)
    if standards.ceiling is not None:
        measured = ca.substitute(measured, x[standards.ceiling], ca.SX(0))
    rows = [times(standards.sides, measured[:count, 0])] if len(standards.limits) else []
    return stack([*rows, measured[count : count + tails, 0], -measured[count + tails :, 0]])


def open_tails(standards: Standards) -> list[int]:
    """Those whose excess is a max(), and no Var of the Recourse."""
    return [k for k, tail in enumerate(standards.tails) if not tail.in_recourse]


def objective_weights(problem: Problem) -> Array:
    """Of each tail's CVaR in the objective: the slope in a level that nothing exceeds."""
    (x, _, _), levels = problem.symbols, [tail.level for tail in problem.standards.tails]
    if not problem.in_cost[levels].any():
        return np.zeros(len(levels))
    plan = np.where(np.isin(np.arange(problem.n), levels), np.inf, problem.default_start())
    slopes = Tape(problem.symbols, [ca.densify(ca.gradient(problem.cost, x)[levels, 0])])
    slopes_at = slopes(plan, np.ones((1, problem.m)), np.ones((1, problem.layout.width)))
    return slopes_at[0][0].copy()


def follows_plan(problem: Problem) -> bool:
    """Whether the model has measures, and the plan alone settles their values."""
    standards = problem.standards
    return bool(standards or standards.tails) and not standards.steered


def bare(problem: Problem) -> Problem:
    """With only the part of the cost that is averaged."""
    cost = without(problem.cost, problem.symbols[0][problem.standards.hidden, 0])
    found = problem.restated(cost=cost, relaxed_cost=cost, outputs=ca.SX(0, 1))
    return replace(found, form=problem.bare_form or problem.form)
