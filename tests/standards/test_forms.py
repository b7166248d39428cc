"""Each way of stating a standard, against answers worked out by hand."""

import pickle

import pyomo.environ as pyo
import pytest
from builders import block, table
from measured import by_highs, shop

import pyomo_tsp as tsp
from models import adequacy

# Without a standard the shop stocks 80, goes 20 short on average, and pays 110.
DEMANDS = table([60, 80, 100, 140])
UNEVEN = table([60, 80, 100, 140, 290], probability=[0.1, 0.4, 0.3, 0.2, 0])
E = tsp.expectation
FORMS = {
    "cap": (lambda b, r: E(r.short) <= 5, DEMANDS, 127.5),
    "loose": (lambda b, r: E(r.short) <= 50, DEMANDS, 110),
    "floor": (lambda b, r: E(b.d[0] - r.short) >= 90, DEMANDS, 127.5),
    "both sides": (lambda b, r: 19 * E(r.short) <= E(b.d[0]), DEMANDS, 127.5),
    "with the plan": (lambda b, r: 24 * E(r.short) <= b.x, DEMANDS, 127.5),
    "top of a range": (lambda b, r: (2, E(r.short), 5), DEMANDS, 127.5),
    "foot of a range": (lambda b, r: (35, E(r.short), 40), DEMANDS, 112.5),
    "equality above": (lambda b, r: E(r.short) == 5, DEMANDS, 127.5),
    "equality below": (lambda b, r: E(r.short) == 35, DEMANDS, 112.5),
    "data alone": (lambda b, r: E(b.d[0]) <= 96, DEMANDS, 110),
    "cvar": (lambda b, r: tsp.cvar(r.short, 0.5) <= 8, DEMANDS, 130),
    "cvar negated": (lambda b, r: -tsp.cvar(r.short, 0.5) / 2 >= -4, DEMANDS, 130),
    "cvar of the plan": (lambda b, r: tsp.cvar(b.d[0] - b.x, 0.5) <= 0, DEMANDS, 127.5),
    "alpha 0": (lambda b, r: tsp.cvar(r.short, 0) <= 5, DEMANDS, 127.5),
    "alpha 1": (lambda b, r: tsp.cvar(r.short, 1) <= 10, DEMANDS, 133.75),
    # The Recourse goes shorter than it must, to even out the shortfalls.
    "deviation": (lambda b, r: tsp.cvar(r.short, 0.5) - E(r.short) <= 5, DEMANDS, None),
    "uneven cap": (lambda b, r: E(r.short) <= 4, UNEVEN, 126),
    "uneven cvar": (lambda b, r: tsp.cvar(r.short, 0.6) <= 10, UNEVEN, 126),
    "uneven alpha 1": (lambda b, r: tsp.cvar(r.short, 1) <= 20, UNEVEN, 126),
    "uneven worst demand": (lambda b, r: tsp.cvar(b.d[0] - b.x, 1) <= 20, UNEVEN, 126),
}


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("form", FORMS)
def test_a_standard_is_met_at_least_cost(form, sense):
    (relation, demands, cost), (m, b, r) = FORMS[form], shop()
    b.rule = pyo.Constraint(expr=relation(b, r))
    b.cost.expr, b.cost.sense = int(sense) * b.cost.expr, sense
    flat, result = by_highs(m, demands), tsp.solve(m, scenarios=demands)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(flat, rel=1e-6)
    assert cost is None or flat == pytest.approx(int(sense) * cost)
    costed = tsp.evaluate(m, demands)
    assert costed.mean == pytest.approx(flat, rel=1e-6)
    assert result.measures.holds["plan.rule"] and costed.measures.holds["plan.rule"]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("relation", "limit"),
    [
        (lambda r, cap: E(r.short) <= cap, 5),
        (lambda r, cap: E(-r.short) >= cap, -5),
        (lambda r, cap: E(r.short) == cap, 30),
        (lambda r, cap: (cap, E(r.short), 90), 30),
        (lambda r, cap: tsp.cvar(r.short, 0.5) <= cap, 8),
    ],
)
def test_a_price_is_the_slope_in_a_mutable_limit(relation, limit, sense):
    m, b, r = shop()
    m.dual, b.cap = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Param(mutable=True, default=limit)
    b.rule, b.room = pyo.Constraint(expr=relation(r, b.cap)), pyo.Constraint(expr=b.x <= 200)
    b.cost.expr, b.cost.sense = int(sense) * b.cost.expr, sense
    result = tsp.solve(m, scenarios=DEMANDS)
    assert [m.dual[b.room], m.dual[b.rule]] == result.duals[["plan.room", "plan.rule"]].tolist()
    b.cap = limit + 0.5
    slope = (tsp.solve(m, scenarios=DEMANDS).objective - result.objective) / 0.5
    assert slope and result.duals["plan.rule"] == pytest.approx(slope, rel=1e-3)


def test_indexed_standards_with_a_mutable_alpha_and_nothing_hidden_shown():
    m, b, r = shop()
    b.alpha = pyo.Param([1, 2], mutable=True, initialize={1: 0.5, 2: 0.75})
    b.rule = pyo.Constraint([1, 2], rule=lambda b, k: tsp.cvar(r.short, b.alpha[k]) <= 10 * k + 5)
    assert tsp.solve(m, scenarios=DEMANDS).x.to_dict() == pytest.approx({"plan.x": 115})
    b.alpha[1] = 0.75
    result, seen = tsp.solve(m, scenarios=DEMANDS), tsp.describe(m, DEMANDS)
    assert result.measures.value.to_dict() == pytest.approx(
        {"plan.rule[1]": 15, "plan.rule[2]": 15}
    )
    assert list(result.duals.index) == seen.standards == ["plan.rule[1]", "plan.rule[2]"]
    assert seen.variables == ["plan.x"]
    assert (seen.second_variables, seen.inequalities) == (["plan.ops.short"], ["plan.ops.cover"])
    for costed in (result.evaluation, tsp.evaluate(m, DEMANDS)):
        assert list(costed.x.index) == list(costed.gradient.index) == ["plan.x"]
        assert list(costed.recourse()) == list(costed.variables.index) == ["plan.ops.short"]
        assert list(costed.compensations.index) == ["plan.ops.short"]
        assert list(costed.constraints.index) == ["plan.ops.cover"]
    for text in (str(result), str(seen), str(costed), result.to_json(), costed.to_json()):
        assert ".level" not in text and ".excess" not in text


def test_a_model_with_no_second_stage():
    m, b = block()
    b.x, b.d = pyo.Var(bounds=(0, None)), tsp.RandomParam([0])
    b.rule = pyo.Constraint(expr=tsp.cvar(b.d[0] - b.x, 0.5) <= 0)
    b.cost = pyo.Objective(expr=2 * b.x)
    result = tsp.solve(m, scenarios=DEMANDS)
    assert result.objective == pytest.approx(240) == by_highs(m, DEMANDS)
    assert result.duals["plan.rule"] == pytest.approx(-2)
    assert result.recourse().shape == (4, 0)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("aim", "cost"),
    [
        (lambda b, r: b.x + 1.5 * E(r.short), 110),
        (lambda b, r: b.x + 1.5 * tsp.cvar(r.short, 0.5), 130),
        (lambda b, r: tsp.cvar(b.x + 1.5 * r.short, 1), 140),
        (lambda b, r: b.x + r.short + tsp.cvar(b.d[0] - b.x, 0.5) / 2, 120),
        (lambda b, r: b.x + tsp.cvar(r.short, 0.5) + tsp.cvar(r.short, 0.25), 133 + 1 / 3),
    ],
)
def test_measures_in_the_objective(aim, cost, sense):
    m, b, r = shop()
    b.cost.expr, b.cost.sense = int(sense) * aim(b, r), sense
    result = tsp.solve(m, scenarios=DEMANDS)
    assert result.status == "optimal" and list(result.x.index) == ["plan.x"]
    found = [result.objective, tsp.evaluate(m, DEMANDS).mean, by_highs(m, DEMANDS)]
    assert found == pytest.approx([int(sense) * cost] * 3, rel=1e-6)


def test_an_objective_that_is_a_risk_measure():
    m, b, r = shop()
    expected, cost = tsp.solve(m, scenarios=UNEVEN, risk=tsp.CVaR(0.6, 0.25)), b.cost.expr
    b.cost.expr = 0.75 * E(cost) + 0.25 * tsp.cvar(cost, 0.6)
    result = tsp.solve(m, scenarios=UNEVEN)
    assert result.risk == tsp.CVaR(0.6, 0.25)
    assert result.objective == pytest.approx(expected.objective) == by_highs(m, UNEVEN)


@pytest.mark.parametrize(
    "limited",
    [
        lambda b, r: r.short.setub(b.d[0]),
        lambda b, r: r.add_component("most", pyo.Constraint(expr=r.short <= 200)),
    ],
)
@pytest.mark.parametrize(
    "relation",
    [
        lambda b, r: tsp.probability(r.short <= 0) >= 0.75,
        lambda b, r: tsp.probability(r.short > 0) <= 0.25,
        lambda b, r: tsp.probability([r.short <= 50, b.x >= b.d[0], b.x >= -1]) >= 0.7,
    ],
)
def test_the_extensive_form_of_a_probability(relation, limited):
    m, b, r = shop()
    limited(b, r)
    b.rule = pyo.Constraint(expr=relation(b, r))
    assert by_highs(m, DEMANDS) == pytest.approx(115)
    b.rule.deactivate()
    b.cost.expr += 100 * tsp.probability(r.short > 0)
    assert by_highs(m, DEMANDS.iloc[:3]) == pytest.approx(100)


def test_a_probability_with_no_bounds_gets_an_sos_constraint():
    m, b, r = shop()
    b.cap = pyo.Param(mutable=True, initialize=0.75)
    b.rule = pyo.Constraint(expr=tsp.probability(r.short <= 0) >= b.cap)
    pyo.TransformationFactory("tsp.extensive_form").apply_to(m, scenarios=DEMANDS)
    m = pickle.loads(pickle.dumps(m))
    m.plan.cap = 0.5
    assert m.plan.rule.lb == 0.5 and m.scenario[3].ops.short.bounds == (0, None)
    for each in m.scenario.values():
        members = each.met_or_missed.get_variables()
        assert list(map(id, members)) == [id(each.met), id(each.miss)]
        each.met.fix(int(each.index() < 3))
        each.miss.setub(0 if each.met.value else None)
    pyo.SolverFactory("highs").solve(_without_sets(m))
    assert pyo.value(m.expected_cost) == pytest.approx(115)


def _without_sets(m):
    for each in list(m.component_objects(pyo.SOSConstraint)):
        each.parent_block().del_component(each)
    return m


def test_the_price_of_the_carbon_cap_is_a_tax_that_replaces_it():
    b = (m := adequacy.create_model()).plan
    result = tsp.solve(m, scenarios=(hours := tsp.sample(m, 80)))
    assert (tax := -result.duals["plan.clean"]) > 0
    b.clean.deactivate()
    b.cost.expr += tax * (b.dispatch.carbon - b.most_carbon)
    assert by_highs(m, hours) == pytest.approx(result.objective, rel=1e-6)
