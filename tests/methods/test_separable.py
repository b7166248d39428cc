"""Leaders whose blocks each see the plan through one linear form."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyscipopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tsp as tsp
from models import battery
from pyomo_tsp.reading.reader import read
from pyomo_tsp.search.separable.forms import is_separable


@dataclass(frozen=True)
class Store:
    """Round numbers, so that breakpoints coincide with each other and with the limits."""

    loads: tuple = ((20, 50, 70), (30, 60, 60))
    offers: tuple = (10, 30, 70)
    bends: tuple = (0, 0, 0)
    power: float = 30
    room: float = 40
    kept: float = 1
    # Paid for each hour with a sale, and for the square of a sale.
    fee: float = 0
    wear: float = 0
    # Spellings, which must not change the answer.
    net: bool = False
    one_follower: bool = False
    unit: float = 1

    # Of each plant. No load is below 10 or above 80, so no price is unbounded in its favour.
    size = 30

    def table(self):
        return pd.DataFrame(self.unit * np.array(self.loads)).add_prefix("load[").add_suffix("]")

    def model(self, shared=False):
        m, unit, hours = pyo.ConcreteModel(), self.unit, range(len(self.loads[0]))
        m.plan = b = tsp.TwoStageBlock()
        b.buy, b.sell = (pyo.Var(hours, bounds=(0, unit * self.power)) for _ in range(2))
        b.level, b.rows = pyo.Var(hours, bounds=(0, unit * self.room)), pyo.ConstraintList()
        b.on = pyo.Var(hours if self.fee else [], within=pyo.Binary)
        b.net, b.load = pyo.Var(hours if self.net else []), tsp.RandomParam(hours)
        b.base = pyo.Var(bounds=(0, 8)) if shared else pyo.Param(initialize=0)
        b.market, profit = tsp.Follower([0] if self.one_follower else hours), -b.base
        costs = dict.fromkeys(b.market, 0)
        for t in hours:
            before, sale = b.level[t - 1] if t else 0, b.sell[t] - b.buy[t]
            b.rows.add(b.level[t] == before + self.kept * b.buy[t] - b.sell[t])
            if self.net:
                b.rows.add(b.net[t] == sale)
                sale = b.net[t]
            if self.fee:
                b.rows.add(b.sell[t] <= unit * min(self.power, 100) * b.on[t])
                profit -= self.fee * b.on[t]
            f, made = b.market[t % len(b.market)], pyo.Var(range(3), bounds=(0, unit * self.size))
            f.add_component(f"made{t}", made)
            balance = pyo.Constraint(expr=sum(made.values()) + sale + b.base == b.load[t])
            f.add_component(f"balance{t}", balance)
            for g, offer, bend in zip(made.values(), self.offers, self.bends):
                costs[f.index()] += offer * g / unit + (bend / 2 * (g / unit) ** 2 if bend else 0)
            profit += tsp.dual(balance) * sale - self.wear * (b.sell[t] / unit) ** 2
        for k, cost in costs.items():
            b.market[k].cost = pyo.Objective(expr=cost)
        b.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        return m

    def solve(self, **options):
        return tsp.solve(self.model(), scenarios=self.table(), **options)

    def by_scip(self):
        """On the KKT systems, with price times sale restated by strong duality."""
        m = pyscipopt.Model()
        m.hideOutput()
        m.setParams({"constraints/SOS1/maxprerounds": 0, "misc/usesymmetry": 0, "limits/gap": 1e-7})
        level = profit = 0

        def square(v):
            m.addCons((above := m.addVar()) >= v * v)
            return above

        for loads in zip(*self.loads):
            buy, sell, on = m.addVar(ub=self.power), m.addVar(ub=self.power), m.addVar(vtype="B")
            m.addCons((stored := m.addVar(ub=self.room)) == level + self.kept * buy - sell)
            m.addCons(sell <= self.power * on)
            level, profit = (
                stored,
                profit - self.fee * on - (self.wear and self.wear * square(sell)),
            )
            for load in loads:
                price, supply = m.addVar(lb=-1e3, ub=1e3), sell - buy
                earned = price * load
                for offer, bend in zip(self.offers, self.bends):
                    made, spare, loss, rent = (m.addVar(ub=2e3) for _ in range(4))
                    m.addCons(made + spare == self.size)
                    m.addCons(offer + bend * made + rent - loss == price)
                    m.addConsSOS1([made, loss])
                    m.addConsSOS1([spare, rent])
                    earned -= offer * made + self.size * rent + (bend and bend * square(made))
                    supply += made
                m.addCons(supply == load)
                profit += earned / len(loads)
        m.setObjective(profit, "maximize")
        m.optimize()
        return m.getObjVal()


@st.composite
def stores(draw):
    def among(*values):
        return draw(st.sampled_from(values))

    hours, days = among(2, 3), among(1, 2, 3)
    return Store(
        tuple(tuple(among(*range(10, 90, 10)) for _ in range(hours)) for _ in range(days)),
        (among(10, -5), among(30, 10), among(70, 40)),
        among((0, 0, 0), (0, 0, 0), (0, 0.5, 0), (0.25, 0.5, 1)),
        among(30, 10, 100), among(40, 20, 25), among(1, 0.8), among(0, 0, 50), among(0, 0, 0.25),
        draw(st.booleans()), draw(st.booleans()), among(1, 1e-3, 1e4),
    )  # fmt: skip


@settings(max_examples=8)
@given(stores())
def test_drawn_stores_agree_with_scip(store):
    result = store.solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(store.by_scip(), rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("power", [1e9, np.inf])
@pytest.mark.parametrize("bends", [(0, 0, 0), (0.25, 0.5, 1)])
def test_slack_bounds_change_nothing(power, bends):
    store = Store(bends=bends, kept=0.8, power=1000, room=1000)
    result = replace(store, power=power, room=power).solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(store.solve().objective, rel=1e-6)


def test_a_plan_on_breakpoints_has_a_safe_neighbour():
    result = Store().solve()
    assert result.favour.objective < result.objective - 1
    assert result.favour.safe_objective == pytest.approx(result.objective, rel=1e-4)


def test_the_mean_bounds_a_cvar():
    store = Store(loads=((20, 70), (40, 50)))
    result = store.solve(risk=tsp.CVaR(0.5, 0.5), starts=1)
    assert 0 < result.objective <= result.bound <= store.solve().objective * (1 + 1e-6)


def test_a_variable_that_all_blocks_see_is_held_for_a_start():
    store = Store(loads=((20, 70), (40, 50)))
    model = store.model(shared=True)
    assert not is_separable(read(model, store.table()).problem)
    result = tsp.solve(model, scenarios=store.table(), starts=1)
    assert result.objective >= store.solve().objective * (1 - 1e-6)


def test_a_cluster_gives_the_same_plan():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=1, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as client:
        assert Store().solve(client=client).x.equals(Store().solve().x)


def test_the_battery_is_proved_and_drawn_as_a_schedule():
    result = tsp.solve(battery.create_model(), scenarios=10)
    assert result.status == "optimal"
    titles = [axes.get_title("left") for axes in result.figures()["plan"].axes]
    assert titles == ["buy", "sell", "level"]


@pytest.mark.long
def test_the_battery_on_rts_gmlc(data):
    folder = data / "rts-gmlc"
    result = tsp.solve(battery.create_model(folder), scenarios=battery.read_days(folder)[::12])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(131.367957)
