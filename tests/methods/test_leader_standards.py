"""Standards of a leader, against a market that is cleared by hand."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_tsp as tsp

OFFERS = {"coal": 20, "gas": 45, "peaker": 110}
RENT = 9


def hours(count):
    rng = np.random.default_rng(1)
    return pd.DataFrame({"demand": rng.uniform(300, 600, count), "wind": rng.beta(2, 3, count)})


def wind_farm(most=500, within=pyo.Reals):
    b = tsp.TwoStageBlock(concrete=True)
    b.size = pyo.Var(bounds=(0, most), within=within)
    b.demand, b.wind = tsp.RandomParam(), tsp.RandomParam()
    b.market = f = tsp.Follower()
    f.farm = pyo.Var(bounds=(0, None))
    f.plant = pyo.Var(list(OFFERS), bounds=(0, 220))
    f.weather = pyo.Constraint(expr=f.farm <= b.wind * b.size)
    f.balance = pyo.Constraint(expr=f.farm + sum(f.plant.values()) == b.demand)
    f.cost = pyo.Objective(expr=sum(OFFERS[p] * f.plant[p] for p in OFFERS))
    b.gain = pyo.Expression(expr=tsp.dual(f.balance) * f.farm - RENT * b.size)
    b.profit = pyo.Objective(expr=b.gain, sense=pyo.maximize)
    return b


def gains(size, table):
    load, wind = table["demand"].to_numpy(), table["wind"].to_numpy()
    left = load - wind * size + 1e-7
    price = np.select([left > 440, left > 220, left > 0], [110, 45, 20], 0)
    return price * np.minimum(wind * size, load) - RENT * size


def worst_tenth(values):
    return np.sort(values)[: len(values) // 10].mean()


# For each: the Constraint, the Objective, and the same two of the scenarios' gains.
CASES = {
    "floor": (
        lambda g: -tsp.cvar(-g, 0.9) >= -500, None, lambda g: worst_tenth(g) >= -500.001, np.mean,
    ),
    "losses": (
        lambda g: tsp.probability(g < -500) <= 0.05, None,
        lambda g: (g < -500.001).mean() <= 0.05, np.mean,
    ),
    "tail in the aim": (
        None, lambda g: g - 0.3 * tsp.cvar(-g, 0.9) - 0.2 * tsp.cvar(-g, 0.5), lambda g: True,
        lambda g: g.mean() + 0.3 * worst_tenth(g) + 0.2 * np.sort(g)[: len(g) // 2].mean(),
    ),
    "chance in the aim": (
        None, lambda g: g + 9000 * tsp.probability(g >= -300), lambda g: True,
        lambda g: g.mean() + 9000 * (g >= -300.001).mean(),
    ),
}  # fmt: skip


def stated(case, **options):
    b, (standard, aim, _, _) = wind_farm(**options), CASES[case]
    if standard:
        b.standard = pyo.Constraint(expr=standard(b.gain))
    if aim:
        b.profit.set_value(aim(b.gain))
    return b


def assert_best(result, case, table, sizes):
    holds, value = CASES[case][2:]
    own = gains(result.x["size"], table)
    assert result.status == "optimal"
    assert holds(own)
    assert result.objective == pytest.approx(value(own), rel=1e-6)
    best = max(value(each) for each in (gains(size, table) for size in sizes) if holds(each))
    assert best <= result.objective * (1 + 1e-6)


@pytest.mark.parametrize(
    ("case", "count"),
    [("floor", 8760), ("losses", 8760), ("tail in the aim", 200), ("chance in the aim", 200)],
)
def test_a_sweep_proves_one_variable(case, count):
    table = hours(count)
    result = tsp.solve(stated(case), scenarios=table)
    assert result.method == "search"
    assert_best(result, case, table, np.linspace(0, 500, 1001))


@pytest.mark.parametrize("case", ["floor", "losses"])
def test_a_variable_without_an_upper_bound_is_proved(case):
    result = tsp.solve(stated(case, most=None), "search", hours(100))
    assert_best(result, case, hours(100), np.linspace(0, 2000, 2001))


def test_ipopt_tightens_onto_a_floor():
    result = tsp.solve(stated("floor"), "extensive", hours(20), starts=1)
    assert result.status == "locally_optimal"
    assert worst_tenth(gains(result.x["size"], hours(20))) == pytest.approx(-500)


@pytest.mark.parametrize("case", ["floor", "losses"])
def test_evaluate_agrees_on_a_grid(case):
    b, table = stated(case), hours(100)
    result = tsp.solve(b, scenarios=table)
    for size in np.linspace(20, 300, 8):
        b.size.set_value(size)
        found = tsp.evaluate(b, scenarios=table)
        assert found.measures.holds.all() == CASES[case][2](gains(size, table))
        assert not found.measures.holds.all() or found.objective <= result.objective


def test_whole_sizes_are_enumerated():
    result = tsp.solve(stated("floor", most=150, within=pyo.Integers), "search", hours(100))
    assert_best(result, "floor", hours(100), range(151))


def test_a_floor_out_of_reach_is_proved_infeasible():
    b = wind_farm()
    b.floor = pyo.Constraint(expr=tsp.expectation(b.gain) >= 1e5)
    result = tsp.solve(b, "search", hours(100))
    assert result.status == "infeasible"
    assert "floor" in result.message


def tied():
    """Two plants offer the same price, so the market may run either."""
    b = tsp.TwoStageBlock(concrete=True)
    b.size, b.demand = pyo.Var(bounds=(0, 1)), tsp.RandomParam()
    b.market = f = tsp.Follower()
    f.plant = pyo.Var([0, 1], bounds=(0, 10))
    f.balance = pyo.Constraint(expr=sum(f.plant.values()) + b.size == b.demand)
    f.cost = pyo.Objective(expr=sum(f.plant.values()))
    b.cost = pyo.Objective(expr=f.plant[0] + b.size)
    b.cap = pyo.Constraint(expr=tsp.expectation(f.plant[1]) <= 1)
    return b


@pytest.mark.parametrize("method", ["search", "global"])
def test_ties_that_could_meet_a_standard_bar_a_claim_of_infeasibility(method):
    result = tsp.solve(tied(), method, pd.DataFrame({"demand": [4.0, 6.0]}))
    assert result.status != "infeasible"
    assert result.status != "optimal" or result.objective == pytest.approx(4)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_scip_agrees_with_the_sweep(case, monkeypatch):
    swept = tsp.solve(stated(case), "search", hours(10))
    monkeypatch.setattr("pyomo_tsp.strategy.leader_steps.follows_plan", lambda problem: False)
    result = tsp.solve(stated(case), "global", hours(10), time_limit=20)
    assert (result.status, result.steps[-1]) == ("optimal", "SCIP")
    assert result.objective == pytest.approx(swept.objective, rel=1e-6)


def test_two_farms_keep_to_a_floor():
    b, table = wind_farm(), hours(40).assign(sun=np.random.default_rng(2).beta(4, 5, 40))
    b.solar, b.sun, f = pyo.Var(bounds=(0, 500)), tsp.RandomParam(), b.market
    f.weather.set_value(f.farm <= b.wind * b.size + b.sun * b.solar)
    b.gain.set_value(b.gain.expr - 12 * b.solar)
    b.floor = pyo.Constraint(expr=-tsp.cvar(-b.gain, 0.9) >= -200)
    result = tsp.solve(b, "search", table)

    def of(size, solar):
        output = table["wind"].to_numpy() * size + table["sun"].to_numpy() * solar
        return (
            gains(1, {"demand": table["demand"], "wind": pd.Series(output)})
            + RENT * (1 - size)
            - 12 * solar
        )

    grid = [of(size, solar) for size in range(0, 300, 6) for solar in range(0, 300, 6)]
    assert result.status == "locally_optimal"
    assert worst_tenth(of(*result.x[["size", "solar"]])) >= -200.01
    assert result.objective >= max(each.mean() for each in grid if worst_tenth(each) >= -200)
