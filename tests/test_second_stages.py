import itertools

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
from builders import ACCURACY, METHODS, block, mpec, set_plan, stocking, table
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, ComplementarityList, complements
from scipy import optimize, sparse, stats

import pyomo_tsp as tsp
from models import farmer, stackelberg

NETWORK = [[1, -1], [-1, 1]]


def with_conditions(conditions, count=1, cost=None):
    m, b = block()
    b.x = pyo.Var(bounds=(0, 10), initialize=2)
    b.recourse = r = tsp.Recourse()
    r.y = pyo.Var(range(count))
    r.pairs = ComplementarityList()
    for pair in conditions(r.y, b.x):
        r.pairs.add(complements(*pair))
    b.cost = pyo.Objective(expr=cost(r.y, b.x) if cost else b.x + sum(r.y.values()))
    return m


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
    assert tsp.describe(m).auto == "reduced"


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
    result = tsp.solve(m, scenarios=scenarios)
    assert (result.method, result.status) == ("extensive", "locally_optimal")
    assert result.objective == pytest.approx(74, rel=1e-6)
    for method in ("reduced", "sqg"):
        with pytest.raises(tsp.ModelError, match=name):
            tsp.solve(m, method, scenarios)
    m.plan.x[0].setub(5)
    result = tsp.solve(m, scenarios=scenarios)
    assert result.status == "infeasible" and "storm" in result.message and name in result.message


@pytest.mark.parametrize("method", METHODS)
def test_cuts_find_the_best_plan_that_compensates_every_scenario(method):
    demand = np.random.default_rng(0).normal(10, 2, (300, 2))
    total = demand.sum(axis=1).max()

    def cost(first):
        q = demand - [first, total - first]
        return 2 * first + 3 * (total - first) + np.mean(q.max(axis=1).clip(0) ** 2)

    expected = optimize.minimize_scalar(cost, bounds=(0, total), options={"xatol": 1e-10}).fun
    m = stocking(NETWORK, [2, 3])
    result = tsp.solve(m, method, table(demand))
    assert result.status in ("optimal", "converged")
    assert result.objective == pytest.approx(expected, rel=ACCURACY[method])
    assert not tsp.evaluate(m, table(demand)).unsolved


@pytest.mark.parametrize("method", METHODS)
def test_curved_cuts(method):
    m = mpec(
        NETWORK,
        lambda x, d: [d[0] - pyo.sqrt(v) for v in x],
        lambda x: 9 * (x[0] + x[1]),
        [(0, None)] * 2,
        law="table",
    )
    result = tsp.solve(m, method, table([1, 3]))
    assert result.objective == pytest.approx(162, rel=ACCURACY[method])


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_scenario_is_named(method):
    m = stocking(NETWORK, [1, 1], upper=10)
    result = tsp.solve(m, method, table([[5, 5], [15, 9], [12, 1]], scenario=["a", "storm", "c"]))
    assert result.status == "infeasible" and "scenario storm" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_the_chance_of_no_compensation_is_estimated(method):
    m = stocking(NETWORK, [2, 2], stats.norm(10, 2))
    result = tsp.solve(m, method, 30)
    exact = stats.norm(20, 8**0.5).sf(result.x.sum())
    assert (
        result.uncompensated == pytest.approx(exact, abs=0.002)
        and "probability" in result.warnings[0]
    )
    priced = tsp.evaluate(m, 20_000)
    assert priced.mean == np.inf and len(priced.unsolved) / 20_000 == pytest.approx(
        exact, abs=0.005
    )
    assert priced.recourse().loc[priced.unsolved].isna().all(axis=None)


def test_costs_that_jump_get_an_unbiased_direction():
    def solved(**options):
        m = stocking([[1, 2], [2, 1]], [2, 3], stats.norm(10, 3))
        return tsp.solve(m, **options), tsp.evaluate(m, 200_000, sampler="sobol").mean

    result, cost = solved()
    assert (result.method, result.status) == ("sqg", "converged")
    assert result.x.tolist() == pytest.approx([8.94, 8.36], abs=0.12) and cost == pytest.approx(
        56.305, abs=0.01
    )
    result, cost = solved(method="sqg", direction="exact")
    assert cost == pytest.approx(56.47, abs=0.02) and "biased" in result.warnings[0]
    with pytest.raises(tsp.ModelError, match="can jump"):
        solved(method="reduced")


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


@pytest.mark.parametrize("method", METHODS)
def test_birge_and_louveaux_farmer(method):
    result = tsp.solve(farmer.create_model(), method, farmer.scenarios())
    assert result.status == ("converged" if method == "sqg" else "optimal")
    assert result.objective == pytest.approx(-108_390, rel=ACCURACY[method])
    assert result.x.tolist() == pytest.approx([170, 80, 250], abs=2 if method == "sqg" else 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_stackelberg_closed_form(method):
    result = tsp.solve(stackelberg.create_model(), method)
    assert result.x.iloc[0] == pytest.approx(3.32326, abs=0.01)
    assert result.objective == pytest.approx(1.64666, rel=1e-4)


BARD = [[2, 1, -0.5, 1], [-1, 0, 0, 0], [0.5, 0, 0, 0], [-1, 0, 0, 0]]
MACMPEC = {
    "jr1": ([[1]], lambda x: [x], lambda x, y: (x - 1) ** 2 + y[0] ** 2, (None, None), 0.5),
    "jr2": ([[1]], lambda x: [x], lambda x, y: x**2 + (y[0] - 1) ** 2, (None, None), 0.5),
    "stackelberg1": (
        [[2]],
        lambda x: [100 - x / 2],
        lambda x, y: x**2 / 2 + x * y[0] / 2 - 95 * x,
        (0, 200),
        -9800 / 3,
    ),
    "gauvin": (
        [[8, 1], [-1, 0]],
        lambda x: [120 - 4 * x, x - 20],
        lambda x, y: x**2 + (y[0] - 10) ** 2,
        (0, 15),
        20,
    ),
    "bard1": (
        BARD,
        lambda x: [2 + 1.5 * x, 3 - 3 * x, x - 4, x - 7],
        lambda x, y: (x - 5) ** 2 + (2 * y[0] + 1) ** 2,
        (0, None),
        17,
    ),
    "kth1": ([[0]], lambda x: [-x], lambda x, y: x + y[0], (0, None), 0),
    "kth2": ([[0]], lambda x: [-x], lambda x, y: x + (y[0] - 1) ** 2, (0, None), 0),
    "kth3": (
        [[0]],
        lambda x: [-x],
        lambda x, y: 0.5 * (x - 1) ** 2 + (y[0] - 1) ** 2,
        (0, None),
        0.5,
    ),
    "scholtes3": (
        [[0]],
        lambda x: [-x],
        lambda x, y: 0.5 * ((x - 1) ** 2 + (y[0] - 1) ** 2),
        (None, None),
        0.5,
    ),
    "ralph1": ([[1]], lambda x: [x], lambda x, y: 2 * x - y[0], (0, None), 0),
    "ralph2": ([[0]], lambda x: [-x], lambda x, y: x**2 + y[0] ** 2 - 4 * x * y[0], (0, None), 0),
    "scale1": (
        [[0]],
        lambda x: [-x],
        lambda x, y: (100 * x - 1) ** 2 + (y[0] - 1) ** 2,
        (None, None),
        1,
    ),
}


@pytest.mark.parametrize("method", ["auto", "extensive"])
@pytest.mark.parametrize("name", MACMPEC)
def test_macmpec(name, method):
    P, q, f, bounds, optimum = MACMPEC[name]
    result = tsp.solve(mpec(P, lambda x, d: q(x[0]), lambda x, y, d: f(x[0], y), [bounds]), method)
    assert result.status.solved and result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)


def random_mpec(seed):
    """A model with a strictly convex cost, and its optimum from one QP for each pattern."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 3), rng.integers(1, 5)
    A, K = rng.integers(-2, 3, (2, m, m)).astype(float)
    P = [A @ A.T + np.eye(m) + K - K.T, A[:, :1] @ A[:, :1].T + K - K.T, np.abs(A) + np.eye(m), A][
        seed % 4
    ]
    T, q0, aim = rng.integers(-3, 4, (m, n)), rng.integers(-4, 5, m), rng.uniform(-2, 6, n + m)
    model = mpec(
        P,
        lambda x, d: [
            float(q0[i]) + sum(float(T[i, j]) * x[j] for j in range(n)) for i in range(m)
        ],
        lambda x, y, d: sum((v - a) ** 2 for v, a in zip(x + y, aim)),
        [(-5, 5)] * n,
    )
    best, W = np.inf, np.hstack([-T, P])
    for pattern in itertools.product([False, True], repeat=m):
        bounds = [(-5, 5)] * n + [(0, None if a else 0) for a in pattern]
        top = np.where(pattern, q0, np.inf)
        rows = np.vstack([np.eye(n + m), W])
        low = np.append([b[0] for b in bounds], q0).astype(float)
        high = np.append([np.inf if b[1] is None else b[1] for b in bounds], top)
        best = min(best, nearest_point(aim, rows, low, high))
    return model, best


def nearest_point(aim, rows, low, high):
    finite = np.isfinite(high)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    limits = np.append(-low, high[finite])
    A, cones = (
        sparse.csc_matrix(np.vstack([-rows, rows[finite]])),
        [clarabel.NonnegativeConeT(len(limits))],
    )
    end = clarabel.DefaultSolver(
        2 * sparse.eye(len(aim), format="csc"), -2 * aim, A, limits, cones, settings
    ).solve()
    return end.obj_val + aim @ aim if "Solved" in str(end.status) else np.inf


@pytest.mark.parametrize("seed", range(24))
def test_small_mpecs_reach_their_global_optimum(seed):
    model, best = random_mpec(seed)
    result = tsp.solve(model)
    if np.isfinite(best):
        assert result.status.solved and result.objective == pytest.approx(best, rel=1e-5, abs=1e-5)
    else:
        assert result.status == "infeasible"
