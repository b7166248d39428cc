import os
from pathlib import Path

import pyomo.environ as pyo
import pytest
from builders import stocking, table

import pyomo_tsp as tsp
from benchmarks.families import Planning
from models import farmer, one_product, production_planning


@pytest.fixture
def no_ipopt(monkeypatch, tmp_path):
    for name in ("PATH", "HOME", "IDAES_DATA"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "bin").mkdir()
    return tmp_path


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize(
    ("make", "scenarios", "risk"),
    [
        (Planning.make(4, 4, 1).model, 30, None),
        (Planning.make(4, 4, 1).model, 30, tsp.CVaR(0.8)),
        (Planning.make(4, 4, 1, "nonsymmetric").model, 30, None),
        (production_planning.create_model, 20, None),
        (farmer.create_model, farmer.scenarios(), None),
    ],
)
def test_an_executable_agrees_with_the_embedded_ipopt(pounce, make, scenarios, risk):
    inside, outside = (
        tsp.solve(make(), "extensive", scenarios, ipopt=i, risk=risk) for i in ("embedded", pounce)
    )
    assert inside.status.solved and outside.status == inside.status
    assert outside.objective == pytest.approx(inside.objective, rel=1e-7)
    assert outside.duals.tolist() == pytest.approx(inside.duals.tolist(), rel=1e-3, abs=1e-6)


def test_the_idaes_folder_is_searched_after_a_broken_executable(pounce, no_ipopt):
    script(no_ipopt / "ipopt", "echo 'libgfortran.so.5: cannot open' >&2; exit 127")
    script(no_ipopt / "bin" / "ipopt", f'echo "$@" >> {no_ipopt}/calls; exec {pounce} "$@"')
    result = tsp.solve(one_product.create_model(), "extensive", 20)
    assert result.status == "optimal" and "libgfortran" in result.warnings[0]
    assert "-AMPL" in (no_ipopt / "calls").read_text()


def test_an_executable_that_cannot_run(no_ipopt):
    broken = no_ipopt / "ipopt"
    broken.write_bytes(b"\x7fELF not really")
    broken.chmod(0o755)
    result = tsp.solve(one_product.create_model(), "extensive", 20)
    assert result.status == "optimal" and str(broken) in result.warnings[0]
    with pytest.raises(tsp.OptionError, match="cannot run"):
        tsp.solve(one_product.create_model(), "extensive", 20, ipopt=broken)


def test_an_executable_that_crashes(tmp_path):
    crashing = script(tmp_path / "ipopt", '[ "$1" = -v ] && echo Ipopt && exit 0; exit 3')
    m = one_product.create_model()
    result = tsp.solve(m, "extensive", 20, ipopt=crashing)
    assert result.status == "failed" and "status 3" in result.message and m.plan.order.value is None


def test_time_limit_ends_the_executable(tmp_path):
    slow = script(
        tmp_path / "ipopt",
        f'[ "$1" = -v ] && echo Ipopt && exit 0; echo $$ > {tmp_path}/pid; exec sleep 600',
    )
    assert (
        tsp.solve(one_product.create_model(), "extensive", 20, ipopt=slow, time_limit=2).status
        == "limit"
    )
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path(tmp_path, "pid").read_text()), 0)


@pytest.mark.parametrize("P", [[[2, 1], [1, 2]], [[2, 1], [0, 2]]])
def test_an_early_stop_is_not_called_optimal(P):
    m, scenarios = stocking(P, [1, 1]), table([[3, 2], [5, 6]])
    result = tsp.solve(m, "extensive", scenarios, ipopt_options={"max_iter": 1})
    assert result.status == "limit" and not pyo.check_optimal_termination(result)
    assert result.objective == pytest.approx(tsp.evaluate(m, scenarios).mean, rel=1e-12)


def test_too_large_a_form_is_refused_at_once():
    with pytest.raises(tsp.LimitError, match='method="reduced"'):
        tsp.solve(one_product.create_model(), "extensive", 10**9)
