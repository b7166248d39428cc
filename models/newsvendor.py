"""The newsvendor: each copy left over costs 0.18, and each copy short 0.70.

With P the identity, y is the positive part of q. For normal(50, 8) demand the best order is the
0.70 / 0.88 quantile, 56.604, at an expected cost of 1.9976.
"""

import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("newsvendor")
    m.plan = b = tsp.TwoStageBlock()
    b.order = pyo.Var(within=pyo.NonNegativeReals)
    b.demand = tsp.RandomParam(distribution=stats.norm(50, 8))
    b.recourse = tsp.Recourse(
        over=["over", "short"],
        matrix=[[1, 0], [0, 1]],
        residual=lambda b, side: b.order - b.demand if side == "over" else b.demand - b.order,
    )
    b.cost = pyo.Objective(expr=0.18 * b.recourse.y["over"] + 0.70 * b.recourse.y["short"])
    return m
