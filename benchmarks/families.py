"""Planning problems of any size: n products serve m markets under random yield and demand.

min c·x + E[y·q],   q = d - T (a x),   0 <= y ⊥ P y - q >= 0,   0 <= x <= 60,   Σx <= 36 n
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse, stats

import pyomo_tsp as tsp

CAPACITY, BUDGET_EACH = 60.0, 36.0


@dataclass
class Planning:
    T: np.ndarray
    P: np.ndarray
    c: np.ndarray
    median: np.ndarray
    demand: np.ndarray
    yields: np.ndarray

    @classmethod
    def make(cls, n: int, m: int, count: int, kind: str = "symmetric", seed: int = 0) -> "Planning":
        """`kind` is symmetric, nonsymmetric or network. Known optima fix the order of the draws."""
        rng = np.random.default_rng(seed)
        shares = rng.uniform(0.2, 1.0, (m, n))
        shares[rng.random((m, n)) >= 5 / n] = 0
        shares += np.eye(n)[np.arange(m) % n]
        root, twist = (rng.normal(size=(m, m)) / m**0.5 for _ in range(2))
        prices, median = rng.uniform(1, 3, n) * m / n, rng.uniform(20, 40, m)
        P = _network(m, rng) if kind == "network" else np.eye(m) + root @ root.T
        if kind == "nonsymmetric":
            P = P + (twist - twist.T) / 2
        chance = np.random.default_rng(seed + 1)
        demand = median * chance.lognormal(sigma=0.25, size=(count, m))
        yields = chance.uniform(0.8, 1.0, (count, n))
        return cls(shares / shares.sum(axis=1)[:, None], P, prices, median, demand, yields)

    def shortfall(self, x: np.ndarray) -> np.ndarray:
        return self.demand - (self.yields * x) @ self.T.T

    def supply(self) -> np.ndarray:
        """The matrices T diag(a) of all scenarios, one below the other."""
        return (self.T * self.yields[:, None, :]).reshape(-1, self.T.shape[1])

    def table(self, unit: float = 1.0) -> pd.DataFrame:
        m, n = self.T.shape
        names = [f"demand[{i}]" for i in range(m)] + [f"yields[{j}]" for j in range(n)]
        return pd.DataFrame(np.hstack([unit * self.demand, self.yields]), columns=names)

    def model(self, unit: float = 1.0) -> pyo.ConcreteModel:
        """With x and q multiplied by `unit`, and the same costs."""
        m, n = self.T.shape
        model = pyo.ConcreteModel()
        model.plan = b = tsp.TwoStageBlock()
        b.x = pyo.Var(range(n), bounds=(0, CAPACITY * unit))
        b.budget = pyo.Constraint(expr=sum(b.x.values()) <= BUDGET_EACH * n * unit)
        b.demand = tsp.RandomParam(
            range(m), distribution=stats.lognorm(0.25, scale=self.median * unit)
        )
        b.yields = tsp.RandomParam(range(n), distribution=stats.uniform(0.8, 0.2))

        def shortfall(b: pyo.Block, i: int) -> pyo.Expression:
            served = np.flatnonzero(self.T[i]).tolist()
            return b.demand[i] - sum(float(self.T[i, j]) * b.yields[j] * b.x[j] for j in served)

        b.recourse = tsp.Recourse(over=range(m), matrix=self.P * unit**2, residual=shortfall)
        purchases = sum(float(self.c[j] / unit) * b.x[j] for j in range(n))
        b.cost = pyo.Objective(expr=purchases + b.recourse.penalty)
        return model


def _network(m: int, rng: np.random.Generator) -> np.ndarray:
    """Local response, plus the Laplacian of a ring with a random chord from every second node."""
    starts = np.concatenate([np.arange(m), np.arange(0, m, 2)])
    ends = np.concatenate([np.roll(np.arange(m), 1), rng.integers(m, size=len(starts) - m)])
    ties = sparse.coo_array((rng.uniform(0.5, 2, len(starts)), (starts, ends)), (m, m)).toarray()
    return np.diag(rng.uniform(0.5, 1.5, m)) + sparse.csgraph.laplacian(ties + ties.T)
