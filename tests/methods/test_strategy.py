import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_tsp as tsp
from benchmarks import ordinary
from models import farmer, one_product, stackelberg, strategic_offer, tolls
from pyomo_tsp.descent.stalling import Pace
from pyomo_tsp.problem.stage import Pairs, Programs
from pyomo_tsp.reading.reader import read
from pyomo_tsp.runtime.budget import Spent, budget, count_work
from pyomo_tsp.strategy.rules import RULES, STANDARD_RULES
from pyomo_tsp.strategy.standard_steps import UNDER_STANDARDS
from pyomo_tsp.strategy.steps import CHOSEN, NAMED

MANUAL = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()


@pytest.mark.parametrize(("prefix", "rules"), [("", RULES), ("S", STANDARD_RULES)])
def test_the_manual_lists_the_rules_in_their_order(prefix, rules):
    rows = re.findall(rf"^\| {prefix}\d+ \| `(\w+)` \| (.*?) \|", MANUAL, re.M)
    assert rows == [(rule.method, rule.reason.format(sizes="these sizes")) for rule in rules]


@pytest.mark.parametrize("method", NAMED)
def test_the_manual_lists_the_steps(method):
    named, chosen = (", ".join(step.name for step in each[method]) for each in (NAMED, CHOSEN))
    assert f"| `{method}` | {named} | {'the same' if named == chosen else chosen} |" in MANUAL


@pytest.mark.parametrize("method", UNDER_STANDARDS)
def test_the_manual_lists_the_steps_under_standards(method):
    steps = ", ".join(step.name for step in UNDER_STANDARDS[method])
    assert f"\n| `{method}` | {steps} |\n" in MANUAL


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: (one_product.create_model(), None), "reduced"),
        (lambda: (farmer.create_model(), farmer.scenarios()), "reduced"),
        (lambda: (strategic_offer.create_model(), None), "search"),
        (lambda: (tolls.create_model(), None), "search"),
        (lambda: (stackelberg.create_model(), 100), "search"),
        (lambda: ordinary.expansion(8, 3), "direct"),
        (lambda: ordinary.expansion(8, 300), "reduced"),
        (lambda: ordinary.commitment(5, 3), "direct"),
    ],
)
def test_the_choices_of_auto(build, method):
    assert tsp.describe(*build()).auto == method


def with_a_big_m():
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.open, b.size = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, None))
    b.link, b.need = pyo.Constraint(expr=b.size <= 1e12 * b.open), tsp.RandomParam()
    b.second = r = tsp.Recourse()
    r.short = pyo.Var(bounds=(0, None))
    r.meet = pyo.Constraint(expr=b.size + r.short >= b.need)
    b.cost = pyo.Objective(expr=5 * b.open + b.size + 3 * r.short)
    return m


def test_a_hand_over_is_told_and_keeps_the_options(caplog):
    caplog.set_level(logging.DEBUG, "pyomo_tsp")
    result = tsp.solve(with_a_big_m(), "direct", pd.DataFrame({"need": [10, 20]}), tolerance=0.5)
    assert (result.method, result.steps) == ("reduced", ["direct", "reduced"])
    assert [
        each.split()[1] for each in caplog.messages if each.startswith("Running")
    ] == result.steps
    assert "direct, then reduced" in str(result) and '"steps"' in result.to_json()
    assert result.status == "optimal" and result.bound <= 25 <= result.objective


def test_the_steps_taken_are_among_those_described():
    model, table = farmer.create_model(), farmer.scenarios()
    assert tsp.describe(model, table).steps[:2] == ["reduced", "direct"]
    assert tsp.solve(model, scenarios=table).steps == ["reduced"]


def test_programs_stay_programs():
    stage = read(farmer.create_model()).problem.stage
    assert (
        isinstance(stage, Programs)
        and stage.primal.sum() == 6
        and not stage.hessian.count_nonzero()
    )
    assert isinstance(read(one_product.create_model()).problem.stage, Pairs)


@pytest.mark.parametrize(("work", "fall", "ends"), [(80, 0.3, 2), (80, 0.35, 0), (np.inf, 0, 0)])
def test_a_search_is_ended_only_if_it_is_too_slow_for_its_budget(work, fall, ends):
    ended = 0
    with budget(work):
        pace = Pace()
        for window in range(1, 5):
            count_work(10)
            try:
                pace.check(gap := 1 - fall * np.log2(window), gap)
            except Spent:
                ended = ended or window
    assert ended == ends
