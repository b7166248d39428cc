import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import ACCURACY, METHODS, block, table
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pyomo_tsp as tsp


def fill_at_random(f, seed, given, quadratic, degenerate):
    """A feasible, bounded program around a planted point. Rows and columns have odd units."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(2, 7, 2)

    def draw(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if degenerate else rng.normal(size=shape)

    units, scales = (10.0 ** rng.integers(-2, 3, size) for size in (n, k + 1))
    A, point = draw(k, n) * (rng.random((k, n)) < 0.7), draw(n)
    A[np.arange(k), rng.integers(n, size=k)] = 1
    A = np.vstack([A, A[0]]) if degenerate else A
    ends = rng.integers(4, size=n)
    f.y = pyo.Var(range(n))
    for j, y in enumerate(f.y.values()):
        y.setlb((point[j] - abs(draw(1)[0])) / units[j] if ends[j] in (0, 1) else None)
        y.setub((point[j] + abs(draw(1)[0])) / units[j] if ends[j] in (0, 2) else None)
    y = [float(unit) * var for unit, var in zip(units, f.y.values())]
    kinds, f.rows = rng.integers(4, size=len(A)), pyo.ConstraintList()
    kinds[n - 1 :] %= 3
    for row, kind, scale in zip(A, kinds, scales.tolist()):
        body = scale * sum(float(a) * v for a, v in zip(row, y))
        middle, room = scale * float(row @ point), scale * float(abs(draw(1)[0]))
        low, high = middle - room * given, middle + room * given
        f.rows.add([body >= low, body <= high, (low, body, high), body == middle][kind])
    prices = draw(len(A))
    prices = np.select([kinds == 0, kinds == 1], [np.abs(prices), -np.abs(prices)], prices)
    costs = prices @ A + np.select([ends == 0, ends == 1, ends == 2], [draw(n), 1, -1], 0)
    cost = sum(float(c) * v for c, v in zip(costs, y))
    if quadratic:
        cost += sum(float(a) * v for a, v in zip(draw(n), y)) ** 2 + y[0] ** 2
        cost += 0 if degenerate else sum(v**2 for v in y)
    sense = rng.choice([1, -1]).item()
    f.cost = pyo.Objective(expr=sense * cost, sense=sense)


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("quadratic", [False, True])
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_values_and_multipliers_are_those_of_highs(seed, quadratic, degenerate):
    def by_highs(given, moved=None, step=0.0):
        plain = pyo.ConcreteModel()
        fill_at_random(plain, seed, given, quadratic, degenerate)
        plain.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if moved:
            low, body, high = plain.rows[moved].to_bounded_expression()
            plain.rows[moved].set_value((low, body - step, high))
        options = {"qp_regularization_value": 0, "time_limit": 2}
        end = pyo.SolverFactory("highs").solve(plain, load_solutions=False, options=options)
        if not pyo.check_optimal_termination(end):
            return None
        plain.solutions.load_from(end)
        return plain

    m, b = block()
    b.x, b.d, b.f = pyo.Var(initialize=0), tsp.RandomParam([0]), tsp.Follower()
    fill_at_random(b.f, seed, b.d[0], quadratic, degenerate)
    for row in b.f.rows.values():
        tsp.dual(row)
    b.cost = pyo.Objective(expr=b.x + b.f.cost.expr)
    priced = tsp.evaluate(m, table([1.0, 0.5]))
    assert not priced.unsolved
    for s, given_value in enumerate([1.0, 0.5]):
        # HiGHS's method for QPs gives up on a few of these.
        if (plain := by_highs(given_value)) is None and quadratic:
            continue
        value = pyo.value(plain.cost)
        if quadratic and plain.cost.sense * (value - priced.costs[s]) > 1e-4 * abs(value):
            # It also stops short of a few optima, which a better feasible point proves.
            for j, y in plain.y.items():
                y.set_value(priced.recourse()[f"plan.f.y[{j}]"][s], skip_validation=True)
                assert y.lb is None or y.value >= y.lb - 1e-9
                assert y.ub is None or y.value <= y.ub + 1e-9
            assert min(row.slack() for row in plain.rows.values()) >= -1e-7
            assert priced.costs[s] == pytest.approx(pyo.value(plain.cost))
            continue
        assert priced.costs[s] == pytest.approx(value, rel=1e-6, abs=1e-6)
        for k, row in plain.rows.items():
            ours = priced.recourse()[f"dual(plan.f.rows[{k}])"][s]
            if ours != pytest.approx(plain.dual[row], rel=1e-4, abs=1e-5):
                # Several multipliers are right only at a kink, where each is a subgradient.
                assert degenerate or row.equality
                for step in (-0.1, 0.1):
                    if there := by_highs(given_value, k, step):
                        excess = pyo.value(there.cost) - value - ours * step
                        assert plain.cost.sense * excess >= -1e-5 * (1 + abs(ours))


def market(leader="planner"):
    m, b = block()
    b.size, b.d = (
        pyo.Var(bounds=(0, 100)),
        tsp.RandomParam([0], distribution=stats.uniform(50, 100)),
    )
    b.market = f = tsp.Follower()
    f.farm, f.plant = pyo.Var(bounds=(0, None)), pyo.Var([10, 30], bounds=(0, 80))
    f.weather = pyo.Constraint(expr=f.farm <= b.size)
    f.balance = pyo.Constraint(expr=f.farm + sum(f.plant.values()) == b.d[0])
    f.cost = pyo.Objective(expr=sum(cost * f.plant[cost] for cost in f.plant))
    if leader == "planner":
        b.cost = pyo.Objective(expr=18 * b.size + f.cost.expr)
    else:
        b.profit = pyo.Objective(expr=tsp.dual(f.balance) * f.farm - 5 * b.size, sense=pyo.maximize)
    return m, b, f


@pytest.mark.parametrize("method", METHODS)
def test_a_planner_builds_until_the_dear_plant_is_rare(method):
    # A MW saves 10, and 20 more while the dear plant runs: 18 with a chance of 0.4 of that.
    demands = np.linspace(51, 149, 12)
    result = tsp.solve(market()[0], method, table(demands))
    costs = [
        18 * x + (10 * (demands - x).clip(0) + 20 * (demands - x - 80).clip(0)).mean()
        for x in demands - 80
        if x > 0
    ]
    assert result.status == ("converged" if method == "sqg" else "optimal")
    assert result.objective == pytest.approx(min(costs), rel=ACCURACY[method])


def test_the_best_price_is_taken_where_several_clear_the_market():
    m, b, f = market("merchant")
    b.size.value = 20
    priced = tsp.evaluate(m, table([90, 100, 110]))
    assert priced.recourse()["dual(plan.market.balance)"].tolist() == pytest.approx([10, 30, 30])
    assert priced.gradient.iloc[0] == pytest.approx(70 / 3 - 5)
    b.profit.sense = pyo.minimize
    assert tsp.evaluate(m, table([100])).mean == pytest.approx(100)


def test_the_best_solution_is_found_at_any_size():
    m, b = block()
    b.x, b.f = pyo.Var(initialize=250), tsp.Follower()
    b.f.y = pyo.Var(range(500), bounds=(0, 1))
    b.f.need = pyo.Constraint(expr=sum(b.f.y.values()) >= b.x)
    b.f.cost = pyo.Objective(expr=sum(b.f.y.values()))
    b.cost = pyo.Objective(expr=sum((7 * j % 500) * y for j, y in b.f.y.items()))
    assert tsp.evaluate(m).mean == pytest.approx(sum(range(250)))


@pytest.mark.parametrize("by_price", [False, True])
def test_cournot_followers_play_a_nash_game(by_price):
    m, b = block()
    b.x, b.r = pyo.Var(bounds=(0, 10)), tsp.Recourse()
    b.firm = tsp.Follower(range(3), rule=lambda f, i: f.add_component("y", pyo.Var(bounds=(0, 9))))
    price = 20 - b.x - 2 * sum(f.y for f in b.firm.values())
    if by_price:
        b.r.price = pyo.Var()
        b.r.demand = pyo.Constraint(expr=b.r.price == price)
    for f in b.firm.values():
        revenue = (b.r.price if by_price else price) * f.y
        f.profit = pyo.Objective(expr=revenue - f.y**2, sense=pyo.maximize)
    b.profit = pyo.Objective(expr=price * b.x, sense=pyo.maximize)
    # Each makes (20 - x) / 10, or as a price taker (20 - x) / 8.
    result = tsp.solve(m, "reduced")
    assert result.objective == pytest.approx(25 if by_price else 40)


def test_price_takers_and_a_condition_that_clears_their_market():
    m, b = block()
    b.x, b.r = pyo.Var(initialize=30), tsp.Recourse()
    b.r.price, b.seller = pyo.Var(), tsp.Follower([4, 9])
    for cost, f in b.seller.items():
        f.y = pyo.Var(bounds=(0, 20))
        f.profit = pyo.Objective(expr=(b.r.price - cost) * f.y, sense=pyo.maximize)
    supply = sum(f.y for f in b.seller.values())
    b.r.clears = Complementarity(expr=complements(b.r.price >= 0, supply >= b.x))
    b.cost = pyo.Objective(expr=b.r.price * b.x)
    assert tsp.evaluate(m).recourse().iloc[0].tolist() == pytest.approx([9, 20, 10])


def test_a_game_that_is_not_monotone_takes_its_best_equilibrium():
    m, b = block()
    b.x, b.f = pyo.Var(initialize=1), tsp.Follower([0, 1])
    for f in b.f.values():
        f.y = pyo.Var(bounds=(0, 5))
    for i, f in b.f.items():
        f.cost = pyo.Objective(expr=f.y**2 / 2 + (2 * b.f[1 - i].y - b.x) * f.y)
    b.cost = pyo.Objective(expr=-b.f[1].y)
    assert tsp.evaluate(m).recourse().iloc[0].tolist() == pytest.approx([0, 1])


def test_a_side_constraint_chooses_among_a_followers_solutions():
    m, b, f = market("merchant")
    b.size.value, b.rules = 20, tsp.Recourse()
    b.rules.cap = pyo.Constraint(expr=tsp.dual(f.balance) <= 25)
    priced = tsp.evaluate(m, table([90, 100, 110]))
    assert priced.costs[:2].tolist() == pytest.approx([100, 400]) and priced.unsolved == [2]


@pytest.mark.parametrize("method", METHODS)
def test_quadratic_classical_recourse(method):
    m, b = block()
    b.x, b.d, b.r = pyo.Var(), tsp.RandomParam([0]), tsp.Recourse()
    b.r.y = pyo.Var()
    b.r.floor = pyo.Constraint(expr=b.r.y >= b.d[0])
    b.cost = pyo.Objective(expr=b.x + (b.r.y - b.x) ** 2)
    result = tsp.solve(m, method, table([3, 7]))
    assert result.objective == pytest.approx(6.5, rel=ACCURACY[method])
    assert tsp.describe(m).convex


@pytest.mark.parametrize("method", METHODS)
def test_a_model_with_no_second_stage(method, tmp_path):
    m, b = block()
    b.x, b.d = pyo.Var(), tsp.RandomParam([0])
    b.cost = pyo.Objective(expr=(b.x - b.d[0]) ** 2)
    result = tsp.solve(m, method, table([1, 5]))
    assert result.status.solved and result.objective == pytest.approx(4, rel=ACCURACY[method])
    assert result.recourse().shape == (2, 0) and "none" in str(tsp.describe(m))
    result.report(tmp_path / "report.html")


def test_clones_and_abstract_models_keep_their_duals():
    def follower(f):
        f.y = pyo.Var(f.model().costs, bounds=(0, 5))
        f.need = pyo.Constraint(expr=sum(f.y.values()) >= f.parent_block().d[0])
        f.cost = pyo.Objective(expr=sum(cost * y for cost, y in f.y.items()))

    def plan(b):
        b.x, b.d, b.f = pyo.Var(initialize=2), tsp.RandomParam([0]), tsp.Follower(rule=follower)
        b.cost = pyo.Objective(expr=b.x * tsp.dual(b.f.need))

    abstract = pyo.AbstractModel()
    abstract.costs, abstract.plan = pyo.Set(), tsp.TwoStageBlock(rule=plan)
    m = abstract.create_instance({None: {"costs": {None: [3, 8]}}})
    for each in (m, m.clone()):
        assert tsp.evaluate(each, table([4, 6])).costs.tolist() == pytest.approx([6, 16])


def test_empty_rows_are_harmless():
    m, b, f = market()
    before = tsp.solve(m, scenarios=table([90, 140])).objective
    b.five = pyo.Param(initialize=5, mutable=True)
    f.empty, f.trivial = pyo.Constraint(expr=0 * f.farm <= 5), pyo.Constraint(expr=b.five >= 5)
    f.feasible = pyo.Constraint(rule=lambda f: pyo.Constraint.Feasible)
    b.endless = pyo.Param(initialize=np.inf, mutable=True)
    f.unbound = pyo.Constraint(expr=f.farm <= b.endless)
    result = tsp.solve(m, scenarios=table([90, 140]))
    assert result.status == "optimal" and result.objective == pytest.approx(before)


def test_a_follower_without_an_optimum_is_named_with_its_scenario():
    m, b, f = market()
    rows = pd.DataFrame({"scenario": ["mild", "heat"], "d[0]": [90, 300]})
    result = tsp.solve(m, scenarios=rows)
    assert result.status == "infeasible"
    assert "heat" in result.message and "plan.market is infeasible" in result.message
    f.export = pyo.Var(bounds=(0, None))
    f.cost.set_value(f.cost.expr + (100 - b.d[0]) * f.export)
    rows["d[0]"], b.size.value = [90, 120], 0
    assert "In scenario heat, plan.market is unbounded" in tsp.evaluate(m, rows).warnings[0]
    assert "plan.market is unbounded" in tsp.solve(m, scenarios=rows).message


def test_unbounded_classical_recourse_names_its_scenario():
    m, b = block()
    b.x, b.d, b.r = pyo.Var(bounds=(0, 1)), tsp.RandomParam([0]), tsp.Recourse()
    b.r.y = pyo.Var(bounds=(0, None))
    b.r.floor = pyo.Constraint(expr=b.r.y >= b.x)
    b.cost = pyo.Objective(expr=b.d[0] * b.r.y)
    result = tsp.solve(m, scenarios=table([1, -1], scenario=["dear", "paid"]))
    assert result.status == "unbounded" and "plan.r is unbounded in scenario paid" in result.message


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda b, f: f.cost.set_value(-(f.farm**2)), "plan.market.cost is not convex"),
        (lambda b, f: f.cost.set_value(f.farm * f.plant[10]), "plan.market.cost is not convex"),
        (lambda b, f: f.cost.set_value(abs(f.farm - 1)), "market.cost is not linear, quadratic or"),
        (lambda b, f: f.weather.set_value(abs(f.farm) <= 1), "not smooth .* plan.market"),
        (lambda b, f: setattr(f.farm, "domain", pyo.Integers), "market.farm must be continuous"),
        (lambda b, f: f.cost.deactivate(), "plan.market needs exactly one .* none"),
        (lambda b, f: setattr(f, "more", pyo.Objective(expr=f.farm)), "market.cost, .*market.more"),
        (lambda b, f: f.balance.deactivate(), r"dual\(plan.market.balance\).* deactivated"),
        (lambda b, f: f.deactivate(), r"dual\(plan.market.balance\).* deactivated"),
        (lambda b, f: setattr(f, "inner", tsp.Follower()), "market.inner lies inside"),
        (lambda b, f: tsp.dual(f.farm), "plan.market.farm is no Constraint"),
        (
            lambda b, f: (setattr(b, "cap", pyo.Constraint(expr=b.size <= 9)), tsp.dual(b.cap)),
            r"dual\(plan.cap\).* in no Follower",
        ),
    ],
)
@pytest.mark.parametrize("verb", [tsp.describe, tsp.extensive_form])
def test_bad_followers_are_named(spoil, words, verb):
    m, b, f = market("merchant")
    with pytest.raises(tsp.ModelError, match=words):
        spoil(b, f)
        verb(m)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_extensive_form_holds_at_the_exact_solution(seed, quadratic):
    m, b = block()
    b.x, b.d, b.f = pyo.Var(initialize=0), tsp.RandomParam([0]), tsp.Follower()
    fill_at_random(b.f, seed, b.d[0], quadratic, degenerate=False)
    b.cost = pyo.Objective(expr=b.x + b.f.cost.expr + 0 * sum(map(tsp.dual, b.f.rows.values())))
    solution = tsp.evaluate(m, table([0.7])).recourse().iloc[0]
    flat = tsp.extensive_form(m, table([0.7]))
    copy = flat.scenario[0].f
    for j, y in copy.y.items():
        y.set_value(solution[f"plan.f.y[{j}]"], skip_validation=True)
    for key, multiplier in copy.multiplier.items():
        multiplier.value = solution[f"dual(plan.f.{key})"]
    for condition in [*copy.slackness.values(), *copy.stationarity.values()]:
        one, other = condition._args
        ends = [pyo.value(each) for each in one.args]
        if one.nargs() == 3:
            gap = ends[1] - np.clip(ends[1] - pyo.value(other), ends[0], ends[2])
        elif other.is_expression_type(pyo.expr.ExpressionType.RELATIONAL):
            gap = min(ends[1] - ends[0], pyo.value(other.arg(1) - other.arg(0)))
        else:
            gap = ends[1] - ends[0]
        assert gap == pytest.approx(0, abs=1e-7)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(flat)
