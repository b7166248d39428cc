"""Set the hours of three plants that supply three markets, under random yield and demand.

Output has diminishing returns in hours, wear grows faster than the hours, and the plants share a
curved power limit. A premium in one market calls up rush supply there, and diverts some from the
next market more readily than the other way round, so P is not symmetric. The data are invented.
"""

import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp

PLANTS = {"mill": 3.0, "forge": 2.4, "press": 3.6}  # the cost of an hour
MARKETS = {"home": 60, "export": 45, "spares": 25}  # median demand
SHARE = {
    ("mill", "home"): 0.7,
    ("mill", "export"): 0.3,
    ("forge", "export"): 0.6,
    ("forge", "spares"): 0.4,
    ("press", "home"): 0.5,
    ("press", "spares"): 0.5,
}
RUSH_SUPPLY = [
    [2.0, -0.2, 0.0],
    [-0.8, 1.6, -0.1],
    [0.0, -0.6, 1.2],
]


def shortfall(b: pyo.Block, market: str) -> pyo.Expression:
    output = {p: 12 * b.efficiency[p] * pyo.log(1 + b.hours[p]) for p in PLANTS}
    return b.demand[market] - sum(SHARE.get((p, market), 0) * output[p] for p in PLANTS)


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("production planning")
    m.plants = pyo.Set(initialize=list(PLANTS))
    m.markets = pyo.Set(initialize=list(MARKETS))
    m.plan = b = tsp.TwoStageBlock()

    b.hours = pyo.Var(m.plants, bounds=(0, 80))
    b.power = pyo.Constraint(expr=sum(b.hours[p] ** 2 for p in m.plants) <= 45**2)

    b.efficiency = tsp.RandomParam(m.plants, distribution=stats.uniform(0.8, 0.3))
    b.demand = tsp.RandomParam(
        m.markets, distribution={k: stats.lognorm(0.2, scale=d) for k, d in MARKETS.items()}
    )
    b.recourse = tsp.Recourse(over=m.markets, matrix=RUSH_SUPPLY, residual=shortfall)

    running = sum(PLANTS[p] * b.hours[p] + 0.05 * b.hours[p] ** 1.5 for p in m.plants)
    b.cost = pyo.Objective(expr=running + b.recourse.penalty)
    return m
