"""The sums behind a curve are exact without a float that is wider than a double."""

import math

import numpy as np
import pytest

from pyomo_tsp.oracle.pieces import Pieces
from pyomo_tsp.search.separable.curve import Curve, running_sums


@pytest.mark.parametrize("seed", range(5))
def test_large_terms_leave_nothing_behind(seed):
    rng = np.random.default_rng(seed)
    first, last = np.sort(rng.integers(0, 51, (2, 2000)), axis=0)
    terms = rng.uniform(1, 2, 2000) * np.where(last < 25, 1e12, 1)
    exact = [math.fsum(terms[(first <= k) & (k < last)]) for k in range(50)]
    assert running_sums(terms, first, last, 50) == pytest.approx(exact, rel=1e-13)
    plain = (np.bincount(first, terms, 51) - np.bincount(last, terms, 51)).cumsum()[:-1]
    assert plain != pytest.approx(exact, rel=1e-6)


def test_a_cheap_arc_keeps_its_cost_after_a_prohibitive_one():
    low = np.array([0.0, 0.5])
    pieces = Pieces.of_points(np.zeros(2, int), low, np.array([1e17, 0.1]))._replace(high=low + 0.5)
    assert Curve.of(pieces, np.ones(1)).at(0.75)[1] == 0.1
