import numpy as np
import pyomo.environ as pyo
import pytest
from builders import (
    least_value,
    one_product_cost,
    stocking,
    table,
)
from scipy import stats

import pyomo_tsp as tsp
from benchmarks.families import Planning
from models import farmer, one_product


def test_formula_35_settles_on_the_wrong_plan_and_says_so():
    result = tsp.solve(one_product.create_model(), "sqg", direction="paper")
    assert result.x.iloc[0] == pytest.approx(95, abs=0.2)
    assert result.objective == pytest.approx(124.3117, abs=0.2)
    assert "(35) was inexact" in result.warnings[0]


def test_formula_35_is_silent_where_it_is_exact():
    m = stocking([[2, 1], [1, 2]], [30, 30], stats.uniform(100, 10), upper=70)
    result = tsp.solve(m, "sqg", direction="paper")
    assert result.x.tolist() == pytest.approx([60, 60], abs=0.1) and not result.warnings


@pytest.mark.parametrize("step", [20, "textbook", lambda s: 20 / (s + 1)])
def test_textbook_steps(step):
    result = tsp.solve(one_product.create_model(), "sqg", step=step, draws=60_000)
    assert result.x.iloc[0] == pytest.approx(106.9, abs=0.7)


@pytest.mark.parametrize(
    ("draws", "batch_size"), [(1, None), (7, 100), (100, None), (3000, 1), (3000, 16)]
)
def test_sqg_keeps_to_its_budget(draws, batch_size):
    result = tsp.solve(
        one_product.create_model(), "sqg", draws=draws, batch_size=batch_size, tolerance=1e-12
    )
    assert result.status == "limit" and max(result.history.get("draws", []), default=0) <= draws
    assert result.objective == pytest.approx(one_product_cost(result.x.iloc[0]), rel=1e-3)
    assert draws < 3000 or result.objective < 118.4


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.long
def test_sqg_comes_near_the_best_that_its_draws_allow(unit):
    case = Planning.make(5, 5, 1)
    model, gaps = case.model(unit), {"sqg": [], "reduced": []}
    truth = tsp.sample(model, 2**16, sampler="sobol")
    best = tsp.solve(model, scenarios=truth, load_solutions=False).objective
    for seed in range(6):
        for method, options in (("sqg", {"draws": 20_000}), ("reduced", {"scenarios": 20_000})):
            plan = tsp.solve(model, method, seed=seed, load_solutions=False, **options)
            gaps[method].append(tsp.evaluate(model, truth, plan=plan).mean - best)
    assert 0 < np.mean(gaps["sqg"]) < 4 * np.mean(gaps["reduced"])


@pytest.mark.long
def test_costs_that_jump_get_an_unbiased_direction():
    def solved(**options):
        m = stocking([[1, 2], [2, 1]], [2, 3], stats.norm(10, 3))
        return tsp.solve(m, **options), tsp.evaluate(m, 200_000, sampler="sobol").mean

    result, cost = solved(method="sqg")
    assert result.status == "converged"
    assert result.x.tolist() == pytest.approx([8.94, 8.36], abs=0.12) and cost == pytest.approx(
        56.305, abs=0.01
    )
    result, cost = solved(method="sqg", direction="exact", starts=1)
    assert cost == pytest.approx(56.47, abs=0.02) and "biased" in result.warnings[0]
    with pytest.raises(tsp.ModelError, match="can jump"):
        solved(method="reduced")


def test_sqg_keeps_a_rare_rows_jump_and_claims_nothing_for_it():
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
    assert result.objective <= best and result.status == "limit" and result.duals.empty
    assert "priced earlier" in result.message


@pytest.mark.parametrize("seed", [0, 5])
def test_sqg_does_not_crawl_along_the_farmers_ridge(seed):
    model = farmer.create_model()
    assert tsp.solve(model, "sqg", seed=seed).status == "converged"
    assert tsp.evaluate(model, farmer.scenarios()).mean == pytest.approx(-108_390, rel=2e-4)
