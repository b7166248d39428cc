"""Analyses and reports of a model with integer recourse."""

import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block
from scipy import stats

import pyomo_tsp as tsp
from pyomo_tsp.recourse.branching import Branching

DEMANDS = np.array([3.0, 14, 22, 27, 38, 9, 17, 31, 12, 25])
TABLE = pd.DataFrame({"demand": DEMANDS})


def trucks(within=pyo.Integers):
    m, b = block()
    b.own = pyo.Var(within=within, bounds=(0, 6), initialize=1)
    b.demand, b.r = tsp.RandomParam(distribution=stats.uniform(0, 40)), tsp.Recourse()
    b.r.hired, b.r.left = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    b.r.carry = pyo.Constraint(expr=7 * b.own + 10 * b.r.hired + b.r.left >= b.demand)
    b.cost = pyo.Objective(expr=5 * b.own + 12 * b.r.hired + 4 * b.r.left)
    return m


def costs(own, demands=DEMANDS):
    hired = np.arange(5)[:, None]
    return 5 * own + (12 * hired + 4 * (demands - 7 * own - 10 * hired).clip(0)).min(axis=0)


@pytest.mark.parametrize("within, step", [(pyo.Integers, 1), (pyo.Reals, 1 / 7)], ids=str)
def test_an_assessment_on_a_table_is_exact(within, step):
    every = np.array([costs(own) for own in np.arange(0, 6.01, step)])
    least, judged = every.mean(axis=1).min(), tsp.assess(trucks(within), TABLE)
    assert judged.proved and not judged.warnings
    assert judged.gap == pytest.approx(costs(1).mean() - least)
    assert judged.vss == pytest.approx(costs(judged.mean_value_plan.iloc[0]).mean() - least)
    assert judged.evpi == pytest.approx(least - every.min(axis=0).mean())
    assert str(pickle.loads(pickle.dumps(judged))) == str(judged)


def test_an_assessment_draws_small_samples():
    judged, demands = tsp.assess(trucks(), replications=4), np.linspace(0, 40, 1001)
    every = np.array([costs(own, demands) for own in range(7)])
    least = every.mean(axis=1).min()
    assert judged.scenarios == 20 and judged.proved
    assert judged.gap >= every[1].mean() - least
    assert judged.evpi == pytest.approx(least - every.min(axis=0).mean(), rel=0.5)


def test_a_description_speaks_of_a_milp():
    described = tsp.describe(trucks(pyo.Reals), TABLE)
    assert "a MILP" in described.programs[0] and "whole numbers" in described.solutions
    assert "but for its integers" in described.convexity
    assert "MILP" in described.methods["direct"] and "MILP" in described.methods["reduced"]
    for name in ("sqg", "extensive", "search", "global"):
        assert described.methods[name].startswith("does not apply: plan.r.hired must be whole")


def test_a_result_is_shown_and_saved(tmp_path):
    result = tsp.solve(trucks(), scenarios=TABLE)
    costed, own = result.evaluation, result.x.iloc[0]
    result.report(tmp_path / "page.html")
    for shown in (str(result), str(costed), (tmp_path / "page.html").read_text()):
        assert "integers held" in shown
    result.to_csv(tmp_path / "costs.csv")
    saved = pd.read_csv(tmp_path / "costs.csv")
    assert saved["cost"].to_numpy() == pytest.approx(costs(own))
    assert (saved["plan.r.hired"] % 1 == 0).all()
    assert json.loads(costed.to_json())["mean"] == pytest.approx(costs(own).mean())
    assert json.loads(result.to_json())["status"] == "optimal"
    section = costed.sections()["plan.own"].objective
    assert section.tolist() == pytest.approx([costs(each).mean() for each in range(7)])
    assert pickle.loads(pickle.dumps(result)).recourse().equals(result.recourse())


def test_sections_that_take_too_long_are_left_out(monkeypatch):
    monkeypatch.setattr("pyomo_tsp.analysis.sections.INTEGER_SECONDS", 0)
    assert tsp.evaluate(trucks(), TABLE).sections() == {}


def test_the_gradient_and_the_prices_hold_the_integers():
    costed = tsp.evaluate(trucks(pyo.Reals), TABLE, plan={"plan.own": 1.05})
    slope = (costs(1.051) - costs(1.05)).mean() / 0.001
    assert costed.gradient.iloc[0] == pytest.approx(slope)
    assert costed.constraints["mean"].iloc[0] == pytest.approx((5 - slope) / 7)


def test_a_cost_that_is_not_proved_least_is_warned_of(monkeypatch):
    assert not tsp.evaluate(trucks(), TABLE).warnings
    respond = Branching.respond

    def unsure(self, x, chunk, guess=None):
        return respond(self, x, chunk, guess)._replace(gaps=2.0 * (chunk.values[:, 0] > 30))

    monkeypatch.setattr(Branching, "respond", unsure)
    (warning,) = tsp.evaluate(trucks(), TABLE).warnings
    assert "2 of 10 scenarios" in warning and "up to 0.4." in warning


@pytest.mark.long
def test_a_cluster_gives_the_same_answers():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        for within in (pyo.Integers, pyo.Reals):
            model = trucks(within)
            there, here = (tsp.solve(model, scenarios=40, client=each) for each in (client, None))
            assert (there.objective, there.bound) == pytest.approx((here.objective, here.bound))
            there, here = (tsp.evaluate(model, 100, client=each) for each in (client, None))
            assert there.mean == pytest.approx(here.mean)
            there, here = (tsp.assess(model, replications=2, client=c) for c in (client, None))
            assert (there.gap, there.evpi) == pytest.approx((here.gap, here.evpi))
