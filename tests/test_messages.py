"""A common slip gets a message that leads to its cause."""

import io
import sys
import threading

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.common.log import LoggingIntercept
from pyomo.mpec import Complementarity, complements

import pyomo_tsp as tsp
from pyomo_tsp.cli import main

DAYS = pd.DataFrame({"scenario": ["mild", "cold"], "demand": [50.0, 150.0]})


def plant(capacity_in="plan", output_in="ops", name="capacity", most=None, kind=tsp.Recourse):
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.demand, b.ops = tsp.RandomParam(), kind()
    homes = {"plan": b, "ops": b.ops}
    homes[capacity_in].add_component(name, size := pyo.Var(bounds=(0, most), initialize=0))
    homes[output_in].output = output = pyo.Var(bounds=(0, None), initialize=0)
    b.ops.limit = pyo.Constraint(expr=output <= size)
    b.ops.balance = pyo.Constraint(expr=output == b.demand)
    b.cost = pyo.Objective(expr=10 * size + output)
    if kind is tsp.Follower:
        b.ops.aim = pyo.Objective(expr=output)
    return m


def with_a_plan(m):
    m.plan.staff = pyo.Var(bounds=(1, 2))
    m.plan.cost.expr += m.plan.staff
    return m


def test_an_empty_plan_names_the_var_that_looks_like_a_capacity():
    (warning,) = tsp.solve(plant("ops", name="mw"), scenarios=DAYS).warnings
    assert "plan is empty" in warning and "plan.ops.mw looks like a capacity" in warning


def test_a_misplaced_capacity_is_noticed_beside_a_plan():
    (warning,) = tsp.solve(with_a_plan(plant("ops")), scenarios=DAYS).warnings
    assert warning.startswith("plan.ops.capacity looks like") and "declare it on plan" in warning


def test_ordinary_models_get_no_warning_of_a_capacity():
    fixed, rented = plant(), plant()
    fixed.plan.capacity.fix(200)
    b, r = rented.plan, rented.plan.ops
    r.capacity = pyo.Var(bounds=(0, None))
    r.limit.set_value(r.output <= b.capacity + r.capacity)
    b.cost.expr += 15 * r.capacity
    for m in (plant(), fixed, rented, with_a_plan(plant("ops", name="peak"))):
        assert not tsp.solve(m, scenarios=DAYS).warnings


@pytest.mark.parametrize("others", [False, True])
def test_a_second_stage_var_that_was_declared_in_the_plan_is_named(others):
    m = plant(output_in="plan")
    if others:
        m.plan.ops.spare = pyo.Var(bounds=(0, 1))
    result = tsp.solve(m, scenarios=DAYS)
    assert result.status == "infeasible" and ("has no Vars" in result.message) != others
    assert "plan.ops.balance, and one value of plan.output must suit every" in result.message


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (tsp.Recourse, "auto"),
        (tsp.Recourse, "reduced"),
        (tsp.Recourse, "direct"),
        (tsp.Follower, "auto"),
    ],
)
def test_an_infeasible_second_stage_names_the_rows_that_conflict(kind, method):
    m = plant(most=100, kind=kind)
    m.plan.ops.slack = pyo.Constraint(expr=m.plan.ops.output <= 1000)
    result = tsp.solve(m, method, DAYS)
    assert result.status == "infeasible"
    for text in (result.message, tsp.evaluate(m, DAYS).warnings[0]):
        assert "plan.ops.limit, plan.ops.balance cannot hold together" in text
        assert "cold" in text and "slack" not in text and "Declare" not in text


def test_a_bound_is_named_in_a_conflict():
    m = plant()
    m.plan.ops.output.setub(100)
    assert "the upper bound of plan.ops.output" in tsp.solve(m, scenarios=DAYS).message


def test_conditions_with_no_solution_are_named():
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.x, b.demand, b.r = pyo.Var(bounds=(0, 100)), tsp.RandomParam(), tsp.Recourse()
    b.r.price = pyo.Var()
    b.r.clears = Complementarity(expr=complements(b.r.price >= 0, b.x >= b.demand))
    b.cost = pyo.Objective(expr=b.x + b.r.price)
    assert "paired with plan.r.price cannot be met" in tsp.solve(m, scenarios=DAYS).message


@pytest.mark.parametrize("method", ["auto", "reduced", "direct"])
def test_an_unbounded_second_stage_names_the_vars_of_its_ray(method):
    m = plant()
    r = m.plan.ops
    r.buy, r.sell = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    r.trade = pyo.Constraint(expr=r.sell <= r.buy)
    m.plan.cost.expr += r.buy - 2 * r.sell
    result = tsp.solve(m, method, DAYS)
    assert result.status == "unbounded"
    assert result.message.endswith("without end along plan.ops.buy, plan.ops.sell.")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("demand.csv", "demand\n50\n", "--scenarios"),
        ("DEMAND.XLSX", "PK\0", "--scenarios"),
        ("demand.txt", "50\n150\n", "--scenarios"),
        ("demand", "demand\n50\n", "not a Python model"),
        ("farm.dat", "param n := 3;\n", "Its data go after it"),
        ("result.json", '{"x": null}', "--plan"),
    ],
)
def test_data_in_place_of_the_model_are_told_where_to_go(
    name, content, words, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / name).write_text(content)
    assert main(["solve", str(tmp_path / name)]) == 2
    text = capsys.readouterr().err
    assert words in text and "MODEL must be a Python file" in text and "NameError" not in text


ADVICE = "divide it by its sum and name it 'probability'"


@pytest.mark.parametrize(
    ("name", "values"), [("weight", [30, 1]), ("No_of_Days", [30, 1]), ("n", [360, 5])]
)
def test_a_column_of_weights_is_said_to_look_like_probabilities(name, values):
    warnings = tsp.solve(plant(), scenarios=DAYS.assign(**{name: values})).warnings
    assert f"{name!r} looks like probabilities" in warnings[-1] and ADVICE in warnings[-1]


def test_weights_are_noticed_in_a_long_table():
    long = DAYS.melt("scenario").assign(weight=[360, 5])
    assert ADVICE in tsp.solve(plant(), scenarios=long).warnings[0]


def test_other_columns_are_not_taken_for_weights():
    for extra in ({"hour": [1, 2]}, {"weight": [3, 4], "probability": [0.5, 0.5]}):
        (warning,) = tsp.solve(plant(), scenarios=DAYS.assign(**extra)).warnings
        assert "ignored the extra columns" in warning


def test_probabilities_that_count_days_are_refused_with_the_same_advice():
    with pytest.raises(tsp.DataError, match=f"sum to 365.*{ADVICE}"):
        tsp.solve(plant(), scenarios=DAYS.assign(probability=[360, 5]))


def test_printing_a_model_whose_random_bounds_have_no_value_logs_nothing():
    m = plant()
    b = m.plan
    b.wind = tsp.RandomParam([1, 2])
    b.ops.shed = pyo.Var(bounds=(0, b.demand))
    b.ops.spill = pyo.Var([1, 2], bounds=lambda _, k: (-b.wind[k], 2 * b.wind[k]))
    with LoggingIntercept(module="pyomo") as log:
        m.pprint(ostream=io.StringIO())
        m.display(ostream=io.StringIO())
    assert not log.getvalue()
    with LoggingIntercept(module="pyomo"), pytest.raises(ValueError, match="plan.demand"):
        pyo.value(b.demand)


def test_a_model_with_fields_that_cannot_be_copied_is_imported_quietly():
    m = pyo.ConcreteModel()
    m.flows = pyo.Set(initialize={("a", "b"): 1}.keys(), dimen=2)
    m.lock = threading.Lock()
    m.x = pyo.Var(m.flows, bounds=(1, 2))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    with LoggingIntercept(module="pyomo") as log:
        two = tsp.from_model(m, m.x)
    assert not log.getvalue() and tsp.solve(two).objective == pytest.approx(1)


def test_each_var_of_the_plan_is_drawn_on_its_own_axis():
    m = plant()
    m.plan.open = pyo.Var(["a", "b"], within=pyo.Binary)
    m.plan.cost.expr -= sum(m.plan.open.values())
    figure = tsp.solve(m, scenarios=DAYS).figures()["plan"]
    widths = [[bar.get_width() for bar in axes.patches] for axes in figure.axes]
    assert widths == [[pytest.approx(150)], [1, 1]] and figure.axes[1].get_xlim()[1] < 2


def test_the_section_through_a_value_that_is_nearly_zero_spans_its_bounds():
    m = with_a_plan(plant())
    m.plan.capacity.value, m.plan.staff.bounds, m.plan.staff.value = 150, (0, 2), 3e-7
    assert tsp.evaluate(m, DAYS).sections()["plan.staff"].index.max() == 2
