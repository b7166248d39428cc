"""No start may change a convex program's answer, and `infeasible` and `unbounded` need proofs."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import block, mpec, set_plan, stocking, table
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from scipy import optimize

import pyomo_tsp as tsp


def convex_program(seed):
    """Linked variables, and a penalty or an LP or QP that some plans cannot compensate."""
    rng = np.random.default_rng(seed)
    m, b = block()
    b.x, b.d = pyo.Var(range(3), bounds=(0, None)), tsp.RandomParam([0])
    b.link = pyo.Constraint(expr=b.x[1] <= b.x[0])
    b.floor = pyo.Constraint(expr=b.x[0] + b.x[2] >= rng.uniform(1, 900))
    prices = rng.uniform(1, 3, 3).tolist()
    cost = sum(price * x for price, x in zip(prices, b.x.values()))
    if seed % 3 == 0:
        b.r = tsp.Recourse(matrix=[[2.0]], residual=lambda b, i: b.d[0] - b.x[1])
        cost += b.r.penalty
    else:
        b.r = r = tsp.Recourse()
        r.bought, r.copy = pyo.Var(bounds=(0, 50)), pyo.Var()
        r.need, r.same = (
            pyo.Constraint(expr=e) for e in (r.bought + b.x[1] >= b.d[0], r.copy == b.x[0])
        )
        cost += 9 * r.bought + (seed % 3 - 1) * r.bought**2
    b.cost = pyo.Objective(expr=cost)
    return m, table(rng.uniform(500, 700, 5))


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    start=st.lists(
        st.sampled_from([0, 1e-300, 1e-30, 1e-9, 1e-4, 1, 1e5, 1e14]), min_size=3, max_size=3
    ),
    method=st.sampled_from(["auto", "extensive"]),
)
def test_no_start_changes_a_convex_optimum(seed, start, method):
    m, scenarios = convex_program(seed)
    plain = tsp.solve(m, scenarios=scenarios)
    set_plan(m, start)
    result = tsp.solve(m, method, scenarios)
    assert (plain.status, result.status) == ("optimal", "optimal"), result.message
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)


@pytest.mark.parametrize("start", [1e-300, 1e-9, 1e14])
def test_a_variable_that_only_scales_a_shortfall(start):
    m = mpec(
        [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
        lambda x, d: [x[0], -1, 700 - x[1]],
        lambda x, y, d: x[0] + x[1],
        [(0, None)] * 2,
    )
    m.plan.link = pyo.Constraint(expr=m.plan.x[1] <= m.plan.x[0])
    set_plan(m, [start, 0])
    result = tsp.solve(m)
    assert result.status.solved and result.objective == pytest.approx(1400)


def portfolio(seed):
    losses = np.random.default_rng(seed).integers(-70, 100, (2000, 5))
    m, b = block()
    b.x, b.level = pyo.Var(range(5), bounds=(0, None)), pyo.Var()
    b.whole, b.d = pyo.Constraint(expr=sum(b.x.values()) == 1), tsp.RandomParam(range(5))
    b.tail = r = tsp.Recourse()
    r.excess, loss = pyo.Var(), sum(b.d[j] * b.x[j] for j in range(5))
    r.pair = Complementarity(expr=complements(r.excess >= 0, r.excess >= loss - b.level))
    b.risk = pyo.Objective(expr=b.level + 20 * r.excess)
    return m, losses


@pytest.mark.parametrize("seed", [0, 1, 4, 8, 22])
def test_repeated_tangents_do_not_stop_the_proof(seed):
    m, losses = portfolio(seed)
    count = len(losses)
    # The dual of Rockafellar and Uryasev's program.
    best = -optimize.linprog(
        np.append(np.zeros(count), -1), np.c_[-losses.T, np.ones(5)], np.zeros(5),
        [[1] * count + [0]], [1], [(0, 20 / count)] * count + [(None, None)],
    ).fun  # fmt: skip
    for _ in range(2):
        result = tsp.solve(m, scenarios=table(losses))
        assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-7)


def test_a_far_optimum_is_not_called_unbounded():
    m = mpec([[1]], lambda x, d: [-1], lambda x: -x[0], [(0, None)])
    m.plan.far = pyo.Constraint(expr=m.plan.x[0] <= 1e16)
    result = tsp.solve(m)
    assert result.status == "optimal" and result.objective == pytest.approx(-1e16)


@pytest.mark.parametrize(
    ("rows", "status"),
    [
        (lambda x, y: [x**2 + y**2 <= 1, x + y >= 1.5], "infeasible"),
        (lambda x, y: [x * y >= 26], "infeasible"),
        (lambda x, y: [x * y >= 5, x + y <= 4], "failed"),
    ],
)
def test_curved_constraints_are_infeasible_only_with_a_proof(rows, status):
    m = stocking(np.eye(2), [1, 1], upper=5)
    m.plan.rows = pyo.ConstraintList()
    for row in rows(*m.plan.x.values()):
        m.plan.rows.add(row)
    for method, expected in (("reduced", status), ("auto", "infeasible")):
        result = tsp.solve(m, method, pd.DataFrame({"d[0]": [1], "d[1]": [1]}))
        assert result.status == expected and "plan.rows[" in result.message


def with_a_ray(top):
    """The first scenario has a ray, and the second needs x >= 3."""
    m, b = block()
    b.x, b.d, b.r = pyo.Var(bounds=(0, top)), tsp.RandomParam([0, 1]), tsp.Recourse()
    b.r.y = pyo.Var([0, 1], bounds=lambda r, j: (0, (None, 1)[j]))
    b.r.need = pyo.Constraint(expr=b.x + b.r.y[1] >= b.d[1])
    b.cost = pyo.Objective(expr=b.x + b.d[0] * b.r.y[0])
    return m


@pytest.mark.parametrize(("top", "status"), [(9, "unbounded"), (2, "infeasible")])
@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_a_ray_counts_only_if_some_plan_is_feasible(top, status, method):
    assert tsp.solve(with_a_ray(top), method, table([[-1, 0], [1, 4]])).status == status
