"""Birge and Louveaux's farmer: linear-programming recourse, written as its KKT system.

He plants 500 acres before the weather is known, and then buys and sells to feed his cattle. On the
three harvests of `scenarios()` the best plan is 170, 80 and 250 acres, at a cost of -108,390.
"""

import pandas as pd
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_tsp as tsp

PLANTING = {"wheat": 150, "corn": 230, "beets": 260}
YIELD = {"wheat": 2.5, "corn": 3, "beets": 20}
NEED = {"wheat": 200, "corn": 240, "beets": 0}
QUOTA = 6000
# Each trade's crop, the tons that it adds to the store, and its cost.
TRADES = {
    "buy wheat": ("wheat", 1, 238),
    "buy corn": ("corn", 1, 210),
    "sell wheat": ("wheat", -1, -170),
    "sell corn": ("corn", -1, -150),
    "sell quota beets": ("beets", -1, -36),
    "sell extra beets": ("beets", -1, -10),
}


def scenarios() -> pd.DataFrame:
    return pd.DataFrame(
        {"scenario": ["bad", "fair", "good"], "weather": [0.8, 1, 1.2], "probability": 1 / 3}
    )


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("farmer")
    m.crops = pyo.Set(initialize=list(PLANTING))
    m.trades = pyo.Set(initialize=list(TRADES))
    m.plan = b = tsp.TwoStageBlock()
    b.acres = pyo.Var(m.crops, within=pyo.NonNegativeReals)
    b.land = pyo.Constraint(expr=sum(b.acres.values()) <= 500)
    b.weather = tsp.RandomParam(distribution=lambda rng, size: rng.choice([0.8, 1, 1.2], size))

    b.market = r = tsp.Recourse()
    r.tons = pyo.Var(m.trades)
    r.crop_value = pyo.Var(m.crops)
    r.quota_value = pyo.Var()

    def feed(r: pyo.Block, crop: str) -> tuple:
        traded = sum(adds * r.tons[t] for t, (of, adds, _) in TRADES.items() if of == crop)
        harvest = b.weather * YIELD[crop] * b.acres[crop]
        return complements(r.crop_value[crop] >= 0, harvest + traded >= NEED[crop])

    def no_better_trade(r: pyo.Block, trade: str) -> tuple:
        crop, adds, cost = TRADES[trade]
        rent = r.quota_value if trade == "sell quota beets" else 0
        return complements(r.tons[trade] >= 0, cost + rent - adds * r.crop_value[crop] >= 0)

    r.feed = Complementarity(m.crops, rule=feed)
    r.quota = Complementarity(
        expr=complements(r.quota_value >= 0, r.tons["sell quota beets"] <= QUOTA)
    )
    r.no_better_trade = Complementarity(m.trades, rule=no_better_trade)

    planting = sum(PLANTING[crop] * b.acres[crop] for crop in m.crops)
    b.cost = pyo.Objective(expr=planting + sum(TRADES[t][2] * r.tons[t] for t in m.trades))
    return m
