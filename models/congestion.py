"""A city tolls three roads to cut the time that drivers spend in traffic.

The network is that of `tolls.py`. A road's time grows with the fourth power of its flow, by the
formula of the Bureau of Public Roads (BPR). Drivers take their cheapest routes (Wardrop's rule),
which is the same as minimising the integral of each road's time and toll.
"""

import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp

# Each road's minutes when it is empty, and its capacity in hundreds of cars an hour.
ROADS = {
    (1, 5): (7, 8), (1, 12): (9, 4), (4, 5): (9, 2), (4, 9): (12, 8), (5, 6): (3, 3.5),
    (5, 9): (9, 4), (6, 7): (5, 8), (6, 10): (13, 2.5), (7, 8): (5, 2.5), (7, 11): (9, 3),
    (8, 2): (9, 5.5), (9, 10): (10, 5.5), (9, 13): (9, 6), (10, 11): (6, 7), (11, 2): (9, 5),
    (11, 3): (8, 3), (12, 6): (7, 2), (12, 8): (14, 4), (13, 3): (11, 6),
}  # fmt: skip
TRIPS = {(1, 2): 4, (1, 3): 8, (4, 2): 6, (4, 3): 2}
TOLLED = [(5, 6), (7, 8), (11, 3)]


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("congestion")
    m.roads, m.journeys = pyo.Set(initialize=list(ROADS)), pyo.Set(initialize=list(TRIPS))
    m.places = pyo.Set(initialize=sorted({place for road in ROADS for place in road}))
    m.origins = pyo.Set(initialize=sorted({origin for origin, _ in TRIPS}))
    m.plan = b = tsp.TwoStageBlock()
    b.toll = pyo.Var(TOLLED, bounds=(0, 30), initialize=0, doc="in minutes")
    b.trips = tsp.RandomParam(
        m.journeys, distribution={k: stats.lognorm(0.15, scale=TRIPS[k]) for k in TRIPS}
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
    driving = sum(minutes * traffic[road] for road, (minutes, _) in ROADS.items())
    delay = sum(
        0.15 * minutes * traffic[road] ** 5 / room**4 for road, (minutes, room) in ROADS.items()
    )
    paid = sum(b.toll[road] * traffic[road] for road in TOLLED)
    f.cost = pyo.Objective(expr=driving + delay / 5 + paid)

    b.time = pyo.Objective(expr=driving + delay)
    return m
