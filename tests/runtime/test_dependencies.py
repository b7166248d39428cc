"""A short pass through every dependency, and the private names that the package uses.

`make oldest` runs it on the oldest versions that setup.cfg allows.
"""

import numpy as np
import pyomo.environ as pyo
import pytest
from builders import stocking, table
from distributed import Client
from scipy import stats

import pyomo_tsp as tsp
from benchmarks.small_bilevel import coupled
from models import farmer, newsvendor, stackelberg
from pyomo_tsp.equivalent.scip import Equivalent


@pytest.mark.parametrize("method", ["direct", "reduced", "extensive", "global"])
def test_a_linear_second_stage(method):
    result = tsp.solve(farmer.create_model(), method, farmer.scenarios())
    assert result.objective == pytest.approx(-108_390)


def test_highs_goes_from_one_scenario_to_the_next():
    tsp.solve(model := farmer.create_model(), scenarios=farmer.scenarios())
    result = tsp.assess(model, farmer.scenarios())
    assert result.evpi == pytest.approx(7015.56, abs=0.01)


@pytest.mark.parametrize("method", ["direct", "reduced"])
def test_highs_with_integers(method):
    model = farmer.create_model()
    for var in model.component_data_objects(pyo.Var):
        if not isinstance(var.parent_block(), tsp.Recourse):
            var.domain = pyo.NonNegativeIntegers
    result = tsp.solve(model, method, farmer.scenarios())
    assert result.status == "optimal" and result.objective == pytest.approx(-108_390)


def test_clarabel():
    result = tsp.solve(stocking([[1]], [1]), "direct", table([1.5, 2.5]))
    assert result.status == "optimal" and result.objective == pytest.approx(2.0)


def test_scip_itself_gives_the_proof(monkeypatch):
    endings, solve = [], Equivalent.solve
    monkeypatch.setattr(
        Equivalent, "solve", lambda *given: endings.append(solve(*given)) or endings[-1]
    )
    model, scenarios = coupled(0)
    assert tsp.solve(model, "global", scenarios).status == "optimal"
    assert endings[0].status in ("optimal", "gaplimit")


def test_an_ipopt_executable(executable):
    result = tsp.solve(farmer.create_model(), "extensive", farmer.scenarios(), ipopt=executable)
    assert result.objective == pytest.approx(-108_390)


def test_a_follower_and_its_extensive_form():
    model = stackelberg.create_model()
    assert tsp.solve(model, scenarios=20).status.solved
    assert len(tsp.extensive_form(model, 3).scenario) == 3


def test_sqg_and_a_report(tmp_path):
    result = tsp.solve(newsvendor.create_model(), "sqg")
    result.report(tmp_path / "report.html")
    assert result.status == "converged"


@pytest.mark.parametrize(
    ("law", "sampler"),
    [(stats.norm(5), "lhs"), (stats.Normal(mu=5, sigma=1), "lhs"), (stats.argus(1), "mc")],
)
def test_only_a_law_with_a_quantile_formula_is_stratified(law, sampler):
    result = tsp.solve(stocking([[1]], [1], law))
    assert result.status == "optimal" and result.options["sampler"] == sampler


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_scenario_files(writer, tmp_path):
    path = tmp_path / ("draws.xlsx" if writer == "to_excel" else "draws")
    getattr(table([1.5, 2.5]), writer)(path, index=False)
    assert np.ravel(tsp.read_scenarios(path, stocking([[1]], [1]))).tolist() == [1.5, 2.5]


def test_a_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        result = tsp.solve(farmer.create_model(), "reduced", farmer.scenarios(), client=client)
    assert result.objective == pytest.approx(-108_390)
