"""Buy power forward in the eight zones of New England, before demand is known.

What was not bought is made good in real time. A scarcity price y in each zone calls up local
supply and draws power over the ties from cheaper neighbours, P y in all, until the shortfall q is
covered; the bill is y·q. Quantities are in MW and money in dollars an hour.

All prices, supply responses and ties are illustrative. The demand distribution is only roughly that
of the region; measured hours can take its place as a scenario table with one column a zone.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_tsp as tsp

# Median demand (MW), forward price ($/MWh), and local real-time response (MW for each $/MWh).
ZONES = {
    "ME": (1300, 38, 1.2),
    "NH": (1280, 40, 1.0),
    "VT": (570, 41, 0.4),
    "CT": (3100, 44, 2.4),
    "RI": (870, 43, 0.7),
    "SEMA": (1550, 45, 1.2),
    "WCMA": (1800, 42, 1.5),
    "NEMA": (2600, 48, 1.6),
}
# MW that flow for each $/MWh of price difference.
TIES = {
    ("ME", "NH"): 3.0,
    ("NH", "VT"): 1.5,
    ("NH", "NEMA"): 2.5,
    ("NH", "WCMA"): 2.0,
    ("VT", "WCMA"): 1.0,
    ("WCMA", "CT"): 3.0,
    ("WCMA", "NEMA"): 2.5,
    ("CT", "RI"): 1.5,
    ("RI", "SEMA"): 2.5,
    ("SEMA", "NEMA"): 3.0,
}
MEDIAN, PRICE, RESPONSE = ({zone: row[k] for zone, row in ZONES.items()} for k in range(3))


def draw_demand(rng: np.random.Generator, size: int) -> np.ndarray:
    """Lognormal, with a spread of 20% and a correlation of 0.85: the weather is shared."""
    correlation = 0.85 + 0.15 * np.eye(len(ZONES))
    # Unlike an SVD, Cholesky's factor is unique, so a seed gives the same draws on any processor.
    shocks = 0.2 * rng.standard_normal((size, len(ZONES))) @ np.linalg.cholesky(correlation).T
    return np.array(list(MEDIAN.values())) * np.exp(shocks)


def supply_matrix() -> dict[tuple[str, str], float]:
    """Local response on the diagonal, plus the Laplacian of the network."""
    P = {(zone, zone): RESPONSE[zone] for zone in ZONES}
    for (one, other), strength in TIES.items():
        P[one, one] += strength
        P[other, other] += strength
        P[one, other] = P[other, one] = -strength
    return P


def create_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("power procurement")
    m.zones = pyo.Set(initialize=list(ZONES))
    m.plan = b = tsp.TwoStageBlock()

    b.buy = pyo.Var(m.zones, bounds=lambda b, i: (0, 2 * MEDIAN[i]))
    b.credit = pyo.Param(initialize=15_500, mutable=True)
    b.credit_limit = pyo.Constraint(expr=sum(b.buy.values()) <= b.credit)

    b.demand = tsp.RandomParam(m.zones, distribution=draw_demand)
    b.recourse = tsp.Recourse(
        over=m.zones, matrix=supply_matrix(), residual=lambda b, i: b.demand[i] - b.buy[i]
    )

    # Buying the median demand raises a zone's average price by a tenth.
    b.forward = pyo.Expression(
        expr=sum(PRICE[i] * (b.buy[i] + 0.1 * b.buy[i] ** 2 / MEDIAN[i]) for i in m.zones)
    )
    b.cost = pyo.Objective(expr=b.forward + b.recourse.penalty)
    return m
