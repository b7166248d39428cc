"""Size new wind farms on a DC network, whose market clears hour by hour.

The operator, a Follower, meets each bus's load at the least cost within the limits of the lines.
A planner builds for the least total cost. A merchant builds for its own profit at the nodal prices,
which its own output depresses. Consumers build for the least payment at those prices. Quantities
are in MW and money in dollars an hour.

By default the network is a small invented one. `create_model(folder)` reads RTS-GMLC instead, from
buses.csv, lines.csv and plants.csv; its hours.csv is then the table of scenarios. tools/rts_gmlc.py
makes these four files.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import pyomo_tsp as tsp

RENT, LINE_RENT, LARGEST, SHEDDING = 5.0, 1.0, 1500.0, 1000.0
# Below every other offer, so that a new farm never ties with the other free output.
OFFER = -1.0


@dataclass
class Network:
    buses: dict[int, tuple[int, float]]  # its area, and its share of that area's load
    lines: dict[str, tuple[int, int, float, float]]  # from, to, reactance, limit
    plants: dict[str, tuple[int, float, float]]  # bus, capacity, cost
    sites: dict[int, int]  # where a farm can be built, and the old farm whose wind it has
    farms: dict[int, float]  # old wind farms: their bus and capacity
    free: list[int] = field(default_factory=list)  # buses with hydro or solar output
    load: Any = None
    wind: Any = None


def small_network() -> Network:
    return Network(
        buses={1: (1, 0.1), 2: (1, 0.3), 3: (1, 0.6), 4: (1, 0.0)},
        lines={
            "a": (1, 2, 0.1, 250),
            "b": (2, 3, 0.1, 250),
            "c": (1, 3, 0.2, 150),
            "d": (4, 1, 0.1, 200),
        },
        plants={"coal": (1, 300, 18), "gas": (2, 250, 32), "peaker": (3, 350, 75)},
        sites={4: 4, 3: 3},
        farms={4: 50, 3: 20},
        load=stats.uniform(300, 400),
        wind={4: stats.beta(2, 3), 3: stats.beta(1, 6)},
    )


def rts_gmlc(folder: str | Path) -> Network:
    def rows(name: str, columns: list[str]) -> dict:
        table = pd.read_csv(Path(folder, f"{name}.csv"), index_col=0)
        return dict(zip(table.index.tolist(), zip(*(table[each].tolist() for each in columns))))

    columns = pd.read_csv(Path(folder, "hours.csv"), nrows=0).columns
    return Network(
        buses=rows("buses", ["area", "share"]),
        lines=rows("lines", ["from", "to", "reactance", "limit"]),
        plants=rows("plants", ["bus", "capacity", "cost"]),
        sites={107: 122, 208: 309, 223: 317, 113: 122, 204: 303, 218: 317, 306: 309, 313: 303},
        farms={122: 713.5, 303: 847.0, 309: 148.3, 317: 799.1},
        free=[int(name[5:-1]) for name in columns if name.startswith("free[")],
    )


def create_model(
    folder: str | Path | None = None,
    leader: str = "planner",
    sites: list[int] | None = None,
    farm: float | None = None,
    lines: dict[str, tuple[int, int, float, float]] | None = None,
) -> pyo.ConcreteModel:
    """`leader` is "planner", "merchant" or "consumers". `sites` are the buses on offer.

    With `farm`, a site gets one farm of that size or none. `lines` are candidates, each with its
    two ends, reactance and limit, that may be built or not.
    """
    network = small_network() if folder is None else rts_gmlc(folder)
    if unknown := [i for i in sites or () if i not in network.sites]:
        raise ValueError(f"sites must be among the buses {list(network.sites)}; got {unknown}.")
    m = pyo.ConcreteModel("wind investment")
    m.sites = pyo.Set(initialize=list(network.sites if sites is None else sites))
    m.plan = b = tsp.TwoStageBlock()
    if farm is None:
        b.size = pyo.Var(m.sites, bounds=(0, LARGEST))
    else:
        b.build = pyo.Var(m.sites, within=pyo.Binary)
        b.size = pyo.Expression(m.sites, rule=lambda b, i: farm * b.build[i])
    b.line = pyo.Var(list(lines or {}), within=pyo.Binary)
    network.lines |= lines or {}

    areas = sorted({area for area, _ in network.buses.values()})
    b.load = tsp.RandomParam(areas, distribution=network.load)
    b.wind = tsp.RandomParam(list(network.farms), distribution=network.wind)
    b.free = tsp.RandomParam(network.free)

    b.market = f = tsp.Follower()
    add_market(f, b, network)
    rent = RENT * sum(b.size.values()) + LINE_RENT * sum(
        network.lines[k][3] * b.line[k] for k in b.line
    )
    if leader == "planner":
        b.cost = pyo.Objective(expr=rent + f.cost.expr)
    elif leader == "merchant":
        revenue = sum(tsp.dual(f.balance[i]) * f.new[i] for i in m.sites)
        b.profit = pyo.Objective(expr=revenue - rent, sense=pyo.maximize)
    elif leader == "consumers":
        loads = {i: share * b.load[area] for i, (area, share) in network.buses.items()}
        b.cost = pyo.Objective(expr=rent + sum(tsp.dual(f.balance[i]) * loads[i] for i in loads))
    else:
        raise ValueError(f'leader must be "planner", "merchant" or "consumers"; got {leader!r}.')
    return m


def add_market(f: pyo.Block, b: pyo.Block, network: Network) -> None:
    buses, plants, sites = list(network.buses), network.plants, list(b.size)
    load = {i: share * b.load[area] for i, (area, share) in network.buses.items()}
    f.new = pyo.Var(sites, within=pyo.NonNegativeReals)
    f.plant = pyo.Var(list(plants), bounds=lambda f, p: (0, plants[p][1]))
    f.old = pyo.Var(list(network.farms), bounds=lambda f, i: (0, network.farms[i] * b.wind[i]))
    f.free = pyo.Var(network.free, bounds=lambda f, i: (0, b.free[i]))
    f.shed = pyo.Var([i for i in buses if network.buses[i][1]], bounds=lambda f, i: (0, load[i]))
    f.angle = pyo.Var(buses)
    f.angle[buses[0]].fix(0)

    supply = {i: [v[i] for v in (f.new, f.old, f.free, f.shed) if i in v] for i in buses}
    for p, (i, _, _) in plants.items():
        supply[i].append(f.plant[p])
    f.limit = pyo.Constraint(list(network.lines))
    for line, (i, j, reactance, limit) in network.lines.items():
        flow = (f.angle[i] - f.angle[j]) / reactance
        if line in b.line:
            flow *= b.line[line]
        f.limit[line] = pyo.inequality(-limit, flow, limit)
        supply[i].append(-flow)
        supply[j].append(flow)
    f.balance = pyo.Constraint(buses, rule=lambda f, i: sum(supply[i]) == load[i])
    f.weather = pyo.Constraint(
        sites, rule=lambda f, i: f.new[i] <= b.wind[network.sites[i]] * b.size[i]
    )
    f.cost = pyo.Objective(
        expr=OFFER * sum(f.new.values())
        + sum(cost * f.plant[p] for p, (_, _, cost) in plants.items())
        + SHEDDING * sum(f.shed.values())
    )
