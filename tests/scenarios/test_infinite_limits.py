"""A table's inf means "no limit in this scenario", and nothing else."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import pyomo_tsp as tsp

CAPS = pd.DataFrame({"cap": [30, 80, np.inf]})
LIMITS = {
    "row": lambda r, cap: r.rows.add(r.gas <= cap),
    "body": lambda r, cap: r.rows.add((cap - r.gas) / 1000 >= 0),
    "range": lambda r, cap: r.rows.add((5, r.gas, cap)),
    "both": lambda r, cap: r.rows.add((-cap, -r.gas, cap)),
    "bound": lambda r, cap: r.gas.setub(cap),
    "bounds": lambda r, cap: setattr(r.gas, "bounds", (5, cap)),
    "lone": lambda r, cap: setattr(r.gas, "bounds", (None, cap)),
}


def plant(limit="row", kind=tsp.Recourse):
    """70 units of wind are best, and then the gas is 30 in every scenario: 310 + 0.1."""
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.wind, b.cap, b.ops = pyo.Var(bounds=(0, 90), initialize=0), tsp.RandomParam(), (r := kind())
    r.gas, r.shed, r.rows = (
        pyo.Var(bounds=(0, None)),
        pyo.Var(bounds=(0, None)),
        pyo.ConstraintList(),
    )
    r.rows.add(b.wind + r.gas + r.shed >= 100)
    LIMITS[limit](r, b.cap)
    if kind is tsp.Follower:
        r.cost = pyo.Objective(expr=r.gas + 20 * r.shed)
    b.cost = pyo.Objective(expr=4 * b.wind + r.gas + 20 * r.shed + 0.1)
    return m


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("kind", [tsp.Recourse, tsp.Follower])
def test_each_kind_of_limit(limit, kind):
    m = plant(limit, kind)
    assert tsp.evaluate(m, CAPS).mean == pytest.approx((1430 + 480 + 100) / 3 + 0.1)
    result = tsp.solve(m, scenarios=CAPS)
    assert (result.status, result.objective) == ("optimal", pytest.approx(310.1))
    judged = tsp.assess(m, CAPS)
    # Alone, the scenarios cost 310, 160 and 100. The mean cap is no cap, and then no wind pays.
    assert (judged.evpi, judged.vss) == pytest.approx((310 - 190, 670 - 310))
    assert pickle.loads(pickle.dumps(result)).objective == result.objective


@pytest.mark.parametrize("limit", ["row", "bounds"])
@pytest.mark.parametrize("method", ["reduced", "direct", "search", "extensive", "sqg", "global"])
def test_each_method(limit, method):
    result = tsp.solve(plant(limit), method, CAPS)
    assert result.objective == pytest.approx(310.1, rel=1e-3 if method == "sqg" else 1e-6)


@pytest.mark.parametrize("limit", LIMITS)
def test_the_extensive_form(limit):
    form = tsp.extensive_form(plant(limit), CAPS)
    pyo.SolverFactory("highs").solve(form)
    assert pyo.value(form.expected_cost) == pytest.approx(310.1)


@pytest.mark.parametrize("limit", LIMITS)
def test_the_extensive_form_of_a_follower(limit):
    form = tsp.extensive_form(plant(limit, tsp.Follower), CAPS)
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(form)
    pyo.TransformationFactory("gdp.bigm").apply_to(form, bigM=1e3)
    pyo.SolverFactory("highs").solve(form, options={"mip_rel_gap": 0})
    assert pyo.value(form.expected_cost) == pytest.approx(310.1)


@pytest.mark.parametrize("limit", ["row", "range", "bounds"])
def test_a_follower_in_a_game(limit):
    m = plant(limit, tsp.Follower)
    m.plan.market = r = tsp.Recourse()
    r.price = pyo.Var(bounds=(0, None))
    r.settle = Complementarity(expr=complements(r.price >= 0, r.price >= m.plan.ops.gas / 100))
    m.plan.ops.cost.expr += r.price * m.plan.ops.gas
    assert tsp.evaluate(m, CAPS).mean == pytest.approx(670.1)
    assert tsp.solve(m, scenarios=CAPS).objective == pytest.approx(310.1)


@pytest.mark.parametrize("method", ["auto", "reduced", "direct"])
def test_a_lifted_limit_stops_no_ray(method):
    m = plant()
    m.plan.cost.expr -= 2 * m.plan.ops.gas
    assert tsp.solve(m, method, CAPS).status == "unbounded"


@pytest.mark.parametrize(
    "text",
    [
        "cap\n30\n80\ninf",
        "cap;x\n30,0;a\n80;b\n+∞;c",
        "scenario,name,value\n0,cap,30\n1,cap,80\n2,cap,Inf",
    ],
)
@pytest.mark.filterwarnings("ignore:.*extra column")
def test_files(text, tmp_path):
    (path := tmp_path / "caps.csv").write_text(text, "utf-8")
    assert tsp.read_scenarios(path, plant())["cap"].tolist() == CAPS["cap"].tolist()
    assert tsp.solve(plant("lone"), scenarios=path).objective == pytest.approx(310.1)


@pytest.mark.parametrize(
    ("use", "cell"),
    [
        (lambda b: None, "-inf"),
        (lambda b: b.ops.rows.add(b.ops.gas == b.cap), "inf"),
        (lambda b: b.ops.rows.add(b.ops.shed >= b.cap), "inf"),
        (lambda b: b.ops.rows.add(b.ops.gas <= b.cap * b.wind), "inf"),
        (lambda b: b.ops.rows.add(b.ops.gas <= pyo.sqrt(b.cap)), "inf"),
        (lambda b: b.cost.set_value(b.cost.expr + b.cap), "inf"),
    ],
)
def test_any_other_infinity_is_refused(use, cell, tmp_path):
    (path := tmp_path / "caps.csv").write_text(f"cap\n30\n{cell}\n")
    use((m := plant()).plan)
    with pytest.raises(tsp.DataError, match=f"caps.csv, row 3, column 'cap': {cell} is infinite"):
        tsp.solve(m, scenarios=path)


@pytest.mark.parametrize("method", ["reduced", "direct"])
def test_two_limits_and_a_ray_that_costs_nothing(method):
    m = plant()
    b, r = m.plan, m.plan.ops
    b.floor, b.price = tsp.RandomParam(), tsp.RandomParam()
    r.imports = pyo.Var(bounds=(b.floor, 0))
    r.rows[1].set_value(b.wind + r.gas + r.shed + r.imports >= 100)
    b.cost.expr += b.price * r.imports
    table = CAPS.assign(floor=[-np.inf, -10, -np.inf], price=[0.5, 3, 1])
    # Only the second scenario gains by exports: 10 units at a margin of 2.
    assert tsp.solve(m, method, table).objective == pytest.approx(310.1 - 20 / 3)


@pytest.mark.parametrize("count", [1, 6, 9, 11])
def test_a_limit_that_every_scenario_lifts(count):
    m, table = plant("bounds"), pd.DataFrame({"cap": [np.inf] * count})
    assert tsp.solve(m, scenarios=table).objective == pytest.approx(100.1)
    assert tsp.assess(m, table).vss == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["reduced", "direct", "extensive", "global"])
def test_drawn_limits_against_highs(seed, method):
    rng, m, own = np.random.default_rng(seed), pyo.ConcreteModel(), range(4)
    m.plan = b = tsp.TwoStageBlock()
    b.x, b.cap, b.ops = pyo.Var(bounds=(0, 9)), tsp.RandomParam(own), (r := tsp.Recourse())
    r.y, r.rows = pyo.Var(own, bounds=(0, 20)), pyo.ConstraintList()
    b.rate = tsp.RandomParam()
    for k in own:
        used = sum(rng.uniform(0, 2) * y for y in r.y.values()) + b.rate * r.y[k]
        r.rows.add(used <= rng.uniform(0.1, 3) * b.cap[k] + b.cap[0] + b.x)
    b.cost = pyo.Objective(expr=b.x - sum(rng.uniform(1, 2) * y for y in r.y.values()))
    values = np.where(rng.random((20, 4)) < 0.3, np.inf, rng.uniform(0, 9, (20, 4)))
    table = pd.DataFrame(values, columns=[f"cap[{k}]" for k in own])
    table["rate"] = rng.uniform(0, 2, 20)
    pyo.SolverFactory("highs").solve(form := tsp.extensive_form(m, table))
    result = tsp.solve(m, method, table)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(pyo.value(form.expected_cost))
