"""Problems that help to solve one with standards."""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.measures import Measure
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.stage import Programs
from pyomo_tsp.problem.standards import Misses
from pyomo_tsp.problem.symbols import pick, times
from pyomo_tsp.runtime.arrays import Array


def priced(problem: Problem) -> Problem:
    """The Lagrangian. The plan ends in a price for each output, which the Recourse then pays."""
    wider, prices = problem.widened("price", len(problem.standards.limits), 0)
    charge = ca.dot(prices, wider.outputs) if prices.numel() else ca.SX(0)
    shortfall = wider.shortfall - ca.gradient(charge, wider.symbols[1])
    cost = wider.cost + charge
    return wider.restated(shortfall=shortfall, cost=cost, relaxed_cost=cost, outputs=ca.SX(0, 1))


def with_plan(problem: Problem, x: Array) -> Problem:
    """All but the hidden variables of the standards are numbers, and no row restricts those."""
    fixed, old = ~np.isin(np.arange(problem.n), problem.standards.hidden), problem.first
    names, symbols = problem.function.name_out(), pick(problem.symbols[0], fixed)
    found = ca.substitute([getattr(problem, name) for name in names], [symbols], [ca.SX(x[fixed])])
    none = np.zeros(0)
    first = replace(
        old, lower=np.where(fixed, x, old.lower), upper=np.where(fixed, x, old.upper), start=x,
        integer=old.integer & False, row_names=[], row_lower=none, row_upper=none,
        linear=none.astype(bool),
    )  # fmt: skip
    expressions = dict(zip(names, found)) | {"rows": ca.SX(0, 1)}
    return replace(problem.restated(**expressions), first=first)


def elastic(problem: Problem, units: Array, penalty: float) -> Problem:
    """The plan ends in what each row of the standards is missed by, in `units`, at a penalty."""
    standards = problem.standards
    wider, misses = problem.widened("miss", len(units), 0)
    allowed = Misses(slice(problem.n, wider.n), units, penalty)
    charge, misses, count = penalty * ca.sum1(misses), misses * units, len(standards.names)
    plain = wider.measured[:count, 0] - times(standards.sides.T, misses)
    wider = wider.restated(
        cost=wider.cost + charge, relaxed_cost=wider.relaxed_cost + charge,
        outputs=wider.outputs - misses, measured=ca.vertcat(plain, wider.measured[count:, 0]),
    )  # fmt: skip
    return replace(wider, standards=replace(standards, misses=allowed))


def costless(problem: Problem) -> Problem | None:
    """With the same plans and second stages to choose from, if those can be kept apart."""
    stage, zero = problem.stage, ca.SX(0)
    # Any levels stay in the plan, and are idle.
    problem = replace(problem, measure=Measure())
    if not problem.standards.steered:
        form = replace(problem.form, multiplier=np.zeros(problem.m), penalty=None)
        return replace(problem.restated(cost=zero, relaxed_cost=zero), form=form)
    if not isinstance(stage, Programs) or (stage.hessian.nnz and stage.variation):
        return None
    flat = replace(stage, hessian=sparse.csr_array(stage.hessian.shape))
    shortfall = problem.shortfall * (1.0 * ~stage.primal)
    return replace(problem.restated(shortfall=shortfall, cost=zero, relaxed_cost=zero), stage=flat)
