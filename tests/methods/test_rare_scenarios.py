import numpy as np
import pytest
from builders import (
    BEST,
    DEMANDS,
    METHODS,
    assert_solved,
    least,
    mpec,
    penalty,
    stocking,
    table,
)

import pyomo_tsp as tsp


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
