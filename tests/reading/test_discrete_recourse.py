"""SOS, Piecewise and GDP in a Recourse, against HiGHS on equivalents that are written by hand."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pyomo_tsp as tsp

TABLE = pd.DataFrame({"demand": [15, 45, 80], "probability": [0.25, 0.5, 0.25]})
POINTS, PRICES = [0, 10, 30, 70, 100], [0, 70, 140, 190, 280]
GDP = ["gdp.bigm", "gdp.hull"]


def shop():
    m, b = block()
    b.x, b.second = pyo.Var(bounds=(0, 100)), (r := tsp.Recourse())
    b.demand = tsp.RandomParam(distribution=stats.uniform(0, 80))
    r.late = pyo.Var(bounds=(0, 100))
    r.meet = pyo.Constraint(expr=b.x + r.late >= b.demand)
    b.cost = pyo.Objective(expr=2 * b.x + 3 * r.late)
    return m, b, r


def by_highs(flat):
    pyo.SolverFactory("highs").solve(flat, options={"mip_rel_gap": 0})
    return pyo.value(next(flat.component_data_objects(pyo.Objective, active=True)))


def by_hand(fill):
    """`fill(block, x, demand)` adds to one scenario of the shop, and returns its cost."""
    m, cost = pyo.ConcreteModel(), 0
    m.x, m.s = pyo.Var(bounds=(0, 100)), pyo.Block(TABLE.index)
    for s, demand, chance in zip(m.s.values(), TABLE.demand, TABLE.probability):
        s.late, s.rows = pyo.Var(bounds=(0, 100)), pyo.ConstraintList()
        s.rows.add(m.x + s.late >= demand)
        cost += chance * fill(s, m.x, demand)
    m.cost = pyo.Objective(expr=2 * m.x + cost)
    return by_highs(m)


def with_binaries(flat):
    """HiGHS takes no SOS, so forbid each pair of members that lie too far apart."""
    flat.used, flat.apart = pyo.VarList(within=pyo.Binary), pyo.ConstraintList()
    for each in list(flat.component_data_objects(pyo.SOSConstraint, active=True)):
        members = [var for var, _ in sorted(each.get_items(), key=lambda item: item[1])]
        used = [flat.used.add() for _ in members]
        for var, on in zip(members, used):
            flat.apart.add(var <= 200 * on)
            flat.apart.add(var >= -200 * on)
        for i, j in itertools.combinations(range(len(used)), 2):
            if j - i >= each.level:
                flat.apart.add(used[i] + used[j] <= 1)
        each.deactivate()
    return flat


def check(m, right, warns=False):
    names = [each.name for each in m.component_objects()]
    result = tsp.solve(m, scenarios=TABLE, tolerance=1e-7)
    assert (result.status, result.objective) == ("optimal", pytest.approx(right))
    costed = tsp.evaluate(m, TABLE, plan=result)
    assert costed.mean == pytest.approx(right) and bool(costed.warnings) == warns
    for table in (result.x, costed.recourse().T, costed.variables):
        assert all(m.find_component(name) is not None for name in table.index)
    assert "window" not in f"{result}{costed}" and "MILP" in str(tsp.describe(m, TABLE))
    assert names == [each.name for each in m.component_objects()]
    flat = pickle.loads(pickle.dumps(tsp.extensive_form(m, TABLE)))
    assert by_highs(with_binaries(flat)) == pytest.approx(right)


def on_the_curve(s, x, demand):
    s.piece, s.part = pyo.Var(range(4), within=pyo.Binary), pyo.Var(range(4), bounds=(0, 1))
    s.rows.add(sum(s.piece.values()) == 1)
    for k in s.piece:
        s.rows.add(s.part[k] <= s.piece[k])

    def along(ends):
        return sum(ends[k] * s.piece[k] + (ends[k + 1] - ends[k]) * s.part[k] for k in s.piece)

    s.rows.add(s.late == along(POINTS))
    return 0.8 * along(PRICES)


@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"])
def test_piecewise_in_each_representation(form):
    m, b, r = shop()
    r.paid = pyo.Var()
    r.curve = pyo.Piecewise(
        r.paid, r.late, pw_pts=POINTS, f_rule=PRICES, pw_constr_type="EQ", pw_repn=form
    )
    b.cost.set_value(2 * b.x + 0.8 * r.paid)
    check(m, by_hand(on_the_curve))


def test_a_piecewise_with_random_points_is_refused():
    _, b, r = shop()
    r.paid = pyo.Var()
    with pytest.raises(tsp.ModelError, match="Piecewise plan.second.curve .* plan.demand"):
        r.curve = pyo.Piecewise(
            r.paid, r.late, pw_pts=POINTS, f_rule=lambda r, t: b.demand * t**2, pw_constr_type="EQ"
        )


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("limit", ["bound", "row", "plan"])
def test_special_sets_with_each_kind_of_limit(level, limit):
    gains, order = [1.5, -2, 0.5, 1], [2, 0, 3, 1]

    def fill(s, x, demand):
        most = x if limit == "plan" else demand / 2
        s.y, s.on = pyo.Var(range(4), bounds=(-5, None)), pyo.Var(range(4), within=pyo.Binary)
        for i in s.y:
            for row in (s.y[i] <= most, s.y[i] <= 100 * s.on[i], s.y[i] >= -5 * s.on[i]):
                s.rows.add(row)
            for j in s.y:
                if order[j] - order[i] >= level:
                    s.rows.add(s.on[i] + s.on[j] <= 1)
        return 3 * s.late - sum(gains[i] * s.y[i] for i in s.y)

    m, b, r = shop()
    r.y = pyo.Var(range(4), bounds=(-5, b.demand / 2 if limit == "bound" else None))
    if limit != "bound":
        most = b.x if limit == "plan" else b.demand / 2
        r.most = pyo.Constraint(range(4), rule={i: 2 * r.y[i] <= 2 * most for i in r.y})
    r.few = pyo.SOSConstraint(var=r.y, weights=dict(enumerate(order)), sos=level)
    b.cost.set_value(b.cost.expr - sum(gains[i] * r.y[i] for i in r.y))
    check(m, by_hand(fill))


@pytest.mark.parametrize("home", ["plan", "plan.second"])
def test_a_set_that_spans_both_stages(home):
    m, b, r = shop()
    members = {0: b.x, 1: r.late}
    m.find_component(home).one = pyo.SOSConstraint(var=members, index=[0, 1], sos=1)
    check(m, min(2 * 80, 3 * 46.25))


def test_a_set_of_the_plan_in_a_recourse_is_written_out():
    m, b, r = shop()
    b.other = pyo.Var(bounds=(1, 2))
    r.one = pyo.SOSConstraint(var={0: b.x, 1: b.other}, index=[0, 1], sos=1)
    assert by_highs(with_binaries(tsp.extensive_form(m, TABLE))) == pytest.approx(3 * 46.25)


def test_a_set_needs_bounds_and_a_linear_cost():
    m, b, r = shop()
    r.one = pyo.SOSConstraint(rule=lambda r: [b.x, r.late], sos=1)
    r.late.setub(None)
    with pytest.raises(tsp.ModelError, match="late is in the SOSConstraint .* finite bounds"):
        tsp.solve(m, scenarios=TABLE)
    b.cost.set_value(b.x + r.late**2)
    with pytest.raises(tsp.ModelError, match="SOSConstraint plan.second.one.* must be linear"):
        tsp.solve(m, scenarios=TABLE)


def in_lots(least):
    def fill(s, x, demand):
        s.on = pyo.Var(within=pyo.Binary)
        s.rows.add(s.late <= 100 * s.on)
        s.rows.add(s.late >= least(demand) * s.on)
        return 3 * s.late

    return by_hand(fill)


@pytest.mark.parametrize("transformation", GDP)
def test_nested_disjuncts_with_vars_of_their_own_and_logic(transformation):
    m, _, r = shop()
    r.none, r.some = Disjunct(), Disjunct()
    r.none.nothing = pyo.Constraint(expr=r.late == 0)
    r.some.extra = pyo.Var(bounds=(0, 90))
    r.some.size = pyo.Constraint(expr=r.late == 10 + r.some.extra)
    r.some.lot = Disjunction(expr=[[r.some.extra <= 30], [r.some.extra >= 40]])
    r.either = Disjunction(expr=[r.none, r.some])
    r.banned = pyo.LogicalConstraint(expr=~r.some.lot.disjuncts[0].indicator_var)
    with pytest.raises(tsp.ModelError, match="second.either is a Disjunction.*gdp.bigm"):
        tsp.solve(m, scenarios=TABLE)
    pyo.TransformationFactory("core.logical_to_linear").apply_to(m)
    pyo.TransformationFactory(transformation).apply_to(m)
    check(m, in_lots(lambda demand: 50))


@pytest.mark.parametrize("transformation", GDP)
def test_a_random_limit_in_a_disjunct_follows_the_scenario(transformation):
    m, b, r = shop()
    r.lot = Disjunction(expr=[[r.late <= 0], [r.late >= 0.9 * b.demand]])
    pyo.TransformationFactory(transformation).apply_to(m)
    check(m, in_lots(lambda demand: 0.9 * demand))


@pytest.mark.parametrize("transformation", GDP)
@pytest.mark.parametrize("place", ["body", "coefficient", "bound"])
def test_numbers_from_one_value_of_a_random_param_are_refused(transformation, place):
    m, b, r = shop()
    lot = {
        "body": r.late - 0.9 * b.demand >= 0,
        "coefficient": r.late / b.demand >= 0.9,
        "bound": r.late >= 0.9 * b.demand,
    }
    r.late.setub(b.demand if place == "bound" else 100)
    r.lot = Disjunction(expr=[[r.late <= 0], [lot[place]]])
    frozen = pyo.TransformationFactory(transformation).create_using(m)
    for use in (tsp.evaluate, tsp.extensive_form):
        with pytest.raises(tsp.ModelError, match=rf"(?s){transformation} .*plan.demand.*bigM="):
            use(frozen, TABLE)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    check(m, in_lots(lambda demand: 0.9 * demand))


def test_who_deactivated_a_constraint_before_bigm_matters():
    m, b, r = shop()
    r.lot = Disjunction(expr=[[r.late <= 0], [r.late >= 50]])
    r.lot.disjuncts[1].cap = cap = pyo.Constraint(expr=r.late <= b.demand)
    moved = pyo.TransformationFactory("gdp.bound_pretransformation").create_using(m)
    cap.deactivate()
    for each in (m, moved):
        pyo.TransformationFactory("gdp.bigm").apply_to(each)
    check(m, in_lots(lambda demand: 50))
    with pytest.raises(tsp.ModelError, match="one value of the RandomParam plan.demand"):
        tsp.solve(moved, scenarios=TABLE)


@pytest.mark.parametrize("transformation", GDP)
def test_disjuncts_of_a_deterministic_model(transformation):
    def converted(lot):
        m = pyo.ConcreteModel()
        m.x, m.late = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
        m.demand = pyo.Param(initialize=40, mutable=True)
        m.meet = pyo.Constraint(expr=m.x + m.late >= m.demand)
        m.lot = Disjunction(expr=[[m.late <= 0], [lot(m)]])
        m.cost = pyo.Objective(expr=2 * m.x + 3 * m.late)
        pyo.TransformationFactory(transformation).apply_to(m)
        return tsp.from_model(m, m.x, m.demand)

    right = in_lots(lambda demand: 0.9 * demand)
    check(converted(lambda m: m.late >= 0.9 * m.demand), right, transformation == "gdp.hull")
    with pytest.raises(tsp.ModelError, match="one value of the RandomParam plan.demand"):
        converted(lambda m: m.late - 0.9 * m.demand >= 0)


@pytest.mark.parametrize("beside", ["follower", "condition"])
@pytest.mark.parametrize("choice", ["set", "piecewise", "binaries", "gdp", *GDP])
def test_no_discrete_choice_beside_an_equilibrium(beside, choice):
    m, b, r = shop()
    if beside == "follower":
        b.rival = f = tsp.Follower()
        f.y = pyo.Var(bounds=(0, b.demand))
        f.cost = pyo.Objective(expr=-f.y)
    else:
        r.y = pyo.Var()
        r.pair = Complementarity(expr=complements(r.y >= 0, r.y >= b.demand))
    if choice == "set":
        r.pick = pyo.SOSConstraint(rule=lambda r: [b.x, r.late], sos=1)
    elif choice in ("piecewise", "binaries"):
        r.paid, form = pyo.Var(), "CC" if choice == "binaries" else "SOS2"
        r.pick = pyo.Piecewise(
            r.paid, r.late, pw_pts=POINTS, f_rule=PRICES, pw_constr_type="EQ", pw_repn=form
        )
    else:
        r.pick = Disjunction(expr=[[r.late <= 0], [r.late >= 50]])
    if choice in GDP:
        pyo.TransformationFactory(choice).apply_to(m)
    with pytest.raises(tsp.ModelError, match="second.pick.*a Recourse that is chosen for"):
        tsp.solve(m, scenarios=TABLE)


def test_a_limit_that_a_scenario_lifts_bounds_no_member():
    m, b, r = shop()
    r.late.setub(b.demand)
    r.meet.deactivate()
    r.one = pyo.SOSConstraint(rule=lambda r: [b.x, r.late], sos=1)
    with pytest.raises(tsp.ModelError, match="needs finite bounds"):
        tsp.solve(m, scenarios=pd.DataFrame({"demand": [1, np.inf]}))
