import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import METHODS, TWO_DEMANDS, block, stocking
from pyomo.mpec import Complementarity, complements
from scipy import sparse, stats

import pyomo_tsp as tsp
from models import one_product, production_planning
from pyomo_tsp.reading.reader import read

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
            lambda b, r: r.balance.set_value((r.y >= 0, abs(r.y - 1) >= b.d)),
            "not smooth in its Vars, at plan.recourse.y",
        ),
        (
            lambda b, r: r.balance.set_value((b.d * r.y >= 0, b.x * r.y >= 1)),
            "Both sides of plan.recourse.balance",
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
        (lambda b, r: setattr(b.x, "domain", pyo.RangeSet(0, 10, 5)), "domain of plan.x"),
        (lambda b, r: setattr(r.y, "domain", pyo.Binary), "plan.recourse.y must be continuous"),
        (lambda b, r: b.cost.deactivate(), "no active Objective"),
        (lambda b, r: add(b, more=pyo.Objective(expr=b.x)), "plan.cost, plan.more"),
        (
            lambda b, r: add(b, loose=Complementarity(expr=(b.x >= 0, b.x >= 1))),
            "plan.loose lies outside",
        ),
        (lambda b, r: r.deactivate(), "No condition is left for .*plan.recourse.y"),
        (lambda b, r: b.x.fix(None), "plan.x, whose value is None"),
        (lambda b, r: add(b, sos=pyo.SOSConstraint(rule=lambda b: [b.x, r.y], sos=1)), "plan.sos"),
    ],
)
def test_bad_models_are_named(spoil, words):
    m, b, r = by_hand()
    spoil(b, r)
    with pytest.raises(tsp.ModelError, match=words):
        tsp.solve(m, scenarios=5)
    assert b.x.value is None


def test_a_reference_to_the_whole_plan_or_out_of_a_recourse_is_only_a_name():
    m = stocking([[10]], [1])
    m.prices = pyo.Reference(m.plan.recourse.y)
    m.plan.recourse.orders = pyo.Reference(m.plan.x)
    assert tsp.solve(m, scenarios=TWO_DEMANDS).objective == pytest.approx(105)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: tsp.RandomParam(stats.norm()), "distribution="),
        (lambda: tsp.Recourse(over="a", matrix=[[1]], residual=lambda i: 1), "2 arguments"),
        (lambda: tsp.Recourse(over="a", matrix=lambda b: 1, residual=lambda b, i: 1), "function"),
    ],
)
def test_slips_in_a_declaration(slip, words):
    with pytest.raises(tsp.ModelError, match=words):
        block()[1].part = slip()
