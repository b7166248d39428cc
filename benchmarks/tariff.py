"""A retailer's hourly prices, under a cap on their mean, against households that shift load."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_tsp as tsp
from benchmarks.measure import Row, at_most, require_agreement, timed

# The limits of a price and of their mean, and the most that a household takes in an hour.
PRICES, MEAN_PRICE, POWER = (10, 40), 22, 2
# By the number of households: the best profit known, and the seconds allowed.
TARGETS = {10: (71.527154, 5), 100: (60.912, 15)}
# A household that is indifferent to within this share of the margin does as the retailer likes.
GOODWILL = 1e-5


class Town(NamedTuple):
    wholesale: np.ndarray
    needs: np.ndarray
    # For each household and hour, what a unit costs it besides the price.
    bother: np.ndarray

    @classmethod
    def draw(cls, count: int, seed: int = 0) -> "Town":
        rng, hours = np.random.default_rng(seed), np.arange(24)
        habits = rng.choice([7, 13, 19], count, p=[0.25, 0.2, 0.55])
        shifts = np.abs(hours - (habits + rng.normal(0, 1.5, count))[:, None]) % 24
        needs, fussiness = rng.uniform(3, 11, count), rng.uniform(0.5, 4, count)
        bother = np.minimum(shifts, 24 - shifts) * fussiness[:, None]
        wholesale = 14 + 6 * np.sin(2 * np.pi * (hours - 11) / 24)
        return cls(wholesale.round(1), needs.round(1), bother.round(2))

    def model(self) -> pyo.ConcreteModel:
        model, hours = pyo.ConcreteModel(), range(len(self.wholesale))
        model.retailer = b = tsp.TwoStageBlock()
        b.price = pyo.Var(hours, bounds=PRICES)
        b.cap = pyo.Constraint(expr=pyo.quicksum(b.price.values()) <= MEAN_PRICE * len(hours))
        b.need, b.bother, b.home = tsp.RandomParam(), tsp.RandomParam(hours), tsp.Follower()
        b.home.load = load = pyo.Var(hours, bounds=(0, POWER))
        b.home.served = pyo.Constraint(expr=pyo.quicksum(load.values()) == b.need)
        bill = sum(b.price[h] * load[h] for h in hours)
        b.home.cost = pyo.Objective(expr=bill + sum(b.bother[h] * load[h] for h in hours))
        bought = sum(cost * load[h] for h, cost in enumerate(self.wholesale.tolist()))
        b.profit = pyo.Objective(expr=bill - bought, sense=pyo.maximize)
        return model

    def table(self) -> pd.DataFrame:
        columns = {f"bother[{h}]": column for h, column in enumerate(self.bother.T)}
        return pd.DataFrame({"need": self.needs, **columns})

    def profit(self, prices: np.ndarray) -> float:
        """Without the package: an hour takes what the cheaper ones have left of the need."""
        margins = prices - self.wholesale
        ranks = (prices + self.bother - GOODWILL * margins).argsort(axis=1).argsort(axis=1)
        return float(((self.needs[:, None] - POWER * ranks).clip(0, POWER) @ margins).mean())


def tariffs() -> Iterator[Row]:
    for count, (known, allowed) in TARGETS.items():
        town = Town.draw(count)
        ours, result = timed(lambda town=town: tsp.solve(town.model(), "search", town.table()))
        require_agreement(profit := result.objective, town.profit(result.x.to_numpy()))
        yield at_most(1, f"tariff, {count} households, {result.status}", ours, allowed)
        met = round(profit, 6) >= known
        yield Row("its profit", f"{profit:.6f}", f"{known}", f"{profit / known:.4f}x", "1x", met)
