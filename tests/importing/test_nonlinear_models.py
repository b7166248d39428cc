import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_tsp as tsp

TASTES = {"low": (2.0, 3.0), "high": (9.0, 5.0)}


def shop(name, mutable=True):
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.taste = pyo.Param(["b", "a"], initialize=dict(zip("ba", TASTES[name])), mutable=mutable)
    m.stock, m.sold = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, m.taste["a"]))
    m.limit = pyo.Constraint(expr=m.sold <= m.stock)
    m.gain = pyo.Objective(expr=m.taste["b"] * pyo.log(1 + m.sold) - m.price * m.stock, sense=-1)
    m._mpisppy_probability = 0.25 if name == "low" else 0.75
    return m


def best_gain():
    taste, most = np.array(list(TASTES.values())).T

    def loss(x):
        return x - [0.25, 0.75] @ (taste * np.log1p(np.minimum(x, most)))

    return -minimize_scalar(loss, bounds=(0, 20), options={"xatol": 1e-10}).fun


def test_scenarios_that_differ_in_mutable_params():
    model, table = tsp.from_scenarios(shop, TASTES, first_stage=["stock"])
    result = tsp.solve(model, scenarios=table)
    assert result.status == "optimal" and result.objective == pytest.approx(best_gain())
    assert not isinstance(model.plan.price, tsp.RandomParam)


def test_scenarios_that_differ_in_bare_numbers_are_refused():
    with pytest.raises(tsp.ModelError, match="Scenario high: gain.*mutable=True"):
        tsp.from_scenarios(shop, TASTES, first_stage=["stock"], mutable=False)
