"""Small drawn models, against HiGHS on a program that is written here by hand."""

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block
from hypothesis import given, settings
from hypothesis import strategies as st
from measured import tail_mean

import pyomo_tsp as tsp

PLANS, CHOICES, ROWS = 2, 3, 2


class Drawn:
    """min c·x + E[q·y + curve y·y]  with  T x + W y >= d  and  CVaR(a·x + g·y + h·d) <= limit."""

    def __init__(self, seed, kind):
        rng, self.kind = np.random.default_rng(seed), kind
        count = rng.integers(2, 8)
        self.p = rng.integers(0, 4, count) + (np.arange(count) == 0)
        self.p, self.d = self.p / self.p.sum(), rng.integers(0, 12, (count, ROWS)).astype(float)
        self.c, self.q = rng.integers(1, 5, PLANS), rng.integers(1, 6, CHOICES)
        self.T, self.W = rng.integers(0, 3, (ROWS, PLANS)), rng.integers(1, 3, (ROWS, CHOICES))
        self.curve, self.sense = 0.25 * (kind == "qp"), rng.choice([1, -1])
        # A point that meets every row, and around which the limits are laid.
        x, y = rng.integers(0, 6, PLANS), rng.integers(0, 2, (count, CHOICES))
        y[:, -1] += self.d.max(axis=1).astype(int)
        self.standards = []
        for _ in range(rng.integers(1, 4)):
            weights = [rng.integers(-1, 3, size) for size in (PLANS, CHOICES, ROWS)]
            weights[1] *= rng.random() < 0.8
            alpha = float(rng.choice([0, 0, 0.5, 0.8, 1]))
            reached = tail_mean(self.quantities(weights, x, y), self.p, alpha)
            self.standards.append((weights, alpha, float(reached + rng.choice([0.1, 1, -3]))))

    def quantities(self, weights, x, y):
        return weights[0] @ x + y @ weights[1] + self.d @ weights[2]

    def model(self):
        m, b = block()
        domain = pyo.Integers if self.kind == "integer" else pyo.Reals
        b.x, b.d = pyo.Var(range(PLANS), within=domain, bounds=(0, 6)), tsp.RandomParam(range(ROWS))
        b.ops = r = tsp.Recourse()
        r.y = pyo.Var(range(CHOICES), bounds=(0, 15))
        x, y, d = (list(each.values()) for each in (b.x, r.y, b.d))
        r.rows = pyo.Constraint(
            range(ROWS), rule=lambda r, i: dot(self.T[i], x) + dot(self.W[i], y) >= d[i]
        )
        b.rules = pyo.ConstraintList()
        for weights, alpha, limit in self.standards:
            inner = sum(map(dot, weights, (x, y, d)))
            b.rules.add((tsp.cvar(inner, alpha) if alpha else tsp.expectation(inner)) <= limit)
        cost = dot(self.c, x) + dot(self.q, y) + self.curve * sum(v**2 for v in y)
        b.cost = pyo.Objective(expr=int(self.sense) * cost, sense=int(self.sense))
        return m, pd.DataFrame(self.d, columns=["d[0]", "d[1]"]).assign(probability=self.p)

    def optimum(self):
        highs, p = highspy.Highs(), self.p.tolist()
        highs.silent()
        highs.setOptionValue("mip_rel_gap", 0)
        new = highs.addIntegral if self.kind == "integer" else highs.addVariable
        x = [new(0, 6, obj=c) for c in self.c]
        ys = [[highs.addVariable(0, 15, obj=w * q) for q in self.q] for w in p]
        for y, d in zip(ys, self.d):
            for i in range(ROWS):
                highs.addConstr(dot(self.T[i], x) + dot(self.W[i], y) >= d[i])
        for (a, g, h), alpha, limit in self.standards:
            level = total = highs.addVariable(-100, 200)
            for w, y, d in zip(p, ys, self.d):
                if w:
                    excess = highs.addVariable(0, 0 if alpha == 1 else 300)
                    highs.addConstr(excess + level - dot(a, x) - dot(g, y) >= float(h @ d))
                    total = total + w / (1 - alpha or 1) * excess
            highs.addConstr(total <= limit)
        # HiGHS's QP solver fails on some of these, so tangents are added until they are exact.
        curved = [(v, self.curve * w) for w, y in zip(p, ys) for v in y if self.curve * w]
        squares = [(v, highs.addVariable(obj=weight)) for v, weight in curved]
        while highs.run() == highspy.HighsStatus.kOk and highs.getSolution().value_valid:
            low = [
                (v, t, at) for v, t in squares if (at := highs.val(v)) ** 2 > highs.val(t) + 3e-7
            ]
            if not low:
                break
            for v, t, at in low:
                highs.addConstr(t >= 2 * at * v - at**2)
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return self.sense * highs.getObjectiveValue()

    def check(self, shown, objective):
        """Everything that is reported follows from the plan and its second stages."""
        x, y = shown.x.to_numpy(), shown.recourse().to_numpy()
        assert (self.T @ x + y @ self.W.T >= self.d - 1e-5).all()
        assert y.min() >= -1e-6 and y.max() <= 15 + 1e-5
        cost = self.c @ x + self.p @ (y @ self.q + self.curve * (y**2).sum(axis=1))
        assert shown.objective == pytest.approx(self.sense * cost, rel=1e-8, abs=1e-8)
        assert shown.objective == pytest.approx(objective, rel=2e-6, abs=2e-6)
        for (weights, alpha, limit), row in zip(self.standards, shown.measures.itertuples()):
            value = tail_mean(self.quantities(weights, x, y), self.p, alpha)
            assert row.value == pytest.approx(value, abs=1e-8)
            assert row.holds and value <= limit + 1e-4


def dot(numbers, variables):
    return sum(float(a) * v for a, v in zip(numbers, variables))


@pytest.mark.parametrize("method", ["auto", "direct", "reduced"])
@pytest.mark.parametrize("kind", ["lp", "integer", "qp"])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_the_optimum_and_its_measures(method, kind, seed):
    drawn = Drawn(seed, kind)
    (m, scenarios), expected = drawn.model(), drawn.optimum()
    result = tsp.solve(m, method, scenarios)
    assert result.status == ("infeasible" if expected is None else "optimal"), result.message
    if expected is not None:
        drawn.check(result, expected)
    if expected is not None and method == "auto":
        drawn.check(tsp.evaluate(m, scenarios), expected)
