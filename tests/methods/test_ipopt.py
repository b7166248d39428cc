import os
from pathlib import Path

import pyomo.environ as pyo
import pytest
from builders import mpec, stocking, table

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
@pytest.mark.long
def test_an_executable_agrees_with_the_embedded_ipopt(executable, make, scenarios, risk):
    inside, outside = (
        tsp.solve(make(), "extensive", scenarios, ipopt=i, risk=risk)
        for i in ("embedded", executable)
    )
    assert inside.status.solved and outside.status == inside.status
    assert outside.objective == pytest.approx(inside.objective, rel=1e-7)
    assert outside.duals.tolist() == pytest.approx(inside.duals.tolist(), rel=1e-3, abs=1e-6)


def test_the_idaes_folder_is_searched_after_a_broken_executable(executable, no_ipopt):
    script(no_ipopt / "ipopt", "echo 'libgfortran.so.5: cannot open' >&2; exit 127")
    script(no_ipopt / "bin" / "ipopt", f'echo "$@" >> {no_ipopt}/calls; exec {executable} "$@"')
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


@pytest.fixture(params=["embedded", "executable"])
def ipopt(request, executable, tmp_path, monkeypatch):
    """Like Ipopt 3.13, this executable takes few keywords on its command line."""
    monkeypatch.chdir(tmp_path)
    if request.param == "embedded":
        return "embedded"
    check = "for w; do case $w in option_file_name=*) ;; *=*) echo keyword; exit 1;; esac; done"
    return script(
        tmp_path / "old", f'{check}\ncp ipopt.opt {tmp_path}/seen\nexec {executable} "$@"'
    )


def solved(ipopt, **options):
    return tsp.solve(
        one_product.create_model(), "extensive", 20, ipopt=ipopt, ipopt_options=options
    )


@pytest.mark.long
def test_options_of_every_spelling(ipopt, capfd):
    options = {
        "acceptable_iter": 5,
        "max_iter": 1e3,
        "OF_tol": 1e-9,
        "print_timing_statistics": False,
    }
    assert solved(ipopt, **options).status == "optimal"
    assert ipopt == "embedded" or "mumps_pivot_order 6" in Path("seen").read_text()
    assert solved(ipopt, print_level=5).status == "optimal" and "iter" in capfd.readouterr().out
    for name, value in (("tol", -1), ("tolerance", 1), ("mu_strategy", "wild")):
        with pytest.raises(tsp.OptionError, match=name):
            solved(ipopt, **{name: value})


@pytest.mark.long
def test_option_and_output_files_lie_in_the_working_folder(ipopt):
    Path("mine.opt").write_text("# Stop at once\nmax_iter 1\n")
    assert solved(ipopt, option_file_name="mine.opt").status == "limit"
    assert solved(ipopt, output_file="my log.txt", file_print_level=5).status == "optimal"
    assert Path("my log.txt").exists()
    Path("mine.opt").rename("ipopt.opt")
    result = solved(ipopt)
    assert result.status == "limit" and "ipopt.opt" in result.warnings[0]
    assert solved(ipopt, max_iter=100).status == "optimal"
    with pytest.raises(tsp.OptionError, match="mine.opt"):
        solved(ipopt, option_file_name="mine.opt")


@pytest.mark.parametrize(
    "term",
    [
        lambda x, d: pyo.Expr_if(d >= 100, (d - 100) ** 1.5 * x, 0) / 100,
        lambda x, d: x / (1 + pyo.exp(30 * (d - 100))),
        lambda x, d: pyo.Expr_if(x >= 150, pyo.sqrt(x - 149), 1),
        lambda x, d: pyo.Expr_if(pyo.lor(d <= 80, pyo.land(d >= 90, d <= 95)), x, x / (d - 70)),
        lambda x, d: pyo.Expr_if(x >= 190, pyo.log(d - 100) * x, 0),
    ],
)
@pytest.mark.long
def test_an_executable_with_untaken_branches_and_overflows(executable, term):
    found = []
    for each in ("embedded", executable):
        m = mpec([[10]], lambda x, d: [d[0] - x[0]], lambda x: x[0], [(0, 180)], law="table")
        m.plan.cost.expr += term(m.plan.x[0], m.plan.d[0])
        found.append(tsp.solve(m, "extensive", table([70, 92, 140]), ipopt=each))
    assert found[0].status.solved and found[1].status == found[0].status
    assert found[1].objective == pytest.approx(found[0].objective, rel=1e-7)


@pytest.mark.long
def test_a_shared_subexpression_is_written_once(executable, tmp_path):
    m = mpec([[10]], lambda x, d: [d[0] - x[0]], lambda x: x[0], [(0, 180)], law="table")
    m.plan.stock = pyo.Expression(range(31))
    m.plan.stock[0] = m.plan.x[0] / m.plan.d[0]
    for t in range(30):
        m.plan.stock[t + 1] = m.plan.stock[t] * (1.1 - 0.1 * m.plan.stock[t])
    m.plan.cost.expr += m.plan.stock[30]
    spy = script(tmp_path / "spy", f'[ -f "$1" ] && cp "$1" {tmp_path}/nl\nexec {executable} "$@"')
    inside, outside = (
        tsp.solve(m, "extensive", table([90, 120]), ipopt=i) for i in ("embedded", spy)
    )
    assert outside.status.solved and outside.objective == pytest.approx(inside.objective)
    assert (tmp_path / "nl").stat().st_size < 20_000
