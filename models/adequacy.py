"""Build plants for an island, under a standard of adequacy and a cap on carbon.

A scenario is one hour, and all money is for one hour. The numbers are illustrative. The shadow
price of `clean` is the carbon price that would meet the cap. That of `adequate` is what the
standard adds to the price of lost load.
"""

import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp

# For each MW that is built; and the fuel and the tonnes of carbon for each MWh.
RENT = {"wind": 19, "coal": 17, "gas": 11, "peaker": 5}
FUEL = {"wind": 0, "coal": 22, "gas": 48, "peaker": 115}
CARBON = {"wind": 0, "coal": 0.95, "gas": 0.4, "peaker": 0.65}
LOST_LOAD = 300


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("adequacy")
    m.plants = pyo.Set(initialize=list(RENT))
    m.plan = b = tsp.TwoStageBlock()
    b.size = pyo.Var(m.plants, bounds=(0, 2000))
    b.load = tsp.RandomParam(distribution=stats.gamma(9, loc=400, scale=40))
    b.wind = tsp.RandomParam(distribution=stats.beta(1.4, 2.4))

    b.dispatch = r = tsp.Recourse()
    r.output = pyo.Var(m.plants, bounds=(0, None))
    r.shed = pyo.Var(bounds=(0, b.load))
    r.available = pyo.Constraint(
        m.plants, rule=lambda r, p: r.output[p] <= (b.wind if p == "wind" else 1) * b.size[p]
    )
    r.balance = pyo.Constraint(expr=sum(r.output.values()) + r.shed == b.load)
    r.carbon = pyo.Expression(expr=sum(CARBON[p] * r.output[p] for p in m.plants))

    b.most_unserved = pyo.Param(initialize=0.3, mutable=True, doc="MW, on average")
    b.most_carbon = pyo.Param(initialize=300, mutable=True, doc="tonnes an hour, on average")
    b.adequate = pyo.Constraint(expr=tsp.expectation(r.shed) <= b.most_unserved)
    b.clean = pyo.Constraint(expr=tsp.expectation(r.carbon) <= b.most_carbon)

    plants = sum(RENT[p] * b.size[p] + FUEL[p] * r.output[p] for p in m.plants)
    b.cost = pyo.Objective(expr=plants + LOST_LOAD * r.shed)
    return m
