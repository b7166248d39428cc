import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block, least_value, mpec, stocking, table
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tsp as tsp
from benchmarks.dispatch import Dispatch
from benchmarks.random_leaders import Leader
from benchmarks.tariff import Town
from models import strategic_offer, tolls, wind_investment
from pyomo_tsp.oracle.parametric import Tracer
from pyomo_tsp.region.segments import moves_along
from pyomo_tsp.runtime.clock import Stopped
from pyomo_tsp.search import exploration
from pyomo_tsp.search.profile import Profile

DEMANDS = np.array([55.0, 70, 95, 110, 130, 145])


def merchant(rent=lambda size: 5 * size, top=100):
    """The price is 30 while the cheap plant's 80 MW and the farm fall short, and else 10."""
    m, b = block()
    b.size, b.d, b.market = pyo.Var(bounds=(0, top)), tsp.RandomParam([0]), tsp.Follower()
    f = b.market
    f.farm, f.plant = pyo.Var(bounds=(0, None)), pyo.Var([10, 30], bounds=(0, 80))
    f.weather = pyo.Constraint(expr=f.farm <= b.size)
    f.balance = pyo.Constraint(expr=f.farm + sum(f.plant.values()) == b.d[0])
    f.cost = pyo.Objective(expr=sum(cost * f.plant[cost] for cost in f.plant))
    b.profit = pyo.Objective(expr=tsp.dual(f.balance) * f.farm - rent(b.size), sense=pyo.maximize)
    return m


def revenues(size):
    return size * np.select([80 + size <= DEMANDS, size <= DEMANDS], [30, 10], 0)


def on_a_grid(profit, top=100):
    return max(map(profit, np.arange(0, top + 0.1, 0.25)))


@pytest.mark.parametrize("top", [100, None])
@pytest.mark.parametrize("method", ["auto", "global"])
def test_one_variable_is_proved(method, top):
    result = tsp.solve(merchant(top=top), method, table(DEMANDS))
    best = on_a_grid(lambda size: revenues(size).mean() - 5 * size, 200)
    assert result.status == "optimal" and "bound" in str(result)
    assert result.objective == pytest.approx(best) == result.bound


def test_cvar_is_proved():
    result = tsp.solve(merchant(), scenarios=table(DEMANDS), risk=tsp.CVaR(0.5, 0.6))
    best = on_a_grid(
        lambda x: 0.4 * revenues(x).mean() + 0.6 * np.sort(revenues(x))[:3].mean() - 5 * x
    )
    assert result.status == "optimal" and result.objective == pytest.approx(best)


def test_an_economy_of_scale_is_proved():
    result = tsp.solve(merchant(lambda size: 12 * size**0.8), scenarios=table(DEMANDS))
    best = on_a_grid(lambda size: revenues(size).mean() - 12 * size**0.8)
    assert result.status == "optimal" and result.objective == pytest.approx(best)


def test_a_shortfall_that_is_not_affine_is_priced_by_points():
    m = merchant()
    m.plan.market.weather.set_value(m.plan.market.farm <= m.plan.size**2 / 100)
    result = tsp.solve(m, "search", table(DEMANDS))
    best = on_a_grid(lambda farm: revenues(farm).mean() - 50 * farm**0.5)
    assert result.status == "locally_optimal" and result.bound is None
    assert result.objective == pytest.approx(best, rel=1e-5)


def test_a_side_constraint_cuts_the_line():
    m = merchant()
    m.plan.rule = tsp.Recourse()
    m.plan.rule.cap = pyo.Constraint(expr=m.plan.market.plant[30] <= 5)
    result = tsp.solve(m, "search", table(DEMANDS))
    best = on_a_grid(lambda size: (revenues(size).mean() - 5 * size) * (size >= 60))
    assert result.status == "locally_optimal" and result.objective == pytest.approx(best)


def test_a_profit_without_end():
    result = tsp.solve(merchant(lambda size: -size, None), scenarios=table(DEMANDS))
    assert result.status == "unbounded" and "plan.size" in result.message


def test_an_offer_level_with_a_rival_needs_a_favour():
    m, demands = strategic_offer.create_model(), np.linspace(151, 369, 50)
    result = tsp.solve(m, scenarios=pd.DataFrame({"demand": demands}))
    price = np.where(demands > 300, 40, 25)
    first, last = (demands - 100).clip(0, 120), (demands - 180).clip(0, 120)
    assert result.status == "optimal" and result.x["plan.offer"] == pytest.approx(25)
    assert result.objective == pytest.approx(((price - 10) * first).mean())
    assert result.favour.objective == pytest.approx(((price - 10) * last).mean())
    assert 24.99 < result.favour.safe_plan["plan.offer"] < 25
    assert result.favour.safe_objective == pytest.approx(result.objective, rel=1e-4)
    assert "favour" in result.warnings[0] and '"safe_plan"' in result.to_json()
    assert result.figures()["sections"].axes[0].get_xlabel() == "offer"


def test_tolls_beat_every_whole_plan():
    def routes(start, goal):
        roads = [road for road in tolls.TIMES if road[0] == start]
        return [[]] if start == goal else [[r, *rest] for r in roads for rest in routes(r[1], goal)]

    plans, revenue = np.array(list(itertools.product(range(21), repeat=3))), 0
    m = tolls.create_model()
    trips = tsp.sample(m, 5)
    for journey, count in zip(tolls.TRIPS, trips.mean()):
        ways = routes(*journey)
        paid = plans @ np.array([[road in way for way in ways] for road in tolls.TOLLED])
        cost = paid + [sum(map(tolls.TIMES.get, way)) for way in ways]
        revenue += count * (paid * (cost == cost.min(axis=1, keepdims=True))).max(axis=1)
    assert tsp.solve(m, scenarios=trips).objective == pytest.approx(revenue.max())


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 2))
def test_random_leaders_match_scip(seed, n):
    leader = Leader.draw(seed, n)
    result, optimum = tsp.solve(leader.model(), "search", leader.table()), leader.by_scip()
    assert result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    assert result.bound is None or result.bound <= optimum + 1e-5 * (1 + abs(optimum))


@pytest.mark.parametrize("seed", range(4))
def test_global_proves_what_the_search_cannot(seed):
    leader = Leader.draw(seed, 2)
    result = tsp.solve(leader.model(), "global", leader.table(), starts=1)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(leader.by_scip(), rel=1e-5) == result.bound


def test_global_at_its_limits():
    m = tolls.create_model()
    with pytest.raises(tsp.LimitError, match="search"):
        tsp.solve(m, "global", 10_000)
    result = tsp.solve(m, "global", 60, time_limit=2, starts=1)
    assert result.status in ("limit", "optimal") and result.objective > 0
    assert result.bound is None or result.bound >= result.objective


def test_global_proves_that_no_plan_compensates():
    m = mpec([[-1]], lambda x, d: [x[0] * x[1] + 1], lambda x: x[0], [(0, 1)] * 2)
    assert tsp.solve(m, "global").status == "infeasible"


@pytest.mark.parametrize("method", ["search", "extensive", "sqg", "global"])
def test_no_method_ends_above_its_start(method):
    P, demands = [[1, 2], [2, 1]], np.random.default_rng(1).normal(10, 3, (6, 2))
    m, options = stocking(P, [2, 3], upper=30), {"draws": 3000} if method == "sqg" else {}
    start = tsp.solve(m, scenarios=table(demands)).x.to_numpy()
    own = start @ [2, 3] + np.mean([least_value(P, d - start) for d in demands])
    result = tsp.solve(m, method, table(demands), starts=1, **options)
    assert result.objective <= own + 1e-7


def test_the_merchant_on_ten_measured_hours(data):
    hours = pd.read_csv(data / "rts-gmlc" / "hours.csv")[0:8770:877]
    m = wind_investment.create_model(data / "rts-gmlc", "merchant", [107])
    result = tsp.solve(m, scenarios=hours)
    assert result.status == "optimal" and result.objective == pytest.approx(916.733719, abs=1e-6)
    by_highs = Dispatch([107], hours).merchant_profit(result.favour.safe_plan.tolist())
    assert result.favour.safe_objective == pytest.approx(by_highs)


@pytest.mark.long
def test_many_pairs_with_constraints_on_both_stages():
    rng, m, n = np.random.default_rng(0), 40, 5
    root, N, rows = rng.normal(size=(m, m)), rng.normal(size=(m, n)), rng.normal(size=(2, n + m))
    P, side = root @ root.T / m + 0.1 * np.eye(m), rng.random(m)
    x, y, w = rng.random(n), rng.random(m) * (side < 0.4), rng.random(m) * (side > 0.6)
    planted, q = np.append(x, y), P @ y - w - N @ x
    model = mpec(
        P,
        lambda x, d: list(N @ x + q),
        lambda x, y, d: 1 + sum((v - aim) ** 2 for v, aim in zip(x + y, planted)),
        [(None, None)] * n,
    )
    both = [*model.plan.x.values(), *model.plan.recourse.y.values()]
    model.plan.recourse.joint = pyo.Constraint(
        [0, 1], rule=lambda _, k: rows[k] @ both <= rows[k] @ planted
    )
    assert tsp.solve(model, "search", starts=1).objective == pytest.approx(1)
    result = tsp.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


def test_the_rival_on_a_line_is_a_deep_valley_and_not_the_best_one_s_side():
    costs = np.array([3, 1, 9, 0.2, 0, 0.1, 0.5, 0.4, np.inf])
    assert Profile(np.arange(9.0), costs).valley() == (1 - 8, 1)
    assert Profile(np.arange(4.0), np.array([np.inf, 2, 0, 1])).valley()[0] == np.inf


@pytest.mark.parametrize("seed", range(3))
def test_heavy_passes_try_the_valleys_that_lines_pass_over(seed, monkeypatch):
    """The cost is the lesser of two cones. An axis through the higher apex misses the lower one."""
    monkeypatch.setattr(exploration, "LIGHT_PASS", 0)
    # With |u| = 2 u₊ - u they are 2 |x₀ - 5| + |x₁ - 5| and 2 |x₀ - 7| + |x₁ - 6| - d, and y₄ is
    # the positive part of their difference.
    m = mpec(
        np.vstack([np.eye(4, 5), [-4, -2, 4, 2, 1]]),
        lambda x, d: [x[0] - 5, x[1] - 5, x[0] - 7, x[1] - 6, d[0] - 5],
        lambda x, y, d: 4 * y[0] + 2 * y[1] - 2 * x[0] - x[1] + 15 - y[4],
        [(0, 10)] * 2,
        law="table",
    )
    m.plan.x.set_values({0: 5, 1: 5})
    result = tsp.solve(m, "search", table([0.01]), starts=1, seed=seed)
    assert result.objective == pytest.approx(-0.01) and list(result.x) == pytest.approx([7, 6])


def test_many_prices_under_a_cap_on_their_mean(monkeypatch):
    monkeypatch.setattr(exploration, "MOVES", 200)
    wholesale, needs, bother = Town.draw(4)
    town = Town(wholesale[12:22], needs, bother[:, 12:22])
    result = tsp.solve(town.model(), "search", town.table())
    prices = result.x.to_numpy()
    assert result.status == "locally_optimal" and prices.mean() == pytest.approx(22)
    assert result.objective == pytest.approx(town.profit(prices))
    others = np.random.default_rng(0).normal(size=(500, 10))
    others = (prices + others - others.mean(axis=1, keepdims=True)).clip(max=40)
    assert result.objective >= max(town.profit(each) for each in others if each.min() >= 10)


def test_annealing_keeps_to_an_equation_and_needs_no_bounds(monkeypatch):
    """Each term is |x - 1| and a product that is zero at x = 1."""
    monkeypatch.setattr(exploration, "MOVES", 100)
    m = mpec(
        np.eye(9),
        lambda x, d: [v - 1 for v in x],
        lambda x, y, d: sum(2 * b - a + 1 + b * a / 100 for a, b in zip(x, y)),
        [(None, None)] * 9,
    )
    m.plan.total = pyo.Constraint(expr=sum(m.plan.x.values()) == 9)
    result = tsp.solve(m, "search")
    assert list(result.x) == pytest.approx([1] * 9)


@pytest.mark.parametrize("partners", [1, 2, 9])
def test_partners_make_up_for_a_move(partners):
    row = np.array([[1.0, 0, -3, 2, 0.5]])
    moves = moves_along(row, np.arange(5), np.full(5, partners), np.random.default_rng(0))
    assert moves @ row[0] == pytest.approx(np.zeros(5)) and (moves.diagonal() > 0).all()
    assert np.count_nonzero(moves, axis=1).tolist() == [
        1 + min(partners, 3) * a for a in row[0] != 0
    ]


@pytest.mark.parametrize("copies", [1, 20])
def test_a_heavy_sweep_that_is_cut_short_leaves_a_good_plan(copies, monkeypatch):
    def stopped(*_):
        raise Stopped("The time ran out.")

    monkeypatch.setattr(exploration, "LIGHT_PASS", 0)
    monkeypatch.setattr(exploration, "FIRST_PASS", 0)
    monkeypatch.setattr(Tracer, "trace", stopped)
    result = tsp.solve(merchant(), "search", table(np.tile(DEMANDS, copies)))
    best = on_a_grid(lambda size: revenues(size).mean() - 5 * size)
    assert result.status == "limit" and 0.9 * best < result.objective <= best + 1e-9
