import subprocess
import sys

import pyomo.environ as pyo
import pytest
from builders import TWO_DEMANDS, stocking

import pyomo_tsp as tsp
from models import one_product


@pytest.mark.parametrize("name", ["tsp", "tsp.extensive", "tsp.sqg", "tsp.reduced"])
def test_solver_factory(name):
    m = one_product.create_model()
    with pyo.SolverFactory(name) as solver:
        solver.options["seed"] = 3
        results = solver.solve(m, scenarios=200)
        assert solver.available() and pyo.check_optimal_termination(results) and results.seed == 3
        assert m.plan.order.value == pytest.approx(107, abs=4)
        m.plan.none = pyo.Constraint(expr=m.plan.order >= 300)
        results = solver.solve(m)
        assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
        assert not pyo.check_optimal_termination(results)


def test_a_result_is_loaded_and_written_later(capsys):
    m = stocking([[10]], [1])
    solver = pyo.SolverFactory("tsp.reduced")
    result = solver.solve(m, scenarios=TWO_DEMANDS, load_solutions=False, keepfiles=False)
    assert solver.name == "tsp.reduced" and m.plan.x[0].value is None
    m.solutions.load_from(result)
    assert m.plan.x[0].value == pytest.approx(100)
    result.write()
    assert "Termination condition: optimal" in capsys.readouterr().out


def test_slips_in_options():
    m = stocking([[10]], [1])
    with pytest.raises(tsp.OptionError, match=r"draws \(sqg\), ipopt \(extensive\)"):
        tsp.solve(m, scenarios=TWO_DEMANDS, draws=5, ipopt="embedded")
    with pytest.raises(tsp.OptionError, match="as 0.99 does"):
        tsp.solve(m, scenarios=TWO_DEMANDS).evaluation.quantile(99)


def test_keywords_and_sections_that_scripts_expect(tmp_path, capsys):
    m = stocking([[10]], [1])
    result = pyo.SolverFactory("tsp", solver_io=None).solve(
        m, scenarios=TWO_DEMANDS, logfile=tmp_path / "log", warmstart=True, report_timing=True,
        suffixes=["dual"],
    )  # fmt: skip
    assert "optimal" in (tmp_path / "log").read_text() and "seconds" in capsys.readouterr().out
    assert result["Solver"][0]["Termination condition"] == "optimal"
    assert result.problem.lower_bound == pytest.approx(105) == result["Problem"][0]["Upper bound"]


def test_the_dual_suffix_follows_the_last_solve():
    m = stocking([[10]], [1])
    m.dual, m.plan.cap = (
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
        pyo.Constraint(expr=m.plan.x[0] <= 80),
    )
    m.solutions.load_from(tsp.solve(m, scenarios=TWO_DEMANDS, load_solutions=False))
    assert m.dual[m.plan.cap] == pytest.approx(-3)
    m.plan.cap.deactivate()
    tsp.solve(m, scenarios=TWO_DEMANDS)
    assert not m.dual


def test_importing_registers_the_solvers_and_loads_none_of_their_libraries():
    code = (
        "import sys, pyomo_tsp, pyomo.opt\n"
        "assert 'tsp.search' in pyomo.opt.SolverFactory\n"
        "assert not {'numba', 'pandas', 'casadi'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(tsp, name) is not None for name in tsp.__all__)
