"""Birge and Louveaux's farmer: classical linear-programming recourse.

He plants 500 acres before the weather is known, and then buys and sells to feed his cattle. On the
three harvests of `scenarios()` the best plan is 170, 80 and 250 acres, at a cost of -108,390.
"""

import pandas as pd
import pyomo.environ as pyo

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
    r.tons = pyo.Var(m.trades, within=pyo.NonNegativeReals)
    r.quota = pyo.Constraint(expr=r.tons["sell quota beets"] <= QUOTA)

    @r.Constraint(m.crops)
    def feed(r: pyo.Block, crop: str) -> pyo.Expression:
        traded = sum(adds * r.tons[t] for t, (of, adds, _) in TRADES.items() if of == crop)
        return b.weather * YIELD[crop] * b.acres[crop] + traded >= NEED[crop]

    planting = sum(PLANTING[crop] * b.acres[crop] for crop in m.crops)
    b.cost = pyo.Objective(expr=planting + sum(TRADES[t][2] * r.tons[t] for t in m.trades))
    return m
