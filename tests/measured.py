"""A small model to put measures on, and the measures by their definitions."""

import numpy as np
import pyomo.environ as pyo
from builders import block

import pyomo_tsp as tsp


def shop(law=None):
    """Stock x at 1 a unit. Each unit of the demand d that goes short costs 1.5."""
    m, b = block()
    b.x, b.d = pyo.Var(bounds=(0, 300)), tsp.RandomParam([0], distribution=law)
    b.ops = r = tsp.Recourse()
    r.short = pyo.Var(bounds=(0, None))
    r.cover = pyo.Constraint(expr=b.x + r.short >= b.d[0])
    b.cost = pyo.Objective(expr=b.x + 1.5 * r.short)
    return m, b, r


def tail_mean(values, weights, alpha):
    """Fill the tail's probability from the highest outcome down."""
    values, weights = np.asarray(values, float), np.asarray(weights, float)
    if alpha == 1:
        return values[weights > 0].max()
    order = np.argsort(-values)
    taken = np.diff(weights[order].cumsum().clip(max=1 - alpha), prepend=0)
    return taken @ values[order] / (1 - alpha)


def by_highs(m, scenarios, **options):
    flat = tsp.extensive_form(m, scenarios, **options)
    pyo.SolverFactory("highs").solve(flat, options={"mip_rel_gap": 1e-9})
    return pyo.value(flat.expected_cost)
