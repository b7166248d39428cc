"""Each method under standards, against the others and against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pyomo_tsp as tsp

P = np.array([[2.0, 0.5, 0.0], [0.5, 1.5, 0.3], [0.0, 0.3, 1.0]])
STANDARDS = {
    "mean": lambda short: tsp.expectation(short) <= 1.0,
    "tail": lambda short: tsp.cvar(short, 0.8) <= 4.0,
}


def shortfalls(standard=None):
    """The paper's class."""
    b = tsp.TwoStageBlock(concrete=True)
    b.x = pyo.Var(range(3), bounds=(0, 30))
    b.demand = tsp.RandomParam(range(3), distribution=stats.uniform(5, 10))
    b.ops = r = tsp.Recourse()
    r.y = pyo.Var(range(3))
    q = [b.demand[i] - b.x[i] for i in range(3)]
    r.pair = Complementarity(
        range(3),
        rule=lambda r, i: complements(r.y[i] >= 0, sum(P[i, j] * r.y[j] for j in range(3)) >= q[i]),
    )
    b.cost = pyo.Objective(expr=sum((2 + i) * b.x[i] + r.y[i] * q[i] for i in range(3)))
    b.cap = pyo.Constraint(expr=(standard or STANDARDS["mean"])(sum(r.y.values())))
    return b


def stock(standard, curved=False):
    """The Recourse would rather fall short than buy, so it must be steered."""
    b = tsp.TwoStageBlock(concrete=True)
    b.x = pyo.Var(bounds=(0, 30))
    b.demand = tsp.RandomParam(distribution=stats.uniform(5, 10))
    b.ops = r = tsp.Recourse()
    r.buy, r.short = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, None))
    r.meet = pyo.Constraint(expr=b.x + r.buy + r.short >= b.demand)
    b.cost = pyo.Objective(
        expr=(6 * pyo.sqrt(b.x + 1) if curved else b.x) + 2 * r.buy + r.short / 2
    )
    b.cap = pyo.Constraint(expr=standard(r.short))
    return b


@pytest.mark.parametrize("kind", STANDARDS)
def test_reduced_agrees_with_extensive_on_the_papers_class(kind):
    b = shortfalls(STANDARDS[kind])
    reduced, extensive = (tsp.solve(b, m, 150, load_solutions=False) for m in ("auto", "extensive"))
    assert reduced.method == "reduced"
    assert reduced.status == extensive.status == "locally_optimal"
    assert reduced.objective == pytest.approx(extensive.objective, rel=1e-6)
    assert reduced.duals["cap"] == pytest.approx(extensive.duals["cap"], rel=1e-2)
    assert reduced.measures.value["cap"] == pytest.approx(reduced.measures.upper["cap"], rel=1e-5)


@pytest.mark.parametrize("kind", STANDARDS)
def test_extensive_steers_a_recourse_as_direct_does(kind):
    b = stock(STANDARDS[kind])
    direct, extensive = (tsp.solve(b, m, 40, load_solutions=False) for m in ("direct", "extensive"))
    assert extensive.status.solved
    assert extensive.objective == pytest.approx(direct.objective, rel=1e-6)
    assert extensive.duals["cap"] == pytest.approx(direct.duals["cap"], rel=1e-4)
    assert extensive.measures.holds.all()


@pytest.mark.parametrize("model", [lambda: stock(STANDARDS["mean"]), shortfalls])
def test_an_executable_takes_standards(model, executable):
    embedded = tsp.solve(model(), "extensive", 12, starts=1)
    result = tsp.solve(model(), "extensive", 12, ipopt=executable, starts=1)
    assert result.objective == pytest.approx(embedded.objective, rel=1e-6)
    assert result.duals["cap"] == pytest.approx(embedded.duals["cap"], rel=1e-3)


def test_scip_steers_a_recourse_under_a_probability_and_a_concave_cost():
    demands = np.arange(6.0, 16)
    b = stock(lambda short: tsp.probability(short <= 0) >= 0.8, curved=True)
    result = tsp.solve(b, scenarios=pd.DataFrame({"demand": demands}))

    def cost(x):
        short = (demands - x).clip(0)
        return 6 * np.sqrt(x + 1) + (2 * short[:8].sum() + short[8:].sum() / 2) / 10

    assert (result.method, result.status) == ("global", "optimal")
    assert result.objective == pytest.approx(min(map(cost, range(10, 31))), rel=1e-6)
    assert result.measures.holds.all()


def test_a_nonlinear_first_stage_row_is_kept():
    b = shortfalls()
    b.room = pyo.Constraint(expr=b.x[0] ** 2 + b.x[1] ** 2 <= 280)
    reduced, extensive = (tsp.solve(b, m, 150, load_solutions=False) for m in ("auto", "extensive"))
    assert reduced.status == "locally_optimal"
    assert reduced.objective == pytest.approx(extensive.objective, rel=1e-6)


@pytest.mark.parametrize("method", ["reduced", "extensive"])
def test_a_local_method_does_not_claim_that_no_plan_exists(method):
    b = shortfalls(lambda short: tsp.expectation(short) <= -1)
    result = tsp.solve(b, method, 20, starts=1)
    assert result.status == "failed"
    assert "cap" in result.message


@pytest.mark.parametrize("method", ["extensive", "sqg"])
def test_a_probability_is_refused_by_name(method):
    with pytest.raises(tsp.ModelError, match="cap has a probability"):
        tsp.solve(shortfalls(lambda short: tsp.probability(short <= 1) >= 0.9), method, 20)


@pytest.mark.parametrize("kind", STANDARDS)
def test_sqg_lands_within_its_interval_of_reduced(kind):
    b = shortfalls(STANDARDS[kind])
    result = tsp.solve(b, "sqg", load_solutions=False)
    reduced = tsp.solve(b, "reduced", 50_000, sampler="lhs")
    cap = result.measures.loc["cap"]
    assert result.status == "converged"
    assert result.interval[0] <= reduced.objective <= result.interval[1]
    assert result.duals["cap"] == pytest.approx(reduced.duals["cap"], rel=0.05)
    assert cap.low <= cap.upper
    assert cap.holds or "misses cap" in result.message


def test_sqg_mixes_second_stages_where_the_recourse_is_indifferent():
    """At the price 1.5, to buy and to fall short cost the same. The best stock is 10, for 11."""
    result = tsp.solve(stock(STANDARDS["mean"]), "sqg", 2000, sampler="lhs")
    assert result.status == "converged"
    assert result.objective == pytest.approx(11, rel=1e-3)
    assert result.duals["cap"] == pytest.approx(-1.5, rel=0.05)
    assert result.recourse()["ops.short"].mean() == pytest.approx(1, rel=1e-3)


def test_sqg_meets_a_standard_exactly_on_a_table():
    table = tsp.sample(shortfalls(), 200)
    result, reduced = (tsp.solve(shortfalls(), method, table) for method in ("sqg", "reduced"))
    assert result.status == "converged"
    assert result.measures.holds.all()
    assert result.objective == pytest.approx(reduced.objective, rel=1e-6)


def test_sqg_refuses_the_worst_case_by_name():
    with pytest.raises(tsp.ModelError, match="cap has a CVaR with alpha = 1"):
        tsp.solve(shortfalls(lambda short: tsp.cvar(short, 1) <= 9), "sqg", 20)
