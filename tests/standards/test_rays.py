"""A Recourse that is unbounded when left to itself, and a standard that may hold it back."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block

import pyomo_tsp as tsp

PRICES = pd.DataFrame({"price": [1.0, 3.0]})


def selling(standard):
    m, b = block()
    b.stock, b.price, b.r = pyo.Var(bounds=(0, 1)), tsp.RandomParam(), (r := tsp.Recourse())
    r.sold, r.kept = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    r.keep = pyo.Constraint(expr=r.kept <= b.stock)
    b.standard = pyo.Constraint(expr=standard(r))
    b.cost = pyo.Objective(expr=b.stock - b.price * r.sold)
    return m


@pytest.mark.parametrize("method", ["auto", "reduced", "extensive", "sqg"])
def test_a_ray_that_a_standard_bars(method):
    result = tsp.solve(selling(lambda r: tsp.expectation(r.sold) <= 2), method, PRICES)
    if method != "extensive":
        assert result.status == "optimal" and result.objective == pytest.approx(-6)
    else:
        assert result.status == "failed" and 'method="direct"' in result.message


@pytest.mark.parametrize("method", ["auto", "reduced"])
@pytest.mark.parametrize(("least", "status"), [(0.5, "unbounded"), (2, "infeasible")])
def test_a_ray_that_no_standard_bars(method, least, status):
    model = selling(lambda r: tsp.expectation(r.kept) >= least)
    assert tsp.solve(model, method, PRICES).status == status
