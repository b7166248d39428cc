"""No bound, unit or prohibitive cost that decides nothing may change a status or an answer."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block, mpec, table
from scipy import sparse

import pyomo_tsp as tsp
from benchmarks.random_leaders import Leader
from pyomo_tsp.lcp import UNDECIDED
from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram

NO_LIMITS = [1e3, 999_999, 1e9, 1e14, 1e19, 1e30, None]


def assert_proved(result, optimum):
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-9)
    assert result.bound == pytest.approx(optimum, rel=1e-6, abs=1e-9) and result.gap <= 1e-6


@pytest.mark.parametrize("most", NO_LIMITS)
@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_capacities_with_no_limit(most, method):
    """Own output is free up to the size, and the rest costs its square."""
    m, b = block()
    b.size, b.d, b.r = pyo.Var(bounds=(0, most)), tsp.RandomParam([0]), tsp.Recourse()
    b.r.own, b.r.bought = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(most and -most, most))
    b.r.fits = pyo.Constraint(expr=b.r.own <= b.size)
    b.r.meet = pyo.Constraint(expr=b.r.own + b.r.bought == b.d[0])
    b.cost = pyo.Objective(expr=b.size + b.r.bought**2)
    assert_proved(tsp.solve(m, method, table([1, 3])), 2 + 1 / 2)


@pytest.mark.parametrize("most", NO_LIMITS)
@pytest.mark.parametrize("start", [None, 1e3, 1e12])
def test_a_merchant_with_no_limit(most, start):
    m, b = block()
    b.size, b.d = pyo.Var(bounds=(0, most)), tsp.RandomParam([0])
    b.size.set_value(start, skip_validation=True)
    b.market = f = tsp.Follower()
    f.farm, f.plant = pyo.Var(bounds=(0, most)), pyo.Var([10, 50], bounds=(0, 100))
    f.fits = pyo.Constraint(expr=f.farm <= b.size)
    f.balance = pyo.Constraint(expr=f.farm + sum(f.plant.values()) == b.d[0])
    f.cost = pyo.Objective(expr=sum(offer * f.plant[offer] for offer in f.plant))
    b.profit = pyo.Objective(expr=tsp.dual(f.balance) * f.farm - 5 * b.size, sense=pyo.maximize)
    # The dear plant sets the price up to a size of 60 in both hours, and of 90 in one.
    assert_proved(tsp.solve(m, scenarios=table([160, 190])), max(45 * 60, 25 * 90))


@pytest.mark.parametrize("slope", [1e-8, 1e-11])
@pytest.mark.parametrize("linear", [False, True])
def test_a_gentle_slope_is_followed_to_its_bound(slope, linear):
    m, b = block()
    b.x, b.d, b.r = pyo.Var(bounds=(0, 7 / slope)), tsp.RandomParam([0]), tsp.Recourse()
    b.r.y = pyo.Var(bounds=(0, None))
    b.r.meet = pyo.Constraint(expr=b.x + b.r.y >= b.d[0])
    b.cost = pyo.Objective(expr=500 - slope * b.x + (b.r.y if linear else b.r.y**2))
    assert_proved(tsp.solve(m, scenarios=table(np.linspace(50, 150, 40))), 493)


def indifferent_follower(cost):
    m, b = block()
    b.x, b.f = pyo.Var(bounds=(0, 1)), (f := tsp.Follower())
    f.y = pyo.Var(range(4), bounds=(0, None))
    f.whole = pyo.Constraint(expr=sum(f.y.values()) == 2 + b.x)
    f.cost = pyo.Objective(expr=f.y[0] + f.y[1] + f.y[2] + 9 * f.y[3])
    b.cost = pyo.Objective(expr=cost(b.x, f.y))
    return m


@pytest.mark.parametrize("dear", [10, 1e8, 1e12])
@pytest.mark.parametrize("best", range(3))
def test_an_unused_dear_slack_hides_no_tie(dear, best):
    m = indifferent_follower(
        lambda x, y: x + sum(y[j] for j in range(3)) - y[best] / 2 + dear * y[3]
    )
    assert_proved(tsp.solve(m), 1)


@pytest.mark.parametrize("best", range(3))
def test_concave_ties_are_searched_and_warned_of(best):
    m = indifferent_follower(lambda x, y: 20 * x - sum(y[j] ** 2 for j in range(3)) - y[best] ** 2)
    result = tsp.solve(m, "search")
    assert result.objective == pytest.approx(-8) and result.status != "optimal"
    for warnings in (result.warnings, tsp.evaluate(m).warnings):
        assert any("may not be that of the best" in each for each in warnings)


@pytest.mark.parametrize("method", ["auto", "extensive", "global"])
@pytest.mark.parametrize(("need", "optimum"), [(1, 4), (9, 8)])
def test_a_weightless_scenario_counts_for_feasibility_alone(method, need, optimum):
    m, b = block()
    b.x, b.d, b.r = pyo.Var(bounds=(0, 10)), tsp.RandomParam([0, 1]), tsp.Recourse()
    b.r.y, b.r.ray = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, None))
    b.r.meet = pyo.Constraint(expr=b.x + b.r.y >= b.d[0])
    b.cost = pyo.Objective(expr=2 * b.x + b.r.y + b.d[1] * b.r.ray)
    scenarios = table([[4, 1], [need, -1]], probability=[1, 0])
    assert_proved(tsp.solve(m, method, scenarios), optimum)


@pytest.mark.parametrize("most", [1e3, 1e10, 1e16])
@pytest.mark.parametrize("stage", ["first", "second"])
def test_a_big_m(most, stage):
    m, b = block()
    b.open, b.d, b.r = pyo.Var(range(3), within=pyo.Binary), tsp.RandomParam([0]), tsp.Recourse()
    home = b if stage == "first" else b.r
    home.made, b.r.short = pyo.Var(range(3), bounds=(0, None)), pyo.Var(bounds=(0, None))
    home.link = pyo.Constraint(range(3), rule=lambda _, i: home.made[i] <= most * b.open[i])
    b.r.meet = pyo.Constraint(expr=sum(home.made.values()) + b.r.short >= b.d[0])
    sites = sum((50 + 20 * i) * b.open[i] + (3, 2, 1.8)[i] * home.made[i] for i in range(3))
    b.cost = pyo.Objective(expr=sites + 20 * b.r.short)
    assert_proved(tsp.solve(m, scenarios=table([40, 60])), 190 if stage == "first" else 170)


def test_a_relaxation_with_no_slope_and_no_cost():
    m = mpec([[1]], lambda x, d: [-1], lambda x: (x[0] - 1.4) ** 2, [(0, 5)])
    m.plan.x[0].domain = pyo.Integers
    assert_proved(tsp.solve(m), 0.16)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_scip_gets_a_scaled_cost(factor):
    leader = Leader.draw(8)
    m = leader.model()
    m.plan.cost.expr = factor * m.plan.cost.expr
    result = tsp.solve(m, "global", leader.table(), starts=1)
    assert result.status == "optimal"
    assert result.objective / factor == pytest.approx(leader.by_scip(), rel=1e-5)


def test_highs_keeps_a_row_with_a_huge_entry():
    solver = Highs(LinearProgram.of_box(np.zeros(1), np.full(1, 9.0))._replace(costs=np.ones(1)))
    solver.add_rows(sparse.csr_array([[1e17], [1.0]]), np.array([3e17, 1]), np.full(2, np.inf))
    assert solver.solve() is End.OPTIMAL and solver.solution().x == pytest.approx([3])
    assert solver.solution().duals == pytest.approx([1e-17, 0], abs=1e-25)
    solver.add_rows(np.array([[np.inf]]), np.zeros(1), np.ones(1))
    assert solver.solve() is End.FAILED


def test_an_undecided_scenario_is_not_called_uncompensated(monkeypatch):
    solve = DenseEngine.solve

    def giving_up(self, q, guess=None):
        found = solve(self, q, guess)
        found.status[q[:, 0] > 5] = UNDECIDED
        return found

    monkeypatch.setattr(DenseEngine, "solve", giving_up)
    m = mpec([[1]], lambda x, d: [d[0] - x[0]], lambda x: x[0], [(0, 1)], law="table")
    priced = tsp.evaluate(m, table([1, 9]), plan=pd.Series({"plan.x[0]": 0.0}))
    assert (priced.unsolved, priced.undecided, priced.uncompensated) == ([], [1], 0)
    assert np.isnan(priced.mean) and "cannot be compensated" not in str(priced)
    assert tsp.solve(m, scenarios=table([1, 9])).status == "failed"


def test_the_gap_is_relative_and_saved():
    m = mpec([[10]], lambda x, d: [d[0] - x[0]], lambda x: x[0], [(0, 200)], law="table")
    early = tsp.solve(m, scenarios=table([90, 110, 150]), max_iterations=1)
    assert early.status == "limit" and '"gap"' in early.to_json()
    assert early.gap == pytest.approx((early.objective - early.bound) / early.objective)
    assert tsp.solve(m, "sqg", table([90, 110, 150])).gap is None
