import pyomo.environ as pyo
import pytest
from builders import block, mpec, set_plan
from pyomo.mpec import Complementarity, complements

import pyomo_tsp as tsp


@pytest.mark.parametrize(
    ("cost", "expected"),
    [(lambda y: y[0], 0), (lambda y: -y[0], -1), (lambda y: (y[0] - 0.3) ** 2, 1 / 900)],
)
def test_the_solution_that_is_best_for_the_objective(cost, expected):
    m = mpec([[1, 2], [2, 1]], lambda x, d: [x[0], 1], lambda x, y, d: cost(y), [(1, 1)])
    set_plan(m, [1])
    assert tsp.evaluate(m).mean == pytest.approx(expected)


def test_a_unique_equilibrium_with_a_capped_flow_does_not_jump():
    m, b = block()
    b.x, b.r = pyo.Var(bounds=(0, 50)), tsp.Recourse()
    b.r.price, b.r.flow = price, flow = pyo.Var(), pyo.Var()
    b.r.market = Complementarity(expr=complements(price >= 0, b.x + flow >= 60 - 4 * price))
    b.r.pipe = Complementarity(expr=complements(pyo.inequality(0, flow, 2), 1 + flow - price))
    b.cost = pyo.Objective(expr=5 * b.x + 2 * price**2 + flow + flow**2 / 2)
    result = tsp.solve(m, "reduced")
    # The price equals the cost of x, 5, so the flow is at its cap and x = 60 - 20 - 2.
    assert result.x["plan.x"] == pytest.approx(38)


def test_the_best_point_of_a_whole_face():
    m = mpec(
        [[1, 1], [1, 1]],
        lambda x, d: [x[0], x[0]],
        lambda x, y, d: (y[0] - 1) ** 2 + y[1] ** 2,
        [(0, 9)],
    )
    set_plan(m, [3])
    assert tsp.evaluate(m).recourse().iloc[0].tolist() == pytest.approx([2, 1])
