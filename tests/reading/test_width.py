"""What a wide model may cost."""

import tracemalloc

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import pyomo_tsp as tsp
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.reading.reader import read
from pyomo_tsp.reading.standard_form import MOST_DENSE

WIDTH = MOST_DENSE + 1
DENSE_BYTES = 8 * WIDTH**2


@pytest.fixture
def block():
    m = pyo.ConcreteModel()
    m.plan = b = tsp.TwoStageBlock()
    b.x, b.d = pyo.Var(range(WIDTH), bounds=(0, 9)), tsp.RandomParam()
    b.second = tsp.Recourse()
    b.second.y = pyo.Var(range(WIDTH), bounds=(0, None))
    yield b
    tracemalloc.stop()


def test_proofs_about_a_wide_plan_stay_sparse(block):
    x, y = block.x, block.second.y
    block.second.meet = pyo.Constraint(range(WIDTH), rule=lambda _, j: x[j] + y[j] >= block.d)
    chain = sum(x[j] ** 2 + x[j] * x[j - 1] + x[j - 1] ** 2 for j in range(1, WIDTH))
    block.cost = pyo.Objective(expr=chain + sum(y.values()) + pyo.exp(x[0]))
    problem = read(block).problem
    line_form(problem)
    tracemalloc.start()
    assert nonconvexity(problem, None) == ""
    assert not problem.piecewise_linear
    assert line_form(problem).quadratic
    assert tracemalloc.get_traced_memory()[1] < DENSE_BYTES


def test_a_large_second_stage_that_is_not_monotone_is_refused_before_it_is_dense(block):
    x, y = block.x, block.second.y
    block.second.pairs = Complementarity(
        range(WIDTH),
        rule=lambda _, j: complements(y[j] >= 0, y[j] + 3 * y[(j + 1) % WIDTH] >= x[j]),
    )
    block.cost = pyo.Objective(expr=sum(y.values()))
    tracemalloc.start()
    with pytest.raises(tsp.LimitError, match=f"{MOST_DENSE:,}"):
        read(block)
    assert tracemalloc.get_traced_memory()[1] < DENSE_BYTES / 2


@pytest.mark.parametrize("power", [lambda e: 2 * e * e * e, lambda e: -e * e * e / -3])
def test_a_multiple_of_a_sum_is_still_a_power_of_it(block, power):
    block.second.meet = pyo.Constraint(expr=block.x[0] + block.second.y[0] >= block.d)
    block.use = pyo.Expression(expr=block.x[0] + 2 * block.x[1] + 1)
    block.cost = pyo.Objective(expr=power(block.use) + block.second.y[0])
    assert nonconvexity(read(block).problem, None) == ""


def test_a_chain_of_named_sums_is_not_multiplied_out(block):
    block.stock, stock = pyo.Expression(range(WIDTH)), 0
    for t, x in block.x.items():
        block.stock[t] = 0.9 * stock + x
        stock = block.stock[t]
    block.cost = pyo.Objective(expr=sum(each**2 for each in block.stock.values()))
    assert read(block).problem.function.n_instructions() < 100 * WIDTH
