import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import TWO_DEMANDS, stocking, with_conditions

import pyomo_tsp as tsp
from models import farmer, strategic_offer


def scaled(m, component, rename=False):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[component] = 0.01
    return pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename)


@pytest.mark.parametrize("rename", [False, True])
@pytest.mark.parametrize("name", ["plan.x[0]", "plan.recourse.y[0]"])
def test_a_scaled_variable_in_a_condition_is_refused(name, rename):
    m = stocking([[10]], [1])
    with pytest.raises(tsp.ModelError, match=rf"scale_model.*{name[-4]}\[0\].*plan.recourse.lcp"):
        tsp.solve(scaled(m, m.find_component(name), rename), scenarios=TWO_DEMANDS)


@pytest.mark.parametrize("name", ["plan.acres", "plan.market.tons", "plan.market.feed"])
def test_scaled_classical_recourse_is_solved(name):
    m = farmer.create_model()
    result = tsp.solve(scaled(m, m.find_component(name), True), scenarios=farmer.scenarios())
    assert result.objective == pytest.approx(-108_390)


def test_scaling_that_changes_a_dual_or_a_random_bound_is_refused():
    m = strategic_offer.create_model()
    with pytest.raises(tsp.ModelError, match="(?s)2 faults.*plan.market.balance.*plan.market.own"):
        tsp.solve(scaled(m, m.plan.market.balance))


def test_an_aggregated_variable_is_refused():
    m = with_conditions(lambda y, x: [(y[0] >= 0, y[0] >= 5 - x)])
    m.plan.twin = pyo.Var()
    m.plan.same = pyo.Constraint(expr=m.plan.twin == m.plan.x)
    pyo.TransformationFactory("contrib.aggregate_vars").apply_to(m)
    with pytest.raises(tsp.ModelError, match=r"aggregate_vars.*plan.x"):
        tsp.solve(m)


@pytest.mark.parametrize("name", ["mpec.standard_form", "mpec.nl", "mpec.simple_nonlinear"])
def test_a_rewritten_condition_is_refused(name):
    m = pyo.TransformationFactory(name).create_using(stocking([[10]], [1]))
    with pytest.raises(tsp.ModelError, match="plan.recourse.lcp has been rewritten"):
        tsp.solve(m, scenarios=TWO_DEMANDS)


def test_several_faults_are_named_at_once():
    m = farmer.create_model()
    b, r = m.plan, m.plan.market
    b.early = pyo.Constraint(expr=b.acres["corn"] <= 100 * b.weather)
    r.bent = pyo.Constraint(m.trades, rule=lambda r, t: tsp.expectation(r.tons[t]) <= 5)
    r.tons["buy corn"].domain = pyo.RangeSet(0, 10, 5)
    with pytest.raises(tsp.ModelError, match="(?s)buy corn.*plan.market.bent.*plan.early"):
        tsp.solve(m, scenarios=pd.DataFrame({"weather": [1]}))
