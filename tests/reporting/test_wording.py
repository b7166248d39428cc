"""Text and pages are in the terms of the model as it was written."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block

import pyomo_tsp as tsp
from models import farmer, newsvendor, wind_investment
from pyomo_tsp.reporting.tables import percent

JARGON = re.compile(r"pair|compensat|complementar|\bP\b|semidefinite|LCP|φ")
MODELS = {
    "recourse": lambda: (farmer.create_model(), farmer.scenarios()),
    "smps": lambda: tsp.read_smps(Path(farmer.__file__).parent / "bakery"),
    "follower": lambda: (wind_investment.create_model(None, "merchant", [4]), 30),
}


def page_of(shown, folder):
    """The words of the report, and what its charts say that they are."""
    shown.report(folder / "page.html")
    body = (folder / "page.html").read_text("utf-8").partition("<body>")[2]
    return re.sub("<[^>]*>", " ", body), re.findall('alt="(.*?)"', body)


@pytest.mark.parametrize("kind", MODELS)
def test_an_lp_is_spoken_of_as_one(kind, tmp_path):
    model, scenarios = MODELS[kind]()
    described, result = tsp.describe(model, scenarios), tsp.solve(model, scenarios=scenarios)
    words, charts = page_of(result, tmp_path)
    assert not JARGON.findall(f"{described}\n{result}\n{result.evaluation}\n{words}")
    assert "is an LP that minimises" in str(described) and "mean price" in str(result)
    assert ("The plan as a chart" in charts) == (len(result.x) > 2)
    assert {"plan", "costs", "compensations"} <= result.figures().keys()
    if kind == "follower":
        binding = words.partition("Which constraints bind")[2].partition("Prices in")[0]
        assert "limit[" in binding and "balance" not in binding and "angle" not in binding
        assert "Distribution of plan.profit" in words and "cost" not in words.lower()
        assert described.prices == ["plan.market.balance[4]"]


def test_an_lcp_is_spoken_of_as_one():
    model = newsvendor.create_model()
    assert all(words in str(tsp.describe(model)) for words in ("pairs", "class of P", "⊥"))
    priced = tsp.solve(model, scenarios=20).evaluation
    assert "mean when active" in str(priced) and priced.constraints.empty


def test_a_wide_plan_is_summed_up(tmp_path):
    m, b = block()
    items = [f"item{k}" for k in range(400)]
    b.stock, b.d = pyo.Var(items, bounds=(0, None)), tsp.RandomParam()
    b.r = r = tsp.Recourse()
    r.sell = pyo.Var(items, bounds=(0, b.d))
    r.have = pyo.Constraint(items, rule=lambda r, i: r.sell[i] <= b.stock[i])
    b.profit = pyo.Objective(expr=sum(r.sell.values()) - sum(b.stock.values()), sense=pyo.maximize)
    plan = {f"plan.stock[{item}]": 2.0 * (k >= 397) for k, item in enumerate(items)}
    priced = tsp.evaluate(m, pd.DataFrame({"d": [1, 3]}), plan=plan)
    text, (words, _) = str(priced), page_of(priced, tmp_path)
    assert re.search(r"plan.stock\[\*\] +400 +3 +0 +2 +6\n", text) and len(text.splitlines()) < 60
    assert "always: 397, sometimes: 3, never: 0" in text
    assert text.index("have[item399]") < text.index("have[item0]")
    assert words.count("plan.stock[item") == 3


def test_only_never_and_always_are_round():
    shares = [0, 1e-4, 0.5, 0.9999, 1, np.nan]
    assert list(map(percent, shares)) == ["0%", "<0.1%", "50.0%", ">99.9%", "100%", "-"]
