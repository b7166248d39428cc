"""A leader commits its output before demand is known; ten Cournot followers react after it.

The price is a - (x + Σy) with a uniform on (7.5, 12.5), and producing z costs any firm 0.05 z².
Each follower then makes (a - x) / 11.1, and the leader's best output is 3.32326 for an expected
profit of 1.64666.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pyomo_tsp as tsp


def create_model(slope: Any = None) -> pyo.ConcreteModel:
    """`slope` is a distribution for the slope of the price, which is otherwise one."""
    m = pyo.ConcreteModel("Stackelberg")
    m.followers = pyo.RangeSet(10)
    m.plan = b = tsp.TwoStageBlock()
    b.output = pyo.Var(bounds=(0, 12.5))
    b.intercept = tsp.RandomParam(distribution=stats.uniform(7.5, 5))
    b.slope = pyo.Param(initialize=1) if slope is None else tsp.RandomParam(distribution=slope)

    b.market = r = tsp.Recourse()
    r.output = pyo.Var(m.followers)
    r.price = pyo.Expression(expr=b.intercept - b.slope * (b.output + sum(r.output.values())))
    # A follower produces until its marginal cost meets its marginal revenue.
    r.best_reply = Complementarity(
        m.followers,
        rule=lambda r, i: complements(
            r.output[i] >= 0, 0.1 * r.output[i] >= r.price - b.slope * r.output[i]
        ),
    )

    b.profit = pyo.Objective(expr=r.price * b.output - 0.05 * b.output**2, sense=pyo.maximize)
    return m
