"""Models that invite a wrong answer: odd units, far starts, steep costs and rare scenarios."""

import numpy as np
import pyomo.environ as pyo
import pytest
from builders import ACCURACY, METHODS, least_value, mpec, set_plan, stocking, table
from scipy import optimize, stats

import pyomo_tsp as tsp
from models import farmer

DEMANDS = stats.norm(100, 20).ppf((np.arange(40) + 0.5) / 40)


def least(cost, low=0, high=300):
    return optimize.minimize_scalar(cost, bounds=(low, high), options={"xatol": 1e-10}).fun


def penalty(x, demands=DEMANDS):
    return np.square((demands - x).clip(0)) / 10


BEST = least(lambda x: x + penalty(x).mean())


def assert_solved(result, expected):
    assert result.status.solved, result.message
    assert result.objective == pytest.approx(expected, rel=ACCURACY[result.method])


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
@pytest.mark.parametrize(
    "weight",
    [
        lambda hour: pyo.Expr_if(hour == 18, 5, 1),
        lambda hour: 1 + 4 * pyo.exp(-1e4 * (hour - 18) ** 2),
    ],
)
def test_a_weight_that_differs_in_one_hour(method, weight):
    model = mpec(
        [[10]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: x[0] + weight(d[1]) * y[0] * (d[0] - x[0]),
        [(0, None)],
        law="table",
        width=2,
    )
    hours = np.resize([17, 18, 19], 40)
    expected = least(lambda x: x + (np.where(hours == 18, 5, 1) * penalty(x)).mean())
    assert_solved(tsp.solve(model, method, table(np.c_[DEMANDS, hours])), expected)


def with_extra(term, bounds):
    """One product, and a second variable that only the cost sees."""
    return mpec(
        [[10]], lambda x, d: [d[0] - x[0]], lambda x: x[0] + term(x[1]), [(0, None), bounds],
        law="table",
    )  # fmt: skip


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("term", "bounds", "start", "gain"),
    [
        (lambda v: (v - 3) ** 2, (None, None), [1e12, 0], 0),
        (lambda v: (v - 3) ** 4, (None, None), [1e6, 1e6], 0),
        (lambda v: (v - 3) ** 2, (0, 1e12), [0, 0], 0),
        (lambda v: pyo.exp(v) - v, (None, None), [0, 100], 1),
        (lambda v: pyo.exp(60 - v) + v, (None, None), [0, 0], 61),
    ],
)
def test_far_starts_and_wide_bounds(method, term, bounds, start, gain):
    model = with_extra(term, bounds)
    set_plan(model, start)
    assert_solved(tsp.solve(model, method, table(DEMANDS)), BEST + gain)


@pytest.mark.parametrize("method", METHODS)
def test_a_variable_that_only_a_far_constraint_holds(method):
    model = with_extra(lambda v: -1e-9 * v, (0, None))
    model.plan.cap = pyo.Constraint(expr=model.plan.x[1] <= 1e10)
    assert_solved(tsp.solve(model, method, table(DEMANDS)), BEST - 10)


def newsvendor(price, shortage):
    """Buy at 1, sell what is demanded at `price`, and pay `shortage` for what is not there."""
    return mpec(
        [[1]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: x[0] - price * (d[0] - y[0]) + shortage * y[0],
        [(0, None)],
        law="table",
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("demands", "expected"), [([40, 60, 80, 100], -40), ([0, 60, 80, 100], 0)])
def test_cvar_from_a_start_that_costs_nothing(method, demands, expected):
    result = tsp.solve(newsvendor(2, 0), method, table(demands), risk=tsp.CVaR(0.75))
    # Noise cannot be shown small relative to a cost of zero.
    assert result.status.solved or (method, expected) == ("sqg", 0)
    assert result.objective == pytest.approx(expected, abs=40 * ACCURACY[method])


@pytest.mark.parametrize(
    ("method", "shortage"), [("reduced", 1e3), ("reduced", 1e7), ("extensive", 1e5), ("sqg", 1e3)]
)
def test_steep_penalties(method, shortage):
    demands = stats.norm(100, 20).ppf((np.arange(3000) + 0.5) / 3000)
    expected = min(x + shortage * (demands - x).clip(0).mean() for x in demands[-20:])
    assert_solved(tsp.solve(newsvendor(0, shortage), method, table(demands)), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_row_without_probability_costs_nothing(method):
    rows = table(np.append(1e9, DEMANDS), probability=np.append(0, np.full(40, 1 / 40)))
    assert_solved(tsp.solve(stocking([[10]], [1]), method, rows), BEST)


@pytest.mark.parametrize("method", METHODS)
def test_a_rare_and_costly_row(method):
    demands, weights = np.append(DEMANDS, 1e4), np.append(np.full(40, (1 - 1e-7) / 40), 1e-7)
    model = mpec(
        [[10]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: x[0] + d[1] * y[0] ** 2,
        [(0, None)],
        law="table",
        width=2,
    )
    scale = np.append(np.ones(40), 4e3)
    rows = table(np.c_[demands, 10 * scale], probability=weights)
    expected = least(lambda x: x + (weights * scale) @ penalty(x, demands))
    assert_solved(tsp.solve(model, method, rows), expected)


def test_sqg_claims_nothing_for_a_plan_stuck_at_a_rare_rows_jump():
    P, prices = [[1, 2], [2, 1]], np.array([2, 3])
    demands = np.vstack([np.random.default_rng(0).normal(10, 3, (40, 2)), [1e6, 5e5 - 2]])
    weights = np.append(np.full(40, (1 - 1e-9) / 40), 1e-9)
    model = stocking(P, prices)
    model.plan.cap = pyo.Constraint(expr=sum(model.plan.x.values()) <= 1e5)
    result = tsp.solve(model, "sqg", table(demands, probability=weights), tolerance=1e-2)

    # The rare row costs a quarter as much where x[0] >= 2 x[1] + 4.
    along_the_jump = [np.array([2 * t + 4.01, t]) for t in np.linspace(0, 10, 21)]
    best = min(
        prices @ x + weights @ [least_value(P, d - x) for d in demands] for x in along_the_jump
    )
    assert best < result.objective and result.status == "limit" and result.duals.empty
    assert "moved the plan" in result.message and 'method="extensive"' in result.message


@pytest.mark.parametrize("seed", [0, 5])
def test_sqg_does_not_crawl_along_the_farmers_ridge(seed):
    model = farmer.create_model()
    assert tsp.solve(model, "sqg", seed=seed).status == "converged"
    assert tsp.evaluate(model, farmer.scenarios()).mean == pytest.approx(-108_390, rel=2e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_surplus_that_sells_at_a_profit_is_unbounded(method):
    model = mpec(
        [[1]], lambda x, d: [x[0] - d[0]], lambda x, y, d: x[0] - 2 * y[0], [(0, None)], law="table"
    )
    set_plan(model, [200])
    assert tsp.solve(model, method, table(DEMANDS)).status == "unbounded"
    model = linear_recourse([[-1]], [-2], lambda x, d: [-x[0] - d[0]], lambda x: x[0], [(0, None)])
    assert tsp.solve(model, method, table(DEMANDS)).status == "unbounded"
