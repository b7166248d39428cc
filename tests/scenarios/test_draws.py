import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block, stocking
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import pyomo_tsp as tsp
from models import one_product, power_procurement, production_planning
from pyomo_tsp.scenarios.draws import _latin, generator

SAMPLERS = ["mc", "lhs", "sobol"]


def drawing(law, indices="ab"):
    m, b = block()
    b.d = tsp.RandomParam(list(indices), distribution=law)
    return m


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("law", "mean", "covariance"),
    [
        (stats.norm(3, 2), [3, 3], [[4, 0], [0, 4]]),
        (stats.norm([1, 2], [1, 2]), [1, 2], [[1, 0], [0, 4]]),
        ({"b": stats.norm(5, 2), "a": stats.norm(1, 1)}, [1, 5], [[1, 0], [0, 4]]),
        ({"a": stats.poisson(4), "b": stats.expon(scale=2)}, [4, 2], [[4, 0], [0, 4]]),
        (stats.rv_discrete(values=([0, 2], [0.5, 0.5])), [1, 1], [[1, 0], [0, 1]]),
        (stats.multivariate_normal([1, 2], [[2, 1], [1, 3]]), [1, 2], [[2, 1], [1, 3]]),
    ],
)
def test_moments(law, mean, covariance, sampler):
    drawn = tsp.sample(drawing(law), 40_000, sampler=sampler)
    assert list(drawn) == ["d[a]", "d[b]"]
    assert drawn.mean().tolist() == pytest.approx(mean, abs=0.04)
    assert drawn.cov().to_numpy() == pytest.approx(np.array(covariance), abs=0.2)


EVENLY_CORRELATED = 0.6 + 0.4 * np.eye(4)

COVARIANCES = [EVENLY_CORRELATED, np.eye(4), np.ones((4, 4)), np.diag([1.0, 0, 4, 4])]


def correlated(covariance, count, sampler):
    law = stats.multivariate_normal(cov=covariance, allow_singular=True)
    return tsp.sample(drawing(law, "abcd"), count, sampler=sampler).to_numpy()


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_correlated_draws_do_not_hang_on_rounding(covariance, sampler):
    """Processors round differently, and with equal eigenvalues rounding picks the axes."""
    drawn, noise = correlated(covariance, 2**14, sampler), np.random.default_rng(0).random((4, 4))
    assert np.cov(drawn.T) == pytest.approx(covariance, abs=0.15)
    nudged = covariance + 1e-15 * (noise + noise.T) * np.outer(*[covariance.diagonal()] * 2)
    assert correlated(nudged, 2**14, sampler) == pytest.approx(drawn, abs=1e-9)


def test_correlated_draws_follow_their_units():
    units = np.array([1e-6, 1, 1e6, 3])
    drawn = correlated(EVENLY_CORRELATED * np.outer(units, units), 100, "mc")
    assert drawn / units == pytest.approx(correlated(EVENLY_CORRELATED, 100, "mc"), abs=1e-9)


@settings(max_examples=20)
@given(count=st.integers(1, 30_000), seed=st.integers(0, 99))
def test_a_latin_hypercube_fills_every_stratum_across_chunks(count, seed):
    drawn = tsp.sample(drawing(stats.uniform()), count, seed, "lhs").to_numpy()
    assert (np.sort((drawn * count).astype(int), axis=0) == np.arange(count)[:, None]).all()


def test_sobol_points_are_scipys():
    drawn = tsp.sample(drawing(stats.uniform(), "abc"), 2**15, 7, "sobol").to_numpy()
    assert drawn == pytest.approx(qmc.Sobol(3, rng=generator(7, 0, 1, 0)).random(2**15), abs=1e-9)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_solve_uses_the_sample_of_the_same_seed(sampler):
    m = production_planning.create_model()
    drawn = tsp.solve(m, scenarios=3000, seed=4, sampler=sampler, load_solutions=False)
    assert (
        drawn.objective == tsp.solve(m, scenarios=tsp.sample(m, 3000, 4, sampler), seed=4).objective
    )


def test_seeded_draws_stay_as_released():
    assert tsp.sample(one_product.create_model(), 2)["demand"].tolist() == pytest.approx(
        [69.906544, 88.613129]
    )


def test_a_function_cannot_be_stratified_and_says_so():
    with pytest.warns(UserWarning, match="plan.demand was drawn by plain Monte Carlo"):
        tsp.sample(power_procurement.create_model(), 8, sampler="sobol")


def test_equal_local_names_get_full_ones():
    m = drawing(stats.norm(), "a")
    m.plan.inner = pyo.Block()
    m.plan.inner.d = tsp.RandomParam(["x"], [1], distribution=stats.norm())
    assert list(tsp.sample(m, 1)) == ["plan.d[a]", "plan.inner.d[x,1]"]


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda rng, size: rng.random(size), "shape"),
        (lambda rng, size: rng.random((2, size)), "shape"),
        (lambda rng, size: np.full((size, 2), np.nan), "nan"),
        (lambda rng: 1, "TypeError"),
        (stats.norm(0, -1), "failed"),
        (stats.multivariate_normal([0, 0, 0]), "shape"),
        ({"a": stats.norm()}, "index b"),
        (stats.norm, "frozen"),
        (5, "frozen"),
        (None, "no distribution"),
    ],
)
def test_a_bad_distribution_names_its_param(law, words):
    with pytest.raises(tsp.TspError, match=f"plan.d.*{words}"):
        tsp.sample(drawing(law), 10)


def test_a_dataframe_of_draws_is_aligned_by_label():
    m = drawing(lambda rng, size: pd.DataFrame({"b": np.full(size, 2), "a": np.full(size, 1)}))
    assert tsp.sample(m, 3)[["d[a]", "d[b]"]].mean().tolist() == [1, 2]


def test_a_function_that_ignores_its_rng_is_named():
    own = np.random.default_rng(0)
    m = stocking([[1]], [1], law=lambda rng, size: own.normal(size=size))
    assert "plan.d does not draw from the rng" in tsp.solve(m, scenarios=20).warnings[0]


@pytest.mark.parametrize("sampler", ["mc", "lhs"])
@pytest.mark.parametrize(
    ("law", "means"),
    [
        ({0: stats.binom(10, 0.3), 1: stats.binom(20, 0.5)}, [3, 10]),
        (stats.poisson(3, loc=0.5), [3.5, 3.5]),
        (stats.vonmises(2, loc=3), [3, 3]),
        (stats.Normal(mu=[1, 5], sigma=2), [1, 5]),
        (stats.Mixture([stats.Normal(mu=0), stats.Normal(mu=4)], weights=[0.75, 0.25]), [1, 1]),
        ({0: stats.Uniform(a=0, b=2), 1: 3 + 2 * stats.Normal()}, [1, 3]),
    ],
)
def test_every_sampler_has_the_distributions_mean(law, means, sampler):
    m = stocking(np.eye(2), [1, 1], law).clone()
    drawn = tsp.sample(m, 4000 if sampler == "mc" else 100, sampler=sampler)
    assert drawn.mean().tolist() == pytest.approx(means, abs=0.12)


def test_latin_points_do_not_overflow_32_bits():
    rng, positions = np.random.default_rng(0), np.arange(100_000, dtype=np.int32)
    points = _latin(positions, 100_000, 1, rng, rng)
    assert (np.sort((points[:, 0] * 100_000).astype(int)) == positions).all()
