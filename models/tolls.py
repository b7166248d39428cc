"""A road authority sets three tolls, and drivers then take their cheapest routes.

The roads are those of Nguyen and Dupuis's network, with its four pairs of origin and destination.
How many people travel is random. The best tolls leave drivers just indifferent between a tolled
route and a free one, so the optimum sits on a breakpoint: 6, 4 and 3 earn about 11,970.
"""

import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp

TIMES = {
    (1, 5): 7, (1, 12): 9, (4, 5): 9, (4, 9): 12, (5, 6): 3, (5, 9): 9, (6, 7): 5, (6, 10): 13,
    (7, 8): 5, (7, 11): 9, (8, 2): 9, (9, 10): 10, (9, 13): 9, (10, 11): 6, (11, 2): 9, (11, 3): 8,
    (12, 6): 7, (12, 8): 14, (13, 3): 11,
}  # fmt: skip
TRIPS = {(1, 2): 400, (1, 3): 800, (4, 2): 600, (4, 3): 200}
TOLLED = [(5, 6), (9, 13), (12, 8)]


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("tolls")
    m.roads, m.journeys = pyo.Set(initialize=list(TIMES)), pyo.Set(initialize=list(TRIPS))
    m.places = pyo.Set(initialize=sorted({place for road in TIMES for place in road}))
    m.origins = pyo.Set(initialize=sorted({origin for origin, _ in TRIPS}))
    m.plan = b = tsp.TwoStageBlock()
    b.toll = pyo.Var(TOLLED, bounds=(0, 20))
    b.trips = tsp.RandomParam(
        m.journeys, distribution={k: stats.lognorm(0.25, scale=TRIPS[k]) for k in TRIPS}
    )

    b.drivers = f = tsp.Follower()
    f.flow = pyo.Var(m.origins, m.roads, within=pyo.NonNegativeReals)

    @f.Constraint(m.origins, m.places)
    def arrive(f: pyo.Block, origin: int, place: int) -> pyo.Expression:
        if place == origin:
            return pyo.Constraint.Skip
        net = sum(((j == place) - (i == place)) * f.flow[origin, i, j] for i, j in m.roads)
        return net == (b.trips[origin, place] if (origin, place) in TRIPS else 0)

    traffic = {road: sum(f.flow[origin, road] for origin in m.origins) for road in m.roads}
    paid = sum(b.toll[road] * traffic[road] for road in TOLLED)
    f.cost = pyo.Objective(expr=paid + sum(TIMES[road] * traffic[road] for road in m.roads))

    b.revenue = pyo.Objective(expr=paid, sense=pyo.maximize)
    return m
