"""Integer recourse: lease trucks for the season, and send them out whole each day.

Each of three shops gets trucks of its own, which hold 10 pallets. A courier takes what is left.
On the days of `scenarios()` the best fleet is 3 trucks, at 474 a day. If trips could be fractions,
2 trucks would seem best at 327, and they would really cost 612.
"""

import pandas as pd
import pyomo.environ as pyo

import pyomo_tsp as tsp

SHOPS = ["north", "east", "south"]
PALLETS_A_TRUCK = 10
# The costs of a truck for a day, of a trip, and of a pallet that goes by courier.
LEASE, TRIP, COURIER = 100, 50, 60


def scenarios() -> pd.DataFrame:
    days = [[4, 5, 6], [6, 7, 5], [8, 6, 6], [5, 9, 4], [12, 6, 5]]
    return pd.DataFrame(days, columns=[f"pallets[{shop}]" for shop in SHOPS])


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("whole trucks")
    m.shops = pyo.Set(initialize=SHOPS)
    m.plan = b = tsp.TwoStageBlock()
    b.fleet = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 6))
    b.pallets = tsp.RandomParam(m.shops)

    b.day = r = tsp.Recourse()
    r.trips = pyo.Var(m.shops, within=pyo.NonNegativeIntegers)
    r.by_courier = pyo.Var(m.shops, within=pyo.NonNegativeReals)
    r.one_trip_each = pyo.Constraint(expr=sum(r.trips.values()) <= b.fleet)

    @r.Constraint(m.shops)
    def deliver(r: pyo.Block, shop: str) -> pyo.Expression:
        return PALLETS_A_TRUCK * r.trips[shop] + r.by_courier[shop] >= b.pallets[shop]

    daily = TRIP * sum(r.trips.values()) + COURIER * sum(r.by_courier.values())
    b.cost = pyo.Objective(expr=LEASE * b.fleet + daily)
    return m
