"""Smooth nonlinear second stages, against Ipopt on the equivalent."""

import tempfile
from collections.abc import Iterator

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.environ import quicksum
from pyomo.mpec import complements

import pyomo_tsp as tsp
from benchmarks.measure import Row, at_least, at_most, require_agreement, seconds, timed
from benchmarks.ordinary import Case, program, scenario_table

# Ipopt gets this many seconds for complementarity conditions.
PATIENCE = 45


def supply(count: int, plants: int = 10, markets: int = 20, seed: int = 0) -> Case:
    """Plants with cubic costs each serve five markets, whose utility is logarithmic."""
    rng, (model, b, r), P, M = np.random.default_rng(seed), program(), range(plants), range(markets)
    routes = [(p, (2 * p + k) % markets) for p in P for k in range(5)]
    b.size, b.appetite = pyo.Var(P, within=pyo.NonNegativeReals), tsp.RandomParam(M)
    r.sent, r.made, r.used = (pyo.Var(s, within=pyo.NonNegativeReals) for s in (routes, P, M))
    r.making = pyo.Constraint(P, rule=lambda r, p: r.made[p] == sum(r.sent[p, :]))
    r.using = pyo.Constraint(M, rule=lambda r, j: r.used[j] == sum(r.sent[:, j]))
    r.room = pyo.Constraint(P, rule=lambda r, p: r.made[p] <= b.size[p])
    own = (rng.uniform(1, 3) * b.size[p] + rng.uniform(1e-4, 5e-4) * r.made[p] ** 3 for p in P)
    costs = quicksum(own) + quicksum(rng.uniform(0.5, 2) * r.sent[route] for route in routes)
    utility = quicksum(b.appetite[j] * pyo.log(1 + r.used[j]) for j in M)
    b.welfare = pyo.Objective(expr=utility - costs, sense=pyo.maximize)
    usual = rng.uniform(100, 300, markets)
    return model, scenario_table(appetite=usual * rng.lognormal(0, 0.4, (count, markets)))


def oligopoly(count: int, seed: int = 0) -> Case:
    """The market of Murphy, Sherali and Soyster (1982), with its first firm as the leader."""
    (model, b, r), elasticity = program(), 1.1
    floors, bends = (8, 6, 4, 2), (1.1, 1, 0.9, 0.8)
    b.output, b.size = pyo.Var(bounds=(1, 150), initialize=40), tsp.RandomParam([0])
    r.output = pyo.Var(range(4), within=pyo.NonNegativeReals, initialize=40)
    total = b.output + sum(r.output.values())
    price = (b.size[0] / total) ** (1 / elasticity)

    @r.Complementarity(range(4))
    def best_reply(r: pyo.Block, i: int) -> object:
        cost = floors[i] + (r.output[i] / 5) ** (1 / bends[i])
        revenue = price - price * r.output[i] / (elasticity * total)
        return complements(r.output[i] >= 0, cost >= revenue)

    own_cost = 10 * b.output + b.output**2 / 20
    b.profit = pyo.Objective(expr=price * b.output - own_cost, sense=pyo.maximize)
    sizes = 5000 * np.random.default_rng(seed).lognormal(0, 0.6, (count, 1))
    return model, scenario_table(size=sizes)


def roads(count: int, tolled: int, side: int = 4, obedient: bool = False, seed: int = 0) -> Case:
    """Tolls on a grid with BPR times. Trips go from every crossing to the four corners."""
    rng, (model, b, r), N = np.random.default_rng(seed), program(), range(side * side)
    links = [
        (i, j)
        for i in N
        for j in N
        if sum(map(abs, np.subtract(divmod(i, side), divmod(j, side)))) == 1
    ]
    corners = [0, side - 1, side * (side - 1), side * side - 1]
    empty, room = (
        dict(zip(links, rng.uniform(*e, len(links)).tolist())) for e in ((2, 6), (8, 25))
    )
    trips = rng.uniform(1, 4, (len(N), 4)).tolist()
    b.toll, b.rush = (
        pyo.Var(links[:tolled], bounds=(0, 50), initialize=0),
        tsp.RandomParam(range(4)),
    )
    if not obedient:
        b.del_component(r)
        b.drivers = r = tsp.Follower()
    r.towards = pyo.Var(range(4), links, within=pyo.NonNegativeReals)
    r.flow = pyo.Var(links, within=pyo.NonNegativeReals)
    r.added = pyo.Constraint(
        links, rule=lambda r, *a: r.flow[a] == sum(r.towards[d, a] for d in range(4))
    )

    @r.Constraint(range(4), N)
    def conserved(r: pyo.Block, d: int, n: int) -> object:
        leaving = sum(r.towards[d, n, :]) - sum(r.towards[d, :, n])
        return pyo.Constraint.Skip if n == corners[d] else leaving == trips[n][d] * b.rush[d]

    def time(share: float) -> object:
        return quicksum(empty[a] * (v + share * v**5 / room[a] ** 4) for a, v in r.flow.items())

    if not obedient:
        r.potential = pyo.Objective(
            expr=time(0.15 / 5) + quicksum(t * r.flow[a] for a, t in b.toll.items())
        )
    b.total_time = pyo.Objective(expr=time(0.15))
    return model, scenario_table(rush=rng.lognormal(0, 0.2, (count, 4)))


def by_ipopt(case: Case) -> tuple[float, float]:
    """The solver's own seconds, and the optimum or NaN."""
    flat, read = tsp.extensive_form(*case), ca.NlpBuilder()
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(flat, mpec_bound=1e-7)
    with tempfile.TemporaryDirectory() as folder:
        flat.write(path := f"{folder}/flat.nl")
        read.import_nl(path, {"verbose": False})
    count, quiet = len(case[1]), {"print_level": 0, "sb": "yes", "max_wall_time": float(PATIENCE)}
    nlp = {"x": ca.vertcat(*read.x), "f": count * read.f, "g": ca.vertcat(*read.g)}
    settings = {"expand": True, "print_time": False, "show_eval_warnings": False, "ipopt": quiet}
    ipopt = ca.nlpsol("flat", "ipopt", nlp, settings)
    limits = {"lbx": read.x_lb, "ubx": read.x_ub, "lbg": read.g_lb, "ubg": read.g_ub}
    taken, end = timed(lambda: ipopt(x0=read.x_init, **limits))
    value = int(flat.expected_cost.sense) * float(end["f"]) / count
    return taken, value if ipopt.stats()["success"] else np.nan


def _ours(case: Case, repeats: int = 2) -> tuple[float, tsp.Result]:
    return timed(lambda: tsp.solve(case[0], scenarios=case[1], load_solutions=False), repeats)


def _within(limit: float, what: str, case: Case, sense: int) -> Row:
    (ours, result), (peer, value) = _ours(case), by_ipopt(case)
    met = ours <= limit and not sense * (result.objective - value) > 1e-6 * abs(value)
    mine, theirs = f"{seconds(ours)}, {result.objective:.7g}", f"{seconds(peer)}, {value:.7g}"
    theirs = theirs.replace("nan", "no answer")
    return Row(what, mine, theirs, f"{peer / ours:.3g}x", f"as good, within {limit} s", met)


def nonlinear() -> Iterator[Row]:
    (ours, result), (peer, optimum) = _ours(supply(1000), 3), by_ipopt(supply(1000))
    require_agreement(result.bound, optimum)
    yield at_least(5, "supply, 1,000 scenarios", ours, peer)
    yield at_most(12, "supply, 10,000 scenarios against 1,000", _ours(supply(10_000))[0], ours)
    yield _within(5, "oligopoly, 2,000 scenarios", oligopoly(2000), -1)
    yield _within(30, "roads, 3 tolls, 200 scenarios", roads(200, 3), 1)
    (ours, result), (peer, ideal) = _ours(roads(1, 48)), by_ipopt(roads(1, 48, obedient=True))
    excess = result.objective / ideal - 1
    what, ratio = "roads, 48 tolls, against drivers who obey", f"{excess:.1g} dearer"
    yield Row(what, seconds(ours), seconds(peer), ratio, "at most 1e-4 dearer", excess <= 1e-4)
