"""Pyomo as people write it, against closed forms and enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats

import pyomo_tsp as tsp

DEMANDS = pd.DataFrame({"demand": [15, 45, 80], "probability": [0.25, 0.5, 0.25]})
# Every optimum below is a whole number.
ORDERS = np.arange(101.0)


def expected(cost):
    """Of cost(order, demand), for each of ORDERS."""
    return cost(ORDERS[:, None], DEMANDS.demand.to_numpy()) @ DEMANDS.probability.to_numpy()


LATE = expected(lambda x, d: np.maximum(d - x, 0))


def shop():
    m, b = block()
    b.x, b.demand, b.second = pyo.Var(bounds=(0, 100)), tsp.RandomParam(), tsp.Recourse()
    b.second.late = pyo.Var(bounds=(0, 100))
    b.second.meet = pyo.Constraint(expr=b.x + b.second.late >= b.demand)
    return m, b


def assert_optimum(m, right, scenarios=DEMANDS):
    result = tsp.solve(m, scenarios=scenarios)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(right, rel=1e-7)
    return result


def by_highs(flat):
    pyo.SolverFactory("highs").solve(flat)
    return pyo.value(flat.expected_cost)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_disjuncts_with_a_var_of_their_own_and_logic(transformation):
    m, b = shop()
    b.lot = Disjunct(range(3))
    for lot, (low, high) in zip(b.lot.values(), [(0, 10), (40, 50), (60, 100)]):
        lot.extra = pyo.Var(bounds=(0, high - low))
        lot.size = pyo.Constraint(expr=b.x == low + lot.extra)
    b.one = Disjunction(expr=list(b.lot.values()))
    b.banned = pyo.LogicalConstraint(expr=~b.lot[1].indicator_var)
    b.cost = pyo.Objective(expr=2 * b.x + 5 * b.second.late)
    with pytest.raises(
        tsp.ModelError, match=r"(?s)plan.one is a Disjunction.*plan.banned is a Log"
    ):
        tsp.solve(m, scenarios=DEMANDS)
    pyo.TransformationFactory("core.logical_to_linear").apply_to(m)
    pyo.TransformationFactory(transformation).apply_to(m)
    right = (2 * ORDERS + 5 * LATE)[(ORDERS <= 10) | (ORDERS >= 60)].min()
    assert_optimum(m, right)
    assert b.lot[2].indicator_var.value is True
    assert by_highs(tsp.extensive_form(m, DEMANDS)) == pytest.approx(right)


POINTS, PRICES = [0, 10, 30, 70, 100], [0, 70, 140, 190, 280]


# Pyomo itself warns that its two BIGM forms can be wrong, as they are on this curve.
@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"])
def test_piecewise_in_each_representation(form):
    m, b = shop()
    b.paid = pyo.Var()
    b.curve = pyo.Piecewise(
        b.paid, b.x, pw_pts=POINTS, f_rule=PRICES, pw_constr_type="EQ", pw_repn=form
    )
    b.cost = pyo.Objective(expr=b.paid + 5 * b.second.late)
    right = (np.interp(ORDERS, POINTS, PRICES) + 5 * LATE).min()
    result = assert_optimum(m, right)
    assert all(m.find_component(name) is not None for name in result.x.index)
    for plan in (None, result):
        costed = tsp.evaluate(m, DEMANDS, plan=plan)
        assert costed.mean == pytest.approx(right) and not costed.warnings


@pytest.mark.parametrize("level", [1, 2, 3])
def test_special_sets_follow_their_weights(level):
    m, b = block()
    gains, weights = np.array([5, -4, 1, 2, 6]), dict(enumerate([3, 1, 5, 2, 4]))
    b.x, b.demand = pyo.Var(range(5), bounds=(-1, None)), tsp.RandomParam()
    b.most = pyo.Constraint(range(5), rule=lambda b, i: b.x[i] <= 2)
    b.few = pyo.SOSConstraint(var=b.x, weights=weights, sos=level)
    b.gain = pyo.Objective(expr=b.demand * sum(gains[i] * b.x[i] for i in b.x), sense=pyo.maximize)
    ordered = np.maximum(2 * gains, -gains)[sorted(weights, key=weights.get)]
    assert_optimum(m, 46.25 * max(ordered[k : k + level].sum() for k in range(5)))
    spread = {f"plan.x[{i}]": 1.0 for i in range(5)}
    assert "plan.few" in tsp.evaluate(m, DEMANDS, plan=spread).warnings[0]
    b.most[3].deactivate()
    with pytest.raises(tsp.ModelError, match=r"plan.x\[3\] is in the SOSConstraint plan.few"):
        tsp.solve(m, scenarios=DEMANDS)


def test_units_in_bounds_rows_and_costs():
    (m, b), units = block(), pyo.units
    b.x = pyo.Var(bounds=(0 * units.MW, 40_000 * units.kW), units=units.MW)
    b.demand, b.second = tsp.RandomParam(units=units.MW), (r := tsp.Recourse())
    r.late = pyo.Var(bounds=(0, 1e30 * units.kW), units=units.kW)
    r.meet = pyo.Constraint(expr=b.x + units.convert(r.late, units.MW) >= b.demand)
    b.least = pyo.Constraint(expr=pyo.inequality(5 * units.MW, b.x, 90 * units.MW))
    b.cost = pyo.Objective(expr=2 * b.x / units.MW + 0.005 * r.late / units.kW)
    assert_optimum(m, right := (2 * ORDERS + 5 * LATE)[:41].min())
    assert by_highs(tsp.extensive_form(m, DEMANDS)) == pytest.approx(right)


@pytest.mark.parametrize("shown", ["dict", "list", "slice", "block"])
def test_a_reference_decides_the_stage(shown):
    m, b = block()
    b.period = pyo.Block(range(2))
    for period in b.period.values():
        period.buy = pyo.Var(range(1), bounds=(0, 100))
    now, late = b.period[0].buy[0], b.period[1].buy[0]
    b.demand, b.second = tsp.RandomParam(), (r := tsp.Recourse())
    b.meet = pyo.Constraint(expr=now + late >= b.demand)
    spellings = {
        "dict": {7: late}, "list": [late], "slice": b.period[1].buy[:], "block": b.period[1]
    }  # fmt: skip
    r.late, r.meet = pyo.Reference(spellings[shown]), pyo.Reference(b.meet)
    b.cost = pyo.Objective(expr=2 * now + 5 * late)
    result = assert_optimum(m, right := (2 * ORDERS + 5 * LATE).min())
    assert result.x.index.tolist() == ["plan.period[0].buy[0]"]
    assert by_highs(tsp.extensive_form(m, DEMANDS)) == pytest.approx(right)


def test_a_reference_gives_a_var_to_a_follower():
    m, b = block()
    b.x, b.demand = pyo.Var(range(2), bounds=(0, 100)), tsp.RandomParam()
    b.buyer = f = tsp.Follower()
    f.late, f.meet = pyo.Reference(b.x[1]), pyo.Constraint(expr=b.x[0] + b.x[1] >= b.demand)
    f.cost, b.cost = pyo.Objective(expr=b.x[1]), pyo.Objective(expr=2 * b.x[0] + 5 * b.x[1])
    assert_optimum(m, (2 * ORDERS + 5 * LATE).min())
    assert len(tsp.extensive_form(m, DEMANDS).scenario[0].buyer.stationarity) == 1
    b.second = tsp.Recourse()
    b.second.late = pyo.Reference(b.x[1])
    with pytest.raises(tsp.ModelError, match=r"References put plan.x\[1\]"):
        tsp.solve(m, scenarios=DEMANDS)


def test_a_reference_to_a_whole_var_is_followed_with_a_warning():
    m, b = block()
    b.x, b.late, b.demand = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100)), tsp.RandomParam()
    b.second = r = tsp.Recourse()
    r.late, r.meet = pyo.Reference(b.late), pyo.Constraint(expr=b.x + b.late >= b.demand)
    b.cost = pyo.Objective(expr=2 * b.x + 5 * b.late)
    (warning,) = assert_optimum(m, (2 * ORDERS + 5 * LATE).min()).warnings
    assert "plan.second.late makes all of plan.late second stage" in warning


def test_a_chain_of_defined_vars_beside_a_chosen_one():
    m, b = shop()
    r = b.second
    r.miss, r.size = pyo.Var(bounds=(None, 20)), pyo.Var()
    r.sized = pyo.Constraint(expr=r.size == abs(r.miss))
    r.missed = pyo.Constraint(expr=2 * (r.miss + b.x) == 2 * b.demand)
    b.cost = pyo.Objective(expr=b.x + 3 * r.size + r.late)
    costs = ORDERS + 3 * expected(lambda x, d: abs(d - x)) + LATE
    result = tsp.solve(m, scenarios=DEMANDS)
    assert result.objective == pytest.approx(costs[60:].min(), rel=1e-7)
    assert result.recourse()["plan.second.size"].tolist() == pytest.approx([45, 15, 20])


def test_log_of_a_defined_var():
    m, b = block()
    b.x, b.demand, b.second = pyo.Var(bounds=(0, 100)), tsp.RandomParam(), (r := tsp.Recourse())
    r.stock = pyo.Var()
    r.defines = pyo.Constraint(expr=r.stock == b.demand * (1 + b.x))
    b.cost = pyo.Objective(expr=b.x - 10 * pyo.log(r.stock))
    assert_optimum(m, expected(lambda x, d: x - 10 * np.log(d * (1 + x))).min())


def test_abs_of_a_chosen_var_is_still_refused():
    m, b = shop()
    b.second.miss = pyo.Var()
    b.second.defines = pyo.Constraint(expr=b.second.miss == b.second.late - 3)
    b.cost = pyo.Objective(expr=b.x + abs(b.second.miss))
    with pytest.raises(tsp.ModelError, match="plan.cost is not linear, quadratic or smooth"):
        tsp.solve(m, scenarios=DEMANDS)


def reseller():
    """A supplier delivers half of the order. The leader then sells, and tops up at a price."""
    m, b = block()
    b.x, b.demand = pyo.Var(bounds=(0, 100)), tsp.RandomParam()
    b.supplier, b.second = f, r = tsp.Follower(), tsp.Recourse()
    f.sent = pyo.Var(bounds=(0, None))
    f.cost = pyo.Objective(expr=f.sent**2 - b.x * f.sent)
    r.stock, r.extra, r.sold = pyo.Var(), pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, b.demand))
    r.stocked = pyo.Constraint(expr=r.stock == f.sent + r.extra)
    r.in_stock = pyo.Constraint(expr=r.sold <= r.stock)
    b.profit = pyo.Objective(expr=6 * r.sold - b.x - 3 * r.extra, sense=pyo.maximize)
    return m, b


def test_the_leaders_own_recourse_beside_a_follower():
    def profit(x, d):
        extra = (d - x / 2).clip(0, 10)
        return 6 * np.minimum(d, x / 2 + extra) - x - 3 * extra

    result = tsp.solve(reseller()[0], scenarios=DEMANDS)
    assert result.objective == pytest.approx(expected(profit).max(), rel=1e-7)


def test_own_recourse_that_has_no_end_is_not_called_infeasible():
    m, b = reseller()
    b.second.extra.setub(None), b.second.sold.setub(None)
    assert tsp.solve(m, scenarios=DEMANDS).status == "unbounded"
    b.second.too_much = pyo.Constraint(expr=b.second.extra <= 50 - b.demand)
    assert tsp.solve(m, scenarios=DEMANDS).status == "infeasible"


def test_a_follower_cannot_see_the_leaders_own_recourse():
    m, b = reseller()
    b.supplier.cap = pyo.Constraint(expr=b.supplier.sent <= b.second.sold)
    with pytest.raises(tsp.ModelError, match="plan.supplier uses plan.second.sold"):
        tsp.solve(m, scenarios=DEMANDS)


FREEZERS = {
    "itself": lambda b, d: b.add_component("copy", pyo.Param(initialize=d)),
    "product": lambda b, d: b.add_component("copy", pyo.Param(initialize=2 * d, mutable=True)),
    "rule": lambda b, d: b.add_component("copy", pyo.Param([1], initialize=lambda b, i: d + i)),
    "assigned": lambda b, d: (
        b.add_component("copy", pyo.Param([1], initialize=0, mutable=True)),
        b.copy.store_values({1: d}),
    ),
    "fix": lambda b, d: (b.add_component("copy", pyo.Var()), b.copy.fix(d)),
}


@pytest.mark.parametrize(("how", "sets"), list(itertools.product(FREEZERS, [(), ([1],)])))
def test_a_frozen_random_param_is_reported(how, sets):
    m, b = block()
    b.x, b.d = pyo.Var(bounds=(0, 1)), tsp.RandomParam(*sets, distribution=stats.norm(5, 1))
    entry = b.d[1] if sets else b.d
    b.cost = pyo.Objective(expr=entry * b.x)
    assert pyo.value(entry) == 5 and not tsp.describe(m).warnings
    m = pickle.loads(pickle.dumps(m))
    b = m.plan
    FREEZERS[how](b, b.d[1] if sets else b.d)
    (warning,) = tsp.solve(m.clone(), scenarios=4).warnings
    assert "plan.copy took one value of the RandomParam plan.d" in warning
    b.del_component("copy")
    assert not tsp.describe(m).warnings


def test_a_random_param_with_no_value_cannot_initialise_a_param():
    _, b = shop()
    with pytest.raises(tsp.ModelError, match="plan.copy takes the value of .* plan.demand"):
        b.copy = pyo.Param(initialize=b.demand)


def test_an_unused_random_param_is_reported():
    m, b = shop()
    b.idle, b.cost = tsp.RandomParam(), pyo.Objective(expr=2 * b.x + 5 * b.second.late)
    table = DEMANDS.assign(idle=1.0)
    for found in (tsp.solve(m, scenarios=table), tsp.evaluate(m, table), tsp.assess(m, table)):
        assert [text[:39] for text in found.warnings] == ["Nothing uses the RandomParam plan.idle,"]
