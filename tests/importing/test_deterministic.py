"""from_model, against an equivalent that is written out by hand and solved by SciPy."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import ACCURACY
from scipy import optimize

import pyomo_tsp as tsp

TABLE = pd.DataFrame(
    {
        "demand[a]": [20, 50, 70], "demand[b]": [40, 10, 60], "market.price": [5, 7, 9],
        "market.most": [90, 60, 50], "probability": [0.2, 0.5, 0.3],
    }
)  # fmt: skip


def plant():
    m = pyo.ConcreteModel()
    m.zones = pyo.Set(initialize=["a", "b"])
    m.demand = pyo.Param(m.zones, default=30, mutable=True)
    m.size = pyo.Var(m.zones, bounds=(0, 100))
    m.budget = pyo.Constraint(expr=sum(m.size.values()) <= 95)
    m.market = k = pyo.Block()
    k.price, k.most = pyo.Param(initialize=6, mutable=True), pyo.Param(initialize=80, mutable=True)
    k.buy = pyo.Var(m.zones, within=pyo.NonNegativeReals, bounds=(0, k.most))
    k.bill = pyo.Expression(expr=k.price * sum(k.buy.values()))
    m.meet = pyo.Constraint(m.zones, rule=lambda m, z: m.size[z] + k.buy[z] >= m.demand[z])
    m.cost = pyo.Objective(expr=3 * sum(m.size.values()) + k.bill)
    return m


def by_hand(table, whole=False):
    demand = table[["demand[a]", "demand[b]"]].to_numpy().ravel()
    costs = np.r_[3, 3, np.repeat(table.probability * table["market.price"], 2)]
    rows = np.r_[-np.c_[np.tile(np.eye(2), (3, 1)), np.eye(6)], [[1, 1] + [0] * 6]]
    bounds = [(0, 100)] * 2 + [(0, most) for most in np.repeat(table["market.most"], 2)]
    kinds = [0] * 2 + [whole] * 6
    return optimize.linprog(costs, rows, np.r_[-demand, 95], bounds=bounds, integrality=kinds).fun


def converted(plain, **options):
    random = [plain.demand, plain.market.price, plain.market.most]
    return tsp.from_model(plain, **{"first_stage": [plain.size], "random": random} | options)


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


@pytest.mark.parametrize("method", ["auto", "direct", "reduced", "extensive", "search", "global"])
def test_each_method_and_the_plain_model_stays(method):
    before = printed(plain := plant())
    result = tsp.solve(converted(plain), method, TABLE)
    assert result.objective == pytest.approx(by_hand(TABLE), rel=ACCURACY.get(method, 1e-6))
    assert result.x.index.tolist() == ["plan.size[a]", "plan.size[b]"] and not result.warnings
    assert printed(plain) == before


def test_judging_and_writing_out():
    model = converted(plant()).clone()
    result = tsp.solve(model, scenarios=TABLE)
    assert result.recourse().columns.tolist()[:2] == ["plan.market.buy[a]", "plan.market.buy[b]"]
    assert tsp.evaluate(model, TABLE).mean == pytest.approx(by_hand(TABLE))
    alone = [by_hand(TABLE.loc[[k] * 3].assign(probability=1 / 3)) for k in range(3)]
    assert tsp.assess(model, TABLE).evpi == pytest.approx(
        by_hand(TABLE) - TABLE.probability @ alone
    )
    flat = tsp.extensive_form(model, TABLE, risk=tsp.CVaR(0.6))
    pyo.SolverFactory("highs").solve(flat)
    averse = tsp.solve(model, scenarios=TABLE, risk=tsp.CVaR(0.6))
    assert averse.objective == pytest.approx(pyo.value(flat.expected_cost))


def test_single_entries_and_names():
    plain = plant()
    model = tsp.from_model(plain, [plain.size["a"], "size[b]"], [plain.demand["b"], "market.price"])
    table = TABLE.drop(columns=["demand[a]", "market.most"])
    right = by_hand(table.assign(**{"demand[a]": 30, "market.most": 80}))
    assert tsp.solve(model, scenarios=table).objective == pytest.approx(right)


def test_params_of_one_name_in_several_blocks_and_a_random_bound_on_the_plan():
    plain = pyo.ConcreteModel()
    plain.site = pyo.Block([1, 2])
    for site in plain.site.values():
        site.room = pyo.Param(mutable=True)
        site.size = pyo.Var(bounds=(0, site.room))
    plain.total = pyo.Objective(expr=sum(plain.site[:].size), sense=pyo.maximize)
    model = tsp.from_model(plain, plain.site, plain.site[:].room)
    table = pd.DataFrame({"site[1].room": [3, 5], "site[2].room": [9, 7]})
    assert tsp.solve(model, scenarios=table).objective == pytest.approx(3 + 7)


def test_integer_recourse_is_kept_relaxed_or_promoted():
    plain = plant()
    plain.market.buy.domain = pyo.NonNegativeIntegers
    halves = TABLE.assign(**{"demand[a]": [20, 50, 70.5]})
    kept = tsp.solve(converted(plain), scenarios=halves, tolerance=1e-7)
    assert kept.objective == pytest.approx(by_hand(halves, whole=True))
    assert kept.objective > by_hand(halves) + 0.1
    relaxed = tsp.solve(converted(plain, relax=True), scenarios=TABLE)
    assert relaxed.objective == pytest.approx(by_hand(TABLE))
    promoted = converted(plain, first_stage=[plain.size, plain.market])
    assert tsp.solve(promoted, scenarios=TABLE).objective == pytest.approx(3 * 95 + 7.2 * 35)


def test_a_piecewise_cost_is_kept_relaxed_or_promoted():
    plain = pyo.ConcreteModel()
    plain.x, plain.paid = pyo.Var(bounds=(0, 100)), pyo.Var()
    plain.need = pyo.Param(mutable=True)
    plain.enough = pyo.Constraint(expr=plain.x >= plain.need)
    plain.curve = pyo.Piecewise(
        plain.paid, plain.x, pw_pts=[0, 20, 100], f_rule=[0, 60, 100], pw_constr_type="EQ"
    )
    plain.cost, table = pyo.Objective(expr=plain.paid), pd.DataFrame({"need": [10, 40]})
    kept = tsp.from_model(plain, plain.x, plain.need)
    assert tsp.solve(kept, scenarios=table).objective == pytest.approx(70)
    relaxed = tsp.from_model(plain, plain.x, plain.need, relax=True)
    assert tsp.solve(relaxed, scenarios=table).objective == pytest.approx(40)
    promoted = tsp.from_model(plain, [plain.x, plain.paid, plain.curve], plain.need)
    assert tsp.solve(promoted, scenarios=table).objective == pytest.approx(70)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda m: {"first_stage": []}, "first_stage is empty"),
        (lambda m: {"first_stage": [m.demand]}, "demand is not one"),
        (lambda m: {"first_stage": ["sizes"]}, "'sizes', which the model does not have"),
        (lambda m: {"first_stage": [other.size for other in m.others]}, "another model"),
        (lambda m: {"random": [m.constant]}, "constant is not mutable"),
        (lambda m: {"random": [m.constant[1]]}, "mutable=True"),
    ],
)
def test_bad_arguments_are_named(options, words):
    plain = plant()
    plain.constant, plain.others = pyo.Param([1], initialize=2), [plant()]
    with pytest.raises(tsp.ModelError, match=words):
        converted(plain, **options(plain))
