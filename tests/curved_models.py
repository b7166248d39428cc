"""Small models whose second stages are smooth and nonlinear, with independent answers."""

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements

import pyomo_tsp as tsp

BOUNDS = [(0, None), (0.2, 0.9), (None, 0.6), (None, None), (-1, 0.5)]


def started(kind=tsp.Recourse, box=(0, 10), start=None, size=1, **own):
    """A model with a plan x, a random d and a second stage that has Vars y."""
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.x, b.d, b.r = pyo.Var(bounds=box, initialize=start), tsp.RandomParam(), kind()
    b.r.y, b.r.rows = pyo.Var(range(size), **own), pyo.ConstraintList()
    return m, b, b.r, b.r.y


def table(*values):
    return pd.DataFrame({"d": np.array(values, float)})


def paired(block, *pairs):
    block.pairs = ComplementarityList()
    for pair in pairs:
        block.pairs.add(complements(*pair))


def drawn_program(seed, y, x, d, lib):
    """A strictly convex cost, and rows (low, body, high), in Pyomo's or CasADi's symbols."""
    rng = np.random.default_rng(seed)
    u = rng.uniform
    cost = sum(u(0.2, 1) * lib.exp(u(0.5, 1) * v) + u(0.2, 1) * (v - u(-1, 2) * d) ** 2 for v in y)
    cost += u(0.1, 1) * (y[0] + y[3] - x) ** 4 - d * lib.log(1 + y[0]) + u(-1, 1) * x * y[1]
    rows = [
        (None, y[0] ** 2 + y[3] ** 2 + lib.exp(y[2]) - x, u(1, 2)),
        (0, y[0] + y[4] + y[2] + 0.05 * y[2] ** 3 - 0.3 * x * d, 0),
        (u(-0.2, 0.1), y[3] - y[4] + 0.05 * lib.exp(y[3]), u(0.2, 0.5)),
        (u(0.3, 0.5), lib.sqrt(y[1]) + 0.1 * d * y[0], None),
    ]
    return cost, rows


def by_ipopt(seed, x, d):
    """The variables, the least cost, and its slope in each row's bound."""
    y = ca.SX.sym("y", len(BOUNDS))
    cost, rows = drawn_program(seed, ca.vertsplit(y), x, d, ca)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    program = {"x": y, "f": cost, "g": ca.vertcat(*(row[1] for row in rows))}
    solver = ca.nlpsol("peer", "ipopt", program, {"print_time": False, "ipopt": options})

    def ends(items, k, none):
        return [none if each[k] is None else each[k] for each in items]

    end = solver(
        x0=0.4, lbx=ends(BOUNDS, 0, -np.inf), ubx=ends(BOUNDS, 1, np.inf),
        lbg=ends(rows, 0, -np.inf), ubg=ends(rows, 2, np.inf),
    )  # fmt: skip
    assert solver.stats()["success"]
    return end["x"].full().ravel(), float(end["f"]), -end["lam_g"].full().ravel()


def drawn_model(seed, kind):
    """`kind` is "recourse", "minimiser" or "maximiser"."""
    block = tsp.Recourse if kind == "recourse" else tsp.Follower
    m, b, r, y = started(block, (0.5, 2), size=len(BOUNDS), bounds=lambda r, j: BOUNDS[j])
    cost, rows = drawn_program(seed, list(y.values()), b.x, b.d, pyo)
    for low, body, high in rows:
        r.rows.add(body == low if low == high else (low, body, high))
    if kind != "recourse":
        sense = 1 if kind == "minimiser" else -1
        r.aim = pyo.Objective(expr=sense * cost, sense=sense)
        prices = sum((k + 1) * sense * tsp.dual(row) for k, row in enumerate(r.rows.values()))
        cost = prices + b.x * y[0] + y[3] ** 3
    b.cost = pyo.Objective(expr=cost)
    return m


def outrata(number, start=None):
    """Outrata (1994), as outrata31 to outrata34 of MacMPEC."""
    m, b, r, y = started(start=start, size=4, bounds=(0, None), initialize=start)
    x = b.x
    paired(
        r,
        ((1 + 0.2 * x) * y[0] - (3 + 1.333 * x) - 0.333 * y[2] + 2 * y[0] * y[3] >= 0, y[0] >= 0),
        ((1 + 0.1 * x) * y[1] - x + y[2] + 2 * y[1] * y[3] >= 0, y[1] >= 0),
        (0.333 * y[0] - y[1] + 1 - 0.1 * x >= 0, y[2] >= 0),
        (9 + 0.1 * x - y[0] ** 2 - y[1] ** 2 >= 0, y[3] >= 0),
    )
    more = [0, (y[2] - 1) ** 2, 10 * y[3] ** 2, (y[2] - 1) ** 2 + (y[3] - 1) ** 2 + x**2]
    b.cost = pyo.Objective(
        expr=((y[0] - 3) ** 2 + (y[1] - 4) ** 2 + more[number - 31]) / 2 + 0 * b.d
    )
    return m


def gnash(top, gamma, start=None, kkt=True):
    """Murphy, Sherali and Soyster's five firms, with the first as leader: gnash10 to gnash19."""
    m, b, r, y = started(box=(0, top), start=start and top / 2, size=4, initialize=start)
    costs, powers, total = [10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8], b.x + sum(y.values())
    if kkt:
        r.total, r.prices = pyo.Var(bounds=(0, None)), pyo.Var(range(8), bounds=(0, None))
        r.rows.add(r.total == total)
        total = r.total
    price = 5000 ** (1 / gamma) * total ** (-1 / gamma)
    loss = [
        costs[i + 1] + (y[i] / 5) ** (1 / powers[i + 1]) - price + y[i] * price / (gamma * total)
        for i in y
    ]
    if kkt:
        for i in y:
            r.rows.add(loss[i] - r.prices[2 * i] + r.prices[2 * i + 1] == 0)
        sides = [side for i in y for side in (y[i] >= 0, y[i] <= top)]
        paired(r, *((side, r.prices[k] >= 0) for k, side in enumerate(sides)))
    else:
        paired(r, *((pyo.inequality(0, y[i], top), loss[i]) for i in y))
    running = 1.2 / 2.2 * 5 ** (-1 / 1.2) * b.x ** (2.2 / 1.2)
    b.cost = pyo.Objective(expr=10 * b.x + running - b.x * price + 0 * b.d)
    return m


def desilva(start=None):
    m, b, r, y = started(box=(0, 2), size=2, initialize=start)
    b.other, r.prices = pyo.Var(bounds=(0, 2)), pyo.Var(range(2), bounds=(0, None))
    x = b.x, b.other
    for i in y:
        r.rows.add(2 * y[i] - 2 * x[i] + 2 * (y[i] - 1) * r.prices[i] == 0)
    paired(r, *((0.25 - (y[i] - 1) ** 2 >= 0, r.prices[i] >= 0) for i in y))
    b.cost = pyo.Objective(expr=sum(x[i] ** 2 - 2 * x[i] + y[i] ** 2 for i in y) + 0 * b.d)
    return m


def scholtes(number, start=None):
    """scholtes1 and scholtes2. The condition is not monotone, and many plans have no solution."""
    m, b, r, y = started(box=(None, None), start=start, initialize=start)
    b.other = pyo.Var(bounds=(0, None), initialize=start)
    paired(r, (-pyo.exp(y[0]) + b.x - pyo.exp(b.other) >= 0, y[0] >= 0))
    aim, weight = (2.5, 1) if number == 1 else (0, 10)
    rest = (b.x - aim) ** 2 + weight * (b.other + 1) ** 2
    b.cost = pyo.Objective(expr=(y[0] + 1) ** 2 + rest + 0 * b.d)
    return m
