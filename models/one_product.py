"""One product with normal demand, for which the optimum is known in closed form.

A shortfall q costs q² / 10, so the best order x has E[(demand - x)₊] = 5:
x = 106.89735 at an expected cost of 118.05255.
"""

import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("one product")
    m.plan = b = tsp.TwoStageBlock()
    b.order = pyo.Var(bounds=(0, 200))
    b.demand = tsp.RandomParam(distribution=stats.norm(100, 20))
    b.recourse = tsp.Recourse(matrix=[[10]], residual=lambda b, i: b.demand - b.order)
    b.cost = pyo.Objective(expr=b.order + b.recourse.penalty)
    return m
