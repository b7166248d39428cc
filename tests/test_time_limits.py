"""Time is made to run out at chosen places, so that no test depends on the machine's speed."""

import gc
import json
import math
import pickle
import threading
import time
from importlib import import_module

import casadi as ca
import numba
import numpy as np
import pyomo.environ as pyo
import pytest
from builders import stocking, table

import pyomo_tsp as tsp
from models import farmer, newsvendor, power_procurement
from pyomo_tsp.cli import main
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime import clock, kernels
from pyomo_tsp.runtime.clock import STRIDE, Clock, Stopped, running_clock
from pyomo_tsp.task.incumbent import Incumbent

AMPLE = 1e4


@pytest.fixture
def run_out(monkeypatch):
    """Make time run out on entry to a function of the package, at its `call`th call."""

    def at(module, name, call=1):
        owner, calls = import_module(f"pyomo_tsp.{module}"), []
        *classes, name = name.split(".")
        owner = getattr(owner, classes[0]) if classes else owner
        original = getattr(owner, name)

        def late(*arguments, **options):
            calls.append(None)
            if len(calls) == call:
                running_clock().expire()
                running_clock().alarm[0] = True
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, late)

    return at


@pytest.mark.parametrize("step", ["Stages", "read_level", "second_stage", "assemble"])
def test_time_runs_out_during_reading(run_out, step, tmp_path):
    run_out("reading.reader", step)
    model = farmer.create_model()
    result = tsp.solve(model, scenarios=5, time_limit=AMPLE)
    assert result.status == "limit" and "still being read" in result.message
    assert result.x.empty and model.plan.acres["wheat"].value is None
    assert result.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert json.loads(result.to_json())["objective"] is None and "limit" in str(result)
    result.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("module", "step", "writer"),
    [("delimited", "read_plain", "to_csv"), ("formats", "read_workbook", "to_excel")],
)
def test_time_runs_out_in_a_table(run_out, module, step, writer, tmp_path):
    getattr(table(np.arange(STRIDE + 0.5)), writer)(path := tmp_path / "d.xlsx", index=False)
    run_out(f"scenarios.files.{module}", step)
    result = tsp.solve(stocking([[1]], [1]), scenarios=path, time_limit=AMPLE)
    assert "still being read" in result.message


def test_a_long_tape_is_neither_built_nor_interpreted_late():
    x = ca.SX.sym("x", STRIDE)
    tape = Tape([x], [x])
    with Clock(0).running():
        with pytest.raises(Stopped):
            Tape([x], [x])
        with pytest.raises(Stopped):
            tape.interpret([range(STRIDE)], None)


def test_a_plan_is_kept_when_its_tapes_are_built_late(run_out, monkeypatch):
    monkeypatch.setattr(clock, "STRIDE", 1)
    run_out("solving", "conclude")
    result = tsp.solve(newsvendor.create_model(), scenarios=50, risk=tsp.CVaR(0.9))
    assert len(result.x) and math.isfinite(result.objective)


@pytest.mark.parametrize("step", ["_pyomo_model", "Executable._write", "NLWriter"])
@pytest.mark.parametrize("count", [5, STRIDE])
def test_the_route_to_an_executable_stops_cleanly(run_out, step, count, executable, monkeypatch):
    run_out("equivalent.executable", step)
    monkeypatch.setattr("pyomo_tsp.equivalent.executable.Executable._run", None)
    result = tsp.solve(power_procurement.create_model(), "extensive", count, ipopt=executable)
    assert result.status == "limit" and gc.isenabled()


@pytest.mark.parametrize("ours", [True, False])
def test_only_our_compiling_stops_the_clock_in_whichever_thread(ours, monkeypatch):
    now = [time.perf_counter()]
    monkeypatch.setattr(clock, "time", type("time", (), {"perf_counter": lambda: now[0]}))
    monkeypatch.setattr(kernels, "compiled_modules", {__name__} if ours else set())
    timed = Clock(0.01)

    def slow():
        pass

    @numba.extending.overload(slow)
    def _():
        now[0] += 100
        # The watcher wakes meanwhile.
        time.sleep(0.03)
        return lambda: None

    with timed.running():
        thread = threading.Thread(target=numba.njit(lambda: slow()))
        thread.start()
        thread.join()
    assert timed.elapsed >= 100 and bool(timed.remaining) == ours != timed.alarm[0]


def assessed(scenarios=50, **options):
    model = newsvendor.create_model()
    plan = tsp.solve(model, scenarios=10, load_solutions=False)
    return tsp.assess(model, scenarios, replications=4, plan=plan, **options)


def test_an_ample_limit_changes_no_figure():
    free, limited = assessed(), assessed(time_limit=AMPLE)
    assert "evpi" in vars(limited) and str(free) == str(limited) and limited.proved


@pytest.mark.parametrize(
    ("step", "call", "done", "found"),
    [
        ("read", 1, 0, ""),
        ("_optimise", 1, 0, "objective"),
        ("_optimise", 2, 1, "objective optimum"),
        ("_optimise", 4, 3, "objective optimum gap"),
        ("_optimise", 5, 4, "objective optimum gap"),
        ("wait_and_see", 1, 4, "objective optimum gap vss"),
    ],
)
def test_assess_gives_the_figures_that_there_was_time_for(
    run_out, step, call, done, found, tmp_path
):
    run_out("analysis.assess", step, call)
    judged = pickle.loads(pickle.dumps(assessed(time_limit=AMPLE)))
    names = ["objective", "optimum", "gap", "vss", "evpi"]
    assert [name for name in names if not math.isnan(getattr(judged, name))] == found.split()
    assert judged.replications == done and not judged.proved and "time limit" in str(judged)
    assert json.loads(judged.to_json())["evpi"] is None
    if call == 1:
        judged.report(tmp_path / "report.html")


def test_the_command_line_counts_its_own_reading(run_out, tmp_path, capsys):
    model, plan = newsvendor.__file__, str(tmp_path / "plan.json")
    assert main(["solve", model, "--scenarios", "10", "--json", plan]) == 0
    assert main(["assess", model, "--plan", plan, "--time-limit", "0"]) == 0
    assert "time limit of 0 s" in capsys.readouterr().out
    run_out("cli.commands", "read")
    assert main(["solve", model, "--plan", plan, "--time-limit", "1000"]) == 1
    assert "time limit of 1000 s" in capsys.readouterr().out


def test_a_plan_that_is_known_to_fail_is_not_the_best_so_far():
    incumbent, plan = Incumbent(), np.array([0.0, 1.0])
    incumbent.suggest(plan)
    incumbent.refute(plan + 1)
    assert not incumbent.is_refuted
    incumbent.refute(plan)
    incumbent.suggest(plan.copy())
    assert incumbent.is_refuted
    incumbent.suggest(plan + 2)
    assert not incumbent.is_refuted
