import numpy as np
import pyomo.environ as pyo
import pytest
from builders import block, stocking, table, with_conditions
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from scipy import optimize

import pyomo_tsp as tsp


def within(low, body, high):
    return pyo.inequality(low, body, high)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        (lambda y, x: [(y[0] >= 1, y[0] - 3 >= 0)], [3]),
        (lambda y, x: [(y[0] >= 4, 2 * y[0] >= x)], [4]),
        (lambda y, x: [(y[0] <= 5, y[0] - x <= 0)], [2]),
        (lambda y, x: [(y[0] <= 1, x - y[0] >= 0)], [1]),
        (lambda y, x: [(y[0] >= x**2, y[0] >= 3)], [4]),
        (lambda y, x: [(within(0, y[0], 1), y[0] - x)], [1]),
        (lambda y, x: [(within(3, y[0], 9), y[0] - x)], [3]),
        (lambda y, x: [(within(-9, y[0], 9), y[0] + x)], [-2]),
        (lambda y, x: [(within(0, y[0], x), y[0] - 7)], [2]),
        (lambda y, x: [(within(0, y[0], None), y[0] >= x)], [2]),
        (lambda y, x: [(within(0, 2 * y[0] + x, 1), y[0])], [-0.5]),
        (lambda y, x: [(3 * y[0] == -x, y[0])], [-2 / 3]),
        (lambda y, x: [(y[0] >= 0, y[0] + y[1] >= 1), (y[1] == -x, y[1])], [3, -2]),
        (
            lambda y, x: [
                (y[0] + y[1] >= 0, y[0] + y[1] >= x),
                (y[0] - y[1] >= 0, y[0] - y[1] >= -1),
            ],
            [1, 1],
        ),
        # min y0² + y1² with y0 + y1 = x, whose multiplier y2 is free
        (
            lambda y, x: [
                (y[0] >= 0, 2 * y[0] >= y[2]),
                (y[1] >= 0, 2 * y[1] >= y[2]),
                (x == y[0] + y[1], y[2]),
            ],
            [1, 1, 2],
        ),
    ],
)
def test_forms_of_conditions(conditions, expected, flip):
    m = with_conditions(
        lambda y, x: [p[::-1] if flip else p for p in conditions(y, x)], len(expected)
    )
    assert tsp.evaluate(m).recourse().iloc[0].tolist() == pytest.approx(expected)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 4))
def test_mixed_problems_solve_their_quadratic_program(seed, count):
    rng = np.random.default_rng(seed)
    A, c = rng.normal(size=(count, count)), rng.normal(size=count)
    H = A @ A.T + np.eye(count)
    bounds = [
        [(-0.3, None), (None, 0.2), (-0.2, 0.4), (None, None)][k]
        for k in rng.integers(4, size=count)
    ]

    def conditions(y, x):
        for i, (low, high) in enumerate(bounds):
            slope = sum(H[i, j] * y[j] for j in range(count)) + c[i] * x
            sides = {
                (True, False): (y[i] >= (low or 0), slope >= 0),
                (False, True): (y[i] <= (high or 0), slope <= 0),
                (True, True): (within(low, y[i], high) if low and high else None, slope),
                (False, False): (rng.choice([-2.0, 1.0]) * slope == 0, y[i]),
            }
            yield sides[low is not None, high is not None]

    m = with_conditions(conditions, count)
    expected = optimize.minimize(
        lambda y: (y @ H @ y / 2 + 2 * c @ y, H @ y + 2 * c),
        np.zeros(count),
        jac=True,
        bounds=bounds,
        tol=1e-15,
    ).x
    assert tsp.evaluate(m).recourse().iloc[0].tolist() == pytest.approx(expected, abs=1e-6)
    assert tsp.describe(m).methods["reduced"].startswith("applies")


def test_several_blocks_and_deactivated_parts():
    m = stocking([[1]], [1])
    b = m.plan
    b.periods = tsp.Recourse([1, 2], matrix=[[2]], residual=lambda b, t, i: b.d[0] - t * b.x[0])
    b.unused = tsp.Recourse(matrix=[[1]], residual=lambda b, i: b.x[0])
    b.unused.deactivate()
    b.recourse.never = pyo.Constraint(expr=b.recourse.y[0] <= 0)
    b.recourse.never.deactivate()
    b.cost.set_value(b.cost.expr + b.periods[1].penalty + 3 * b.periods[2].penalty)
    result = tsp.solve(m, scenarios=table([10]))
    assert result.status == "optimal" and result.x.iloc[0] == pytest.approx(10 - 1 / 3)
    assert result.recourse().shape == (1, 3)


def test_a_plain_equation_may_define_a_variable():
    m = with_conditions(lambda y, x: [(y[0] >= 0, y[1] >= 0)], 2, lambda y, x: x + y[0] ** 2)
    m.plan.recourse.slack = pyo.Constraint(
        expr=m.plan.recourse.y[1] == m.plan.recourse.y[0] + m.plan.x - 5
    )
    assert tsp.solve(m, "reduced").x.iloc[0] == pytest.approx(4.5)


@pytest.mark.parametrize("as_bound", [False, True])
def test_side_constraints(as_bound):
    m, scenarios = stocking([[1]], [9], upper=20), table([4, 10], scenario=["calm", "storm"])
    y, name = m.plan.recourse.y[0], "plan.recourse.y" if as_bound else "plan.recourse.cap"
    if as_bound:
        y.setub(2)
    else:
        m.plan.recourse.cap = pyo.Constraint(expr=y**2 <= 4)
    for method in ("auto", "extensive"):
        result = tsp.solve(m, method, scenarios, load_solutions=False)
        assert result.status == ("optimal" if method == "auto" else "locally_optimal")
        assert result.objective == pytest.approx(74, rel=1e-6)
    for method in ("reduced", "sqg"):
        with pytest.raises(tsp.ModelError, match=name):
            tsp.solve(m, method, scenarios)
    m.plan.x[0].setub(5)
    result = tsp.solve(m, scenarios=scenarios)
    assert result.status == "infeasible" and "storm" in result.message and name in result.message


def test_an_infinite_param_is_no_bound():
    m, b = block()
    b.x, b.top = pyo.Var(bounds=(0, 1)), pyo.Param(initialize=float("inf"), mutable=True)
    b.r = tsp.Recourse()
    b.r.y = pyo.Var()
    b.r.c = Complementarity(expr=complements(pyo.inequality(0, b.r.y, b.top), b.r.y + b.x >= 3))
    b.cost = pyo.Objective(expr=b.r.y)
    assert tsp.solve(m).objective == pytest.approx(2)


def test_an_lp_beside_conditions_is_pointed_to_a_follower():
    m, b = block()
    b.x, b.r = pyo.Var(), tsp.Recourse()
    b.r.y = pyo.Var()
    b.r.cover = pyo.Constraint(expr=b.x + b.r.y >= 1)
    b.other = tsp.Recourse(matrix=[[1]], residual=lambda b, i: b.x)
    b.cost = pyo.Objective(expr=b.x + b.r.y)
    with pytest.raises(tsp.ModelError, match="plan.r.cover does not count.*Follower"):
        tsp.solve(m)
