"""Measures as Pyomo expressions, and the uses of them that are refused."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from builders import table
from measured import shop

import pyomo_tsp as tsp

DEMANDS = table([60, 80, 100, 140])


def with_all_three():
    m, b, r = shop()
    b.mean = pyo.Constraint(expr=tsp.expectation(r.short) <= 5)
    b.tail = pyo.Constraint(expr=tsp.cvar(r.short, 0.5) <= 8)
    b.odds = pyo.Expression(expr=tsp.probability([r.short <= 0, b.x >= b.d[0]]))
    return m, b, r


def test_measures_print():
    m, b, r = with_all_three()
    b.likely = pyo.Constraint(expr=b.odds >= 0.75)
    assert str(b.mean.body) == "expectation(plan.ops.short)"
    assert str(2 * b.tail.body) == "2*cvar(plan.ops.short, 0.5)"
    assert str(b.odds.expr).startswith("probability(plan.ops.short  <=  0, ")
    m.pprint(out := io.StringIO())
    m.display(ostream=out)
    b.x.value, r.short.value, b.d[0] = 70, 0, 60
    m.display(ostream=out)
    assert "cvar(plan.ops.short, 0.5)" in out.getvalue()


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_has_measures_of_its_own_variables(copy):
    m, b, r = with_all_three()
    twin = copy(m)
    assert twin.plan.tail.body.arg(0) is twin.plan.ops.short
    assert twin.plan.odds.expr.arg(0).arg(0) is twin.plan.ops.short
    assert tsp.solve(twin, scenarios=DEMANDS).x["plan.x"] == pytest.approx(124)
    assert b.x.value is None


REFUSED = [
    (lambda b, r: tsp.cvar(-r.short, 0.8) >= -5, r"pushes a CVaR up.*-tsp\.cvar\(-\("),
    (lambda b, r: -2 * tsp.cvar(r.short, 0.8) <= 5, "pushes a CVaR up"),
    (lambda b, r: tsp.cvar(r.short, 0.8) == 5, "pushes a CVaR up"),
    (lambda b, r: (1, tsp.cvar(r.short, 0.8), 5), "pushes a CVaR up"),
    (lambda b, r: tsp.probability(r.short >= 1) <= 0.1, "weak inequality down.*with < or >"),
    (lambda b, r: tsp.probability(r.short < 1) >= 0.9, "strict inequality up.*with <= or >="),
    (lambda b, r: tsp.expectation(r.short) / tsp.expectation(b.d[0]) <= 0.1, "not linear.*ratio"),
    (lambda b, r: b.x * tsp.expectation(r.short) <= 9, "not linear in tsp.expectation"),
    (lambda b, r: tsp.cvar(r.short, 0.5) ** 2 <= 9, "not linear in tsp.cvar"),
    (lambda b, r: tsp.expectation(r.short) <= 0.1 * b.d[0], r"tsp.expectation\(plan.d\[0\]\)"),
    (lambda b, r: tsp.expectation(b.d[0]) <= r.short, r"tsp.expectation\(plan.ops.short\)"),
    (lambda b, r: r.short <= 5, "(?s)every scenario.*on average"),
]


@pytest.mark.parametrize("call", [tsp.solve, tsp.extensive_form])
@pytest.mark.parametrize(("relation", "advice"), REFUSED)
def test_a_refusal_names_the_constraint_and_what_was_meant(call, relation, advice):
    m, b, r = shop()
    b.rule = pyo.Constraint(expr=relation(b, r))
    with pytest.raises(tsp.ModelError, match=advice) as error:
        call(m, scenarios=DEMANDS)
    assert "plan.rule" in str(error.value)


@pytest.mark.parametrize("call", [tsp.solve, tsp.extensive_form])
def test_measures_in_the_wrong_place(call):
    m, b, r = shop()
    r.rule = pyo.Constraint(expr=r.short <= tsp.expectation(r.short))
    with pytest.raises(tsp.ModelError, match="plan.ops.rule uses tsp.expectation.*first-stage"):
        call(m, scenarios=DEMANDS)
    r.rule.deactivate()
    b.cost.expr = b.x - tsp.cvar(r.short, 0.5)
    with pytest.raises(tsp.ModelError, match="plan.cost pushes a CVaR up"):
        call(m, scenarios=DEMANDS)


@pytest.mark.parametrize("call", [tsp.solve, tsp.evaluate, tsp.assess, tsp.extensive_form])
def test_risk_beside_a_cvar_in_the_objective(call):
    m, b, r = shop()
    b.x.value, b.cost.expr = 90, b.x + 3 * tsp.cvar(r.short, 0.5)
    with pytest.raises(tsp.OptionError, match="plan.cost has a CVaR"):
        call(m, scenarios=DEMANDS, risk=tsp.CVaR(0.5))


@pytest.mark.parametrize(
    ("write", "advice"),
    [
        (lambda b, r: tsp.cvar(r.short - tsp.expectation(r.short), 0.9), "nested.*plan.ops.short"),
        (lambda b, r: tsp.probability(tsp.expectation(r.short) <= 1), "nested"),
        (lambda b, r: tsp.expectation(r.short <= 0), "use tsp.probability"),
        (lambda b, r: tsp.expectation(b.d), "plan.d is indexed"),
        (lambda b, r: tsp.probability(r.short), "takes an inequality"),
        (lambda b, r: tsp.probability([r.short > 0, b.x > 1]), "1 - tsp.probability"),
        (lambda b, r: tsp.cvar(r.short, 95), "alpha must lie in"),
        (lambda b, r: tsp.cvar(r.short, b.x), "alpha must lie in"),
    ],
)
def test_what_is_refused_as_it_is_written(write, advice):
    with pytest.raises(tsp.ModelError, match=advice):
        write(*shop()[1:])
