"""Small random leader problems, each written twice: for this package, and for SCIP as the peer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyscipopt
from pyomo.mpec import Complementarity, complements

import pyomo_tsp as tsp

KINDS = ("tolls", "capacities", "quadratic", "general")
TOP = 10.0


@dataclass
class Leader:
    """min c·x + E[d·y + x·(B y) + bend (|x - aim|² + |y|²)],  0 <= y ⊥ P y - T x - ω >= 0.

    The plan lies in [0, TOP], and its sum is at most `budget`.
    """

    P: np.ndarray
    T: np.ndarray
    omega: np.ndarray
    c: np.ndarray
    d: np.ndarray
    B: np.ndarray
    bend: float
    aim: np.ndarray
    budget: float

    @classmethod
    def draw(cls, seed: int, n: int | None = None) -> "Leader":
        rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        n, count = n or int(rng.integers(1, 7)), int(rng.integers(1, 5))

        def some(*shape: int) -> np.ndarray:
            return rng.integers(-3, 4, shape) * (rng.random(shape) < 0.6) * 1.0

        if kind == "general":
            m = int(rng.integers(2, 7))
            P = rng.integers(0, 4, (m, m)) + np.eye(m)
            T, omega, d, B = some(m, n), rng.normal(0, 8, (count, m)), some(m), np.zeros((n, m))
        else:
            # The follower covers k needs with p goods, of which n are priced or rationed.
            k, p = int(rng.integers(2, 4)), n + int(rng.integers(1, 3))
            A = rng.integers(0, 3, (k, p)) + np.eye(k, p)[:, ::-1]
            A[:, -1] += 1
            rows = np.vstack([A, -np.eye(n, p)])
            root = some(2, p) * (kind == "quadratic")
            m = p + k + n
            P = np.block([[root.T @ root / 4, -rows.T], [rows, np.zeros((k + n, k + n))]])
            prices = rng.uniform(1, 6, p) + 15 * (np.arange(p) >= n)
            caps = np.zeros(n) if kind == "capacities" else rng.uniform(2, 8, n)
            omega = np.c_[
                -prices * rng.uniform(0.8, 1.2, (count, p)),
                rng.uniform(4, 25, (count, k)),
                np.tile(-caps, (count, 1)),
            ]
            T, B, d = np.zeros((m, n)), np.zeros((n, m)), np.zeros(m)
            if kind == "capacities":
                T[-n:], B[:, -n:] = -np.eye(n), -np.eye(n)
            else:
                T[:n], B[:, :n] = -np.eye(n), -np.eye(n)
                d[:p] = some(p) * (kind == "quadratic")
        bend = float(rng.choice([0, 0.1])) * (kind == "general")
        budget = TOP * n * float(rng.choice([0.5, 1]))
        return cls(P, T, omega, rng.uniform(0, 2, n), d, B, bend, rng.uniform(0, TOP, n), budget)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.omega, columns=[f"omega[{i}]" for i in range(len(self.P))])

    def model(self) -> pyo.ConcreteModel:
        m, pairs = pyo.ConcreteModel(), range(len(self.P))
        m.plan = b = tsp.TwoStageBlock()
        b.x, b.omega = pyo.Var(range(len(self.c)), bounds=(0, TOP)), tsp.RandomParam(pairs)
        b.budget = pyo.Constraint(expr=sum(b.x.values()) <= self.budget)
        b.second = r = tsp.Recourse()
        r.y = pyo.Var(pairs)
        x, y = list(b.x.values()), list(r.y.values())
        slacks = self._slacks(x, y, [b.omega[i] for i in pairs])
        r.pairs = Complementarity(pairs, rule=lambda r, i: complements(y[i] >= 0, slacks[i] >= 0))
        b.cost = pyo.Objective(expr=self._cost(x, y))
        return m

    def by_scip(self, seconds: float = 60) -> float | None:
        """The optimum, or None if SCIP does not prove one in time."""
        model = pyscipopt.Model()
        model.hideOutput()
        model.setParams({"numerics/feastol": 1e-7, "limits/gap": 1e-7, "limits/time": seconds})
        x, costs = [model.addVar(ub=TOP) for _ in self.c], []
        model.addCons(sum(x) <= self.budget)
        for omega in self.omega.tolist():
            y, w = ([model.addVar(ub=1e4) for _ in omega] for _ in range(2))
            for own, other, slack in zip(y, w, self._slacks(x, y, omega)):
                model.addCons(other == slack)
                model.addConsSOS1([own, other])
            costs.append(model.addVar(lb=None))
            model.addCons(costs[-1] >= self._cost(x, y))
        model.setObjective(sum(costs) / len(costs))
        model.optimize()
        return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None

    def _slacks(self, x: list[Any], y: list[Any], omega: Sequence[Any]) -> list[Any]:
        return [_dot(p, y) - _dot(t, x) - each for p, t, each in zip(self.P, self.T, omega)]

    def _cost(self, x: list[Any], y: list[Any]) -> Any:
        cost = _dot(self.c, x) + _dot(self.d, y) + sum(v * _dot(b, y) for v, b in zip(x, self.B))
        if self.bend:
            misses = [v - aim for v, aim in zip(x, self.aim.tolist())]
            cost += self.bend * sum(v * v for v in misses + y)
        return cost


def _dot(row: np.ndarray, variables: list[Any]) -> Any:
    return sum(a * v for a, v in zip(row.tolist(), variables) if a)
