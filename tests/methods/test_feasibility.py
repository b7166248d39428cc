import numpy as np
import pyomo.environ as pyo
import pytest
from builders import ACCURACY, METHODS, mpec, stocking, table
from scipy import optimize, stats

import pyomo_tsp as tsp

NETWORK = [[1, -1], [-1, 1]]


@pytest.mark.parametrize("method", METHODS)
def test_cuts_find_the_best_plan_that_compensates_every_scenario(method):
    demand = np.random.default_rng(0).normal(10, 2, (300, 2))
    total = demand.sum(axis=1).max()

    def cost(first):
        q = demand - [first, total - first]
        return 2 * first + 3 * (total - first) + np.mean(q.max(axis=1).clip(0) ** 2)

    expected = optimize.minimize_scalar(cost, bounds=(0, total), options={"xatol": 1e-10}).fun
    m = stocking(NETWORK, [2, 3])
    result = tsp.solve(m, method, table(demand))
    assert result.status in ("optimal", "converged")
    assert result.objective == pytest.approx(expected, rel=ACCURACY[method])
    assert not tsp.evaluate(m, table(demand)).unsolved


@pytest.mark.parametrize("method", METHODS)
def test_curved_cuts(method):
    m = mpec(
        NETWORK,
        lambda x, d: [d[0] - pyo.sqrt(v) for v in x],
        lambda x: 9 * (x[0] + x[1]),
        [(0, None)] * 2,
        law="table",
    )
    result = tsp.solve(m, method, table([1, 3]))
    assert result.objective == pytest.approx(162, rel=ACCURACY[method])


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_scenario_is_named(method):
    m = stocking(NETWORK, [1, 1], upper=10)
    result = tsp.solve(m, method, table([[5, 5], [15, 9], [12, 1]], scenario=["a", "storm", "c"]))
    assert result.status == "infeasible" and "scenario storm" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_the_chance_of_no_compensation_is_estimated(method):
    m = stocking(NETWORK, [2, 2], stats.norm(10, 2))
    result = tsp.solve(m, method, 30)
    exact = stats.norm(20, 8**0.5).sf(result.x.sum())
    assert (
        result.uncompensated == pytest.approx(exact, abs=0.002)
        and "probability" in result.warnings[0]
    )
    priced = tsp.evaluate(m, 20_000)
    assert priced.mean == np.inf and len(priced.unsolved) / 20_000 == pytest.approx(
        exact, abs=0.005
    )
    assert priced.recourse().loc[priced.unsolved].isna().all(axis=None)
