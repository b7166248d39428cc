"""What users of other Pyomo solvers do without thinking, and the slips that they make."""

import json

import pyomo.environ as pyo
import pytest
from builders import block, stocking, table
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pyomo_tsp as tsp

DEMANDS = table([90, 110])


def test_a_result_is_loaded_and_written_later(capsys):
    m = stocking([[10]], [1])
    solver = pyo.SolverFactory("tsp.reduced")
    result = solver.solve(m, scenarios=DEMANDS, load_solutions=False, keepfiles=False)
    assert solver.name == "tsp.reduced" and m.plan.x[0].value is None
    m.solutions.load_from(result)
    assert m.plan.x[0].value == pytest.approx(100)
    result.write()
    assert "Termination condition: optimal" in capsys.readouterr().out


def test_loaded_json_is_a_plan():
    m = stocking([[10]], [1])
    saved = json.loads(tsp.solve(m, scenarios=DEMANDS, load_solutions=False).to_json())
    assert tsp.evaluate(m, DEMANDS, plan=saved).mean == pytest.approx(105)


def test_a_reference_does_not_move_a_variable_to_another_stage():
    m = stocking([[10]], [1])
    m.prices = pyo.Reference(m.plan.recourse.y)
    m.plan.recourse.orders = pyo.Reference(m.plan.x)
    assert tsp.solve(m, scenarios=DEMANDS).objective == pytest.approx(105)


def test_an_infinite_param_is_no_bound():
    m, b = block()
    b.x, b.top = pyo.Var(bounds=(0, 1)), pyo.Param(initialize=float("inf"), mutable=True)
    b.r = tsp.Recourse()
    b.r.y = pyo.Var()
    b.r.c = Complementarity(expr=complements(pyo.inequality(0, b.r.y, b.top), b.r.y + b.x >= 3))
    b.cost = pyo.Objective(expr=b.r.y)
    assert tsp.solve(m).objective == pytest.approx(2)


def test_the_extensive_form_of_one_block_among_several():
    m = stocking([[10]], [1])
    m.other = m.plan.clone()
    flat = tsp.extensive_form(m.plan, DEMANDS)
    assert list(flat.component_data_objects(pyo.Objective, active=True)) == [flat.expected_cost]


def test_an_lp_written_as_constraints_is_pointed_to_its_kkt_system():
    m, b = block()
    b.x, b.r = pyo.Var(), tsp.Recourse()
    b.r.y = pyo.Var()
    b.r.cover = pyo.Constraint(expr=b.x + b.r.y >= 1)
    b.cost = pyo.Objective(expr=b.x + b.r.y)
    with pytest.raises(tsp.ModelError, match="plan.r.cover does not count.*KKT"):
        tsp.solve(m)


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


def test_slips_in_options():
    m = stocking([[10]], [1])
    with pytest.raises(tsp.OptionError, match=r"draws \(sqg\), ipopt \(extensive\)"):
        tsp.solve(m, scenarios=DEMANDS, draws=5, ipopt="embedded")
    with pytest.raises(tsp.OptionError, match="as 0.99 does"):
        tsp.solve(m, scenarios=DEMANDS).evaluation.quantile(99)
