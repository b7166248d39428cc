"""A facility-location problem and a Cournot market, as models and by other means."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import optimize, sparse

import pyomo_tsp as tsp

# The cost of a unit of demand that is not served.
LOST = 30.0


@dataclass
class Facilities:
    opening: np.ndarray
    capacity: np.ndarray
    shipping: np.ndarray
    demand: np.ndarray

    @classmethod
    def make(cls, sites: int, customers: int, count: int, seed: int = 0) -> "Facilities":
        rng = np.random.default_rng(seed)
        here, there = rng.random((sites, 1, 2)), rng.random((1, customers, 2))
        usual = rng.uniform(5, 35, customers)
        capacity = rng.uniform(1, 5, sites) * usual.sum() / sites
        opening = rng.uniform(0, 50, sites) + rng.uniform(15, 25, sites) * capacity**0.5
        demand = usual * rng.lognormal(0, 0.3, (count, customers))
        return cls(opening, capacity, 10 * np.linalg.norm(here - there, axis=2), demand)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.demand).add_prefix("demand[").add_suffix("]")

    def model(self) -> pyo.ConcreteModel:
        m, (sites, customers) = pyo.ConcreteModel(), map(range, self.shipping.shape)
        m.plan = b = tsp.TwoStageBlock()
        b.open, b.demand = pyo.Var(sites, within=pyo.Binary), tsp.RandomParam(customers)
        b.delivery = r = tsp.Recourse()
        r.ship = pyo.Var(sites, customers, within=pyo.NonNegativeReals)
        r.lost = pyo.Var(customers, within=pyo.NonNegativeReals)
        r.serve = pyo.Constraint(
            customers, rule=lambda r, j: sum(r.ship[:, j]) + r.lost[j] >= b.demand[j]
        )
        r.room = pyo.Constraint(
            sites, rule=lambda r, i: sum(r.ship[i, :]) <= self.capacity[i] * b.open[i]
        )
        cost = sum(self.opening[i] * b.open[i] for i in sites) + LOST * sum(r.lost.values())
        b.cost = pyo.Objective(expr=cost + sum(self.shipping[k] * r.ship[k] for k in r.ship))
        return m

    def by_highs(self) -> float:
        (sites, customers), count = self.shipping.shape, len(self.demand)
        each = sparse.eye_array(count)
        serve = np.hstack([np.tile(np.eye(customers), sites), np.eye(customers)])
        room = np.pad(np.eye(sites).repeat(customers, axis=1), ((0, 0), (0, customers)))
        matrix = sparse.block_array([
            [None, -sparse.kron(each, serve, "csr")],
            [np.tile(-np.diag(self.capacity), (count, 1)), sparse.kron(each, room, "csr")],
        ])  # fmt: skip
        whole = np.arange(matrix.shape[1]) < sites
        end = optimize.milp(
            np.append(
                count * self.opening, np.tile(np.r_[self.shipping.flat, [LOST] * customers], count)
            ),
            integrality=whole,
            bounds=optimize.Bounds(0, np.where(whole, 1, np.inf)),
            constraints=optimize.LinearConstraint(
                matrix, ub=np.append(-self.demand, np.zeros(count * sites))
            ),
            options={"mip_rel_gap": 1e-8},
        )
        return end.fun / count


@dataclass
class Cournot:
    """Firm i pays  costs[i] y + bends[i] y² / 2  for y <= capacities[i]. A leader moves first."""

    costs: np.ndarray
    bends: np.ndarray
    capacities: np.ndarray

    @classmethod
    def make(cls, firms: int, seed: int = 0) -> "Cournot":
        rng = np.random.default_rng(seed)
        return cls(rng.uniform(5, 40, firms), rng.uniform(0.1, 1, firms), rng.uniform(3, 15, firms))

    def model(self, intercept: object, slope: object) -> pyo.ConcreteModel:
        """`slope` is a number, a distribution, or None for a column of a table."""
        m, firms = pyo.ConcreteModel(), range(len(self.costs))
        m.plan = b = tsp.TwoStageBlock()
        b.output, b.intercept = pyo.Var(bounds=(0, 100)), tsp.RandomParam(distribution=intercept)
        fixed = isinstance(slope, float)
        b.slope = pyo.Param(initialize=slope) if fixed else tsp.RandomParam(distribution=slope)
        b.firm = tsp.Follower(firms)
        for i, f in b.firm.items():
            f.output = pyo.Var(bounds=(0, self.capacities[i]))
        b.price = pyo.Expression(expr=b.intercept - b.slope * (b.output + sum(b.firm[:].output)))
        for i, f in b.firm.items():
            margin = b.price - self.costs[i] - self.bends[i] / 2 * f.output
            f.profit = pyo.Objective(expr=margin * f.output, sense=pyo.maximize)
        b.profit = pyo.Objective(expr=(b.price - 10) * b.output, sense=pyo.maximize)
        return m

    def prices(self, output: float, intercept: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """By bisection, since each firm's output rises with the price."""
        low, high = intercept - slope * (output + self.capacities.sum()), intercept
        for _ in range(60):
            price = (low + high) / 2
            made = (price[:, None] - self.costs) / (self.bends + slope[:, None])
            total = output + made.clip(0, self.capacities).sum(axis=1)
            above = price > intercept - slope * total
            low, high = np.where(above, low, price), np.where(above, price, high)
        return price
