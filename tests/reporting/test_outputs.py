import base64
import json
import os
import re
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import METHODS, TWO_DEMANDS, block, stocking, table

import pyomo_tsp as tsp
from models import one_product

NASTY = ["<script>alert(1)</script>", r"$\frac{$ & 電"]


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture(scope="module")
def nasty():
    m, b = block()
    b.x = pyo.Var(NASTY, bounds=(0, 9))
    b.cap = pyo.Constraint(NASTY, rule=lambda b, i: b.x[i] <= 2)
    b.d = tsp.RandomParam()
    b.recourse = tsp.Recourse(
        over=NASTY, matrix=[[1, 0], [0, 1]], residual=lambda b, i: b.d - b.x[i]
    )
    b.cost = pyo.Objective(expr=sum(b.x.values()) + b.recourse.penalty)
    scenarios = pd.DataFrame(
        {"scenario": ["=cmd|calc", "@x", "ok"], "d": [3, 4, 5], "<img src=x>": 1}
    )
    return m, scenarios, tsp.solve(m, scenarios=scenarios)


def test_json_repeats_the_run_and_the_plan_reads_back(tmp_path):
    result = tsp.solve(
        one_product.create_model(), "sqg", 500, seed=3, draws=9000, risk=tsp.CVaR(0.5)
    )
    saved = strict(result.to_json(path := tmp_path / "plan.json"))
    assert (saved["format_version"], saved["seed"], saved["options"]["draws"]) == (1, 3, 9000)
    assert saved["risk"] == {"alpha": 0.5, "weight": 1} and "pyomo" in saved["versions"]
    again = tsp.evaluate(one_product.create_model(), 500, 3, plan=path, risk=tsp.CVaR(0.5))
    assert again.mean == saved["objective"] == result.objective


def test_json_of_infinite_and_absent_values(tmp_path):
    m, scenarios = stocking([[1, -1], [-1, 1]], [1, 1], upper=1), table([[5, 5]])
    result = tsp.solve(m, scenarios=scenarios)
    assert strict(result.to_json(tmp_path / "none.json"))["objective"] is None
    result.report(tmp_path / "none.html")
    with pytest.raises(tsp.DataError, match="holds no plan"):
        tsp.read_plan(tmp_path / "none.json")
    priced = tsp.evaluate(m, scenarios, plan={"plan.x[0]": 1, "plan.x[1]": 1})
    assert strict(priced.to_json())["unsolved"] == [0] and "infinite" in str(priced)
    priced.report(tmp_path / "none.html")


def test_a_stored_result_of_each_format_opens():
    stored = sorted((Path(__file__).parents[1] / "stored").glob("result-*.json"))
    assert stored
    for path in stored:
        priced = tsp.evaluate(one_product.create_model(), 100, plan=path)
        assert priced.mean == pytest.approx(strict(path.read_text())["objective"], rel=1e-12)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("{", "not JSON"),
        ("[]", "not a saved result"),
        ('{"format_version": 2, "x": {"plan.order": 1}}', "Upgrade"),
        ('{"x": {"plan.order": NaN}}', "finite"),
        ('{"x": {"plan.ordre": 1}}', "no value for plan.order.*plan.ordre"),
    ],
)
def test_bad_plan_files(content, words, tmp_path):
    (path := tmp_path / "plan.json").write_text(content)
    with pytest.raises(tsp.DataError, match=f"plan.json.*{words}"):
        tsp.evaluate(one_product.create_model(), plan=path)


def test_a_failed_write_leaves_the_old_file(nasty, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "plan.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(tsp.DataError, match="No space"):
        nasty[2].to_json(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_names_stay_text(nasty, tmp_path):
    m, scenarios, result = nasty
    for shown in (result, tsp.evaluate(m, scenarios), tsp.assess(m, scenarios)):
        shown.report(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text("utf-8")
        for html in (page, shown._repr_html_()):
            assert "<script" not in html and "<img src=x" not in html and "&lt;script" in html
        assert not re.search(r"(src|href)=\"(?!data:)", page)
    picture = base64.b64decode(re.search('base64,([^"]+)', page)[1])
    assert "frac{$ & 電" in "".join(ElementTree.fromstring(picture).itertext())


def test_no_cell_becomes_a_formula(nasty, tmp_path):
    nasty[2].to_csv(tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv")
    assert written["scenario"].tolist() == ["'=cmd|calc", "'@x", "ok"]
    assert written["cost"].tolist() == pytest.approx([6, 12, 22])


@pytest.mark.parametrize("method", METHODS)
def test_figures(method):
    result = tsp.solve(one_product.create_model(), method, 50)
    figures = result.figures()
    assert list(figures) == ["plan", "costs", "compensations", "convergence", "sections"]
    assert figures["plan"].axes[0].patches[0].get_width() == result.x.iloc[0]
    assert sum(bar.get_height() for bar in figures["costs"].axes[0].patches) == pytest.approx(1)
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures.values())


def test_loaded_json_is_a_plan():
    m = stocking([[10]], [1])
    saved = json.loads(tsp.solve(m, scenarios=TWO_DEMANDS, load_solutions=False).to_json())
    assert tsp.evaluate(m, TWO_DEMANDS, plan=saved).mean == pytest.approx(105)
