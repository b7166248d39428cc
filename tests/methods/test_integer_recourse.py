"""Integer recourse, against enumeration."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block
from hypothesis import given, settings
from hypothesis import strategies as st
from test_stopping import Counting

import pyomo_tsp as tsp
from pyomo_tsp.runtime.clock import Stopped
from pyomo_tsp.task.task import Task

METHODS = ("auto", "reduced", "direct")
# Each variable's upper bound, and whether it is an integer.
PLANS = {
    "binary": [(1, True)] * 3,
    "integer": [(3, True)] * 2,
    "mixed": [(2, True), (3, False)],
    "continuous": [(4, False)],
}
TOP, PENALTY = 3, 9


@dataclass
class Drawn:
    """min c·x + q·y with W y + T x >= h, or = h in the first row, and whole y in [low, high].

    With `soft` a row may be missed at a price. The continuous variable of a plan has coefficients
    of size one, so the cost bends or jumps only at whole values. Between them it is concave under
    the mean, and so is least at one of them. Under CVaR it may not be.
    """

    plan: list
    data: dict
    c: np.ndarray
    T: np.ndarray
    probability: np.ndarray
    soft: bool
    equation: bool
    sense: int
    risk: tsp.CVaR | None

    @classmethod
    def of(cls, seed, kind):
        rng, plan = np.random.default_rng(seed), PLANS[kind]
        count = rng.choice([2, 3, 5, 6])

        def numbers(values, *shape, varies=0.4):
            first = rng.choice(values, (count if rng.random() < varies else 1, *shape))
            return np.broadcast_to(first, (count, *shape)).astype(float)

        data = {
            "W": numbers([-2, 0, 1, 2, 2, 3], 2, 2),
            "h": numbers(range(-1, 7), 2, varies=1),
            "q": numbers(range(-2, 7), 2),
            "low": numbers([-1, -0.5, 0, 0, 0], 2),
            "high": numbers([1, 2.5, TOP], 2),
        }
        T = np.column_stack([rng.choice([-1, 1, 1, 1 + whole], 2) for _, whole in plan])
        weights = rng.integers(0, 4, count) + (np.arange(count) == 0)
        soft, equation, maximised, averse = rng.random(4) < (0.5, 0.3, 0.3, 0.3)
        risk = tsp.CVaR(0.6, rng.choice([0.5, 1])) if averse else None
        c = rng.integers(-2, 6, len(plan))
        return cls(
            plan, data, c, T, weights / weights.sum(), soft, equation, 1 - 2 * maximised, risk
        )

    def model(self):
        (m, b), columns = block(), {}

        def datum(name, *index):
            values = self.data[name][:, *index]
            if (values == values[0]).all():
                return float(values[0])
            columns[label := name + "".join(map(str, index))] = values
            b.add_component(label, tsp.RandomParam())
            return b.component(label)

        b.x = pyo.Var(
            range(len(self.plan)),
            bounds=lambda _, j: (0, self.plan[j][0]),
            within=lambda _, j: pyo.Integers if self.plan[j][1] else pyo.Reals,
        )
        b.r = r = tsp.Recourse()
        bounds = [(datum("low", j), datum("high", j)) for j in range(2)]
        r.y = pyo.Var(range(2), within=pyo.Integers, bounds=lambda _, j: bounds[j])
        r.missed = pyo.Var(range(3), bounds=(0, None if self.soft else 0))
        r.rows = pyo.ConstraintList()
        for i in range(2):
            body = sum(datum("W", i, j) * r.y[j] for j in r.y) + r.missed[i] - datum("h", i)
            body += sum(int(self.T[i, j]) * b.x[j] for j in b.x)
            r.rows.add(body == r.missed[2] if self.equation and not i else body >= 0)
        r.most = pyo.Constraint(expr=r.y[0] + r.y[1] <= 2 * TOP)
        cost = sum(int(self.c[j]) * b.x[j] for j in b.x) + PENALTY * sum(r.missed.values())
        cost += sum(datum("q", j) * r.y[j] for j in r.y)
        b.cost = pyo.Objective(expr=int(self.sense) * cost, sense=int(self.sense))
        table = pd.DataFrame({**columns, "probability": self.probability})
        return m, table if columns else None

    def cost(self, x):
        """As minimised."""
        W, h, q, low, high = self.data.values()
        ys = np.array(list(itertools.product(range(-1, TOP + 1), repeat=2)))
        short = (h - self.T @ x)[:, None] - np.einsum("sij,kj->ski", W, ys)
        missed = np.where([self.equation, False], abs(short), short.clip(0)).sum(axis=2)
        allowed = ((ys >= low[:, None]) & (ys <= high[:, None])).all(axis=2)
        allowed &= self.soft | (missed < 1e-7)
        costs = self.c @ x + np.where(allowed, q @ ys.T + PENALTY * missed, np.inf).min(axis=1)
        if np.isinf(costs).any():
            return math.inf
        mean = self.probability @ costs
        if not self.risk:
            return mean
        excesses = (costs - costs[:, None]).clip(0) @ self.probability
        tail = min(costs + excesses / (1 - self.risk.alpha))
        return mean + self.risk.weight * (tail - mean)

    def whole_plans(self):
        return np.array(list(itertools.product(*(range(top + 1) for top, _ in self.plan))))


def check_against_enumeration(seed, kind):
    drawn = Drawn.of(seed, kind)
    (model, table), plans = drawn.model(), drawn.whole_plans()
    least = min(map(drawn.cost, plans))
    for method in METHODS:
        result = tsp.solve(
            model, method, table, risk=drawn.risk, tolerance=1e-6, load_solutions=False
        )
        assert result.status == ("optimal" if least < math.inf else "infeasible"), method
        if least < math.inf:
            value = drawn.sense * result.objective
            assert value == pytest.approx(drawn.cost(result.x.to_numpy()), abs=1e-6), method
            assert drawn.sense * result.bound <= least + 1e-6, method
            assert value <= least + 1e-6 * (1 + abs(least)), method
    x = plans[seed % len(plans)] * [1 if whole else 0.7 for _, whole in drawn.plan]
    plan = {f"plan.x[{j}]": value for j, value in enumerate(x)}
    costed = tsp.evaluate(model, table, plan=plan, risk=drawn.risk)
    assert drawn.sense * costed.mean == pytest.approx(drawn.cost(x), abs=1e-6)


@pytest.mark.parametrize("kind", PLANS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_drawn_models_agree_with_enumeration(kind, seed):
    check_against_enumeration(seed, kind)


DEMANDS = pd.DataFrame({"demand": [3.0, 14, 22, 27, 38]})


def trucks(within="Integers", goods=1.0, money=1.0):
    """Own room for 7 units costs 5, a hired truck for 10 costs 12, and a unit left behind 4."""
    m, b = block()
    b.own, b.demand = pyo.Var(within=getattr(pyo, within), bounds=(0, 6)), tsp.RandomParam()
    b.r = r = tsp.Recourse()
    r.hired, r.left = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    r.carry = pyo.Constraint(expr=goods * (7 * b.own + 10 * r.hired - b.demand) + r.left >= 0)
    b.cost = pyo.Objective(expr=money * (5 * b.own + 12 * r.hired + 4 / goods * r.left))
    return m


def cost_of_trucks(own):
    hired = np.arange(5)[:, None]
    left = (DEMANDS.demand.to_numpy() - 7 * own - 10 * hired).clip(0)
    return 5 * own + (12 * hired + 4 * left).min(axis=0).mean()


# The cost bends only where the own room is a whole number of units.
LEAST = {
    "Integers": min(map(cost_of_trucks, range(7))),
    "Reals": min(map(cost_of_trucks, np.arange(43) / 7)),
}


@pytest.mark.parametrize("method", ["sqg", "extensive", "search", "global"])
def test_other_methods_refuse_by_name(method):
    with pytest.raises(
        tsp.ModelError, match=rf'"{method}".*plan\.r\.hired.*"reduced" and "direct"'
    ):
        tsp.solve(trucks("Reals"), method, DEMANDS)


def test_a_follower_with_integers_is_refused_by_name():
    m, b = block()
    b.x, b.f = pyo.Var(bounds=(0, 3)), tsp.Follower()
    b.f.y = pyo.Var(within=pyo.NonNegativeIntegers)
    b.f.need, b.f.cost = pyo.Constraint(expr=b.f.y >= b.x), pyo.Objective(expr=b.f.y)
    b.cost = pyo.Objective(expr=b.x - b.f.y)
    with pytest.raises(tsp.ModelError, match=r"plan\.f\.y must be continuous.*Recourse"):
        tsp.solve(m)


@pytest.mark.parametrize("within", LEAST)
@pytest.mark.parametrize("method", ["reduced", "direct"])
def test_a_stop_leaves_a_true_cost_and_a_bound(method, within):
    model = trucks(within)

    def solved(clock):
        return tsp.solve(model, method, DEMANDS, time_limit=clock, load_solutions=False)

    solved(whole := Counting(math.inf))
    results = [solved(Counting(last)) for last in range(1, whole.looks + 2, whole.looks // 12 + 1)]
    for result in results:
        assert result.status in ("limit", "optimal")
        assert len(result.x) or not len(result.history)
        if len(result.x):
            assert result.objective == pytest.approx(cost_of_trucks(result.x.iloc[0]))
        assert result.bound is None or result.bound <= LEAST[within] + 1e-6
    assert any(len(result.x) and result.bound is not None for result in results)


@pytest.mark.parametrize("within", LEAST)
@pytest.mark.parametrize("goods, money", [(1e-5, 1), (1e6, 1), (1, 1e-8), (1e3, 1e8)])
@pytest.mark.parametrize("method", ["reduced", "direct"])
def test_other_units(method, goods, money, within):
    result = tsp.solve(trucks(within, goods, money), method, DEMANDS, tolerance=1e-6)
    assert result.status == "optimal"
    assert result.objective / money == pytest.approx(LEAST[within])


@pytest.mark.parametrize("within", LEAST)
@pytest.mark.parametrize("amounts, most", [("Reals", 100), ("Reals", None), ("Integers", None)])
@pytest.mark.parametrize("method", ["reduced", "direct"])
def test_a_big_m(method, amounts, most, within):
    m, b = block()
    b.x, b.demand = pyo.Var(within=getattr(pyo, within), bounds=(0, 40)), tsp.RandomParam()
    b.r = r = tsp.Recourse()
    r.on, r.made = (
        pyo.Var(within=pyo.Binary),
        pyo.Var(within=getattr(pyo, amounts), bounds=(0, most)),
    )
    r.meet = pyo.Constraint(expr=b.x + r.made >= b.demand)
    r.link = pyo.Constraint(expr=r.made <= 1e9 * r.on)
    b.cost = pyo.Objective(expr=2 * b.x + r.made + 50 * r.on)

    def cost(x):
        short = (DEMANDS.demand - x).clip(lower=0)
        return 2 * x + (short + 50 * (short > 1e-7)).mean()

    assert tsp.evaluate(m, DEMANDS, plan={"plan.x": 20}).mean == pytest.approx(cost(20))
    result = tsp.solve(m, method, DEMANDS)
    assert result.objective == pytest.approx(cost(result.x.iloc[0]))
    assert result.bound <= min(map(cost, range(41))) + 1e-6
    # Only where another limit lets it shrink can a solver's bound be trusted.
    assert result.status == "optimal" or (result.status, amounts, most) == ("limit", "Reals", None)


@pytest.mark.parametrize("method", ["reduced", "direct"])
def test_a_big_m_in_a_part_of_the_plan_that_the_second_stage_does_not_see(method):
    b = (m := trucks()).plan
    b.licence, b.sold = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 0.5))
    b.link = pyo.Constraint(expr=b.sold <= 1e9 * b.licence)
    b.cost.expr += 3 * b.licence - 2 * b.sold
    result = tsp.solve(m, method, DEMANDS)
    assert result.status == "optimal" and result.objective == pytest.approx(LEAST["Integers"])


def test_the_bound_allows_for_a_curved_cost_that_the_second_stage_does_not_see():
    b = (m := trucks()).plan
    b.other = pyo.Var(bounds=(0, 10))
    b.tie = pyo.Constraint(expr=b.other >= b.own - 0.3)
    b.cost.expr += (b.other - 1) ** 2 + pyo.exp(-b.other)
    grid = np.linspace(0, 10, 100_001)
    own_cost = (grid - 1) ** 2 + np.exp(-grid)
    least = min(cost_of_trucks(own) + own_cost[grid >= own - 0.3 - 1e-9].min() for own in range(7))
    assert tsp.solve(m, "reduced", DEMANDS, tolerance=0.01).bound <= least + 1e-6


def test_a_ray_is_no_proof_where_no_whole_solution_exists():
    m, b = block()
    b.x, b.r = pyo.Var(within=pyo.Binary), tsp.Recourse()
    b.r.y, b.r.gain = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    b.r.odd = pyo.Constraint(expr=2 * b.r.y == 1 + 2 * b.x)
    b.cost = pyo.Objective(expr=b.x - b.r.gain)
    assert tsp.solve(m).status == "infeasible"
    assert tsp.evaluate(m, plan={"plan.x": 0}).mean == math.inf


def test_a_scenario_of_probability_zero_shows_its_least_cost():
    table = DEMANDS.assign(probability=[0.5, 0.5, 0, 0, 0])
    costs = tsp.evaluate(trucks(), table, plan={"plan.own": 0}).costs
    assert costs.tolist() == pytest.approx([12, 24, 32, 36, 48])


def test_endless_branching_ends_at_max_iterations():
    b = (m := trucks()).plan
    b.pair = pyo.Var([0, 1], within=pyo.NonNegativeIntegers)
    b.odd = pyo.Constraint(expr=2 * b.pair[0] - 2 * b.pair[1] == 1)
    result = tsp.solve(
        m, "reduced", DEMANDS, max_iterations=5, time_limit=(clock := Counting(3000))
    )
    assert result.status in ("infeasible", "limit") and clock.looks < clock.last


@pytest.mark.parametrize("option", [{"client": None}, {"max_iterations": 1000}], ids=str)
def test_an_option_of_decomposition_does_not_cost_the_proof(option):
    assert tsp.solve(trucks("Reals"), scenarios=DEMANDS, **option).status == "optimal"


@pytest.mark.parametrize("risk", [None, tsp.CVaR(0.5, 0.5)])
def test_a_plan_with_a_true_cost_is_kept_when_no_other_can_be_evaluated(risk, monkeypatch):
    """The start is evaluated, and then time runs out in each pass over all scenarios."""
    model, evaluate, seen = trucks(), Task.evaluate, []
    model.plan.own.value = 0
    expected = tsp.evaluate(model, scenarios=DEMANDS, risk=risk).objective

    def run_out(task, z, *more):
        if not any(task is each for each in seen):
            seen.append(task)
        elif task is seen[0]:
            task.clock.expire()
            raise Stopped(task.clock.reason)
        return evaluate(task, z, *more)

    monkeypatch.setattr(Task, "evaluate", run_out)
    result = tsp.solve(model, "direct", DEMANDS, risk=risk, time_limit=100)
    assert result.status == "limit" and result.x.iloc[0] == 0
    assert result.objective == pytest.approx(expected) and result.bound < expected
