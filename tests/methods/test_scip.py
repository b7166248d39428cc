"""SCIP's part in `auto`, min-max problems, and what SCIP must not be believed about."""

from itertools import combinations

import numpy as np
import pytest
from metamorphic.cases import case
from scipy import sparse

import pyomo_tsp as tsp
from benchmarks.small_bilevel import coupled, interdiction, regression
from pyomo_tsp.equivalent.vertices import at_vertices, vertex_bounds
from pyomo_tsp.strategy import steps


@pytest.mark.parametrize("build", [coupled, regression, interdiction])
def test_auto_proves_small_leaders(build):
    model, table = build(0)
    assert "SCIP" in tsp.describe(model, table).why
    result = tsp.solve(model, scenarios=table)
    assert (result.status, result.method) == ("optimal", "global")


@pytest.mark.parametrize("risk", [None, tsp.CVaR(0.5)])
def test_the_dual_program_agrees_with_trying_every_plan(risk):
    model, table = interdiction(0, side=3, cuts=2, count=4)
    listed = tsp.solve(model, "search", table, risk=risk, load_solutions=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps, "SHORT_PASSES", 0)
        result = tsp.solve(model, scenarios=table, risk=risk)
    assert (listed.status, result.status, result.method) == ("optimal", "optimal", "global")
    assert result.objective == pytest.approx(listed.objective)


def test_out_of_work_the_method_goes_on_and_keeps_the_bound(monkeypatch):
    monkeypatch.setattr(steps, "SCIP_WORK", 1)
    model, table = interdiction(0, side=4, cuts=3, count=2)
    monkeypatch.setattr("pyomo_tsp.equivalent.scip.vertex_bounds", _loose)
    result = tsp.solve(model, scenarios=table, starts=1)
    assert result.status.solved and result.bound <= result.objective


def _loose(program):
    return 100 * vertex_bounds(program)


def test_a_ray_that_scip_would_cut_off():
    model, options = case(61)
    assert tsp.solve(model, **options).status == "unbounded"


def test_a_far_bound_in_a_follower():
    model, options = case(159, "new_second_bounds")
    result = tsp.solve(model, **options)
    assert result.status == "optimal" and result.objective == pytest.approx(-8)


@pytest.mark.parametrize("seed", range(30))
def test_vertex_bounds_hold_at_every_vertex(seed):
    rng, nodes, arcs = np.random.default_rng(seed), 3, 5
    network = np.array([rng.permutation([1.0, -1, 0, 0])[:nodes] for _ in range(arcs)])
    network[0] *= rng.choice([1, 1, 2], nodes)
    rows = np.hstack([network, np.diag(rng.choice([1, 1, -1], arcs))])
    rows *= rng.uniform(0.1, 10, (arcs, 1)) * rng.uniform(0.1, 10, nodes + arcs)
    ends, signed = rng.normal(size=arcs), np.append(rng.random(nodes) < 0.4, [True] * arcs)
    upper = at_vertices(sparse.csr_array(rows), ends, signed)
    faces = np.vstack([rows, np.eye(len(signed))[signed]])
    levels = np.append(ends, np.zeros(signed.sum()))
    for tight in map(list, combinations(range(len(faces)), len(signed))):
        if np.linalg.matrix_rank(faces[tight]) == len(signed):
            vertex = np.linalg.solve(faces[tight], levels[tight])
            assert (faces @ vertex < levels - 1e-9).any() or (vertex <= upper + 1e-9).all()
