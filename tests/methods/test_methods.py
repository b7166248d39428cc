import os
import signal
import threading
import time

import numba
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import (
    ACCURACY,
    METHODS,
    least_value,
    mpec,
    one_product_cost,
    set_plan,
    stocking,
    table,
)
from scipy import optimize, sparse, stats

import pyomo_tsp as tsp
from benchmarks.families import Planning
from benchmarks.peers import clarabel_planning, clarabel_qp
from models import newsvendor, one_product, power_procurement, production_planning


@pytest.mark.parametrize(
    ("size", "kind", "optimum", "methods"),
    [
        ((10, 10, 100), "symmetric", 952.62712, METHODS),
        ((10, 10, 100), "nonsymmetric", 946.3338, METHODS),
        ((10, 10, 1000), "symmetric", 971.75895, METHODS),
        ((10, 10, 10_000), "symmetric", 975.74882, ["reduced"]),
        ((20, 50, 200), "symmetric", 4449.9411, ["reduced"]),
        ((20, 50, 1000), "symmetric", 4470.1043, ["reduced"]),
    ],
)
def test_known_planning_optima(size, kind, optimum, methods):
    case = Planning.make(*size, kind)
    for method in methods:
        result = tsp.solve(case.model(), method, case.table())
        best = "optimal" if kind == "symmetric" else "locally_optimal"
        assert result.status == ("converged" if method == "sqg" else best)
        assert result.objective == pytest.approx(optimum, rel=1e-4 if method == "sqg" else 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(method, unit):
    case = Planning.make(4, 6, 60, "network")
    result = tsp.solve(case.model(unit), method, case.table(unit))
    assert result.status.solved
    assert result.objective == pytest.approx(clarabel_planning(case), rel=ACCURACY[method])


def test_flagship_on_measured_hours(data):
    m, file = power_procurement.create_model(), data / "new-england" / "demand-2020-2023.csv"
    hours = tsp.read_scenarios(file, m).sample(1000, random_state=0)
    demand, median, price = (
        hours.iloc[:, 1:].to_numpy(),
        *np.array(list(power_procurement.ZONES.values())).T[:2],
    )
    expected = clarabel_qp(
        tsp.describe(m).P.to_numpy(), demand, np.tile(np.eye(8), (1000, 1)),
        price, 0.2 * price / median, 2 * median, 15_500,
    )  # fmt: skip
    for method in METHODS:
        result = tsp.solve(power_procurement.create_model(), method, hours)
        assert result.objective == pytest.approx(expected, rel=ACCURACY[method])
    whole = tsp.solve(m, "sqg", file)
    assert (whole.status, whole.scenarios) == ("converged", 35_064)
    assert whole.objective == pytest.approx(tsp.solve(m, "reduced", file).objective, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_one_product_closed_form(method):
    assert one_product_cost(106.89735) == pytest.approx(118.05255)
    result = tsp.solve(one_product.create_model(), method)
    assert result.x.iloc[0] == pytest.approx(106.89735, abs=0.2)
    assert result.objective == pytest.approx(118.05255, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_newsvendor(method):
    result = tsp.solve(newsvendor.create_model(), method)
    assert result.status in ("optimal", "converged")
    assert result.x.iloc[0] == pytest.approx(56.604, abs=0.1)
    assert result.objective == pytest.approx(1.9976, abs=0.003)


@pytest.mark.parametrize("count", [3, 300, 3000])
def test_kinked_costs_match_a_linear_program(count):
    case = Planning.make(6, 6, count)
    case.P = np.eye(6)
    m = case.model()
    m.plan.cost.set_value(
        sum(case.c[j] * m.plan.x[j] for j in range(6)) + 9 * sum(m.plan.recourse.y.values())
    )
    supply = sparse.hstack([case.supply(), sparse.eye(6 * count)])
    rows = sparse.vstack([-supply, np.append(np.ones(6), np.zeros(6 * count))[None]])
    expected = optimize.linprog(
        np.append(case.c, np.full(6 * count, 9 / count)), rows, np.append(-case.demand, 216),
        bounds=[(0, 60)] * 6 + [(0, None)] * 6 * count, method="highs-ipm",
    ).fun  # fmt: skip
    result = tsp.solve(m, "reduced", case.table())
    assert result.status == "optimal" and result.objective == pytest.approx(expected, rel=1e-7)
    assert tsp.solve(case.model(), "reduced", case.table(), max_iterations=1).status == "limit"


@pytest.mark.parametrize("method", METHODS)
def test_nonlinear_model_matches_a_direct_search(method):
    m, source = production_planning.create_model(), production_planning
    scenarios = tsp.sample(m, 6)
    share = np.array([[source.SHARE.get((p, k), 0) for p in source.PLANTS] for k in source.MARKETS])

    def cost(x):
        q = scenarios.to_numpy()[:, 3:] - 12 * scenarios.to_numpy()[:, :3] * np.log1p(x) @ share.T
        running = np.dot(list(source.PLANTS.values()), x) + 0.05 * (x**1.5).sum()
        return running + np.mean([least_value(source.RUSH_SUPPLY, row) for row in q])

    power = {"type": "ineq", "fun": lambda x: 45**2 - x @ x}
    expected = optimize.minimize(
        cost, [20, 20, 20], bounds=[(0, 80)] * 3, constraints=power, tol=1e-11
    ).fun
    result = tsp.solve(m, method, scenarios)
    assert result.objective == pytest.approx(cost(result.x.to_numpy()), rel=1e-12)
    assert result.objective == pytest.approx(expected, rel=ACCURACY[method])
    assert result.x @ result.x <= 45**2 * (1 + 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (lambda x: x[0] + x[1] == 4, [2, 2]),
        (lambda x: x[0] ** 2 + x[1] ** 2 <= 8, [2, 2]),
        (lambda x: x[0] ** 2 + x[1] ** 2 == 8, [2, 2]),
        (lambda x: pyo.exp(x[0]) + pyo.exp(x[1]) <= 2 * np.e**2, [2, 2]),
        (lambda x: pyo.log(3 - x[0]) + pyo.log(3 - x[1]) >= 0, [2, 2]),
        (lambda x: pyo.inequality(1, x[0] - x[1], 3), [10, 9]),
    ],
)
def test_regions(method, rule, expected):
    m = stocking(np.eye(2), [1, 1])
    m.plan.rule = pyo.Constraint(expr=rule(m.plan.x))
    if "==" in str(m.plan.rule.expr):
        m.plan.twice = pyo.Constraint(expr=rule(m.plan.x))
    result = tsp.solve(m, method, table([[10, 10]]))
    assert result.status.solved
    assert not tsp.evaluate(m, table([[1, 1]])).warnings
    assert result.x.tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("method", ["reduced", "sqg"])
def test_a_region_with_kinks(method):
    m = stocking(np.eye(2), [1, 1])
    m.plan.rule = pyo.Constraint(expr=abs(m.plan.x[0] - 1) + abs(m.plan.x[1] - 1) <= 1)
    assert tsp.solve(m, method, table([[10, 3]])).x.tolist() == pytest.approx([2, 1], abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_maximising_with_probabilities(method):
    m = mpec(
        [[1]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: -x[0] - y[0] ** 2,
        [(0, None)],
        pyo.maximize,
        "table",
    )
    result = tsp.solve(m, method, table([0, 10], probability=[0.75, 0.25]))
    assert result.status in ("optimal", "converged")
    assert result.objective == pytest.approx(-9, rel=ACCURACY[method])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rule", "cost", "status", "words"),
    [
        (lambda x: x[0] + x[1] <= -1, 1, "infeasible", "plan.rule"),
        (lambda x: (x[0] + 2) ** 2 + x[1] ** 2 <= 1, 1, "infeasible", "plan.rule"),
        (lambda x: x[0] <= x[1], -1, "unbounded", "plan.x"),
    ],
)
def test_no_plan_is_a_status_and_loads_nothing(method, rule, cost, status, words):
    m = stocking(np.eye(2), [cost, cost], stats.norm(5, 1))
    m.plan.rule = pyo.Constraint(expr=rule(m.plan.x))
    set_plan(m, [3, 4])
    result = tsp.solve(m, method)
    assert result.status == status and words in result.message and result.x.empty
    assert [v.value for v in m.plan.x.values()] == [3, 4]


@pytest.mark.parametrize("method", METHODS)
def test_all_variables_fixed(method):
    m = stocking([[2]], [1])
    m.plan.x[0].fix(1)
    result = tsp.solve(m, method, table([5]))
    assert result.status.solved and result.objective == pytest.approx(9)


@pytest.mark.parametrize("method", METHODS)
def test_roots_at_a_bound_of_zero(method):
    m = mpec(
        [[1]],
        lambda x, d: [4 - pyo.sqrt(x[0])],
        lambda x: x[0] - pyo.log(x[1]) + x[1],
        [(0, None)] * 2,
    )
    result = tsp.solve(m, method)
    assert result.objective == pytest.approx(9, rel=ACCURACY[method])


@pytest.mark.parametrize("method", METHODS)
def test_starts_find_the_lower_well(method):
    m = mpec([[1]], lambda x, d: [-1], lambda x: (x[0] ** 2 - 4) ** 2 + x[0], [(-5, 5)])
    set_plan(m, [2])
    assert tsp.solve(m, method, starts=1).x.iloc[0] > 1.9
    assert tsp.solve(m, method).x.iloc[0] < -2


def test_a_start_on_a_ridge_is_left():
    m = mpec([[1]], lambda x, d: [-1], lambda x: -(x[0] ** 2), [(-1, 1)])
    assert tsp.solve(m, "reduced", starts=1).objective == -1


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_fixes_the_answer_whatever_the_threads(method):
    def plan(seed):
        count = 100 if method == "extensive" else 20_000
        return tsp.solve(power_procurement.create_model(), method, count, seed).x.tolist()

    first = plan(1)
    numba.set_num_threads(1)
    try:
        assert plan(1) == first != plan(2)
    finally:
        numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)


@pytest.mark.parametrize("method", METHODS)
def test_a_domain_error_names_expression_and_scenario(method):
    m = mpec([[1]], lambda x, d: [pyo.log(d[0]) - x[0]], lambda x: x[0], [(0, 5)], law="table")
    with pytest.raises(
        tsp.ModelError, match=r"log\(plan.d\[0\]\) in plan.recourse.*scenario dry.*-2"
    ):
        tsp.solve(m, method, table([3, -2, 4], scenario=["wet", "dry", "mild"]))


LONG = {
    "reduced": {"scenarios": 10**9},
    "extensive": {"scenarios": 30_000},
    "sqg": {"draws": 10**10},
}


def assert_feasible_plan_at_limit(result, words):
    assert result.status == "limit" and words in result.message
    assert len(result.x) and result.x.sum() <= 15_500 + 1e-6
    # No limit leaves the time for a billion scenarios, and an estimate is no objective.
    assert np.isfinite(result.objective) == (result.scenarios < 10**9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seconds", [0, 0.3])
def test_time_limit(method, seconds):
    result = tsp.solve(power_procurement.create_model(), method, time_limit=seconds, **LONG[method])
    assert_feasible_plan_at_limit(result, "time limit")


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c(method):
    def press_once_solving():
        while signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            time.sleep(0.01)
        time.sleep(0.3)
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press_once_solving, daemon=True).start()
    result = tsp.solve(power_procurement.create_model(), method, **LONG[method])
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert_feasible_plan_at_limit(result, "Ctrl-C")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "sgq"}, "Did you mean 'sqg'"),
        ({"method": "sqg", "drawz": 5}, "Valid options: batch_size, client, direction"),
        ({"method": "extensive", "draws": 5}, "Valid options: ipopt"),
        ({"tolerence": 1}, "Did you mean 'tolerance'"),
        ({"method": "sqg", "step": "big"}, "adaptive"),
        ({"scenarios": 0}, "whole number"),
        ({"scenarios": [1, 2]}, "DataFrame"),
        ({"seed": -1}, "seed"),
        ({"risk": 0.9}, "CVaR"),
        ({"client": "nowhere"}, "Client"),
        (
            {"method": "extensive", "ipopt_options": {"nonsense": 1}, "ipopt": "embedded"},
            "nonsense",
        ),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(tsp.OptionError, match=words):
        tsp.solve(one_product.create_model(), **options)


def test_auto_follows_the_options_given():
    assert tsp.solve(one_product.create_model()).method == "reduced"
    assert tsp.solve(one_product.create_model(), draws=500).method == "sqg"


@pytest.mark.parametrize("method", METHODS)
def test_tee_prints_a_table_and_otherwise_nothing_is_printed(method, capfd):
    tsp.solve(one_product.create_model(), method, 50)
    assert capfd.readouterr() == ("", "")
    result = tsp.solve(one_product.create_model(), method, 50, tee=True)
    assert "objective" in capfd.readouterr().out and isinstance(result.history, pd.DataFrame)
