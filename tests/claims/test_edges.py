"""Plans at the edge of what a sweep covers, and Vars that only name a sum."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_tsp as tsp


def leader(bounds):
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.x, b.w, b.follower = pyo.Var(bounds=bounds), tsp.RandomParam(), tsp.Follower()
    return m, b, b.follower


@pytest.mark.parametrize("method", ["auto", "search"])
@pytest.mark.parametrize("bounds", [(0, 3), (3, 7), (-2, 11), (None, None)])
def test_one_plan_alone_is_feasible(method, bounds):
    """The follower makes x / 2: at least 1.5 in one scenario, and at most that in the other."""
    m, b, f = leader(bounds)
    f.made, f.kept = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(None, 1))
    f.least = pyo.Constraint(expr=f.kept >= 1)
    f.cost = pyo.Objective(expr=(f.made - b.x) * f.made + (5 - b.x + 2.5 * f.kept) * f.kept)
    b.target = tsp.Recourse()
    b.target.met = pyo.Constraint(expr=b.w * (2 * f.made + 2 * f.kept - 5) >= 0)
    b.cost = pyo.Objective(expr=2 * f.made - 4 * f.kept - b.x)
    result = tsp.solve(m, method, pd.DataFrame({"w": [1, -1]}))
    assert result.status == "optimal" and result.objective == pytest.approx(-4)
    assert result.x.iloc[0] == pytest.approx(3)


@pytest.mark.parametrize("method", ["auto", "search", "global"])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("top", [None, 1e8])
def test_a_ray_behind_a_qp(method, side, top):
    """The profit is 2 x + 8 for every large x."""
    m, b, f = leader((-1, top) if side > 0 else (top and -top, 1))
    x = side * b.x
    f.u, f.v = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(None, 2))
    f.band = pyo.Constraint(expr=(-4, f.u - 2 * f.v - b.w, -2))
    f.again = pyo.Constraint(expr=(-8, 2 * f.u - 4 * f.v - 2 * b.w, -4))
    f.cost = pyo.Objective(expr=(f.u - f.v + 4) * f.u / 2 + (b.w - 3 - x - f.u / 2 + f.v) * f.v)
    b.profit = pyo.Objective(expr=4 * f.u + (2 + 2 * x) * f.v - 2 * x, sense=pyo.maximize)
    result = tsp.solve(m, method, pd.DataFrame({"w": [1]}))
    assert result.status == ("optimal" if top else "unbounded")
    assert not top or result.objective == pytest.approx(2 * top + 8)


@pytest.mark.parametrize("curved", ["parts", "sum", "name"])
@pytest.mark.parametrize("judged", ["sum", "name"])
def test_a_var_that_names_a_sum_makes_no_jump(curved, judged):
    m, b, f = leader((0, 5))
    f.light, f.heavy = pyo.Var([0, 1], bounds=(0, 1)), pyo.Var([0, 1], bounds=(0, None))
    f.flow = pyo.Var([0, 1])
    flows = {"name": f.flow, "sum": [f.light[a] + f.heavy[a] for a in (0, 1)]}
    f.named = pyo.Constraint([0, 1], rule=lambda f, a: f.flow[a] == flows["sum"][a])
    f.go = pyo.Constraint(expr=f.flow[0] + f.flow[1] == b.w)
    parts = [*f.light.values(), *f.heavy.values()]
    squared = parts if curved == "parts" else [flows[curved][a] for a in (0, 1)]
    f.time = pyo.Objective(expr=sum(each**2 for each in squared) + b.x * f.flow[0] + 2 * f.flow[1])
    b.time = pyo.Objective(expr=sum((1 + a) * flows[judged][a] ** 5 for a in (0, 1)))
    table = pd.DataFrame({"w": [2, 3]})
    result = tsp.solve(m, "reduced", table)
    grid = [tsp.evaluate(m, table, plan={"plan.x": x}).mean for x in np.linspace(1, 2.5, 7)]
    assert result.status.solved and result.objective <= min(grid) + 1e-7


def test_a_planner_may_pay_a_cost_that_a_var_names():
    m, b, f = leader((0, 5))
    f.flow, f.bill = pyo.Var([0, 1], bounds=(0, None)), pyo.Var()
    f.named = pyo.Constraint(expr=f.bill == f.flow[0] + 4 * f.flow[1])
    f.go, f.room = (
        pyo.Constraint(expr=f.flow[0] + f.flow[1] == b.w),
        pyo.Constraint(expr=f.flow[0] <= b.x),
    )
    f.cost = pyo.Objective(expr=f.flow[0] + 4 * f.flow[1])
    b.cost = pyo.Objective(expr=2 * b.x + f.bill)
    assert tsp.solve(m, "reduced", pd.DataFrame({"w": [2, 3]})).objective == pytest.approx(8)


def test_a_sum_that_is_not_unique_still_jumps():
    m, b, f = leader((0, 5))
    f.flow, f.first = pyo.Var([0, 1], bounds=(0, None)), pyo.Var()
    f.named = pyo.Constraint(expr=f.first == f.flow[0])
    f.go = pyo.Constraint(expr=f.flow[0] + f.flow[1] == b.w)
    f.time = pyo.Objective(expr=b.x * f.flow[0] + 2 * f.flow[1])
    b.time = pyo.Objective(expr=f.first**3)
    with pytest.raises(tsp.ModelError, match="can jump"):
        tsp.solve(m, "reduced", pd.DataFrame({"w": [2, 3]}))
