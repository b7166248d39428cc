"""Schedule a battery that moves the price, on the DC network of wind_investment.py.

The owner fixes what to buy and sell in each hour, before the day is known. Each hour's market then
clears on its own, as a Follower, with the battery's net sale as an injection at its bus. A scenario
is a day. Quantities are in MW and money in dollars a day.

By default the network is the small invented one. `create_model(folder)` reads RTS-GMLC instead, and
`read_days(folder)` is then the table of scenarios.
"""

import math
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp

# The command line runs this file alone, with its folder on the path.
if __package__:
    from .wind_investment import SHEDDING, Network, rts_gmlc, small_network
else:
    from wind_investment import SHEDDING, Network, rts_gmlc, small_network

# The share of a purchase that is stored, and the hours that a full battery lasts.
EFFICIENCY, DURATION = 0.85, 4


def create_model(
    folder: str | Path | None = None,
    bus: int | None = None,
    power: float | None = None,
    hours: int = 24,
) -> pyo.ConcreteModel:
    """By default 60 MW at bus 3 of the small network, or 200 MW at bus 107 of RTS-GMLC."""
    network = small_network() if folder is None else rts_gmlc(folder)
    usual_bus, usual_power = (3, 60.0) if folder is None else (107, 200.0)
    bus, power = usual_bus if bus is None else bus, usual_power if power is None else power
    if bus not in network.buses:
        raise ValueError(f"bus must be among {list(network.buses)}; got {bus}.")
    m = pyo.ConcreteModel("battery")
    m.hours = pyo.RangeSet(0, hours - 1)
    m.plan = b = tsp.TwoStageBlock()
    b.buy = pyo.Var(m.hours, bounds=(0, power))
    b.sell = pyo.Var(m.hours, bounds=(0, power))
    b.level = pyo.Var(m.hours, bounds=(0, DURATION * power))

    @b.Constraint(m.hours)
    def stores(b: pyo.Block, h: int) -> Any:
        return b.level[h] == b.level[m.hours.prevw(h)] + EFFICIENCY * b.buy[h] - b.sell[h]

    load = wind = None
    if folder is None:
        load = {(1, h): stats.uniform(410 - 170 * math.cos(h * math.pi / 12), 120) for h in m.hours}
        wind = {(i, h): network.wind[i] for i in network.farms for h in m.hours}
    areas = sorted({area for area, _ in network.buses.values()})
    b.load = tsp.RandomParam(areas, m.hours, distribution=load)
    b.wind = tsp.RandomParam(list(network.farms), m.hours, distribution=wind)
    b.free = tsp.RandomParam(network.free, m.hours)

    b.market = tsp.Follower(m.hours, rule=lambda f, h: add_market(f, b, network, h, bus))
    sales = (tsp.dual(b.market[h].balance[bus]) * (b.sell[h] - b.buy[h]) for h in m.hours)
    b.profit = pyo.Objective(expr=sum(sales), sense=pyo.maximize)
    return m


def add_market(f: pyo.Block, b: pyo.Block, network: Network, h: int, bus: int) -> None:
    buses, plants, farms = list(network.buses), network.plants, network.farms
    load = {i: share * b.load[area, h] for i, (area, share) in network.buses.items()}
    f.plant = pyo.Var(list(plants), bounds=lambda f, p: (0, plants[p][1]))
    f.wind = pyo.Var(list(farms), bounds=lambda f, i: (0, farms[i] * b.wind[i, h]))
    f.free = pyo.Var(network.free, bounds=lambda f, i: (0, b.free[i, h]))
    f.shed = pyo.Var([i for i in buses if network.buses[i][1]], bounds=lambda f, i: (0, load[i]))
    f.angle = pyo.Var(buses)
    f.angle[buses[0]].fix(0)

    supply = {i: [v[i] for v in (f.wind, f.free, f.shed) if i in v] for i in buses}
    supply[bus].append(b.sell[h] - b.buy[h])
    for p, (i, _, _) in plants.items():
        supply[i].append(f.plant[p])
    f.limit = pyo.Constraint(list(network.lines))
    for line, (i, j, reactance, limit) in network.lines.items():
        flow = (f.angle[i] - f.angle[j]) / reactance
        f.limit[line] = pyo.inequality(-limit, flow, limit)
        supply[i].append(-flow)
        supply[j].append(flow)
    f.balance = pyo.Constraint(buses, rule=lambda f, i: sum(supply[i]) == load[i])
    f.cost = pyo.Objective(
        expr=sum(cost * f.plant[p] for p, (_, _, cost) in plants.items())
        + SHEDDING * sum(f.shed.values())
    )


def read_days(folder: str | Path, hours: int = 24) -> pd.DataFrame:
    """The rows of hours.csv, with so many in turn making one scenario."""
    table = pd.read_csv(Path(folder, "hours.csv")).filter(like="[")
    count = len(table) // hours
    names = [f"{name[:-1]},{h}]" for h in range(hours) for name in table]
    return pd.DataFrame(table.to_numpy()[: count * hours].reshape(count, -1), columns=names)
