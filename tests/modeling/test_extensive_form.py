import pyomo.environ as pyo
import pytest
from builders import TWO_DEMANDS, stocking, table
from pyomo.mpec import Complementarity

import pyomo_tsp as tsp
from models import farmer, power_procurement


def test_extensive_form_is_plain_pyomo(executable):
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


def test_the_transformation_solves_as_pyomo_mpec_would(executable):
    m = stocking([[2, 1], [0, 2]], [1, 1], upper=10)
    scenarios = table([[3, 2], [5, 6], [4, 1]])
    expected = tsp.solve(m, scenarios=scenarios).objective
    pyo.TransformationFactory("tsp.extensive_form").apply_to(m, scenarios=scenarios)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=1e-8)
    pyo.SolverFactory("ipopt", executable=executable).solve(m)
    assert pyo.value(m.expected_cost) == pytest.approx(expected, rel=1e-5)


def test_extensive_form_of_classical_recourse():
    flat = pyo.TransformationFactory("tsp.extensive_form").create_using(
        farmer.create_model(), scenarios=farmer.scenarios()
    )
    assert list(flat.scenario) == ["bad", "fair", "good"]
    assert "scenario[bad].market.tons" in str(flat.scenario["bad"].market.feed["corn"].expr)
    with pytest.raises(tsp.LimitError, match="reduced"):
        tsp.extensive_form(farmer.create_model(), 10**7)


def test_the_extensive_form_of_one_block_among_several():
    m = stocking([[10]], [1])
    m.other = m.plan.clone()
    flat = tsp.extensive_form(m.plan, TWO_DEMANDS)
    assert list(flat.component_data_objects(pyo.Objective, active=True)) == [flat.expected_cost]


@pytest.mark.parametrize("risk", [tsp.CVaR(0.5), tsp.CVaR(0.6, 0.3)])
@pytest.mark.parametrize("flipped", [False, True])
def test_extensive_form_with_risk_agrees_with_solve(risk, flipped):
    m = farmer.create_model()
    if flipped:
        objective = next(m.component_data_objects(pyo.Objective))
        objective.expr, objective.sense = -objective.expr, -objective.sense
    scenarios = farmer.scenarios().assign(probability=[0.2, 0.5, 0.3])
    flat = tsp.extensive_form(m, scenarios, risk=risk)
    expected = tsp.solve(m, scenarios=scenarios, risk=risk).objective
    pyo.TransformationFactory("tsp.extensive_form").apply_to(m, scenarios=scenarios, risk=risk)
    for each in (flat, m):
        pyo.SolverFactory("highs").solve(each)
        assert pyo.value(each.expected_cost) == pytest.approx(expected, rel=1e-7)
        assert each.level.value is not None
        assert each.scenario["bad"].excess.value >= 0


def test_extensive_form_refuses_what_is_no_risk_measure():
    with pytest.raises(tsp.OptionError, match="CVaR"):
        tsp.extensive_form(farmer.create_model(), farmer.scenarios(), risk=0.95)
