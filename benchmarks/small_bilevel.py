"""Small bilevel programs, which `auto` should prove within seconds."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_tsp as tsp
from benchmarks.measure import Row, seconds, timed

SEEDS, TARGET = range(5), 3.0
Case = tuple[pyo.ConcreteModel, pd.DataFrame | None]


def _leader() -> tuple[pyo.ConcreteModel, tsp.TwoStageBlock, tsp.Follower]:
    model = pyo.ConcreteModel()
    model.plan = tsp.TwoStageBlock()
    model.plan.follower = tsp.Follower()
    return model, model.plan, model.plan.follower


def coupled(seed: int, size: int = 5) -> Case:
    """Linear on both levels. Some of the leader's rows hold the follower's variables."""
    (model, plan, follower), rng = _leader(), np.random.default_rng(seed)
    plan.x = pyo.Var(range(size), bounds=(-1000, 1000))
    follower.y = pyo.Var(range(size), bounds=(-1000, 1000))
    plan.limits, both = tsp.Recourse(), [*plan.x.values(), *follower.y.values()]
    for block in (follower, plan.limits):
        block.rows = pyo.ConstraintList()
        for _ in range(size):
            terms = (
                int(rng.integers(-20, 45) or 1) * both[j] for j in rng.permutation(2 * size)[:4]
            )
            block.rows.add(sum(terms) <= int(rng.integers(50)))
    for block, own in ((plan, plan.x), (follower, follower.y)):
        block.cost = pyo.Objective(expr=sum(int(rng.integers(-20, 20)) * v for v in own.values()))
    return model, None


def regression(seed: int, points: int = 20) -> Case:
    """The penalty and margin of a support vector regression, for the least error on new points."""
    (model, plan, follower), rng = _leader(), np.random.default_rng(seed)
    plan.penalty, plan.margin = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(2))
    follower.slope = pyo.Var(range(2))
    follower.excess = pyo.Var(range(points), within=pyo.NonNegativeReals)

    def errors() -> list:
        features, noise = rng.uniform(-1, 1, (points, 2)), rng.normal(0, 0.06, points)
        misses = [slope - 1 for slope in follower.slope.values()]
        return [a * misses[0] + b * misses[1] + e for (a, b), e in zip(features, noise)]

    follower.rows = pyo.ConstraintList()
    for error, excess in zip(errors(), follower.excess.values()):
        follower.rows.add(error <= plan.margin + excess)
        follower.rows.add(-error <= plan.margin + excess)
    norm = sum(slope**2 for slope in follower.slope.values())
    follower.loss = pyo.Objective(expr=norm / 2 + plan.penalty * sum(follower.excess.values()))
    plan.loss = pyo.Objective(expr=sum(abs(error) for error in errors()))
    return model, None


def interdiction(seed: int, side: int = 5, cuts: int = 5, count: int = 10) -> Case:
    """Close some arcs of a layered network, for the least expected maximum flow."""
    (model, plan, follower), rng = _leader(), np.random.default_rng(seed)
    nodes = list(product(range(side), repeat=2))
    arcs = [(a, b) for a, b in product(nodes, nodes) if b[0] == a[0] + 1 and abs(b[1] - a[1]) <= 1]
    numbers = range(len(arcs))
    plan.closed, plan.capacity = pyo.Var(numbers, within=pyo.Binary), tsp.RandomParam(numbers)
    plan.budget = pyo.Constraint(expr=sum(plan.closed.values()) <= cuts)
    follower.flow = flow = pyo.Var(numbers, within=pyo.NonNegativeReals)
    follower.rows = pyo.ConstraintList()
    for k in numbers:
        follower.rows.add(flow[k] <= plan.capacity[k] * (1 - plan.closed[k]))
    for node in nodes[side:-side]:
        leaving, entering = (sum(flow[k] for k in numbers if arcs[k][e] == node) for e in (0, 1))
        follower.rows.add(leaving == entering)
    sent = sum(flow[k] for k in numbers if arcs[k][0][0] == 0)
    follower.sent, plan.sent = (
        pyo.Objective(expr=sent, sense=pyo.maximize),
        pyo.Objective(expr=sent),
    )
    capacities = rng.uniform(1, 10, len(arcs)) * rng.uniform(0.7, 1.3, (count, len(arcs)))
    return model, pd.DataFrame(capacities, columns=[f"capacity[{k}]" for k in numbers])


def small_leaders() -> Iterator[Row]:
    for build in (coupled, regression, interdiction):
        cases = map(build, SEEDS)
        runs = [timed(partial(tsp.solve, model, scenarios=table)) for model, table in cases]
        slowest = max(time for time, _ in runs)
        proved = sum(result.status in ("optimal", "infeasible") for _, result in runs)
        ours = f"{proved} proved, the slowest in {seconds(slowest)}"
        met = proved == len(SEEDS) and slowest <= TARGET
        yield Row(f"{build.__name__}, {len(SEEDS)} seeds", ours, "", "", f"{TARGET:g} s each", met)
