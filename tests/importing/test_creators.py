"""from_scenarios, against mpi-sppy's own extensive form."""

import pickle
import weakref
from operator import mul

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpisppy.tests.examples import apl1p, farmer
from mpisppy.utils import sputils
from scipy.linalg import block_diag, lstsq

import pyomo_tsp as tsp

NAMES = ["s0", "s1", "s2"]
QUIRKS = ("zeros", "fixed", "open", "skipped", "early", "whole", "maximise", "weights", "prices")


def peer(creator, names, **keywords):
    form = sputils.create_EF(names, creator, keywords, suppress_warnings=True)
    found = pyo.SolverFactory("highs").solve(form, load_solutions=False, options={"mip_rel_gap": 0})
    if not pyo.check_optimal_termination(found):
        return None
    form.solutions.load_from(found)
    return pyo.value(form.EF_Obj)


def drawn(name, seed, quirks):
    """Every scenario can be compensated, by `slack`, and costs have a floor."""
    same, own = np.random.default_rng(seed), np.random.default_rng([seed, int(name[1:])])
    n, k, rows = (int(each) for each in same.integers(1, 4, 3))

    def sometimes(quirk):
        return quirk in quirks and own.random() < 0.4

    def number(rng):
        found = round(rng.uniform(-3, 3), 2)
        return 0 if sometimes("zeros") else found

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), within=pyo.Integers if "whole" in quirks else pyo.Reals, bounds=(0, 6))
    m.later = pyo.Block(["a"])
    b = m.later["a"]
    b.y = pyo.Var(range(k), bounds=lambda *_: (0, None if sometimes("open") else own.uniform(1, 4)))
    b.slack = pyo.Var(range(rows), [-1, 1], within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 5 + sometimes("early"))
    b.balance = pyo.Constraint(pyo.Any)
    for i in range(rows):
        body = sum(number(own) * x for x in m.x.values()) + b.slack[i, 1] - b.slack[i, -1]
        body += sum(number(same) * y for y in b.y.values()) / 2 + number(own)
        low, width = own.uniform(-5, 5), [0, 1, None][same.integers(3)]
        high = None if width is None or sometimes("open") else low + width
        if not sometimes("skipped"):
            b.balance[i] = (low, body, high)
    if sometimes("fixed"):
        b.y[0].fix(own.uniform(0, 1))
    if sometimes("fixed") and seed % 2:
        m.x[0].fix(1)
    if sometimes("early"):
        m.x[n - 1].setub(3)
    prices = own if "prices" in quirks else same
    m.early = pyo.Expression(expr=sum(prices.uniform(-2, 2) * x for x in m.x.values()))
    cost = m.early + sum(prices.uniform(0.1, 2) * y for y in b.y.values()) + number(own)
    cost += 5 * sum(b.slack.values())
    sense = pyo.maximize if "maximise" in quirks else pyo.minimize
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    if "weights" in quirks:
        m._mpisppy_probability = own.uniform(0.1, 2)
    sputils.attach_root_node(m, m.early, [m.x])
    return m


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sets(st.sampled_from(QUIRKS)), st.integers(1, 5))
def test_drawn_creators_agree_with_the_extensive_form(seed, quirks, count):
    names = [f"s{k}" for k in range(count)]
    model, table = tsp.from_scenarios(drawn, names, seed=seed, quirks=quirks)
    result = tsp.solve(model, scenarios=table)
    assert result.status == "optimal"
    expected = peer(drawn, names, seed=seed, quirks=quirks)
    assert result.objective == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_the_farmer_of_mpisppy(tmp_path):
    model, table = tsp.from_scenarios(farmer.scenario_creator, farmer.scenario_names_creator(3))
    assert table.shape == (3, 5)  # A label, three yields and a probability.
    result = tsp.solve(model, scenarios=table)
    assert result.objective == pytest.approx(-108_390)
    assert result.x["plan.DevotedAcreage[WHEAT0]"] == pytest.approx(170)
    assert tsp.evaluate(model, table).mean == pytest.approx(-108_390)
    assert tsp.assess(model, table).evpi == pytest.approx(7015.56, abs=0.01)
    result.report(tmp_path / "report.html")
    assert "DevotedAcreage" in (tmp_path / "report.html").read_text("utf-8")
    assert tsp.solve(model, scenarios=table, risk=tsp.CVaR(0.9)).objective == pytest.approx(-59_950)


def test_apl1p():
    names = apl1p.scenario_names_creator(5)
    model, table = tsp.from_scenarios(apl1p.scenario_creator, names)
    expected = peer(apl1p.scenario_creator, names)
    assert tsp.solve(model, scenarios=table).objective == pytest.approx(expected, rel=1e-6)


def shop(name, change=None, root=True):
    """Demand is 1, 2 or 3. The best stock is 2, at a cost of 2 + 2/3."""
    m = pyo.ConcreteModel()
    m.stock, m.short = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    m.meet = pyo.Constraint(expr=m.stock + m.short >= 1 + NAMES.index(name))
    m.cost = pyo.Objective(expr=m.stock + 2 * m.short)
    if root:
        sputils.attach_root_node(m, m.stock, [m.stock])
    if change:
        change(m, name)
    return m


def least_cost(**keywords):
    model, table = tsp.from_scenarios(shop, NAMES, **keywords)
    result = tsp.solve(model, scenarios=table)
    assert result.status == "optimal"
    return result.objective


def test_first_stage_stands_in_for_the_root_or_adds_to_it():
    assert least_cost(root=False, first_stage=["stock"]) == pytest.approx(8 / 3)
    assert least_cost(first_stage=["short", "stock"]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("role", "cost"), [("surrogate_nonant_list", 8 / 3), ("nonant_ef_suppl_list", 3)]
)
def test_the_other_lists_of_the_root(role, cost):
    def change(m, name):
        sputils.attach_root_node(m, m.stock, [m.stock], **{role: [m.short]})

    assert least_cost(change=change) == pytest.approx(cost)


def test_a_quadratic_cost():
    def change(m, name):
        m.cost.expr = m.stock + (1 + NAMES.index(name)) * m.short**2

    # Only the last scenario is short, by s, and 3 - s + s² is least at s = 1/2.
    assert least_cost(change=change) == pytest.approx(2.75)


@pytest.mark.parametrize(("seed", "rank", "sense"), [(0, 1, 1), (1, 2, -1), (2, 4, 1)])
def test_a_convex_cost_whose_cross_terms_differ_by_scenario(seed, rank, sense):
    """Without bounds it is a least-squares problem."""
    rng = np.random.default_rng(seed)
    slopes, targets = rng.normal(size=(3, rank, 4)), rng.normal(size=(3, rank))

    def creator(name):
        m, s = pyo.ConcreteModel(), NAMES.index(name)
        m.x, m.y = pyo.Var([0, 1]), pyo.Var([0, 1])
        v = [*m.x.values(), *m.y.values()]
        misses = [sum(map(mul, row, v)) - aim for row, aim in zip(slopes[s], targets[s])]
        m.pull = pyo.Var([0, 1])
        m.same = pyo.Constraint([0, 1], rule=lambda m, k: m.pull[k] == m.y[k])
        cost = sum(each**2 for each in [*misses, *m.pull.values()])
        m.cost = pyo.Objective(expr=sense * cost, sense=sense)
        return m

    model, table = tsp.from_scenarios(creator, NAMES, ["x"])
    result = tsp.solve(model, scenarios=table)
    whole = np.c_[np.vstack(slopes[:, :, :2]), block_diag(*slopes[:, :, 2:])]
    residual = lstsq(np.r_[whole, np.eye(8)[2:]], np.r_[targets.ravel(), [0] * 6])[1]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(sense * residual / 3, rel=1e-6, abs=1e-8)


def test_a_cost_that_is_not_convex_in_one_scenario_is_not_made_so():
    def change(m, name):
        m.other = pyo.Var(bounds=(0, 1))
        m.cost.expr += m.short**2 + m.other**2 + (3 if name == "s1" else 1) * m.short * m.other

    with pytest.raises(tsp.ModelError, match="cost is not convex"):
        least_cost(change=change)


def test_integer_recourse_is_kept_relaxed_or_promoted():
    def change(m, name):
        m.short.domain = pyo.Binary

    assert least_cost(change=change) == pytest.approx(8 / 3)
    assert least_cost(change=change, relax=True) == pytest.approx(8 / 3)
    assert least_cost(change=change, first_stage=["short"]) == pytest.approx(3)


def test_one_model_at_a_time_and_none_is_changed():
    alive = []

    def change(m, name):
        assert not any(each() for each in alive)
        alive.append(weakref.ref(m))

    tsp.from_scenarios(shop, NAMES, change=change)
    assert len(alive) == 3
    kept = {name: drawn(name, 1, set(QUIRKS)) for name in NAMES}

    def state():
        members = (each for m in kept.values() for each in m.component_data_objects(pyo.Var))
        return [(each.name, each.fixed, each.value, each.bounds) for each in members]

    before = state()
    tsp.from_scenarios(kept.get, NAMES)
    assert state() == before


def test_roots_in_another_order_are_matched_by_position_with_a_warning():
    def change(m, name):
        sputils.attach_root_node(m, m.stock, [m.stock, m.short][:: -1 if name == "s1" else 1])

    with pytest.warns(UserWarning, match="s1 lists short where .* s0 lists stock"):
        assert least_cost(change=change) == pytest.approx(peer(shop, NAMES, change=change))


def adding(make):
    return lambda m: m.add_component("extra", make(m))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m._mpisppy_node_list.extend(m._mpisppy_node_list), "3 stages"),
        (lambda m: sputils.attach_root_node(m, 0, [m.stock, m.short]), "differs.* s0: short"),
        (lambda m: delattr(m, "_mpisppy_node_list"), "first_stage="),
        (lambda m: setattr(m, "_mpisppy_probability", -1), "_mpisppy_probability is -1"),
        (lambda m: m.cost.set_sense(pyo.maximize), "cost has the opposite sense"),
        (lambda m: m.cost.deactivate(), "one active Objective"),
        (lambda m: m.cost.set_value(pyo.exp(m.short)), "cost, meet differs .* mutable=True"),
        (lambda m: m.meet.set_value(m.short**2 <= 4), r"in meet, short\*short"),
        (lambda m: m.meet.set_value(np.nan * m.short <= 4), "in meet, a coefficient"),
        (lambda m: m.short.fix(None), "short is fixed"),
        (adding(lambda m: pyo.LogicalConstraint(expr=m.short.value is None)), "extra is a Logical"),
    ],
)
def test_an_error_names_the_scenario_and_the_component(spoil, message):
    with pytest.raises(tsp.ModelError, match=f"Scenario s1: .*{message}"):
        tsp.from_scenarios(shop, NAMES, change=lambda m, name: name == "s1" and spoil(m))


def test_bad_arguments():
    for names in ([], "s0", 3, ["s0", "s0"]):
        with pytest.raises(tsp.OptionError, match="names"):
            tsp.from_scenarios(shop, names)
    with pytest.raises(tsp.ModelError, match="s0: .*'stok'.*Did you mean 'stock'"):
        tsp.from_scenarios(shop, NAMES, first_stage=["stok"])
    with pytest.raises(tsp.ModelError, match="which is no Var"):
        tsp.from_scenarios(shop, NAMES, first_stage=["stock[["])
    with pytest.raises(tsp.ModelError, match="s0: the creator returned a NoneType"):
        tsp.from_scenarios(lambda name: None, NAMES)


def discounted(need, sense=pyo.minimize):
    """The first 4 units cost 5 each, and the rest 1."""
    m = pyo.ConcreteModel()
    m.order, m.bill, m.rush = pyo.Var(bounds=(0, 10)), pyo.Var(), pyo.Var(bounds=(0, None))
    m.tariff = pyo.Piecewise(
        m.bill, m.order, pw_pts=[0, 4, 10], f_rule=[0, 20, 26], pw_constr_type="EQ"
    )
    m.meet = pyo.Constraint(expr=m.order + m.rush >= need)
    m.cost = pyo.Objective(expr=int(sense) * (m.bill + 8 * m.rush), sense=sense)
    return m


@pytest.mark.parametrize("weights", ["tariff", "tariff.SOS2_y"])
def test_a_special_set_in_the_first_stage(weights):
    model, table = tsp.from_scenarios(discounted, [2, 7], ["order", "bill", weights])
    result = tsp.solve(pickle.loads(pickle.dumps(model.clone())), scenarios=table)
    assert (result.objective, result.warnings) == (pytest.approx(23), [])


@pytest.mark.parametrize(("sense", "side"), [(pyo.minimize, "lower"), (pyo.maximize, "upper")])
def test_a_special_set_in_the_second_stage_is_kept_or_relaxed(sense, side):
    model, table = tsp.from_scenarios(discounted, [2, 7], ["order"], sense=sense)
    result = tsp.solve(model, scenarios=table)
    assert (result.objective, result.warnings) == (pytest.approx(int(sense) * 23), [])
    model, table = tsp.from_scenarios(discounted, [2, 7], ["order"], relax=True, sense=sense)
    result = tsp.solve(model, scenarios=table)
    assert result.objective == pytest.approx(int(sense) * 7 * 2.6)
    assert f"{side} bound" in result.warnings[0]


@pytest.mark.parametrize("importer", ["from_scenarios", "from_model"])
@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
def test_a_result_says_that_it_is_relaxed(importer, domain, tmp_path):
    def create(name):
        return shop(name, lambda m, _: setattr(m.short, "domain", domain), root=False)

    if importer == "from_model":
        model, table = tsp.from_model(create("s0"), ["stock"], relax=True), None
    else:
        model, table = tsp.from_scenarios(create, NAMES, ["stock"], relax=True)
    result = tsp.solve(model, scenarios=table)
    result.report(page := tmp_path / "report.html")
    texts = [str(result), result.to_json(), page.read_text("utf-8")]
    for text in [*texts, *(str(each(model, table)) for each in (tsp.evaluate, tsp.assess))]:
        assert ("only a lower bound" in " ".join(text.split())) == (domain is pyo.Integers)


def test_a_missing_probability_is_told_with_both_readings():
    def change(m, name):
        m._mpisppy_probability = {"s0": 0.6, "s1": None, "s2": 0.1}[name]

    with pytest.warns(UserWarning, match="Scenario s1 .*create_EF.*ExtensiveForm .* 1/3"):
        model, table = tsp.from_scenarios(shop, NAMES, change=change)
    result = tsp.solve(model, scenarios=table)
    assert result.objective == pytest.approx(8 / 3)
    assert "Scenario s1" in result.warnings[0]


def test_probabilities_of_single_vars_are_refused():
    def change(m, name):
        m._mpisppy_variable_probability = [(id(m.stock), 0.5)]

    with pytest.raises(tsp.ModelError, match="s0: .*_mpisppy_variable_probability"):
        tsp.from_scenarios(shop, NAMES, change=change)
