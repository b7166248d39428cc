"""Imported models with integers in the second stage, against HiGHS on equivalents by hand."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

import pyomo_tsp as tsp
from pyomo_tsp.cli import main

FIRST, SECOND, ROWS = 3, 6, 4
UPPER = np.array([1, 1, 1, 1, 1, 4, 4, 3, np.inf])
LOWER = np.array([0, 0, 0, 0, 0, 0, 1, 0, 0])
# The first four are marked, the next three are integer by their bounds, and two are continuous.
BOUNDS = [" BV B C4", " UI B C5 4", " LI B C6 1", " UP B C6 4", " UP B C7 3"]


def drawn(seed, count):
    """For each scenario: the costs, and the matrix and right-hand side of covering rows."""
    rng, width = np.random.default_rng(seed), FIRST + SECOND
    costs = np.tile(np.r_[rng.integers(2, 9, width - 1), 30.0], (count, 1))
    costs[:, 4:6] += rng.integers(0, 5, (count, 2))
    matrix = np.tile(np.c_[rng.integers(1, 6, (ROWS, width - 1)), np.ones(ROWS)], (count, 1, 1))
    matrix[:, 0, 0], matrix[:, 1, 5] = rng.integers(0, 6, (2, count))
    return costs, matrix, rng.uniform(5, 30, (count, ROWS)).round(2)


def by_highs(costs, matrix, sides, whole=True):
    count = len(costs)

    def spread(each):
        return np.r_[each[:FIRST], np.tile(each[FIRST:], count)]

    rows = sparse.hstack([np.vstack(matrix[..., :FIRST]), sparse.block_diag(matrix[..., FIRST:])])
    return optimize.milp(
        np.r_[costs[0, :FIRST], costs[:, FIRST:].ravel() / count],
        constraints=optimize.LinearConstraint(rows, sides.ravel()),
        integrality=spread(np.arange(len(UPPER)) < (7 if whole else FIRST)),
        bounds=optimize.Bounds(spread(LOWER), spread(UPPER)),
        options={"mip_rel_gap": 0},
    ).fun


def write(folder, costs, matrix, sides):
    core = ["NAME P", "ROWS", " N COST", " L FEW", *(f" G R{i}" for i in range(ROWS)), "COLUMNS"]
    for j, cost in enumerate(costs[0]):
        core += {0: [" M 'MARKER' 'INTORG'"], 4: [" M 'MARKER' 'INTEND'"]}.get(j, [])
        core += [f" C{j} COST {cost}" + " FEW 1" * (j < FIRST)]
        core += [f" C{j} R{i} {matrix[0, i, j]}" for i in range(ROWS)]
    core += ["RHS", f" RHS FEW {FIRST}", "BOUNDS", *BOUNDS]
    time = ["TIME P", "PERIODS IMPLICIT", " C0 FEW ONE", f" C{FIRST} R0 TWO"]
    stoch = ["STOCH P", "SCENARIOS DISCRETE"]
    for s, (cost, entries, side) in enumerate(zip(costs, matrix, sides)):
        stoch += [f" SC S{s} 'ROOT' {1 / len(costs)} TWO"]
        stoch += [f" C{j} COST {cost[j]}" for j in (4, 5)]
        stoch += [f" C{j} R{i} {entries[i, j]}" for i, j in ((0, 0), (1, 5))]
        stoch += [f" RHS R{i} {side[i]}" for i in range(ROWS)]
    for ending, lines in (("cor", core), ("tim", time), ("sto", stoch)):
        (folder / f"p.{ending}").write_text("\n".join([*lines, "ENDATA\n"]))


def optimum(model, table):
    result = tsp.solve(model, scenarios=table, tolerance=1e-7)
    assert result.status == "optimal"
    return result.objective


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("relax", [False, True])
def test_smps_with_every_kind_of_integer_and_of_random_number(seed, relax, tmp_path):
    write(tmp_path, *(data := drawn(seed, 8)))
    right = by_highs(*data, whole=not relax)
    assert optimum(*tsp.read_smps(tmp_path, relax)) == pytest.approx(right)


def test_the_command_line_needs_no_flag(tmp_path):
    write(tmp_path, *(data := drawn(0, 8)))
    assert not main(["solve", str(tmp_path), "--json", str(out := tmp_path / "out.json")])
    assert json.loads(out.read_text())["objective"] == pytest.approx(by_highs(*data), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_creator_with_integers(seed):
    costs, matrix, sides = drawn(seed, 8)

    def create(s):
        m = pyo.ConcreteModel()
        m.v = pyo.Var(range(len(UPPER)), bounds=lambda m, j: (LOWER[j], UPPER[j]))
        for j in range(7):
            m.v[j].domain = pyo.Integers
        m.rows = pyo.ConstraintList()
        for row, side in zip(matrix[s].tolist(), sides[s].tolist()):
            m.rows.add(pyo.sum_product(row, m.v, index=m.v) >= side)
        m.cost = pyo.Objective(expr=pyo.sum_product(costs[s].tolist(), m.v, index=m.v))
        return m

    found = tsp.from_scenarios(create, range(8), [f"v[{j}]" for j in range(FIRST)])
    assert optimum(*found) == pytest.approx(by_highs(costs, matrix, sides))


def rush(name):
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(0, 1))
    m.rush = pyo.Var(bounds=(0, 9), within=pyo.Reals if name == "loose" else pyo.Integers)
    if name == "fixed":
        m.rush.fix(2.25)
    if name == "set":
        m.one = pyo.SOSConstraint(rule=lambda m: [m.order, m.rush], sos=1)
    m.meet = pyo.Constraint(expr=m.order + m.rush >= 1.5)
    m.cost = pyo.Objective(expr=9 * m.order + m.rush)
    return m


@pytest.mark.parametrize(("other", "cost"), [("loose", 1.5), ("fixed", 2.25)])
def test_a_var_that_is_whole_in_only_some_scenarios(other, cost):
    found = tsp.from_scenarios(rush, ["whole", other], "order")
    assert optimum(*found) == pytest.approx((2 + cost) / 2)


@pytest.mark.parametrize("names", [["set", "whole"], ["whole", "set"]])
def test_a_set_that_only_some_scenarios_have_is_refused(names):
    with pytest.raises(tsp.ModelError, match="SOSConstraint one differs .* binary Vars"):
        tsp.from_scenarios(rush, names, "order")
