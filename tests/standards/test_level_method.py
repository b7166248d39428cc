"""Decomposition under standards, against the equivalent."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block

import pyomo_tsp as tsp
from benchmarks.plain import by_solver, flattened
from benchmarks.standards import fill_rates, portfolio


def two_fuels(carbon=25, shed=None):
    """Coal is cheap and dirty. Without `shed`, too little capacity leaves a scenario infeasible."""
    m, b = block()
    b.coal, b.gas = pyo.Var(bounds=(0, 60)), pyo.Var(bounds=(0, 70))
    b.load, b.r = tsp.RandomParam(), tsp.Recourse()
    r = b.r
    r.coal, r.gas = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    r.shed = pyo.Var(bounds=(0, 0 if shed is None else None))
    r.built = pyo.ConstraintList(rule=[r.coal <= b.coal, r.gas <= b.gas])
    r.met = pyo.Constraint(expr=r.coal + r.gas + r.shed == b.load)
    b.clean = pyo.Constraint(expr=tsp.expectation(r.coal + 0.2 * r.gas) <= carbon)
    if shed is not None:
        b.adequate = pyo.Constraint(expr=tsp.expectation(r.shed) <= shed)
    b.cost = pyo.Objective(expr=2 * b.coal + 3 * b.gas + 10 * r.coal + 30 * r.gas + 60 * r.shed)
    return m, pd.DataFrame({"load": np.linspace(10, 100, 31)})


@pytest.mark.parametrize(
    "make",
    [lambda: fill_rates(5, 40), lambda: portfolio(8, 200), two_fuels, lambda: two_fuels(25, 1)],
)
def test_it_reaches_the_optimum_of_highs_by_itself(make):
    model, table = make()
    optimum = by_solver(flattened(model, table))[1]
    result = tsp.solve(model, "reduced", table)
    assert result.status == "optimal" and result.steps == ["the level method"]
    assert result.objective == pytest.approx(optimum, rel=1e-6) and result.measures.holds.all()


def test_the_reported_second_stages_meet_the_cap_where_the_price_leaves_a_tie():
    model, table = two_fuels()
    result = tsp.solve(model, "reduced", table)
    run = result.recourse()
    assert (run["plan.r.coal"] + 0.2 * run["plan.r.gas"]).mean() == pytest.approx(25)
    assert (run["plan.r.coal"] + run["plan.r.gas"]).tolist() == pytest.approx(table.load.tolist())
    exact = tsp.solve(model, "direct", table).duals["plan.clean"]
    assert result.duals["plan.clean"] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("method", ["reduced", "direct"])
def test_a_conflict_names_its_standards_and_how_near_they_come(method):
    model, table = two_fuels(carbon=5, shed=1)
    model.plan.idle = pyo.Constraint(expr=tsp.expectation(model.plan.r.gas) <= 1000)
    result = tsp.solve(model, method, table)
    assert result.status == "infeasible" and "plan.idle" not in result.message
    assert "meets plan.clean, plan.adequate together. The nearest has" in result.message


def test_evaluate_comes_as_near_as_it_can():
    model, _ = two_fuels(carbon=15)
    loads = pd.DataFrame({"load": np.linspace(10, 100, 3000)})
    judged = tsp.evaluate(model, loads, plan={"plan.coal": 60, "plan.gas": 40})
    gas = loads.load.clip(upper=40)
    assert judged.measures.value.iloc[0] == pytest.approx((loads.load - 0.8 * gas).mean(), rel=1e-6)
    assert not judged.measures.holds.iloc[0] and np.isfinite(judged.mean)
    assert "misses plan.clean" in " ".join(judged.warnings)


def test_few_passes_give_a_true_bound():
    model, table = fill_rates(5, 40)
    optimum = tsp.solve(model, "direct", table, load_solutions=False).objective
    result = tsp.solve(model, "reduced", table, max_iterations=25)
    assert result.status == "limit" and result.measures.holds.all()
    assert (result.bound or -np.inf) <= optimum <= result.objective


@pytest.mark.parametrize("method", ["reduced", "direct", "search"])
@pytest.mark.parametrize(("sign", "status"), [(1, "optimal"), (-1, "unbounded")])
def test_a_plan_runs_away_only_if_the_standards_let_it(method, sign, status):
    m, b = block()
    b.stake, b.loss = pyo.Var(bounds=(0, None)), tsp.RandomParam()
    b.prudent = pyo.Constraint(expr=tsp.expectation(sign * b.loss * b.stake) <= 6)
    b.gain = pyo.Objective(expr=b.stake, sense=pyo.maximize)
    result = tsp.solve(m, method, pd.DataFrame({"loss": [1.0, 3]}))
    assert result.status == status
    assert status == "unbounded" or result.objective == pytest.approx(3)
