"""A generator names its price before demand is known, and is paid the price that clears the market.

A low offer is always taken, and a high one may set the price. The best is 25, level with a rival's,
for an expected profit of 2,205.68. That counts on winning the tie, so the result also gives the
offer just below it.
"""

import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp

CAPACITY, COST = 120, 10
# The rivals' capacities, by their offers.
RIVALS = {15: 100, 25: 80, 40: 100, 60: 200}


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("strategic offer")
    m.plan = b = tsp.TwoStageBlock()
    b.offer = pyo.Var(bounds=(0, 100))
    b.demand = tsp.RandomParam(distribution=stats.uniform(150, 220))

    b.market = f = tsp.Follower()
    f.own = pyo.Var(bounds=(0, CAPACITY))
    f.rival = pyo.Var(list(RIVALS), bounds=lambda f, offer: (0, RIVALS[offer]))
    f.balance = pyo.Constraint(expr=f.own + sum(f.rival.values()) == b.demand)
    f.cost = pyo.Objective(expr=b.offer * f.own + sum(offer * f.rival[offer] for offer in RIVALS))

    b.profit = pyo.Objective(expr=(tsp.dual(f.balance) - COST) * f.own, sense=pyo.maximize)
    return m
