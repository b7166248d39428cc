import itertools
import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_tsp as tsp
from models import wind_investment
from pyomo_tsp.cli import main
from pyomo_tsp.studies import resolving

DEMANDS = np.array([20.0, 35, 50, 70, 90])
TABLE = pd.DataFrame({"demand": DEMANDS})


def seller(within=pyo.Reals):
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.rent = pyo.Param(initialize=3, mutable=True, within=pyo.NonNegativeReals)
    b.least, b.price = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=10)
    b.size, b.demand = pyo.Var(bounds=(0, 100), within=within), tsp.RandomParam()
    b.enough = pyo.Constraint(expr=b.size >= b.least)
    b.sales = r = tsp.Recourse()
    r.sold = pyo.Var(bounds=(0, b.demand))
    r.stock = pyo.Constraint(expr=r.sold <= b.size)
    b.profit = pyo.Objective(expr=b.price * r.sold - b.rent * b.size, sense=pyo.maximize)
    return m


def profits(size, rent=3):
    return 10 * np.minimum(size, DEMANDS) - rent * size


def test_each_rent_gives_its_quantile():
    m = seller()
    table = tsp.Study(m, TABLE).vary(m.plan.rent, [1, 5, 9])
    assert list(table.columns) == ["status", "objective", "plan.size"]
    assert list(table["plan.size"]) == pytest.approx([90, 50, 20])
    assert table.objective[5] == pytest.approx(profits(50, 5).mean())
    assert m.plan.rent.value == 3 and m.plan.size.value is None


def test_an_infeasible_value_does_not_end_the_run():
    m = seller()
    table = tsp.Study(m, TABLE).vary(m.plan.least, [200, 80])
    assert list(table.status) == ["infeasible", "optimal"]
    assert table.loc[200].iloc[1:].isna().all() and table["plan.size"][80] == pytest.approx(80)
    assert list(table.figure().axes[0].lines[1].get_xdata()) == [200]


def test_a_var_is_fixed_and_freed_again():
    m = seller()
    table = tsp.Study(m, TABLE).vary(m.plan.size, [10, 60])
    assert list(table.objective) == pytest.approx([profits(10).mean(), profits(60).mean()])
    assert not m.plan.size.fixed and m.plan.size.value is None


def test_ctrl_c_returns_the_rows_so_far(monkeypatch):
    m, run, calls = seller(), resolving.run, itertools.count(1)

    def interrupted(*arguments):
        if next(calls) % 3 == 0:
            signal.raise_signal(signal.SIGINT)
        return run(*arguments)

    monkeypatch.setattr(resolving, "run", interrupted)
    assert list(tsp.Study(m, TABLE).vary(m.plan.rent, [1, 5, 7, 9]).index) == [1, 5]
    assert m.plan.rent.value == 3
    assert list(tsp.Study(m, TABLE).frontier().status) == ["optimal"] * 2


@pytest.mark.parametrize(
    "name, values, options, words",
    [
        ("price", [1], {}, "plan.price.*mutable=True"),
        ("demand", [1], {}, "plan.demand is neither"),
        ("rent", 4, {}, "list of values for plan.rent"),
        ("rent", [1, "a"], {}, "plan.rent must be a number"),
        ("rent", [1, -1], {}, "domain of plan.rent"),
        ("rent", [1], {"seed": 1}, "keeps its scenarios"),
    ],
)
def test_bad_input_is_named(name, values, options, words):
    m = seller()
    with pytest.raises(tsp.OptionError, match=words):
        tsp.Study(m, TABLE).vary(m.plan.component(name), values, **options)
    assert m.plan.rent.value == 3


def test_a_file_is_read_once(tmp_path):
    TABLE.to_csv(path := tmp_path / "demand.csv", index=False)
    study = tsp.Study(seller(), path)
    path.unlink()
    assert study.solve().objective == pytest.approx(profits(70).mean())


@pytest.mark.parametrize("within", [pyo.Reals, pyo.Integers])
def test_the_frontier_is_efficient_and_spread(within):
    """It has only three corners, so most points lie inside straight stretches."""
    m = seller(within)
    table = tsp.Study(m, TABLE).frontier(alpha=0.8, points=6)
    sizes = table["plan.size"].to_numpy()
    assert list(table.status) == ["optimal"] * 6
    assert sizes[[0, -1]] == pytest.approx([70, 20])
    aims = table[["mean", "cvar"]].to_numpy()
    gaps = (np.diff(aims, axis=0) / (aims[-1] - aims[0])).mean(axis=1)
    assert gaps.min() > 0.1 and gaps.max() < 0.3
    assert list(table["mean"]) == pytest.approx([profits(size).mean() for size in sizes])
    assert list(table.cvar) == pytest.approx([profits(size).min() for size in sizes], abs=1e-6)
    assert len(list(m.component_objects(pyo.Constraint))) == 2
    assert list(table.figure().axes[0].lines[0].get_xdata()) == list(table.cvar)


def test_a_tie_in_the_mean_goes_to_the_safer_plan():
    m = seller()
    m.plan.rent = 4
    assert list(tsp.Study(m, TABLE).frontier(0.8, 2)["plan.size"]) == pytest.approx([50, 20])


def test_frontiers_of_one_plan_and_of_none():
    m = seller()
    m.plan.least = 95
    assert list(tsp.Study(m, TABLE).frontier()["plan.size"]) == pytest.approx([95])
    m.plan.least = 200
    assert list(tsp.Study(m, TABLE).frontier().status) == ["infeasible"]


def test_a_kept_sweep_proves_what_a_fresh_one_does():
    m = wind_investment.create_model(leader="merchant", sites=[4])
    study = tsp.Study(m, 60)
    for weight, most in ((0, 1500), (0.5, 1500), (0.9, 1500), (0.9, 40)):
        m.plan.size[4].setub(most)
        found = study.solve(risk=(risk := tsp.CVaR(0.8, weight)))
        fresh = tsp.solve(m, scenarios=60, risk=risk)
        assert found.status == fresh.status == "optimal"
        assert found.objective == pytest.approx(fresh.objective, rel=1e-6)


def test_the_command_line(tmp_path, capsys):
    model = str(Path(__file__).parents[2] / "models" / "adequacy.py")
    words = ["vary", model, "--scenarios", "30", "--values", "300", "-1", "--param"]
    files = [f"--{flag}={tmp_path / name}" for flag, name in (("csv", "a.csv"), ("plot", "a.png"))]
    assert main([*words, "plan.most_carbon", "--json", str(tmp_path / "a.json"), *files]) == 0
    assert "infeasible" in capsys.readouterr().out
    rows = json.loads((tmp_path / "a.json").read_text())["rows"]
    assert [row["status"] for row in rows] == ["optimal", "infeasible"]
    assert pd.read_csv(tmp_path / "a.csv").objective[0] == pytest.approx(rows[0]["objective"])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert main([*words, "plan.nothing"]) == 2
    assert "plan.nothing" in capsys.readouterr().err
