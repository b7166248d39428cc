"""The note that one solution was followed appears just where nothing rules out another."""

import pyomo.environ as pyo
import pytest
from curved_models import paired, started, table

import pyomo_tsp as tsp
from models import congestion

SCENARIOS = table(1, 2)


def notes(model, scenarios=SCENARIOS):
    model.plan.x.set_value(1)
    warnings = tsp.evaluate(model, scenarios=scenarios).warnings
    return " ".join(each for each in warnings if "others may exist" in each)


def follower(aim, cost, sense=pyo.minimize):
    """It shares d among three Vars."""
    m, b, r, y = started(tsp.Follower, size=3, within=pyo.NonNegativeReals)
    r.rows.add(sum(y.values()) == 1 + b.d)
    r.aim = pyo.Objective(expr=aim(b, y), sense=sense)
    b.cost = pyo.Objective(expr=b.x + cost(r, y))
    return m


@pytest.mark.parametrize(
    ("aim", "cost", "words"),
    [
        (lambda b, y: y[0] ** 4 + y[1] ** 4, lambda r, y: y[2], ""),
        (lambda b, y: (y[0] - 1) ** 4, lambda r, y: y[1] + y[2], ""),
        (lambda b, y: (y[0] - 1) ** 4, lambda r, y: y[1], "not proved unique"),
        (lambda b, y: (y[0] - 1) ** 4, lambda r, y: abs(y[1] - 9), "not proved unique"),
        (lambda b, y: (y[0] + y[1]) ** 3 - y[0] - y[1], lambda r, y: y[2] ** 2, ""),
        (lambda b, y: (y[0] + y[1]) ** 3 - y[0] - y[1], lambda r, y: y[0], "not proved unique"),
        (lambda b, y: y[0] ** 4 + (y[1] - y[2]) ** 2, lambda r, y: y[1], ""),
        (lambda b, y: y[0] ** 4 + y[1] - y[0], lambda r, y: r.aim.expr, ""),
        (lambda b, y: b.d * y[0] ** 4, lambda r, y: y[0], ""),
        (lambda b, y: b.x * y[0] ** 4, lambda r, y: y[0], "not proved unique"),
        (lambda b, y: (b.d - 1) * y[0] ** 4, lambda r, y: y[0], "not proved unique"),
        (lambda b, y: sum(v * pyo.log(v) for v in y.values()), lambda r, y: y[0], ""),
        (lambda b, y: y[0] ** 4 - y[0] ** 2, lambda r, y: y[0], "plan.r is not proved convex"),
    ],
)
def test_of_a_follower(aim, cost, words):
    found = notes(follower(aim, cost))
    assert words in found if words else not found


def test_a_maximiser_must_be_concave():
    assert not notes(follower(lambda b, y: pyo.log(1 + y[0]), lambda r, y: y[0], pyo.maximize))
    assert "convex" in notes(follower(lambda b, y: y[0] ** 3, lambda r, y: y[0], pyo.maximize))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (lambda y: (y[0] ** 3 + y[1], pyo.exp(y[1]) - y[0]), ""),
        (lambda y: (y[0] ** 3 + 2 * y[0] + y[1], y[0] + 2 * y[1]), ""),
        (lambda y: (y[0] ** 3 + 3 * y[1], 3 * y[0] + y[1]), "not proved monotone"),
        (lambda y: (y[0] + y[1] + y[2] ** 3, y[0] + y[1]), "not proved"),
    ],
)
def test_of_conditions(rows, words):
    m, b, r, y = started(size=3)
    paired(r, *((v >= 0, row >= b.d) for v, row in zip(y.values(), [*rows(y), y[2] + 5])))
    b.cost = pyo.Objective(expr=b.x + y[0])
    found = notes(m)
    assert words in found if words else not found


def test_a_recourse_that_is_not_convex_is_not_optimal():
    m, b, _, y = started(bounds=(-2, 2), initialize=1)
    b.cost = pyo.Objective(expr=(b.x - y[0]) ** 2 + y[0] ** 4 - 3 * b.d * y[0] ** 2)
    result = tsp.solve(m, scenarios=SCENARIOS, starts=1)
    assert result.status == "locally_optimal" and result.bound is None
    assert "plan.r is not proved convex" in " ".join(result.warnings)


def test_flows_on_roads_are_unique_although_those_by_origin_are_not():
    model = congestion.create_model()
    assert not tsp.evaluate(model, scenarios=3).warnings
    model.plan.time.set_value(model.plan.drivers.flow[1, 5, 6])
    assert "plan.time uses quantities" in tsp.evaluate(model, scenarios=3).warnings[0]


def test_describe_shows_no_matrix():
    m, b, r, y = started()
    paired(r, (y[0] >= 0, y[0] ** 3 - y[0] >= b.d - b.x))
    b.cost = pyo.Objective(expr=y[0])
    found = tsp.describe(m, scenarios=SCENARIOS)
    assert found.P.empty and "class of P" not in str(found) and "P y" not in str(found)
    assert "not proved monotone" in found.solutions and "plan.r.y[0]" in found.to_json()
