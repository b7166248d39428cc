"""Second stages with integers, beside HiGHS on the deterministic equivalent.

Each maker returns the model and its table of scenarios.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import quicksum

import pyomo_tsp as tsp
from benchmarks.measure import Row, seconds, timed
from benchmarks.ordinary import SHEDDING, Case, program, scenario_table
from benchmarks.plain import flattened

# The default gap of both solvers, and the seconds after which HiGHS is stopped.
GAP, PATIENCE = 1e-4, 45


def servers(sites: int, clients: int, count: int, seed: int = 0) -> Case:
    """Rent sites, and then serve each client who appears from one site. The plan is binary."""
    rng, (model, b, r) = np.random.default_rng(seed), program()
    demand = dict(np.ndenumerate(rng.integers(0, 26, (sites, clients)).astype(float)))
    rent, room = rng.integers(40, 81, sites).tolist(), round(37.5 * clients / sites)
    b.rented, b.appears = pyo.Var(range(sites), within=pyo.Binary), tsp.RandomParam(range(clients))
    r.serves = pyo.Var(list(demand), within=pyo.Binary)
    r.overflow = pyo.Var(range(sites), within=pyo.NonNegativeReals)
    work = [quicksum(demand[s, c] * r.serves[s, c] for c in range(clients)) for s in range(sites)]
    r.fits = pyo.Constraint(
        range(sites), rule=lambda r, s: work[s] <= room * b.rented[s] + r.overflow[s]
    )
    r.once = pyo.Constraint(range(clients), rule=lambda r, c: sum(r.serves[:, c]) == b.appears[c])
    rents = quicksum(rent[s] * b.rented[s] for s in range(sites))
    b.cost = pyo.Objective(expr=rents + SHEDDING * sum(r.overflow.values()) - sum(work))
    return model, scenario_table(appears=1.0 * rng.integers(0, 2, (count, clients)))


def capacity(machines: int, jobs: int, periods: int, count: int, seed: int = 0) -> Case:
    """Expand machines at a fixed charge, and then place each job whole. The plan is mixed."""
    rng, (model, b, r) = np.random.default_rng(seed), program()
    M, J, T = range(machines), range(jobs), range(periods)
    b.added, b.expands = pyo.Var(M, T, bounds=(0, 1)), pyo.Var(M, T, within=pyo.Binary)
    b.charged = pyo.Constraint(M, T, rule=lambda b, m, t: b.added[m, t] <= b.expands[m, t])
    b.size = tsp.RandomParam(range(jobs * periods))
    r.placed, r.refused = pyo.Var(M, J, T, within=pyo.Binary), pyo.Var(J, T, within=pyo.Binary)

    @r.Constraint(M, T)
    def fits(r: pyo.Block, m: int, t: int) -> pyo.Expression:
        used = quicksum(b.size[j * periods + t] * r.placed[m, j, t] for j in J)
        return used <= quicksum(b.added[m, earlier] for earlier in T[: t + 1])

    r.once = pyo.Constraint(
        J, T, rule=lambda r, j, t: sum(r.placed[:, j, t]) + r.refused[j, t] == 1
    )

    def priced(var: pyo.Var, low: float, high: float) -> pyo.Expression:
        prices = rng.uniform(low, high, len(var)).tolist()
        return quicksum(price * each for price, each in zip(prices, var.values()))

    building = priced(b.added, 5, 10) + priced(b.expands, 10, 50)
    b.cost = pyo.Objective(expr=building + priced(r.placed, 5, 10) + priced(r.refused, 500, 1000))
    return model, scenario_table(size=rng.uniform(0.5, 1.5, (count, jobs * periods)))


def _commit(block: pyo.Block, units: range, hours: int, least_run: int) -> None:
    """Over a day that repeats, a unit that starts stays on for `least_run` hours."""
    H = range(hours)
    block.on, block.starts = pyo.Var(units, H, within=pyo.Binary), pyo.Var(units, H, bounds=(0, 1))

    @block.Constraint(units, H)
    def starting(k: pyo.Block, u: int, h: int) -> pyo.Expression:
        return k.on[u, h] - k.on[u, (h - 1) % hours] <= k.starts[u, h]

    @block.Constraint(units, H)
    def staying(k: pyo.Block, u: int, h: int) -> pyo.Expression:
        return quicksum(k.starts[u, (h - ago) % hours] for ago in range(least_run)) <= k.on[u, h]


def quick_start(slow: int, fast: int, hours: int, count: int, seed: int = 0) -> Case:
    """Unit commitment in both stages. A unit that is on gives at least half of its size."""
    rng, (model, b, r) = np.random.default_rng(seed), program()
    size = np.append(rng.uniform(100, 300, slow), rng.uniform(30, 90, fast)).tolist()
    fuel = np.append(rng.uniform(15, 40, slow), rng.uniform(50, 90, fast)).tolist()
    U, H, owner = range(slow + fast), range(hours), [b] * slow + [r] * fast
    _commit(b, U[:slow], hours, least_run=4)
    _commit(r, U[slow:], hours, least_run=2)
    b.load, r.above = tsp.RandomParam(H), pyo.Var(U, H, within=pyo.NonNegativeReals)
    r.shed, r.spilt = (pyo.Var(H, within=pyo.NonNegativeReals) for _ in range(2))
    half = {(u, h): size[u] / 2 * owner[u].on[u, h] for u in U for h in H}
    r.most = pyo.Constraint(U, H, rule=lambda r, u, h: r.above[u, h] <= half[u, h])

    @r.Constraint(H)
    def balance(r: pyo.Block, h: int) -> pyo.Expression:
        output = quicksum(half[u, h] + r.above[u, h] for u in U)
        return output + r.shed[h] - r.spilt[h] == b.load[h]

    burnt = quicksum(fuel[u] * (1.2 * half[u, h] + r.above[u, h]) for u, h in half)
    starts = quicksum(30 * size[u] * owner[u].starts[u, h] for u, h in half)
    misses = quicksum(SHEDDING * r.shed[h] + 20 * r.spilt[h] for h in H)
    b.cost = pyo.Objective(expr=burnt + starts + misses)
    shape = 0.7 + 0.2 * np.sin(np.arange(hours) * 2 * np.pi / hours)
    level, drift = rng.normal(0, 0.06, (count, 1)), rng.normal(0, 0.03, (count, hours)).cumsum(1)
    return model, scenario_table(load=sum(size[:slow]) * (shape + level + drift))


def trucks(depots: int, shops: int, count: int, seed: int = 0) -> Case:
    """Fill depots, and then pay for each trip of a truck that holds ten. The plan is continuous."""
    rng, (model, b, r), D, S = np.random.default_rng(seed), program(), range(depots), range(shops)
    distance = np.linalg.norm(rng.random((depots, 1, 2)) - rng.random((shops, 2)), axis=2)
    fare, price = (20 + 100 * distance).tolist(), rng.uniform(8, 12, depots).tolist()
    b.stock, b.order = pyo.Var(D, bounds=(0, 40 * shops)), tsp.RandomParam(S)
    r.sent = pyo.Var(D, S, within=pyo.NonNegativeReals)
    r.trips = pyo.Var(D, S, within=pyo.NonNegativeIntegers)
    r.lost = pyo.Var(S, within=pyo.NonNegativeReals)
    r.stocked = pyo.Constraint(D, rule=lambda r, d: sum(r.sent[d, :]) <= b.stock[d])
    r.carried = pyo.Constraint(D, S, rule=lambda r, d, s: r.sent[d, s] <= 10 * r.trips[d, s])
    r.met = pyo.Constraint(S, rule=lambda r, s: sum(r.sent[:, s]) + r.lost[s] >= b.order[s])
    buying = quicksum(price[d] * b.stock[d] for d in D)
    driving = quicksum(fare[d][s] * r.trips[d, s] for d in D for s in S)
    b.cost = pyo.Objective(expr=buying + driving + 40 * sum(r.lost.values()))
    usual = rng.uniform(10, 30, shops)
    return model, scenario_table(order=usual * rng.lognormal(0, 0.3, (count, shops)))


class _Run(NamedTuple):
    seconds: float
    objective: float
    bound: float

    @property
    def gap(self) -> float:
        found = np.isfinite(self.objective)
        return (self.objective - self.bound) / abs(self.objective) if found else np.inf

    def __str__(self) -> str:
        return seconds(self.seconds) + (f", gap {self.gap:.3%}" if self.gap > GAP else ", proved")


def _both(case: partial[Case], **options: float) -> tuple[_Run, _Run]:
    """Our time includes reading the model. HiGHS's is that of the solver alone."""
    model, table = case()
    highs = flattened(model, table)
    taken, result = timed(lambda: tsp.solve(model, scenarios=table, **options))
    ours = _Run(
        taken,
        np.inf if result.objective is None else result.objective,
        -np.inf if result.bound is None else result.bound,
    )
    highs.setOptionValue("time_limit", float(PATIENCE))
    highs.run()
    info = highs.getInfo()
    peer = _Run(highs.getRunTime(), info.objective_function_value, info.mip_dual_bound)
    least = min(ours.objective, peer.objective)
    if max(ours.bound, peer.bound) > least + 1e-6 * abs(least):
        raise SystemExit(f"A bound lies above a plan's cost: {ours!r} and {peer!r}")
    return ours, peer


def _row(case: partial[Case], ours: _Run, peer: _Run, target: str, met: bool) -> Row:
    ratio = f"{ours.seconds / peer.seconds:.2g}x the time"
    return Row(f"{case.func.__name__}{case.args}", str(ours), str(peer), ratio, target, met)


def _level(case: partial[Case]) -> Row:
    ours, peer = _both(case, time_limit=PATIENCE)
    met = ours.gap <= GAP and ours.seconds <= 2 * peer.seconds + 3
    return _row(case, ours, peer, "proved in twice the time, plus 3 s", met)


def _within(limit: float, case: partial[Case], gap: float = GAP) -> Row:
    ours, peer = _both(case, time_limit=limit, tolerance=gap)
    met = ours.gap <= gap and ours.seconds <= limit
    return _row(case, ours, peer, f"a gap of {gap:.2%} within {limit} s", met)


def _no_wider(case: partial[Case]) -> Row:
    ours, peer = _both(case, time_limit=PATIENCE)
    target = f"no wider a gap after {PATIENCE} s"
    return _row(case, ours, peer, target, ours.gap <= max(peer.gap, GAP))


def integer_recourse() -> Iterator[Row]:
    yield _level(partial(servers, 5, 25, 50))
    yield _level(partial(capacity, 3, 4, 2, 50))
    yield _level(partial(quick_start, 6, 6, 12, 10))
    yield _level(partial(trucks, 3, 6, 10))
    yield _within(5, partial(servers, 5, 25, 500))
    yield _within(12, partial(quick_start, 6, 6, 12, 200))
    yield _within(60, partial(servers, 10, 50, 500))
    yield _within(15, partial(trucks, 3, 6, 200), gap=0.01)
    yield _no_wider(partial(capacity, 3, 4, 2, 1000))
    yield _no_wider(partial(quick_start, 10, 10, 24, 20))
