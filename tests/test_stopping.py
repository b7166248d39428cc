"""Stop a small solve at each look at the clock in turn."""

import math

import pytest

import pyomo_tsp as tsp
from benchmarks import ordinary
from models import farmer, one_product, strategic_offer
from pyomo_tsp.reading.reader import read
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.scenarios.draws import Draws

CASES = {
    "direct": (lambda: ordinary.depots(4, 3, 4), "direct", None),
    "integers": (lambda: ordinary.depots(4, 3, 4), "reduced", None),
    "cvar": (lambda: (farmer.create_model(), farmer.scenarios()), "reduced", tsp.CVaR(0.5)),
    "extensive": (lambda: (farmer.create_model(), farmer.scenarios()), "extensive", None),
    "leader": (lambda: (strategic_offer.create_model(), 5), "auto", None),
}


class Counting(Clock):
    """Runs out at its `last` look."""

    def __init__(self, last):
        super().__init__(1000)
        self.looks, self.last = 0, last

    @property
    def remaining(self):
        self.looks += 1
        if self.looks >= self.last:
            self.expire()
            self.alarm[0] = True
        return super().remaining


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_no_stop_loses_a_plan(name):
    build, method, risk = CASES[name]
    model, scenarios = build()

    def solved(clock):
        return tsp.solve(
            model, method, scenarios, time_limit=clock, load_solutions=False, risk=risk
        )

    best = solved(whole := Counting(math.inf))
    sense = -1 if best.maximise else 1
    for last in range(1, whole.looks + 1, max(whole.looks // 40, 1)):
        result = solved(Counting(last))
        assert result.status in ("limit", "locally_optimal", "optimal")
        assert len(result.x) or not len(result.history) or method == "extensive"
        assert "still being read" not in result.message or not result.steps
        if len(result.x):
            true = tsp.evaluate(model, scenarios, plan=result, risk=risk).mean
            assert result.objective == pytest.approx(true)
        if result.bound is not None:
            assert sense * result.bound <= sense * best.objective + 1e-6 * abs(best.objective)


def test_clarabel_is_not_begun_without_the_time_to_set_it_up(monkeypatch):
    monkeypatch.setattr("pyomo_tsp.equivalent.clarabel.SECONDS_AN_ENTRY", 1e9)
    result = tsp.solve(one_product.create_model(), "direct", 20, time_limit=1000)
    assert result.status == "optimal" and result.steps == ["direct", "reduced"]


def test_endless_draws_are_not_scanned_past_the_limit():
    layout = read(one_product.create_model()).problem.layout
    with Clock(0).running(), pytest.raises(Stopped):
        Draws(layout, 2**30, 0, "lhs").ranges()


def test_time_is_kept_back_for_the_scenarios_that_are_owed():
    clock = Clock(100)
    clock.owed = 1000
    clock.note_pace(0.02)
    assert clock.remaining == pytest.approx(70, abs=1)
    clock.expire()
    assert clock.overtime().remaining > 99
    hopeless = Clock(100)
    hopeless.owed = 1000
    hopeless.note_pace(1)
    assert hopeless.remaining > 99
