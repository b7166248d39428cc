"""Values and prices by scenario, against closed forms and HiGHS."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy import optimize, sparse

import pyomo_tsp as tsp
from models import adequacy, wind_investment

DEMANDS = pd.DataFrame({"demand": [20.0, 50, 90]}, ["low", "usual", "high"])


def capacity(follower=False, sense=1, shedding=True, bend=lambda made: 0, within=pyo.Reals):
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.size, b.demand = pyo.Var(bounds=(0, 500)), tsp.RandomParam()
    b.fuel = pyo.Param(initialize=30, mutable=True)
    b.most = pyo.Constraint(expr=b.size <= 400)
    b.run = r = tsp.Follower() if follower else tsp.Recourse()
    r.made = pyo.Var(bounds=(0, None))
    r.shed = pyo.Var(bounds=(0, None if shedding else 0), within=within)
    r.room = pyo.Constraint(expr=r.made <= b.size)
    r.balance = pyo.Constraint(expr=r.made + r.shed == b.demand)
    running = b.fuel * r.made + bend(r.made) + 1000 * r.shed
    if follower:
        r.cost = pyo.Objective(expr=running)
    b.cost = pyo.Objective(expr=sense * (10 * b.size + running), sense=sense)
    return m, b, r


@pytest.mark.parametrize("method", ["auto", "reduced", "direct", "extensive"])
@pytest.mark.parametrize("follower", [False, True])
@pytest.mark.parametrize("shedding", [True, False])
def test_the_peak_pays_for_capacity(method, follower, shedding):
    m, _, r = capacity(follower, shedding=shedding)
    result = tsp.solve(m, method, DEMANDS)
    prices = result.prices(r.balance)
    assert prices.to_dict() == pytest.approx({"low": 30, "usual": 30, "high": 60})
    assert result.prices(r.room).tolist() == pytest.approx([0, 0, -30])
    assert result.value(r.made * r.room.body).abs().max() > 0 and not prices.attrs
    assert result.evaluation.constraints.loc[r.balance.name, "max"] == pytest.approx(60)


def test_a_maximum_has_the_signs_of_duals():
    m, _, r = capacity(sense=-1)
    assert tsp.solve(m, scenarios=DEMANDS).prices(r.balance).tolist() == pytest.approx(
        [-30, -30, -60]
    )


@pytest.mark.parametrize(
    ("bend", "slope"),
    [
        (lambda y: y**2 / 20, lambda y: y / 10),
        (lambda y: pyo.exp(y / 30), lambda y: np.exp(y / 30) / 30),
    ],
)
def test_curved_costs(bend, slope):
    m, _, r = capacity(bend=bend)
    expected = slope(DEMANDS.demand) + [30, 30, 60]
    prices = tsp.solve(m, scenarios=DEMANDS).prices(r.balance)
    assert prices.tolist() == pytest.approx(expected.tolist(), rel=1e-5)


@pytest.mark.parametrize("method", ["reduced", "direct"])
def test_a_cvar_weights_a_recourses_prices_and_not_a_followers(method):
    risk = tsp.CVaR(0.5, 0.5)
    weights = np.array([0.5, 0.5 + 0.5, 0.5 + 1])
    for follower, expected in ((False, weights * [30, 30, 50]), (True, [30, 30, 50])):
        m, _, r = capacity(follower)
        prices = tsp.solve(m, method, DEMANDS, risk=risk).prices(r.balance)
        assert prices.tolist() == pytest.approx(list(expected))


def test_prices_that_are_one_of_several_say_so(tmp_path):
    m, b, r = capacity()
    assert not tsp.evaluate(m, DEMANDS, plan={b.size.name: 70}).prices(r.balance).attrs
    costed = tsp.evaluate(m, DEMANDS, plan={b.size.name: 90})
    note = costed.prices(r.balance).attrs["note"]
    assert "1 of 3" in note and "one of several" in note and note in costed.warnings
    tsp.evaluate(m, DEMANDS, plan={b.size.name: 90}).report(tmp_path / "page.html")
    assert "one of several" in (tmp_path / "page.html").read_text("utf-8")


def test_an_integer_plan_is_no_convex_optimum():
    m, b, r = capacity()
    b.size.domain = pyo.Integers
    result = tsp.solve(m, scenarios=DEMANDS)
    assert result.prices(r.balance).attrs["note"] in result.warnings


def test_integers_are_held():
    m, b, r = capacity(within=pyo.Integers)
    costed = tsp.evaluate(m, DEMANDS, plan={b.size.name: 60.5})
    assert costed.value(r.shed).tolist() == [0, 0, 30]
    prices = costed.prices(r.balance)
    assert prices.tolist() == pytest.approx([30] * 3) and "held" in prices.attrs["note"]


def test_values_are_those_of_the_solve():
    m, b, r = capacity()
    b.tax = pyo.Param(["a", "b"], default=2, mutable=True)
    b.share = pyo.Var(initialize=0.5)
    b.share.fix()
    result = tsp.solve(m, scenarios=DEMANDS)
    b.fuel, b.size.value, b.share.value, b.tax["a"] = 1, 2, 3, 4
    b.bill = pyo.Expression(["a", "b"], [1], rule=lambda b, i, k: b.tax[i] * b.share * r.made)
    demand = DEMANDS.demand.to_numpy()
    assert result.value(b.cost).tolist() == pytest.approx(900 + 30 * demand)
    assert result.value(b.size).to_dict() == pytest.approx(dict.fromkeys(DEMANDS.index, 90))
    assert result.value(b.bill)["a", 1].tolist() == pytest.approx(demand)
    assert result.value(b.bill[:, 1]).columns.tolist() == ["a", "b"]
    curve = pyo.Expr_if(b.demand >= 50, pyo.log(r.made), abs(-b.demand) ** 2 / b.fuel)
    assert result.value(curve).tolist() == pytest.approx([400 / 30, np.log(50), np.log(90)])
    assert result.value(2 * tsp.expectation(r.made) - b.size) == pytest.approx(320 / 3 - 90)
    assert result.value(tsp.cvar(r.made, 0.5)) == pytest.approx(230 / 3)
    assert result.value(tsp.probability(r.made <= 50)) == pytest.approx(2 / 3)
    assert result.value(tsp.probability(r.shed > 0)) == 0


def test_a_dual_can_be_asked_for_after_the_solve():
    m, b, r = capacity(follower=True)
    result = tsp.solve(m, scenarios=DEMANDS)
    margin = (tsp.dual(r.balance) - b.fuel) * r.made
    assert result.value(tsp.expectation(margin)) == pytest.approx(10 * 90)


def test_conditions_have_values_and_no_prices():
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.size, b.demand = pyo.Var(bounds=(0, 100)), tsp.RandomParam()
    b.run = r = tsp.Recourse()
    r.price = pyo.Var()
    r.clears = Complementarity(expr=complements(r.price >= 0, 10 * r.price + b.size >= b.demand))
    r.cap = pyo.Constraint(expr=r.price <= 4.5)
    b.cost = pyo.Objective(expr=b.size + r.price)
    costed = tsp.evaluate(m, DEMANDS, plan={b.size.name: 40})
    assert costed.value(2 * r.price).tolist() == pytest.approx([0, 2, np.nan], nan_ok=True)
    for component, text in ((r.clears, "no Constraint"), (r.cap, "has no price")):
        with pytest.raises(tsp.ModelError, match=text):
            costed.prices(component)


def test_errors_name_the_component():
    m, b, r = capacity()
    result, twin = tsp.solve(m, scenarios=DEMANDS), m.clone()
    other = twin.plan
    b.late = pyo.Var()
    for ask, component, text in (
        (result.prices, b.most, r"plan.most.*result.duals"),
        (result.prices, other.run.balance, "plan.run.balance belongs to another model"),
        (result.value, other.fuel * r.made, "plan.fuel belongs to another model"),
        (result.value, b.late, "plan.late was no part"),
        (result.value, "made", "got 'made'"),
        (result.value, r, "got plan.run"),
        (result.prices, r.made, "plan.run.made is no Constraint"),
    ):
        with pytest.raises(tsp.ModelError, match=text):
            ask(component)


def test_a_pickled_result_has_prices_by_name(tmp_path):
    m, _, r = capacity()
    result = tsp.solve(m, scenarios=DEMANDS)
    for _ in range(2):
        copy = pickle.loads(pickle.dumps(result))
        assert copy.prices()[r.balance.name].tolist() == pytest.approx([30, 30, 60])
        with pytest.raises(tsp.ModelError, match="pickled"):
            copy.value(r.made)
        result.prices(r.balance), result.value(r.made)
    copy.to_csv(tmp_path / "all.csv", prices=True)
    saved = pd.read_csv(tmp_path / "all.csv")
    assert saved["dual(plan.run.balance)"].tolist() == pytest.approx([30, 30, 60])


@pytest.mark.parametrize("method", ["reduced", "direct"])
@pytest.mark.parametrize("seed", range(12))
def test_prices_solve_the_equivalents_dual(seed, method):
    """min c x + E q y  with  W y + T x >= h  and  sum x <= budget. Whole numbers make many ties."""
    rng, (n, rows, width, count) = np.random.default_rng(seed), (4, 4, 5, 9)
    T, W = rng.integers(0, 3, (rows, n)), rng.integers(-1, 3, (rows, width))
    c, q = rng.integers(1, 6, n), rng.integers(2, 12, width)
    # For odd seeds, some plans have no second stage.
    W[0] = W[0].clip(max=0) if seed % 2 else W[0].clip(min=1)
    T[:, 0], h = T[:, 0].clip(min=1), rng.integers(0, 9, (count, rows))
    p, budget = rng.dirichlet(np.ones(count)), 8
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.x, b.h = pyo.Var(range(n), bounds=(0, None)), tsp.RandomParam(range(rows))
    b.budget = pyo.Constraint(expr=sum(b.x.values()) <= budget)
    b.run = r = tsp.Recourse()
    r.y = pyo.Var(range(width), bounds=(0, None))
    x, y = list(b.x.values()), list(r.y.values())
    r.meet = pyo.Constraint(range(rows), rule=lambda r, i: W[i] @ y + T[i] @ x >= b.h[i])
    b.cost = pyo.Objective(expr=c @ x + q @ y)
    table = pd.DataFrame(h, columns=[f"h[{i}]" for i in range(rows)]).assign(probability=p)
    result = tsp.solve(m, method, table)

    A = np.hstack([np.tile(T, (count, 1)), sparse.block_diag([W] * count).toarray()])
    costs, first = np.append(c, np.outer(p, q)), np.arange(A.shape[1]) < n
    peer = optimize.linprog(costs, np.vstack([-A, first]), np.append(-h, budget))
    prices = result.prices(r.meet)
    duals, rent = (prices.to_numpy() * p[:, None]).ravel(), result.duals[b.budget.name]
    assert not prices.attrs and duals.min() >= -1e-9
    assert (costs - duals @ A - rent * first).min() >= -1e-7
    assert duals @ h.ravel() + rent * budget == pytest.approx(peer.fun, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "reduced", "direct", "extensive"])
def test_plants_earn_their_rent_under_standards(method):
    m = adequacy.create_model()
    b, r = m.plan, m.plan.dispatch
    result = tsp.solve(m, method, 200)
    prices, output = result.prices(r.balance), result.value(r.output)
    assert not prices.attrs and result.duals[b.clean.name] < 0
    for plant, size in result.value(b.size).iloc[0].items():
        cost = adequacy.FUEL[plant] - result.duals[b.clean.name] * adequacy.CARBON[plant]
        earned = ((prices - cost) * output[plant]).mean()
        assert earned == pytest.approx(adequacy.RENT[plant] * size, rel=1e-6, abs=1e-3)


def require_rents(m, result):
    b, f = m.plan, m.plan.market
    prices, sizes = result.prices(f.balance), result.value(b.size).iloc[0]
    inside = sizes[(sizes > 1e-3) & (sizes < wind_investment.LARGEST - 1e-3)]
    earned = ((prices[inside.index] - wind_investment.OFFER) * result.value(f.new)).mean()
    assert len(inside) and not prices.attrs
    assert (earned / inside).dropna().tolist() == pytest.approx(
        [wind_investment.RENT] * len(inside), rel=1e-6
    )


def test_a_planners_farms_earn_their_rent():
    m = wind_investment.create_model(leader="planner")
    require_rents(m, tsp.solve(m, scenarios=500))


@pytest.mark.long
def test_a_planners_farms_earn_their_rent_on_a_real_year(data):
    m = wind_investment.create_model(data / "rts-gmlc", leader="planner")
    hours = pd.read_csv(data / "rts-gmlc" / "hours.csv").filter(like="[")
    require_rents(m, tsp.solve(m, scenarios=hours))


@pytest.mark.parametrize("follower", [False, True])
def test_a_battery_earns_its_rent(follower):
    hours, rent = range(6), 70
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.power, b.load = pyo.Var(bounds=(0, 100)), tsp.RandomParam(hours)
    b.day = r = tsp.Follower() if follower else tsp.Recourse()
    r.base, r.peak = pyo.Var(hours, bounds=(0, 100)), pyo.Var(hours, bounds=(0, None))
    r.sale, r.level = pyo.Var(hours), pyo.Var(hours, bounds=(0, None))
    r.sells = pyo.Constraint(hours, rule=lambda r, h: r.sale[h] <= b.power)
    r.buys = pyo.Constraint(hours, rule=lambda r, h: -r.sale[h] <= b.power)
    r.full = pyo.Constraint(hours, rule=lambda r, h: r.level[h] <= 2 * b.power)
    r.stores = pyo.Constraint(
        hours, rule=lambda r, h: r.level[h] == r.level[(h - 1) % 6] - r.sale[h]
    )
    r.balance = pyo.Constraint(
        hours, rule=lambda r, h: r.base[h] + r.peak[h] + r.sale[h] == b.load[h]
    )
    running = sum(20 * r.base[h] + 90 * r.peak[h] for h in hours)
    if follower:
        r.saving = pyo.Objective(expr=-running, sense=pyo.maximize)
    # A Follower's prices are by the day, whatever its weight in the Objective.
    b.cost = pyo.Objective(expr=(365 if follower else 1) * (rent * b.power + running))
    loads = 10.0 * np.random.default_rng(0).integers(6, 14, (12, 6))
    result = tsp.solve(m, scenarios=pd.DataFrame(loads, columns=[f"load[{h}]" for h in hours]))
    prices = result.prices(r.balance) * (-1 if follower else 1)
    assert 0 < b.power.value < 100
    earned = (prices * result.value(r.sale)).sum(axis=1).mean()
    assert earned == pytest.approx(rent * b.power.value, rel=1e-6)


def test_a_pickled_result_keeps_a_recourse_that_meets_the_standards():
    m = adequacy.create_model()
    result = tsp.solve(m, "direct", 50)
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.recourse(), result.recourse())
    pd.testing.assert_frame_equal(copy.prices(), result.prices())
