"""A study must agree with a fresh solve after any change. A stale cut would prove a wrong plan."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_tsp as tsp

PLANTS = range(3)
KINDS = ("recourse", "standards", "follower", "curved", "risk")


def supplier(kind, rng):
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    for name, low, high in (("rent", 2, 6), ("fuel", 1, 9), ("yields", 0.6, 1), ("dirt", 0.1, 1)):
        values = dict(enumerate(rng.uniform(low, high, 3).tolist()))
        b.add_component(name, pyo.Param(PLANTS, initialize=values, mutable=True))
    for name, value in (("base", 10), ("room", 150), ("cap", 30), ("fee", 1), ("lost", 30)):
        b.add_component(name, pyo.Param(initialize=value, mutable=True))
    b.size = pyo.Var(PLANTS, bounds=(0, 100))
    b.demand, b.wind = tsp.RandomParam(), tsp.RandomParam()
    b.land = pyo.Constraint(expr=sum(b.size.values()) <= b.room)
    b.stage = r = tsp.Follower() if kind == "follower" else tsp.Recourse()
    r.make, r.short = pyo.Var(PLANTS, bounds=(0, None)), pyo.Var(bounds=(0, None))
    r.limit = pyo.Constraint(PLANTS, rule=lambda r, p: r.make[p] <= (p or b.wind) * b.size[p])
    made = sum(b.yields[p] * r.make[p] for p in PLANTS)
    r.balance = pyo.Constraint(expr=made + r.short >= b.base + b.demand)
    running = sum(b.fuel[p] * r.make[p] for p in PLANTS) + b.lost * r.short
    if kind == "follower":
        r.cost = pyo.Objective(expr=running)
    if kind == "standards":
        carbon = sum(b.dirt[p] * r.make[p] for p in PLANTS)
        b.clean = pyo.Constraint(expr=tsp.expectation(carbon) <= b.cap)
    rent = sum(b.rent[p] * b.size[p] ** (2 if kind == "curved" else 1) for p in PLANTS)
    share = 0.02 if kind == "curved" else 1
    b.cost = pyo.Objective(expr=share * rent + b.fee * b.wind * b.size[0] + running)
    return m, pd.DataFrame({"demand": rng.uniform(20, 90, 60), "wind": rng.uniform(0, 1, 60)})


def change(b, rng):
    r, p, factor = b.stage, int(rng.integers(3)), float(rng.uniform(0.5, 1.6))

    def scale(param):
        return lambda: param.set_value(param.value * factor)

    def add(block, row):
        return lambda: block.add_component(f"row{rng.integers(1 << 30)}", pyo.Constraint(expr=row))

    def switch():
        rows = [*b.component_objects(pyo.Constraint)]
        rows = [each for each in rows if each is not r.balance and each is not r.limit]
        row = rows[rng.integers(len(rows))]
        row.deactivate() if row.active else row.activate()

    params = [b.rent[p]] * 4 + [b.cap] * 3 + [b.fuel[p], b.yields[p], b.dirt[p]]
    changes = [
        *map(scale, [*params, b.base, b.room, b.fee, b.lost]),
        lambda: None,
        lambda: b.rent[p].set_value(0 if b.rent[p].value else 4),
        lambda: b.size[p].setub(40 * factor),
        lambda: b.size[p].setlb(10 * factor),
        lambda: r.make[p].setub(40 * factor),
        lambda: b.size[p].unfix() if b.size[p].fixed else b.size[p].fix(17 + factor),
        add(b, b.size[p] + b.size[(p + 1) % 3] >= 45 * factor),
        add(r, r.make[p] + r.make[(p + 1) % 3] <= 50 * factor),
        add(r, r.short <= 40 * factor),
        switch,
        switch,
    ]
    changes[rng.integers(len(changes))]()


def agree(kind, seed, changes):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    m, table = supplier(kind, rng)
    study, risk = tsp.Study(m, table), tsp.CVaR(0.7, 0.5) if kind == "risk" else None
    for step in range(changes):
        found = study.solve("reduced", risk=risk, load_solutions=bool(step % 2))
        fresh = tsp.solve(m, "direct", table, risk=risk, load_solutions=False)
        assert found.status == fresh.status, step
        assert found.objective == pytest.approx(fresh.objective, rel=1e-6, nan_ok=True), step
        if found.status == "optimal":
            assert found.bound <= fresh.objective * (1 + 1e-9), step
            assert found.evaluation.mean == pytest.approx(found.objective, rel=1e-9), step
        change(m.plan, rng)


@pytest.mark.parametrize("kind", KINDS)
def test_a_few_changes(kind):
    agree(kind, 0, 10)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize("kind", KINDS)
def test_many_changes(kind, seed):
    agree(kind, seed, 25)


@pytest.mark.parametrize("kind, name", [("recourse", "rent"), ("standards", "cap")])
def test_a_huge_value_leaves_no_rounding_error_behind(kind, name):
    m, table = supplier(kind, np.random.default_rng(0))
    param = m.plan.rent[1] if name == "rent" else m.plan.cap
    found = tsp.Study(m, table).vary(param, [1e15, param.value], method="reduced")
    assert found.objective.iloc[1] == pytest.approx(tsp.solve(m, "direct", table).objective, 1e-7)


@pytest.mark.parametrize("kind, name", [("recourse", "rent"), ("standards", "cap")])
def test_cuts_outlast_a_change_of_the_first_stage(kind, name):
    m, table = supplier(kind, np.random.default_rng(0))
    m.plan.cap = 15
    study, param = tsp.Study(m, table), m.plan.rent[1] if name == "rent" else m.plan.cap
    first = study.solve("reduced")
    param.set_value(param.value * 1.001)
    assert 0 < len(study.solve("reduced").history) <= len(first.history) / 2
    assert study.solve("reduced").history.empty
