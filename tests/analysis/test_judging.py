import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import ACCURACY, METHODS, mpec, one_product_cost, set_plan, stocking, table
from scipy import optimize, stats

import pyomo_tsp as tsp
from models import farmer, one_product, power_procurement, production_planning, stackelberg

BEST = 106.89735


def ordering(amount):
    m = one_product.create_model()
    m.plan.order.value = amount
    return m


def test_evaluation_of_a_table():
    m = stocking([[2]], [1])
    set_plan(m, [4])
    priced = tsp.evaluate(m, table([2, 6, 10], probability=[0.5, 0.3, 0.2], scenario=list("abc")))
    assert priced.costs.to_dict() == {"a": 4, "b": 6, "c": 22}
    assert priced.mean == pytest.approx(8.2) and priced.interval == (priced.mean, priced.mean)
    assert priced.quantile([0.5, 0.51, 0.8, 0.9]).tolist() == [4, 6, 6, 22]
    assert priced.compensations.iloc[0].tolist() == pytest.approx([0.5, 0.9, 1.8])
    assert priced.recourse()["plan.recourse.y[0]"].tolist() == [0, 1, 3]


def test_a_missing_or_infeasible_plan_is_named():
    with pytest.raises(tsp.ModelError, match="plan.order has no value"):
        tsp.evaluate(one_product.create_model())
    assert (
        "bounds of plan.order"
        in tsp.evaluate(one_product.create_model(), 10, plan={"plan.order": 300}).warnings[0]
    )


@pytest.mark.parametrize("sampler", ["mc", "lhs", "sobol"])
@pytest.mark.long
def test_intervals_cover_the_true_cost(sampler):
    m, truth = ordering(BEST), one_product_cost(BEST)
    intervals = np.array(
        [tsp.evaluate(m, 1024, seed, sampler=sampler).interval for seed in range(200)]
    )
    assert ((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])).mean() >= 0.9
    assert np.median(intervals[:, 1] - intervals[:, 0]) < 4.5


@pytest.mark.long
def test_the_gap_bound_holds():
    m, gap = ordering(1.01 * BEST), one_product_cost(1.01 * BEST) - one_product_cost(BEST)
    bounds = np.array([tsp.assess(m, 2000, seed, replications=5).gap for seed in range(200)])
    assert (bounds >= gap).mean() >= 0.9


@pytest.mark.parametrize("off", [0.99, 1.01])
@pytest.mark.long
def test_the_default_gap_bound_is_tight(off):
    gap = one_product_cost(off * BEST) - one_product_cost(BEST)
    assert max(tsp.assess(ordering(off * BEST), seed=seed).gap for seed in range(5)) <= 3 * gap


def test_vss_and_evpi_in_closed_form():
    # With foresight the order is d - 5, at a cost of d - 2.5.
    judged = tsp.assess(ordering(BEST))
    assert judged.mean_value_plan.iloc[0] == pytest.approx(95)
    assert judged.vss == pytest.approx(one_product_cost(95) - one_product_cost(BEST), abs=0.2)
    assert judged.evpi == pytest.approx(one_product_cost(BEST) - 97.5, abs=0.1)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("copies", [1, 4])
def test_farmer(sense, copies):
    m = farmer.create_model()
    m.plan.cost.set_value(int(sense) * m.plan.cost.expr)
    m.plan.cost.sense = sense
    weather = np.repeat([0.8, 1, 1.2], copies) + 1e-10 * np.arange(3 * copies)
    plan = {"plan.acres[wheat]": 120, "plan.acres[corn]": 80, "plan.acres[beets]": 300}
    judged = tsp.assess(m, pd.DataFrame({"weather": weather}), plan=plan)
    assert (judged.gap, judged.vss, judged.evpi) == pytest.approx((1150, 1150, 7015.56), abs=0.01)
    assert not judged.warnings


def test_a_nonconvex_assessment_says_what_it_rests_on():
    m = stackelberg.create_model()
    scenarios = tsp.sample(m, 10)
    tsp.solve(m, scenarios=scenarios)
    judged, a = tsp.assess(m, scenarios), scenarios["intercept"]
    share = 1.1 / 11.1
    assert judged.evpi == pytest.approx(share**2 * a.var(ddof=0) / (4 * (share + 0.05)), rel=1e-6)
    assert judged.gap < 1e-9 and judged.proved and not judged.warnings
    m.plan.spare = pyo.Var(bounds=(0, 1), initialize=0)
    m.plan.profit.expr -= m.plan.spare
    judged = tsp.assess(m, scenarios)
    assert judged.gap < 1e-9 and judged.proved and not judged.warnings
    # SCIP has no tanh.
    m.plan.profit.expr -= pyo.tanh(m.plan.spare)
    judged = tsp.assess(m, scenarios)
    assert judged.gap < 1e-9 and "local solves" in judged.warnings[0]


def test_vss_is_infinite_if_the_mean_value_plan_fails():
    m, scenarios = stocking([[1, -1], [-1, 1]], [1, 1]), table([[1, 1], [5, 5]])
    tsp.solve(m, scenarios=scenarios)
    judged = tsp.assess(m, scenarios)
    assert judged.vss == np.inf and "cannot be compensated" in judged.warnings[0]
    assert judged.evpi == pytest.approx(4)


def blend(costs, weights, risk):
    order = np.argsort(-costs)
    tail = np.diff(np.minimum(np.cumsum(weights[order]), 1 - risk.alpha), prepend=0)
    return (1 - risk.weight) * weights @ costs + risk.weight * tail @ costs[order] / (
        1 - risk.alpha
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("risk", [tsp.CVaR(0.9), tsp.CVaR(0.75, 0.4), tsp.CVaR(0.999), tsp.CVaR(0)])
def test_cvar_matches_a_search_on_sorted_costs(method, sign, risk):
    rng = np.random.default_rng(0)
    demand, weights = rng.normal(100, 20, 77), rng.dirichlet(np.full(77, 5))
    m = mpec(
        [[10]],
        lambda x, d: [d[0] - x[0]],
        lambda x, y, d: sign * (x[0] + 10 * y[0] ** 2),
        [(0, 200)],
        sign,
        "table",
    )

    def measure(x):
        return blend(x + (demand - x).clip(0) ** 2 / 10, weights, risk)

    scenarios = table(demand, probability=weights)
    result = tsp.solve(m, method, scenarios, risk=risk)
    expected = optimize.minimize_scalar(measure, bounds=(0, 200), options={"xatol": 1e-10}).fun
    assert sign * result.objective == pytest.approx(expected, rel=ACCURACY[method])
    assert sign * result.objective == pytest.approx(measure(result.x.iloc[0]), rel=1e-12)
    set_plan(m, [90])
    slope = (measure(90 + 1e-5) - measure(90 - 1e-5)) / 2e-5
    assert sign * tsp.evaluate(m, scenarios, risk=risk).gradient.iloc[0] == pytest.approx(
        slope, rel=1e-6, abs=1e-8
    )


def test_cvar_of_a_normal_cost_is_inside_its_interval():
    m = mpec([[1]], lambda x, d: [-1], lambda x, y, d: x[0] + d[0], [(0, 1)], law=stats.norm())
    set_plan(m, [0])
    low, high = tsp.evaluate(m, risk=tsp.CVaR(0.95)).interval
    assert low < stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 < high < low + 0.02
    assert tsp.assess(m, 500, risk=tsp.CVaR(0.9)).gap < 0.1


@pytest.mark.parametrize(("alpha", "weight"), [(1, 1), (-0.1, 1), (95, 1), (0.9, 2), ("a", 1)])
def test_bad_risk(alpha, weight):
    with pytest.raises(tsp.OptionError, match="CVaR"):
        tsp.CVaR(alpha, weight)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("rule", "at"),
    [
        (lambda x, r: sum(x) <= r, 50),
        (lambda x, r: x[2] >= r, 30),
        (lambda x, r: x[0] - x[1] == r, -9),
        (lambda x, r: sum(v**2 for v in x) <= r, 900),
    ],
)
def test_shadow_prices_match_finite_differences(method, sense, rule, at):
    m = production_planning.create_model()
    b, m.dual = m.plan, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    b.cost.set_value(int(sense) * b.cost.expr)
    b.cost.sense, b.bound = sense, pyo.Param(mutable=True, initialize=at)
    b.power.set_value(rule(list(b.hours.values()), b.bound))

    def optimum(bound, method="reduced"):
        b.bound = bound
        return tsp.solve(m, method, 20, starts=1)

    slope = (optimum(at + 0.01).objective - optimum(at - 0.01).objective) / 0.02
    assert abs(slope) > 1e-3
    assert optimum(at, method).duals["plan.power"] == m.dual[b.power]
    assert m.dual[b.power] == pytest.approx(slope, rel=0.03 if method == "sqg" else 1e-3)


def test_sqg_prices_its_plan_on_fresh_draws():
    m = power_procurement.create_model()
    result = tsp.solve(m, "sqg")
    low, high = result.interval
    assert low < tsp.evaluate(m, 2_000_000, seed=5).mean < high < 1.02 * low


def test_an_assessment_survives_pickling():
    m = farmer.create_model()
    tsp.solve(m, scenarios=50)
    judged = tsp.assess(m, 50, replications=2)
    copy = pickle.loads(pickle.dumps(judged))
    assert str(copy) == str(judged) and list(copy.figures()) == list(judged.figures())


def test_a_plan_made_for_cvar_is_not_silently_judged_by_its_mean():
    m = farmer.create_model()
    result = tsp.solve(m, scenarios=farmer.scenarios(), risk=tsp.CVaR(0.5))
    assert "risk=" in tsp.evaluate(m, farmer.scenarios(), plan=result).warnings[0]
    assert not tsp.evaluate(m, farmer.scenarios(), plan=result, risk=result.risk).warnings
