import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import METHODS, block, stocking, table
from pyomo.mpec import Complementarity, complements
from scipy import sparse, stats

import pyomo_tsp as tsp
from models import farmer, one_product, power_procurement, production_planning
from pyomo_tsp.problem.reader import read

P = [[2.0, 1.0], [0.0, 3.0]]
ENTRIES = {("a", "a"): 2, ("a", "b"): 1, ("b", "b"): 3}


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


def with_matrix(make):
    m, b = block()
    m.zones = pyo.Set(initialize=["a", "b"])
    b.x = pyo.Var(bounds=(0, 1))
    b.recourse = tsp.Recourse(over=m.zones, matrix=make(m), residual=lambda b, i: 1 - b.x)
    b.cost = pyo.Objective(expr=b.x + b.recourse.penalty)
    return m


def as_param(m, **options):
    m.P = pyo.Param(m.zones, m.zones, initialize=ENTRIES, **options)
    return m.P


@pytest.mark.parametrize(
    "make",
    [
        lambda m: P,
        lambda m: np.array(P),
        lambda m: sparse.coo_array(P),
        lambda m: pd.DataFrame(P, ["a", "b"], ["a", "b"]).iloc[::-1, ::-1],
        lambda m: ENTRIES,
        lambda m: {"a": {"a": 2, "b": 1}, "b": {"b": 3}},
        as_param,
        lambda m: as_param(m, mutable=True, default=0),
    ],
)
def test_every_form_of_matrix(make):
    assert tsp.describe(with_matrix(make)).P.to_numpy().tolist() == P


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([[1]], "shape"),
        ([[1, 2], [3]], "not square"),
        ([[1, np.nan], [0, 1]], "row 'a', column 'b'"),
        (pd.DataFrame(P), "no row labelled a, b"),
        ({("a", "c"): 1}, "'a', 'c'"),
    ],
)
def test_bad_matrices(matrix, words):
    with pytest.raises(tsp.ModelError, match=f"plan.recourse.*{words}"):
        with_matrix(lambda m: matrix)


def test_params_and_fixed_vars_are_read_afresh():
    m, b = block()
    b.x, b.stock = pyo.Var(), pyo.Var()
    b.price, b.P = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=1, mutable=True)
    b.recourse = tsp.Recourse(matrix=[[b.P]], residual=lambda b, i: 10 - b.stock - b.x)
    b.cost = pyo.Objective(expr=b.price * b.x + b.recourse.penalty)
    for price, entry, stock in [(2, 1, 0), (4, 1, 0), (4, 3, 0), (4, 3, 1)]:
        b.price, b.P = price, entry
        b.stock.fix(stock)
        result = tsp.solve(m)
        assert b.x.value == pytest.approx(10 - stock - price * entry / 2)
        assert result.x["plan.stock"] == b.stock.value == stock


def abstract():
    m = pyo.AbstractModel()
    m.zones = pyo.Set()
    m.P = pyo.Param(m.zones, m.zones, default=0)

    def fill(b):
        zones = b.model().zones
        b.x = pyo.Var(zones)
        b.inner = pyo.Block()
        b.inner.d = tsp.RandomParam(zones, distribution=stats.norm(10, 1))
        b.inner.recourse = tsp.Recourse(
            over=zones, matrix=b.model().P, residual=lambda i, k: i.d[k] - b.x[k]
        )
        b.cost = pyo.Objective(expr=sum(b.x.values()) + b.inner.recourse.penalty)

    m.plan = tsp.TwoStageBlock(rule=fill)
    return m


def abstract_without_rule():
    m = pyo.AbstractModel()
    m.zones = pyo.Set()
    m.P = pyo.Param(m.zones, m.zones, default=0)
    m.plan = b = tsp.TwoStageBlock()
    b.x = pyo.Var(m.zones)
    b.d = tsp.RandomParam(m.zones, distribution=stats.norm(10, 1))
    b.recourse = tsp.Recourse(over=m.zones, matrix=m.P, residual=lambda b, k: b.d[k] - b.x[k])
    b.cost = pyo.Objective(rule=lambda b: sum(b.x.values()) + b.recourse.penalty)
    return m


@pytest.mark.parametrize("make", [abstract, abstract_without_rule])
def test_abstract_models(make):
    with pytest.raises(tsp.ModelError, match="create_instance"):
        tsp.solve(make())
    m = make().create_instance({None: {"zones": {None: ["a"]}, "P": {("a", "a"): 4}}})
    assert tsp.solve(m.plan, scenarios=pd.DataFrame({"a": [10.0]})).x.tolist() == pytest.approx([8])


def test_a_clone_is_independent():
    m = one_product.create_model()
    twin = m.clone()
    tsp.solve(twin, scenarios=50)
    assert m.plan.order.value is None and twin.plan.order.value > 90
    assert "penalty" in printed(twin)


def test_the_block_chooses_among_several_programs():
    m = one_product.create_model()
    m.other = stocking([[1]], [1], stats.norm(5, 1)).plan.clone()
    with pytest.raises(tsp.ModelError, match="several TwoStageBlocks"):
        tsp.solve(m)
    assert list(tsp.solve(m.other, scenarios=20).x.index) == ["other.x[0]"]


@pytest.mark.parametrize("method", METHODS)
def test_only_the_plan_changes(method):
    m = production_planning.create_model()
    before = printed(m)
    tsp.solve(m, method, 10, load_solutions=False)
    tsp.describe(m), tsp.extensive_form(m, 2)
    assert printed(m) == before
    result = tsp.solve(m, method, 10)
    assert [v.value for v in m.plan.hours.values()] == result.x.tolist()
    m.plan.hours.set_values(dict.fromkeys(m.plants))
    for var in m.plan.hours.values():
        var.stale = True
    assert printed(m) == before


def test_a_problem_pickles_without_pyomo():
    frozen = pickle.dumps(read(production_planning.create_model()).problem)
    assert b"pyomo.core" not in frozen and pickle.loads(frozen).m == 3


def by_hand():
    m, b = block()
    b.x = pyo.Var(bounds=(0, 5))
    b.d = tsp.RandomParam(distribution=stats.norm(3, 1))
    b.recourse = r = tsp.Recourse()
    r.y = pyo.Var()
    r.balance = Complementarity(expr=complements(r.y >= 0, r.y >= b.d - b.x))
    b.cost = pyo.Objective(expr=b.x + r.y**2)
    return m, b, r


def add(block, **components):
    for name, component in components.items():
        block.add_component(name, component)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda b, r: r.balance.set_value((r.y >= 0, r.y**2 >= b.d)),
            "plan.recourse.balance is not linear in .*recourse.y",
        ),
        (
            lambda b, r: r.balance.set_value((r.y >= 0, b.x * r.y >= 1)),
            "plan.recourse.balance.*\n.*must not depend",
        ),
        (
            lambda b, r: r.balance.set_value((r.y >= 0, b.d * r.y >= 1)),
            "plan.recourse.balance.*\n.*must not depend",
        ),
        (lambda b, r: r.balance.set_value((r.y, r.y >= 1)), "plan.recourse.balance has 1 finite"),
        (
            lambda b, r: add(r, again=Complementarity(expr=(r.y >= 0, r.y >= 1))),
            "Unmatched.*plan.recourse",
        ),
        (lambda b, r: (add(r, z=pyo.Var()), b.cost.set_value(r.z)), "Unmatched.*plan.recourse.z"),
        (lambda b, r: add(b, cap=pyo.Constraint(expr=b.x >= b.d)), "plan.cap mentions plan.d"),
        (
            lambda b, r: add(b, cap=pyo.Constraint(expr=r.y <= 1)),
            "plan.cap mentions plan.recourse.y",
        ),
        (lambda b, r: b.x.setub(b.d), "bound of .* plan.x is random"),
        (lambda b, r: setattr(b.x, "domain", pyo.Integers), "plan.x must be continuous"),
        (lambda b, r: setattr(r.y, "domain", pyo.Binary), "plan.recourse.y must be continuous"),
        (lambda b, r: b.cost.deactivate(), "no active Objective"),
        (lambda b, r: add(b, more=pyo.Objective(expr=b.x)), "plan.cost, plan.more"),
        (
            lambda b, r: add(b, loose=Complementarity(expr=(b.x >= 0, b.x >= 1))),
            "plan.loose lies outside",
        ),
        (lambda b, r: r.deactivate(), "no second stage"),
        (lambda b, r: b.x.fix(None), "plan.x, whose value is None"),
        (lambda b, r: add(b, sos=pyo.SOSConstraint(rule=lambda b: [b.x], sos=1)), "plan.sos"),
    ],
)
def test_bad_models_are_named(spoil, words):
    m, b, r = by_hand()
    spoil(b, r)
    with pytest.raises(tsp.ModelError, match=words):
        tsp.solve(m, scenarios=5)
    assert b.x.value is None


def test_extensive_form_is_plain_pyomo(pounce):
    m = power_procurement.create_model()
    scenarios = tsp.sample(m, 3).assign(scenario=["x", "y", "z"], probability=[0.5, 0.3, 0.2])
    flat = tsp.extensive_form(m, scenarios)
    assert len(list(flat.scenario["y"].component_data_objects(Complementarity))) == 8
    assert flat.plan.component("recourse") is None
    for name in ("mpec.standard_form", "mpec.simple_disjunction", "mpec.nl"):
        pyo.TransformationFactory(name).create_using(flat)

    result = tsp.solve(m, "extensive", scenarios)
    for zone in m.zones:
        flat.plan.buy[zone].value = m.plan.buy[zone].value
        for s in "xyz":
            flat.scenario[s].recourse.y[zone].value = result.recourse().loc[
                s, f"plan.recourse.y[{zone}]"
            ]
    assert pyo.value(flat.expected_cost) == pytest.approx(result.objective, rel=1e-12)


def test_the_transformation_solves_as_pyomo_mpec_would(pounce):
    m = stocking([[2, 1], [0, 2]], [1, 1], upper=10)
    scenarios = table([[3, 2], [5, 6], [4, 1]])
    expected = tsp.solve(m, scenarios=scenarios).objective
    pyo.TransformationFactory("tsp.extensive_form").apply_to(m, scenarios=scenarios)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=1e-8)
    pyo.SolverFactory("ipopt", executable=pounce).solve(m)
    assert pyo.value(m.expected_cost) == pytest.approx(expected, rel=1e-5)


def test_extensive_form_of_hand_written_conditions():
    flat = pyo.TransformationFactory("tsp.extensive_form").create_using(
        farmer.create_model(), scenarios=farmer.scenarios()
    )
    assert list(flat.scenario) == ["bad", "fair", "good"]
    assert "scenario[bad].market.tons" in str(flat.scenario["bad"].market.feed["corn"]._args[1])
    with pytest.raises(tsp.LimitError, match="reduced"):
        tsp.extensive_form(farmer.create_model(), 10**7)


@pytest.mark.parametrize("name", ["tsp", "tsp.extensive", "tsp.sqg", "tsp.reduced"])
def test_solver_factory(name):
    m = one_product.create_model()
    with pyo.SolverFactory(name) as solver:
        solver.options["seed"] = 3
        results = solver.solve(m, scenarios=200)
        assert solver.available() and pyo.check_optimal_termination(results) and results.seed == 3
        assert m.plan.order.value == pytest.approx(107, abs=4)
        m.plan.none = pyo.Constraint(expr=m.plan.order >= 300)
        results = solver.solve(m)
        assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
        assert not pyo.check_optimal_termination(results)
