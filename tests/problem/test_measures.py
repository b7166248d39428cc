import casadi as ca
import highspy
import numpy as np
import pytest

import pyomo_tsp as tsp
from benchmarks import ordinary
from benchmarks.plain import by_solver
from models import farmer, stackelberg
from pyomo_tsp.modeling.extensive_form import copy_of, expand
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.measures import Measure
from pyomo_tsp.reading.reader import read
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.scenarios.resolve import resolve
from pyomo_tsp.strategy.facts import Facts
from pyomo_tsp.strategy.rules import choose
from pyomo_tsp.strategy.runner import run
from pyomo_tsp.task.history import History
from pyomo_tsp.task.task import Task

TWO_TAILS = Measure((tsp.CVaR(0.5, 0.3), tsp.CVaR(0.9, 0.2)))


def task_of(model, scenarios, measure):
    problem, clock = read(model, scenarios).problem.under(measure), Clock()
    source = resolve(scenarios, problem.layout, 1, 0)
    return Task(Oracle(problem), source, clock, History(clock, problem.sense), "")


def test_levels_are_last_variables_that_nothing_uses():
    reading = read(farmer.create_model())
    problem = reading.problem.under(TWO_TAILS)
    assert problem.decisions.tolist() == [True] * 3 + [False] * 2
    point = np.ones(problem.m), np.ones(problem.layout.width)
    assert (
        problem.function([1, 2, 3, 7, 8], *point)[2]
        == reading.problem.function([1, 2, 3], *point)[2]
    )
    assert reading.plan(np.array([1.0, 2, 3, 7, 8])).tolist() == [1, 2, 3]


def test_several_tails_add_up():
    costs, weights = np.arange(1.0, 11), np.full(10, 0.1)
    assert TWO_TAILS.value(costs, weights) == pytest.approx(0.5 * 5.5 + 0.3 * 8 + 0.2 * 10)
    assert TWO_TAILS.envelope(costs, weights) @ costs == pytest.approx(7.15)


@pytest.mark.parametrize("method", ["reduced", "direct", "extensive"])
def test_several_tails_agree_with_the_written_out_program(method, tmp_path):
    model, scenarios = ordinary.farm(6, 20)
    task = task_of(model, scenarios, TWO_TAILS)
    facts = Facts(task.problem, task.source, task.source.count)
    outcome = run(task, choose(method, facts).steps(facts), facts, {}).outcome
    flat, block = copy_of(model)
    expand(block, scenarios, 0, "mc", TWO_TAILS)
    flat.write(path := str(tmp_path / "flat.lp"))
    (highs := highspy.Highs()).readModel(path)
    assert outcome.status == "optimal"
    assert task.problem.sense * outcome.value == pytest.approx(by_solver(highs)[1], rel=1e-6)


def test_blocks_get_their_own_cuts_under_a_cvar():
    task = task_of(*ordinary.farm(6, 20), Measure((tsp.CVaR(0.8, 0.5),)))
    z = np.append(np.full(task.problem.n - 1, 10.0), 0)
    sums = task.evaluator().sums(z, task.grouping)
    values, gradients = task.grouping.tangents(sums.groups)
    assert np.median(np.diff(gradients.indptr)) == 1
    assert values.sum() == pytest.approx(sums.value)
    assert gradients.sum(axis=0) == pytest.approx(sums.gradient)


def test_a_pass_gives_further_outputs_with_their_gradients():
    problem = read(stackelberg.create_model()).problem
    x, y, _ = problem.symbols
    problem = problem.restated(outputs=ca.vertcat(ca.sum1(y), ca.sum1(x) * ca.sumsqr(y)))
    evaluator = Evaluator(Oracle(problem), resolve(50, problem.layout, 1, 0), Clock())
    z, step = np.full(problem.n, 3.0), 1e-5 * np.eye(problem.n)[0]
    here, above, below = (evaluator.sums(each).outputs for each in (z, z + step, z - step))
    assert here[:, 1].all()
    assert here[:, 1] == pytest.approx((above - below)[:, 0] / 2e-5, rel=1e-6)
