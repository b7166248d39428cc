"""Standards in what is printed and saved, in `assess`, and in imported models."""

import json
import math
import pickle
import re

import pyomo.environ as pyo
import pytest
from builders import block, table
from measured import shop
from scipy import stats

import pyomo_tsp as tsp
from pyomo_tsp.cli import main

DEMANDS = table([60, 80, 100, 140], probability=0.25)


def capped(law=None):
    m, b, r = shop(law)
    b.rule = pyo.Constraint(expr=tsp.expectation(r.short) <= 5)
    return m


@pytest.mark.parametrize("call", [tsp.solve, tsp.evaluate, tsp.assess])
def test_every_output_shows_the_standard(call, tmp_path):
    m = capped()
    m.plan.x.value = 100
    shown = call(m, scenarios=DEMANDS)
    value, holds = (5, True) if call is tsp.solve else (10, False)
    assert re.search(rf"plan.rule +{value} +<= 5 +{'yes' if holds else 'no'}$", str(shown), re.M)
    row = json.loads(shown.to_json())["measures"]["plan.rule"]
    assert (row["lower"], row["upper"], row["holds"]) == (None, 5, holds)
    assert row["low"] == row["value"] == pytest.approx(value)
    shown.report(tmp_path / "page.html")
    for page in ((tmp_path / "page.html").read_text(), shown._repr_html_()):
        assert "&lt;= 5" in page
    assert str(pickle.loads(pickle.dumps(shown))) == str(shown)


def test_describe_lists_the_standards():
    m = capped()
    m.plan.odds = pyo.Constraint(expr=tsp.probability(m.plan.ops.short <= 0) >= 0.5)
    seen = tsp.describe(m, DEMANDS)
    assert json.loads(seen.to_json())["limits"] == ["expectation <= 5", "probability >= 0.5"]
    assert re.search(r"plan.rule +expectation <= 5", str(seen))


@pytest.mark.parametrize("steered", [True, False])
def test_a_plan_for_drawn_scenarios_is_checked_on_fresh_ones(steered):
    m, b, r = shop(stats.uniform(0, 200))
    b.rule = pyo.Constraint(expr=tsp.expectation(r.short if steered else b.d[0] - b.x) <= 5)
    missed = []
    for seed in range(5):
        result = tsp.solve(m, scenarios=150, seed=seed)
        x, row = result.x["plan.x"], result.fresh_measures.loc["plan.rule"]
        true = (200 - x) ** 2 / 400 if steered else 100 - x
        assert abs(row.value - true) < row.high - row.low
        missed.append(any("fresh scenarios the plan misses" in each for each in result.warnings))
        assert missed[-1] == (row.value > 5) == (not row.holds)
    assert any(missed)
    assert re.search(r"on [\d,]+ fresh scenarios .* 95% interval", str(result))
    assert json.loads(result.to_json())["fresh_measures"]["plan.rule"]["value"] == row.value
    assert tsp.solve(m, scenarios=DEMANDS).fresh_measures.empty


def test_assess_on_a_table():
    judged = tsp.assess(m := capped(), DEMANDS, plan={"plan.x": 140})
    assert (judged.objective, judged.optimum, judged.gap) == pytest.approx((140, 127.5, 12.5))
    # The plan for the mean demand stocks 95, and goes 12.5 short.
    assert judged.vss == math.inf and math.isnan(judged.evpi)
    assert "EVPI is not found" in str(judged)
    judged = tsp.assess(m, DEMANDS, plan={"plan.x": 80})
    assert (judged.objective, judged.optimum, judged.gap) == pytest.approx((110, 127.5, math.inf))
    m.plan.rule.set_value(tsp.expectation(m.plan.ops.short) <= 50)
    assert tsp.assess(m, DEMANDS, plan={"plan.x": 80}).vss == pytest.approx(3.75)


def test_assess_claims_no_bound_from_samples_under_standards():
    judged = tsp.assess(capped(stats.uniform(0, 200)), 60, replications=3, plan={"plan.x": 199})
    assert math.isnan(judged.gap) and "in 3 of 3 samples" in " ".join(judged.warnings)
    assert judged.optimum == pytest.approx(162.8, rel=0.06)


def test_assess_with_a_cvar_in_the_objective():
    m, b, r = shop(stats.uniform(0, 200))
    b.x.value, cost = 90, b.cost.expr
    expected = tsp.assess(m, DEMANDS, risk=tsp.CVaR(0.5))
    for aim in (tsp.cvar(cost, 0.5), b.x + 1.5 * tsp.cvar(r.short, 0.5)):
        b.cost.expr = aim
        judged = tsp.assess(m, DEMANDS)
        assert (judged.gap, judged.vss) == pytest.approx((expected.gap, expected.vss))
    # The plan costs 180, and the best one, of 400 / 3, costs 500 / 3.
    assert 40 / 3 < tsp.assess(m, 200, replications=4).gap < 30


def plain_shop(demand=100):
    m = pyo.ConcreteModel()
    m.x, m.short = pyo.Var(bounds=(0, 300)), pyo.Var(bounds=(0, None))
    m.d = pyo.Param([0], mutable=True, initialize=demand)
    m.cover = pyo.Constraint(expr=m.x + m.short >= m.d[0])
    m.rule = pyo.Constraint(expr=19 * tsp.expectation(m.short) <= tsp.expectation(m.d[0]))
    m.cost = pyo.Objective(expr=m.x + 1.5 * m.short)
    return m


def test_importers_keep_a_standard_or_refuse_it():
    m = tsp.from_model(plain_shop(), ["x"], ["d"])
    assert tsp.solve(m, scenarios=DEMANDS).objective == pytest.approx(127.5)
    with pytest.raises(tsp.ModelError, match="in rule, tsp.expectation"):
        tsp.from_scenarios(plain_shop, [60, 80], first_stage=["x"])


def test_the_command_line(tmp_path, capsys):
    model, saved = "models/adequacy.py", str(tmp_path / "plan.json")
    assert main(["solve", model, "--scenarios", "60", "--json", saved]) == 0
    assert main(["evaluate", model, "--scenarios", "60", "--plan", saved]) == 0
    assert len(re.findall(r"plan.clean .* yes", capsys.readouterr().out)) >= 2


def test_the_interval_of_a_probability_in_the_objective():
    m, b, r = shop(stats.uniform(0, 200))
    b.x.value, r.short.ub = 100, 200
    b.cost.expr = b.x + 10 * tsp.probability(b.d[0] > b.x)
    costed = tsp.evaluate(m, 400)
    # The term is 0 or 10 at even odds, so its standard deviation is 5.
    assert costed.interval[1] - costed.mean == pytest.approx(1.96 * 5 / 20, rel=0.05)
    assert costed.mean == pytest.approx(100 + 10 * (tsp.sample(m, 400)["d[0]"] > 100).mean())
    assert "own measures" in str(costed)


def test_evaluate_comes_as_near_as_it_can():
    m, b, r = shop()
    r.rush, b.x.value = pyo.Var(bounds=(0, 30)), 80
    r.cover.set_value(b.x + r.short + r.rush >= b.d[0])
    b.cost.expr += 4 * r.rush
    b.rule = pyo.Constraint(expr=tsp.expectation(r.short) <= 5)
    costed = tsp.evaluate(m, DEMANDS)
    assert costed.recourse()["plan.ops.rush"].tolist() == pytest.approx([0, 0, 20, 30])
    assert costed.measures.value["plan.rule"] == pytest.approx(7.5)
    assert costed.mean == pytest.approx(80 + 1.5 * 7.5 + 4 * 12.5)
    assert "misses plan.rule (7.5, against 5)" in " ".join(costed.warnings)


def test_a_follower_ignores_the_standard_that_judges_it():
    m, b = block()
    b.x, b.d = pyo.Var(bounds=(0, 300), initialize=80), tsp.RandomParam([0])
    b.market = f = tsp.Follower()
    f.short, f.rush = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    f.cover = pyo.Constraint(expr=b.x + f.short + f.rush >= b.d[0])
    f.cost, b.cost = pyo.Objective(expr=f.short + 2 * f.rush), pyo.Objective(expr=b.x + f.short)
    b.rule = pyo.Constraint(expr=tsp.cvar(f.short, 0.5) <= 5)
    b.calm = pyo.Constraint(expr=tsp.probability(tsp.dual(f.cover) > 0.5) <= 0.5)
    found = tsp.evaluate(m, DEMANDS).measures
    assert found.value.tolist() == pytest.approx([40, 0.5])
    assert found.holds.tolist() == [False, True]
    flat = tsp.extensive_form(m, DEMANDS)
    assert flat.plan.rule.ub == 5 and flat.scenario[0].met.is_binary()
