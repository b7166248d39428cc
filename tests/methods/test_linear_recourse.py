import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import (
    DEMANDS,
    METHODS,
    assert_solved,
    mpec,
    set_plan,
    table,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import pyomo_tsp as tsp
from benchmarks.linear_recourse import SPELLINGS, LinearRecourse, storage, telecom, transport
from models import wind_investment
from pyomo_tsp.lcp.simplex.simplex_engine import SimplexEngine
from pyomo_tsp.reading.reader import read


def linear_recourse(W, costs, needs, first_cost, bounds, width=1):
    """min costs·u over u >= 0 with W u >= needs(x, d), through its KKT system."""
    rows, columns = np.shape(W)
    P = np.pad(W, ((columns, 0), (0, rows)))
    return mpec(
        P - P.T,
        lambda x, d: [*(-float(c) for c in costs), *needs(x, d)],
        lambda x, y, d: first_cost(x) + sum(float(c) * u for c, u in zip(costs, y)),
        bounds,
        law="table",
        width=width,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("ton", "dollar", "far"), [(1e3, 1e-9, 1), (1e-6, 1e6, 1), (1, 1, 1e10), (1e5, 1e-5, 1e12)]
)
def test_prices_and_quantities_in_any_units(method, ton, dollar, far):
    """A shortfall is bought at 3 up to 10 tons, then at 5 up to a far cap, then at a far price."""
    model = linear_recourse(
        [[1, 1, 1], [-1, 0, 0], [0, -1, 0]],
        np.array([3, 5, 9 * far]) * dollar / ton,
        lambda x, d: [d[0] - x[0], -10 * ton, -500 * far * ton],
        lambda x: dollar / ton * x[0],
        [(0, None)],
    )
    short = (DEMANDS - np.append(DEMANDS, DEMANDS - 10)[:, None]).clip(0)
    costs = np.append(DEMANDS, DEMANDS - 10) + (3 * short + 2 * (short - 10).clip(0)).mean(axis=1)
    assert_solved(tsp.solve(model, method, table(DEMANDS * ton)), dollar * costs.min())


@pytest.mark.parametrize("seed", range(16, 32))
def test_random_linear_recourse_matches_one_large_lp(seed):
    rng = np.random.default_rng(seed)
    W = np.hstack([rng.integers(-2, 3, (3, 3)), np.eye(3)])
    costs, T = np.append(rng.integers(0, 4, 3), [9, 9, 9]), rng.integers(-1, 3, (3, 2))
    d = rng.integers(0, 20, (5, 3))
    if seed % 2:
        W, T, d = np.vstack([W, -W[0]]), np.vstack([T, -T[0]]), np.hstack([d, -d[:, :1]])
        W, costs = np.hstack([W, [[-1], [0], [0], [1]]]), np.append(costs, 9)
    model = linear_recourse(
        W,
        costs,
        lambda x, d: [d[i] - int(T[i, 0]) * x[0] - int(T[i, 1]) * x[1] for i in range(len(T))],
        lambda x: x[0] + 2 * x[1],
        [(0, 30)] * 2,
        width=len(T),
    )
    expected = optimize.linprog(
        np.append([1, 2], np.tile(costs, 5) / 5),
        A_ub=-np.hstack([np.tile(T, (5, 1)), np.kron(np.eye(5), W)]),
        b_ub=-d.ravel(),
        bounds=[(0, 30)] * 2 + [(0, None)] * 5 * len(costs),
    ).fun
    for method in ("reduced", "extensive"):
        result = tsp.solve(model, method, table(d))
        assert result.status == "optimal", result.message
        assert result.objective == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_surplus_that_sells_at_a_profit_is_unbounded(method):
    model = mpec(
        [[1]], lambda x, d: [x[0] - d[0]], lambda x, y, d: x[0] - 2 * y[0], [(0, None)], law="table"
    )
    set_plan(model, [200])
    assert tsp.solve(model, method, table(DEMANDS)).status == "unbounded"
    model = linear_recourse([[-1]], [-2], lambda x, d: [-x[0] - d[0]], lambda x: x[0], [(0, None)])
    assert tsp.solve(model, method, table(DEMANDS)).status == "unbounded"


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_day_of_storage(spelling):
    case = storage(24, 20)
    model = case.model(spelling)
    assert isinstance(read(model).problem.stage.lcp, SimplexEngine)
    result = tsp.solve(model, scenarios=case.table())
    assert result.status == "optimal" and result.objective == pytest.approx(117_332.1486, rel=1e-8)


@pytest.mark.parametrize(
    ("make", "optimum"),
    [(lambda: storage(168, 100), 823_686.5221), (lambda: telecom(100), 14.31416248)],
)
def test_known_optima(make, optimum):
    case = make()
    result = tsp.solve(case.model(), scenarios=case.table())
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("method", ["reduced", "extensive"])
def test_transport_matches_highs(method):
    case = transport(20, depots=8, towns=12, links=3)
    result = tsp.solve(case.model(), method, case.table())
    assert result.status == "optimal" and result.objective == pytest.approx(case.by_highs())


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), spelling=st.sampled_from(SPELLINGS))
def test_recourse_that_is_not_complete_matches_highs(seed, spelling):
    rng = np.random.default_rng(seed)
    n, columns, rows = rng.integers(1, 5), rng.integers(3, 8), rng.integers(2, 6)
    W = rng.integers(-2, 3, (rows, columns)) * (rng.random((rows, columns)) < 0.6)
    W[rng.integers(rows, size=columns), np.arange(columns)] = 1
    W[np.arange(rows), rng.integers(columns, size=rows)] = 2
    T = rng.integers(-1, 3, (rows, n))
    h = rng.integers(0, 9, (15, columns)) @ W.T + T @ rng.integers(0, 9, n)
    first, second = rng.integers(-3, 4, n) * 1.0, rng.integers(0, 6, columns) * 1.0
    case = LinearRecourse(
        first, 50, second + (np.arange(columns) == 0),
        sparse.csr_array(T), sparse.csr_array(W), rng.random(rows) < 0.4, h * 1.0,
    )  # fmt: skip
    model = case.model(spelling)
    if spelling == "equations":
        shuffled = [(each.body - each.upper) for each in model.plan.second.equations.values()]
        for each, k in zip(model.plan.second.equations.values(), rng.permutation(len(shuffled))):
            each.set_value(rng.choice([-2.0, 1.0, 0.3]).item() * shuffled[k] == 0)
    result = tsp.solve(model, scenarios=case.table())
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(case.by_highs(), rel=1e-7, abs=1e-7)


@pytest.fixture
def subsamples_first(monkeypatch):
    monkeypatch.setattr("pyomo_tsp.descent.minimise.ROUGH_MICROSECONDS", 0)


def test_a_subsample_comes_first_and_leaves_the_optimum_as_it_is(subsamples_first):
    case = transport(400, depots=8, towns=12, links=3)
    result = tsp.solve(case.model(), scenarios=case.table())
    assert list(result.history.scenarios.unique()) == [50, 400]
    assert result.status == "optimal" and result.objective == pytest.approx(case.by_highs())
    assert result.bound == pytest.approx(result.objective)


@pytest.mark.parametrize("rare", [3, 130, 299])
def test_a_scenario_that_the_subsample_lacks_still_bounds_the_plan(subsamples_first, rare):
    """Every unit earns 1. One scenario in 300 has room for only 7 of them; the rest, for any."""
    model = linear_recourse(
        [[-1]], [1], lambda x, d: [d[0] * x[0] - 7], lambda x: -x[0], [(0, None)]
    )
    result = tsp.solve(model, scenarios=table(1.0 * (np.arange(300) == rare)))
    assert result.status == "optimal" and result.objective == pytest.approx(-7)


def test_a_part_that_costs_nothing():
    model = linear_recourse(
        np.eye(2), [3, 0], lambda x, d: [d[0] - x[0]] * 2, lambda x: x[0], [(0, 10)]
    )
    result = tsp.solve(model, scenarios=table([2, 4, 6, 8]))
    assert result.status == "optimal" and result.objective == pytest.approx(7.5)


def test_cvar_and_shadow_prices_match_the_deterministic_equivalent():
    case, risk = transport(40, depots=4, towns=6, links=2), tsp.CVaR(0.8, 0.5)
    case.budget = 150
    model = case.model()
    result = tsp.solve(model, scenarios=case.table(), risk=risk)
    flat = tsp.extensive_form(model, case.table())
    flat.level, flat.excess = pyo.Var(), pyo.Var(range(40), bounds=(0, None))
    flat.tail = pyo.Constraint(
        range(40), rule=lambda m, s: m.excess[s] >= m.scenario[s].cost - m.level
    )
    tail = flat.level + sum(flat.excess.values()) / 8
    flat.expected_cost.set_value((flat.expected_cost.expr + tail) / 2)
    flat.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(flat)
    assert result.objective == pytest.approx(pyo.value(flat.expected_cost), rel=1e-8)
    assert result.duals.iloc[0] == pytest.approx(flat.dual[flat.plan.budget], rel=1e-6)


@pytest.mark.long
def test_the_planner_and_the_merchant_on_a_real_network(data):
    folder = data / "rts-gmlc"
    hours, planner = pd.read_csv(folder / "hours.csv"), wind_investment.create_model(folder)
    result = tsp.solve(planner, scenarios=hours[::9])
    assert result.status == "optimal" and result.objective == pytest.approx(46_261.7732, abs=1e-4)
    few = [tsp.solve(planner, method, hours[::293]) for method in ("reduced", "extensive")]
    assert few[1].status == "optimal" and few[1].objective == pytest.approx(few[0].objective)
    merchant = wind_investment.create_model(folder, "merchant", [107])
    priced = tsp.evaluate(merchant, hours, plan={"plan.size[107]": 300})
    assert priced.mean == pytest.approx(452.975646, abs=1e-6)
