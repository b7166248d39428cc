"""Smooth nonlinear second stages, against Ipopt, closed forms and published values."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from curved_models import (
    by_ipopt,
    desilva,
    drawn_model,
    gnash,
    outrata,
    paired,
    scholtes,
    started,
    table,
)
from pyomo.mpec import Complementarity
from scipy.optimize import brentq, fsolve

import pyomo_tsp as tsp
from models import congestion

DEMANDS = (0.6, 1.0, 1.7)


def at(model, x, scenarios):
    model.plan.x.set_value(x)
    return tsp.evaluate(model, scenarios=scenarios)


def assert_slope_by_differences(model, x, scenarios):
    low, high = (at(model, x + step, scenarios).mean for step in (-1e-5, 1e-5))
    slope = at(model, x, scenarios).gradient["plan.x"]
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("kind", ["recourse", "minimiser", "maximiser"])
@pytest.mark.parametrize("seed", range(3))
def test_a_program_agrees_with_ipopt_and_its_slope_with_differences(seed, kind):
    model, x = drawn_model(seed, kind), 0.7 + 0.3 * seed
    found = at(model, x, table(*DEMANDS))
    for s, d in enumerate(DEMANDS):
        y, least, prices = by_ipopt(seed, x, d)
        cost = least if kind == "recourse" else prices @ [1, 2, 3, 4] + x * y[0] + y[3] ** 3
        assert found.recourse().iloc[s, : len(y)].to_numpy() == pytest.approx(y, abs=1e-7)
        assert found.costs.iloc[s] == pytest.approx(cost, abs=1e-6)
    assert_slope_by_differences(model, x, table(*DEMANDS))


def game():
    """Three firms with cubic costs face a price d / (x + their total)."""
    m, b, _, _ = started(box=(0.1, 5))
    b.del_component("r")
    b.firm = tsp.Follower(range(3))
    for firm in b.firm.values():
        firm.y = pyo.Var(bounds=(0, None))
    price = 10 * b.d / (b.x + sum(firm.y for firm in b.firm.values()))
    for i, firm in b.firm.items():
        firm.profit = pyo.Objective(expr=(price - i / 2) * firm.y - firm.y**3 / 3, sense=-1)
    b.profit = pyo.Objective(expr=(price - 1) * b.x, sense=pyo.maximize)
    return m


def test_followers_play_a_nash_game():
    def gains(y, d):
        return 10 * d * (1 + y.sum() - y) / (1 + y.sum()) ** 2 - y**2 - [0, 0.5, 1]

    found = at(model := game(), 1.0, table(*DEMANDS))
    for s, d in enumerate(DEMANDS):
        assert found.recourse().iloc[s].to_numpy() == pytest.approx(fsolve(gains, np.ones(3), d))
    assert_slope_by_differences(model, 1.0, table(*DEMANDS))


def spell(name, b, r, y):
    """Each says that y[0] is the root of f, held within [0, 1.2] or above 0."""
    f = y[0] ** 3 + y[0] - (b.x * b.d - 1)
    r.w, r.top = pyo.Var(), pyo.Var()
    if name == "plain":
        paired(r, (y[0] >= 0, f >= 0))
    elif name == "reversed":
        paired(r, (-f <= 0, -2 * y[0] <= 0))
    elif name == "no lone variable":
        paired(r, (y[0] + y[0] ** 3 >= 0, f >= 0))
    elif name == "no linear term":
        paired(r, (pyo.exp(y[0]) >= 1, pyo.exp(f / 5) >= 1))
    elif name == "slack":
        r.rows.add(r.w == f)
        paired(r, (r.w >= 0, y[0] >= 0))
    elif name == "slack by a condition":
        paired(r, (y[0] >= 0, r.top >= 0), (f == r.top, r.top))
    elif name == "defined":
        r.rows.add(r.w**3 + r.w == y[0] + y[0] ** 3)
        paired(r, (y[0] >= 0, r.w**3 + y[0] >= b.x * b.d - 1))
    elif name == "range":
        paired(r, (pyo.inequality(0, y[0], 1.2), f))
    elif name == "range of a curve":
        paired(r, (f, pyo.inequality(1, pyo.exp(y[0]), np.exp(1.2))))
    elif name == "range of a curve and its price":
        r.rows.add(f == r.w)
        paired(r, (pyo.inequality(1, pyo.exp(y[0]), np.exp(1.2)), r.w))
    elif name == "range as KKT":
        r.rows.add(-f + r.w - r.top == 0)
        r.rows.add(y[0] <= 1.2)
        paired(r, (y[0] >= 0, r.w >= 0), (y[0] ** 3 <= 1.2**3, r.top >= 0))


@pytest.mark.parametrize(
    "name",
    ["plain", "reversed", "no lone variable", "no linear term", "slack", "slack by a condition",
     "defined", "range", "range of a curve", "range of a curve and its price", "range as KKT"],
)  # fmt: skip
def test_every_spelling_of_a_condition_has_the_same_solution(name):
    m, b, r, y = started()
    spell(name, b, r, y)
    b.cost = pyo.Objective(expr=b.x * y[0])
    demands, top = (0.2, 0.9, 1.4, 4), 1.2 if "range" in name else np.inf
    roots = [brentq(lambda v, d=d: v**3 + v - 2 * d + 1, -9, 9) for d in demands]
    costs = at(m, 2.0, table(*demands)).costs.to_numpy()
    assert costs == pytest.approx(2 * np.clip(roots, 0, top), abs=1e-8)
    assert_slope_by_differences(m, 2.0, table(*demands))


PUBLISHED = {
    "outrata31": (lambda start: outrata(31, start), 3.2077),
    "outrata32": (lambda start: outrata(32, start), 3.4494),
    "outrata33": (lambda start: outrata(33, start), 4.60425),
    "outrata34": (lambda start: outrata(34, start), 6.59268),
    # Those of gnash are as in Facchinei, Jiang and Qi (1999).
    "gnash10": (lambda start: gnash(150, 1.0, start), -343.3453),
    "gnash11": (lambda start: gnash(150, 1.1, start), -203.1551),
    "gnash14": (lambda start: gnash(150, 1.7, start), -3.161181),
    "gnash15": (lambda start: gnash(50, 1.0, start), -346.8932),
    "gnash19": (lambda start: gnash(20, 1.7, start), -5.349137),
    "gnash10 by ranges": (lambda start: gnash(150, 1.0, start, kkt=False), -343.3453),
    "gnash17 by ranges": (lambda start: gnash(30, 1.3, start, kkt=False), -80.78597),
    "desilva": (desilva, -1),
    "scholtes1": (lambda start: scholtes(1, start), 2),
    "scholtes2": (lambda start: scholtes(2, start), 15),
}


QUICK = [("outrata34", None), ("gnash17 by ranges", None)]


@pytest.mark.parametrize(
    ("name", "start"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.long)
        for case in itertools.product(PUBLISHED, (None, 1))
    ],
)
def test_published_values(name, start):
    build, value = PUBLISHED[name]
    result = tsp.solve(build(start), scenarios=table(0))
    assert result.status == "locally_optimal", result.message
    assert result.objective == pytest.approx(value, rel=1e-5)


def capacity(low=0, high=50):
    """Two plants share x, and their logarithmic outputs must meet d. So x = 2 (e^(d/2) - 1)."""
    m, b, r, y = started(box=(low, high), size=2, within=pyo.NonNegativeReals)
    r.rows.add(y[0] + y[1] <= b.x)
    r.rows.add(pyo.log(1 + y[0]) + pyo.log(1 + y[1]) >= b.d)
    b.cost = pyo.Objective(expr=b.x + 0.1 * (y[0] + y[1]))
    return m


@pytest.mark.parametrize("method", ["auto", "reduced", "extensive"])
def test_feasibility_cuts_close_in_on_a_curved_constraint(method):
    needs = 2 * np.expm1(np.array([1, 2, 3]) / 2)
    result = tsp.solve(capacity(), scenarios=table(1, 2, 3), method=method)
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(needs[-1] + 0.1 * needs.mean(), rel=1e-6)


def test_a_curved_constraint_that_no_plan_meets_is_infeasible():
    result = tsp.solve(capacity(high=5), scenarios=table(1, 2, 3))
    assert result.status == "infeasible" and "2" in result.message


def test_a_ray_beside_a_curve_is_unbounded():
    m, b, r, y = started(size=2, within=pyo.NonNegativeReals)
    r.rows.add(y[0] + y[1] >= b.d - b.x)
    b.cost = pyo.Objective(expr=b.x + y[0] ** 4 - y[1])
    assert tsp.solve(m, scenarios=table(1, 2)).status == "unbounded"


@pytest.mark.parametrize("method", ["reduced", "extensive"])
def test_a_condition_with_no_solution_is_named_and_not_called_infeasible(method):
    m, b, r, y = started()
    r.rows.add(y[0] ** 2 + 0.01 * b.x == b.d)
    r.w = pyo.Var()
    paired(r, (r.w >= 0, r.w >= y[0]))
    b.cost = pyo.Objective(expr=b.x + r.w)
    scenarios = table(4, -1, 9).set_axis(["a", "odd", "c"])
    result = tsp.solve(m, scenarios=scenarios, method=method, starts=1)
    assert result.status == "failed" and "odd" in result.message
    found = at(m, 1.0, scenarios)
    assert found.undecided == ["odd"] and np.isnan(found.mean)


def test_a_scenario_outside_a_domain_is_named():
    m, b, _, y = started(within=pyo.NonNegativeReals)
    b.cost = pyo.Objective(expr=b.x + y[0] - pyo.log(b.d - y[0]))
    with pytest.raises(tsp.DomainError, match="scenario odd"):
        at(m, 1.0, table(4, -1).set_axis(["a", "odd"]))


def test_a_varying_coefficient_alone_stays_linear():
    m, b, r, y = started(within=pyo.NonNegativeReals)
    r.rows.add(pyo.exp(b.d) * (1 + b.x) * y[0] >= 1)
    b.cost = pyo.Objective(expr=b.x + y[0])
    assert "an LP" in tsp.describe(m, scenarios=table(1, 2)).programs[0]


@pytest.mark.parametrize(
    "curve",
    [pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.sin, pyo.cos, pyo.tan]
    + [pyo.asin, pyo.acos, pyo.atan, pyo.sinh, pyo.cosh, pyo.tanh, pyo.asinh, pyo.atanh]
    + [lambda t: pyo.acosh(1 + t), lambda t: t / (1 + t**2), lambda t: 2**t, lambda t: t**t],
)
def test_the_extensive_form_has_a_followers_true_slopes(curve):
    m, b, r, y = started(tsp.Follower, bounds=(0.1, 0.9))
    r.aim, b.cost = pyo.Objective(expr=b.d * curve(y[0])), pyo.Objective(expr=b.x + y[0])
    flat = tsp.extensive_form(m, table(2))
    (condition,) = flat.component_data_objects(Complementarity)
    condition._args[0].arg(1).set_value(0.4)
    slope = (curve(0.4 + 1e-6) - curve(0.4 - 1e-6)) / 1e-6
    assert pyo.value(condition._args[1]) == pytest.approx(slope)


@pytest.mark.parametrize("risk", [None, tsp.CVaR(0.5)])
def test_the_methods_agree_on_a_game(risk):
    scenarios = table(*np.linspace(0.5, 2, 8))
    values = [
        tsp.solve(game(), scenarios=scenarios, risk=risk, method=method, starts=1).objective
        for method in ("reduced", "extensive", "search")
    ]
    assert values[1:] == pytest.approx([values[0]] * 2, rel=1e-6)


@pytest.mark.parametrize("measure", [tsp.expectation, lambda v: tsp.cvar(v, 0.5)])
def test_a_standard_steers_a_curved_recourse(measure):
    """Both ask that y be at most 1: on average it is then 1, and in the tail too."""
    m, b, r, y = started(within=pyo.NonNegativeReals)
    r.rows.add(y[0] <= b.x)
    b.gain = pyo.Objective(expr=b.d * pyo.log(1 + y[0]) - 0.1 * b.x, sense=pyo.maximize)
    b.standard = pyo.Constraint(expr=measure(y[0]) <= 1)
    result = tsp.solve(m, scenarios=table(2, 2, 2))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(2 * np.log(2) - 0.1, rel=1e-6)


@pytest.mark.parametrize("kind", [tsp.Recourse, tsp.Follower])
@pytest.mark.parametrize("start", [0, 0.1])
def test_a_saddle_point_does_not_pass_as_a_programs_solution(kind, start):
    """Along y[0] = y[1] the wells lie at the roots of d, and the origin is a hilltop."""
    m, b, r, y = started(kind, size=2, initialize=start)
    r.rows.add(y[0] == y[1])
    wells = y[0] ** 4 - 2 * b.d * y[0] * y[1]
    if kind is tsp.Follower:
        r.aim = pyo.Objective(expr=wells)
    b.cost = pyo.Objective(expr=b.x + wells)
    assert at(m, 0.0, table(1, 2)).costs.tolist() == pytest.approx([-1, -4])


def test_tolls_on_congested_roads_agree_with_the_equivalent():
    found, peer = (
        tsp.solve(congestion.create_model(), scenarios=3, method=method, starts=1)
        for method in ("reduced", "extensive")
    )
    untolled = tsp.evaluate(congestion.create_model(), scenarios=3).mean
    assert found.objective == pytest.approx(peer.objective, rel=1e-4)
    assert found.objective < untolled and not found.warnings
