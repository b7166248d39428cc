import logging

import pytest

import pyomo_tsp as tsp
from models import farmer
from pyomo_tsp.cli import main
from pyomo_tsp.runtime import progress


def solved(**options):
    return tsp.solve(farmer.create_model(), scenarios=farmer.scenarios(), **options)


@pytest.fixture(autouse=True)
def never_due(monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL", 1e9)


def test_silent_by_default(capfd, caplog):
    solved()
    assert capfd.readouterr() == ("", "") and not caplog.records
    assert not logging.getLogger("pyomo_tsp").handlers


def test_info_tells_the_story_once(caplog):
    caplog.set_level(logging.INFO, "pyomo_tsp")
    why = tsp.describe(farmer.create_model(), farmer.scenarios()).why
    caplog.clear()
    solved()
    read, chosen, running, iteration, verdict = caplog.messages
    assert "second-stage variables 6, second-stage constraints 4" in read
    assert why in chosen and "3 scenarios" in running and iteration.startswith("iteration 0")
    assert "optimal" in verdict and "-108,390" in verdict


@pytest.mark.parametrize("tee", [False, True])
def test_each_iteration_is_logged_or_printed(tee, caplog):
    caplog.set_level(logging.DEBUG, "pyomo_tsp")
    rows = len(solved(tee=tee).history)
    logged = sum(line.startswith("iteration") for line in caplog.messages)
    assert rows and logged == (0 if tee else rows)


def test_the_solves_within_assess_are_detail(caplog):
    plan = solved()
    caplog.set_level(logging.INFO, "pyomo_tsp")
    assert tsp.assess(farmer.create_model(), farmer.scenarios(), plan=plan).evpi > 0
    assert [line[:3] for line in caplog.messages] == ["Rea", "Gap", "VSS", "The", "EVP"]


def test_long_work_is_counted(caplog, monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL", 0)
    caplog.set_level(logging.INFO, "pyomo_tsp")
    with progress.progress("pass", 3000, "scenarios") as advance:
        advance(1000)
        advance(500)
    assert caplog.messages[-1] == "pass: 1,500 of 3,000 scenarios"


def test_the_flag_logs_to_stderr_and_leaves_no_handler(capsys):
    assert main(["solve", farmer.__file__, "--scenarios", "5", "--verbose"]) == 0
    out, err = capsys.readouterr()
    assert err.count("INFO: Ended optimal") == 1 and "DEBUG" not in err and "INFO" not in out
    logger = logging.getLogger("pyomo_tsp")
    assert (logger.handlers, logger.level, logger.propagate) == ([], logging.NOTSET, True)
