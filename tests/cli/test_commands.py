import json
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_tsp.cli import main

MODELS = Path(__file__).parents[2] / "models"

ONE = str(MODELS / "one_product.py")

ABSTRACT = """
import os
import pyomo.environ as pyo
import pyomo_tsp as tsp

print("building")
os.system("echo from a subprocess")
model = pyo.AbstractModel()
model.zones = pyo.Set()
model.need = pyo.Param(model.zones)
model.P = pyo.Param(model.zones, model.zones, default=0)
model.plan = b = tsp.TwoStageBlock()
b.x = pyo.Var(model.zones, bounds=(0, 10))
b.floor = pyo.Constraint(model.zones, rule=lambda b, i: b.x[i] >= b.model().need[i] - 5)
b.recourse = tsp.Recourse(
    over=model.zones, matrix=model.P, residual=lambda b, i: b.model().need[i] - b.x[i]
)
b.cost = pyo.Objective(rule=lambda b: sum(b.x.values()) + b.recourse.penalty)
"""


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize(("need", "code", "status"), [(7, 0, "optimal"), (70, 1, "infeasible")])
def test_an_abstract_model_prints_json_alone(need, code, status):
    Path("m.py").write_text(ABSTRACT)
    Path("m.dat").write_text(f"set zones := a; param need := a {need}; param P := a a 2;")
    command = [sys.executable, "-m", "pyomo_tsp", "solve", "m.py", "--json", "-", "--tee", "m.dat"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert (ended.returncode, json.loads(ended.stdout)["status"]) == (code, status)
    assert code or json.loads(ended.stdout)["x"] == {"plan.x[a]": pytest.approx(6)}
    assert "from a subprocess" in ended.stderr


def test_a_saved_plan_is_priced_and_assessed(capfd):
    Path("t.csv").write_text("demand\n90\n110\n130\n")
    common = [ONE, "--scenarios", "t.csv", "--cvar", "0.5", "--cvar-weight", "0.5"]
    assert main(["solve", *common, "--json", "p.json", "--report", "r.html", "--csv", "y.csv"]) == 0
    assert "optimal" in capfd.readouterr().out and Path("r.html").exists()
    objective = json.loads(Path("p.json").read_text())["objective"]
    for command in ("evaluate", "assess", "solve"):
        assert main([command, *common, "--plan", "p.json", "--json", "-"]) == 0
        assert json.loads(capfd.readouterr().out)["objective"] == pytest.approx(objective)


@pytest.mark.parametrize(
    "path", sorted(set(MODELS.glob("*.py")) - {MODELS / "demo.py"}), ids=lambda p: p.stem
)
def test_every_model_is_described(path, capsys):
    assert main(["describe", str(path), "--json", "d.json"]) == 0
    paired = "Complementarity" in path.read_text() or "matrix=" in path.read_text()
    assert ("class of P" in capsys.readouterr().out) == paired
    assert json.loads(Path("d.json").read_text())["P"]


@pytest.mark.parametrize(
    ("source", "arguments", "words"),
    [
        ("", ["solve", "none.py"], "none.py"),
        ("x = 1", ["solve", "m.py"], "create_model() or model"),
        (
            "def create_model():\n    return 1 / 0",
            ["solve", "m.py"],
            "line 2, in create_model\n    return 1 / 0",
        ),
        ("model = (", ["solve", "m.py"], "SyntaxError"),
        ("raise SystemExit(0)", ["solve", "m.py"], "SystemExit"),
        (ABSTRACT, ["solve", "m.py", "m.py"], "m.py with m.py"),
        (ABSTRACT, ["solve", "m.py"], "m.py"),
        ("", ["solve", ONE, "m.py"], "not an AbstractModel"),
        ("", ["solve", ONE, "--scenarios", "none.csv"], "none.csv"),
        ("", ["solve", ONE, "--scenarios", "-3"], "whole number"),
        ("", ["solve", ONE, "--method", "reduced", "--draws", "5"], "no option 'draws'"),
        ("", ["solve", ONE, "--json", "no/where.json"], "folder is missing"),
        ("", ["solve", ONE, "--cvar", "95"], "alpha"),
        ("x = 1", ["solve", "m.py", "--json", "m.py"], "overwrite"),
        ("", ["evaluate", ONE], "--plan"),
        ("", ["solve", ONE, "--report", "-"], "only --json"),
        ("", ["solve", ONE, "--decimal", ","], "need --scenarios FILE"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(source, arguments, words, capfd):
    Path("m.py").write_text(source)
    assert main(arguments) == 2
    said = capfd.readouterr().err
    assert words in said and "Traceback" not in said and "site-packages" not in said
    assert Path("m.py").read_text() == source


def test_prices_go_into_the_csv_file(capsys):
    command = ["solve", str(MODELS / "farmer.py"), "--scenarios", "3", "--prices"]
    assert main(command) == 2 and "--csv" in capsys.readouterr().err
    assert (
        main([*command, "--csv", "priced.csv"]) == main([*command[:-1], "--csv", "plain.csv"]) == 0
    )
    priced, plain = (
        Path(f"{name}.csv").read_text().splitlines()[0] for name in ("priced", "plain")
    )
    assert priced.startswith(plain) and len(priced) > len(plain)
