import json
import shutil
import sys
from pathlib import Path

import pytest

from pyomo_tsp.cli import main

BAKERY = Path(__file__).parents[2] / "models" / "bakery"

# Scenario k needs k + 0.5, bought now at 1 or later at `price`.
CREATOR = """
import pyomo.environ as pyo

model = pyo.AbstractModel()

def scenario_creator(name, num_scens, price=1.25, whole=False):
    m = pyo.ConcreteModel()
    m.now = pyo.Var(bounds=(0, None))
    m.later = pyo.Var(within=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals)
    m.need = pyo.Constraint(expr=m.now + m.later >= int(name) + 0.5)
    m.cost = pyo.Objective(expr=m.now + price * m.later)
    m._mpisppy_probability = 1 / num_scens
    return m

def scenario_names_creator(num_scens, start=None):
    return [str(k) for k in range(num_scens)]
"""

CONFIGURED = """
def inparser_adder(cfg):
    cfg.num_scens_required()
    cfg.add_to_config("late_price", description="", domain=float, default=1.25)

def kw_creator(cfg):
    return {"num_scens": cfg.num_scens, "price": cfg.late_price}
"""

SELF_COUNTED = """
def kw_creator(cfg):
    cfg.add_and_assign("num_scens", "", int, None, 3)
    return {"num_scens": 3}
"""

NOW = ["m.py", "--first-stage", "now"]
THREE = [*NOW, "--scenarios", "3"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(BAKERY, "bakery")


def answer(command, *arguments):
    assert main([command, "--json", f"{command}.json", *arguments]) == 0
    return json.loads(Path(f"{command}.json").read_text())


def test_every_command_takes_smps_files():
    solved = answer("solve", "bakery")
    assert solved["x"] == pytest.approx({"plan.OVEN": 13, "plan.DOUGH": 77.5})
    for command in ("evaluate", "assess"):
        judged = answer(command, "bakery/bakery.tim", "--plan", "solve.json")
        assert judged["objective"] == pytest.approx(276.5)
    assert answer("describe", "bakery/bakery.cor")["P"]


def test_scenarios_replace_the_outcomes_of_smps_files():
    Path("t.csv").write_text('"RHS,BREADS","RHS,CAKES","NOCAKE,COST"\n100,0,8\n')
    assert answer("solve", "bakery", "--scenarios", "t.csv")["objective"] == pytest.approx(110)
    answer("solve", "bakery", "--scenarios", "7", "--csv", "each.csv")
    assert len(Path("each.csv").read_text().splitlines()) == 1 + 7


@pytest.mark.parametrize(
    ("more", "arguments", "cost"),
    [
        ("", THREE, 1.75),
        ("", [*THREE, "--keyword", "price=9"], 2.5),
        ("", [*THREE, "--keyword", "whole=True", "--relax"], 1.75),
        ("", [*THREE, "--keyword", "whole=True", "--keyword", "price=0.3"], 0.6),
        (CONFIGURED, THREE, 1.75),
        (CONFIGURED, [*THREE, "--", "--late-price", "0.5"], 0.75),
        (SELF_COUNTED, NOW, 1.75),
    ],
    ids=["plain", "keyword", "relaxed", "whole", "defaults", "flags", "counted"],
)
def test_a_scenario_creator_is_solved(more, arguments, cost):
    if more:
        pytest.importorskip("mpisppy")
    Path("m.py").write_text(CREATOR + more)
    assert answer("solve", *arguments)["objective"] == pytest.approx(cost)


@pytest.mark.parametrize(
    ("more", "arguments", "words"),
    [
        ("", NOW, "needs --scenarios N"),
        ("", [*NOW, "--scenarios", "t.csv"], "a count, not a file"),
        ("", ["m.py", "--scenarios", "3"], "Name them in --first-stage"),
        ("", [*THREE, "--keyword", "price=None"], "line 11, in scenario_creator"),
        ("", [*THREE, "--", "--price", "2"], "--keyword"),
        ("del scenario_names_creator", THREE, "must define scenario_names_creator"),
        (CONFIGURED, NOW, "required: --scenarios"),
        (CONFIGURED, [*THREE, "--", "--colour", "2"], "unrecognized arguments: --colour 2"),
        ("", ["bakery", "--json", "bakery/bakery.sto"], "overwrite"),
        ("", ["bakery", "--keyword", "a=1"], "only for a scenario_creator"),
        ("", ["."], "no stoch file"),
        ("", [str(BAKERY.parent / "newsvendor.py"), "--relax"], "states its own stages"),
    ],
    ids=range(12),
)
def test_a_mistake_gets_a_message(more, arguments, words, capfd):
    if more is CONFIGURED:
        pytest.importorskip("mpisppy")
    Path("m.py").write_text(CREATOR + more)
    assert main(["solve", *arguments]) == 2
    said = capfd.readouterr().err
    assert words in said and "Traceback" not in said


def test_smps_files_are_named_one_by_one_or_in_an_index():
    for ending, name in {"cor": "lp", "tim": "when", "sto": "what"}.items():
        Path(f"bakery/bakery.{ending}").rename(name)
    Path("all.smps").write_text("lp\nwhen\nwhat\n")
    for named in (["all.smps"], ["lp", "--time-file", "when", "--stoch-file", "what"]):
        assert answer("solve", *named)["objective"] == pytest.approx(276.5)
