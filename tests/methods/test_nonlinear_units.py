"""A nonlinear second stage gives the same answer in any units."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block

import pyomo_tsp as tsp
from benchmarks.nonlinear import by_ipopt, roads


def plant(tonne, euro):
    m, b = block()
    b.size, b.taste, b.r = pyo.Var(bounds=(0, None)), tsp.RandomParam(), tsp.Recourse()
    b.r.sold = pyo.Var(range(2), bounds=(0, None))
    b.r.room = pyo.Constraint(expr=sum(b.r.sold.values()) <= b.size)
    one, other = (each / tonne for each in b.r.sold.values())
    gain = b.taste * pyo.log(1 + one) + 40 * pyo.log(2 + other) - 0.01 * (one + other) ** 3
    b.gain = pyo.Objective(expr=euro * (gain - b.size / tonne), sense=pyo.maximize)
    return m, pd.DataFrame({"taste": np.linspace(20, 90, 8)})


def two_roads(car, minute):
    m, b = block()
    b.toll, b.trips, b.f = pyo.Var(bounds=(0, 9 * minute)), tsp.RandomParam(), tsp.Follower()
    b.f.flow = pyo.Var(range(2), bounds=(0, None))
    b.f.everyone = pyo.Constraint(expr=sum(b.f.flow.values()) == car * b.trips)

    def time(share):
        roads = zip((2, 5), b.f.flow.values())
        return minute * sum(free * (v + share * v**5 / car**4) for free, v in roads)

    b.f.potential = pyo.Objective(expr=time(0.03) + b.toll * b.f.flow[0])
    b.time = pyo.Objective(expr=time(0.15))
    return m, pd.DataFrame({"trips": [2.5, 3, 3.5]})


@pytest.mark.long
@pytest.mark.parametrize("units", [(1e4, 1), (1e-4, 1), (1e5, 1e6), (1e3, 1e-5)], ids=str)
@pytest.mark.parametrize("make", [plant, two_roads])
def test_units_change_no_answer(make, units):
    usual, other = (tsp.solve(m, scenarios=t) for m, t in (make(1, 1), make(*units)))
    factor = units[1] * (units[0] if make is two_roads else 1)
    assert other.status == usual.status
    assert other.objective == pytest.approx(factor * usual.objective, rel=1e-6)


def test_tolls_on_every_link_reach_the_cost_of_drivers_who_obey():
    model, table = roads(1, 24, side=3)
    ideal = by_ipopt(roads(1, 24, side=3, obedient=True))[1]
    assert tsp.solve(model, scenarios=table).objective == pytest.approx(ideal, rel=1e-6)


def test_a_probability_of_a_nonlinear_recourse_is_refused_by_name():
    model, table = plant(1, 1)
    model.plan.served = pyo.Constraint(expr=tsp.probability(model.plan.r.sold[0] >= 1) >= 0.9)
    with pytest.raises(tsp.ModelError, match=r"plan.served has a probability.*tsp.cvar"):
        tsp.solve(model, scenarios=table)
