import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tsp as tsp
from models import farmer
from pyomo_tsp.scenarios.repeats import find_repeats
from pyomo_tsp.scenarios.source import Chunk


def chunk_of(values):
    return Chunk(values, np.full(len(values), 1 / len(values)), np.arange(len(values)))


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), width=st.integers(1, 4))
def test_repeats_are_the_distinct_rows(seed, width):
    values = np.random.default_rng(seed).integers(-1, 2, (400, width)) / 7
    firsts, copies = find_repeats(chunk_of(values))
    assert sorted(np.unique(values, axis=0, return_index=True)[1]) == firsts.tolist()
    assert (values[firsts][copies] == values).all()


def test_rows_that_a_large_column_drowns_are_told_apart():
    values = np.column_stack([np.full(400, 1e30), np.arange(400.0)])
    assert find_repeats(chunk_of(values)) is None


def test_each_repeat_gets_its_own_cost():
    """Birge and Louveaux's profits in the three harvests."""
    profits = {0.8: 48_820, 1.0: 109_350, 1.2: 167_000}
    weather = np.random.default_rng(0).choice(list(profits), 1000)
    m = farmer.create_model()
    m.plan.acres.set_values({"wheat": 170, "corn": 80, "beets": 250})
    costs = tsp.evaluate(m, scenarios=pd.DataFrame({"weather": weather})).costs
    assert costs.tolist() == pytest.approx([-profits[each] for each in weather])
