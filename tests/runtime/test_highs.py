"""What HiGHS says is believed only of the program that it was given."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_tsp.equivalent.highs import solve_integer
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram


def covering(entry, most=np.inf, price=0.0, other=np.inf, integer=False):
    """min price x + y  with  entry x + y >= 1."""
    box = LinearProgram.of_box(np.zeros(2), np.array([most, other]), np.array([False, integer]))
    lp = box._replace(costs=np.array([price, 1.0]))
    return lp.with_rows(sparse.csr_array([[entry, 1.0]]), lower=1)


def test_a_row_is_scaled_up_to_save_an_entry():
    solver = Highs(covering(1e-10, other=0), small_matrix_value=1e-9)
    assert solver.solve() is End.OPTIMAL and solver.solution().x[0] == pytest.approx(1e10)


def test_a_dropped_entry_proves_no_infeasibility():
    assert Highs(covering(1e-17, other=0)).solve() is End.FAILED


def test_a_dropped_entry_leaves_branch_and_bound_no_bound():
    solver = Highs(covering(1e-17, integer=True))
    assert solver.solve() is End.FAILED and solver.bound() == -np.inf


def test_an_optimum_must_hold_with_the_dropped_entries():
    assert Highs(covering(1e-17, price=1)).solve() is End.OPTIMAL
    assert Highs(covering(1e-17, most=1e16, price=-1)).solve() is End.FAILED


@pytest.mark.parametrize(("entry", "most"), [(1e-17, 10), (0, np.inf)])
def test_an_entry_without_effect_may_be_dropped(entry, most):
    assert Highs(covering(entry, most, other=0)).solve() is End.INFEASIBLE


def test_entries_that_are_dropped_later_count_too():
    added, changed = Highs(covering(1.0, other=0)), Highs(covering(1.0, other=0))
    added.add_rows(np.array([[1e-17, 1]]), np.ones(1), np.full(1, np.inf))
    changed.change_to(covering(1e-17, other=0))
    assert added.solve() is changed.solve() is End.FAILED


def test_an_integer_whose_steps_cannot_be_seen_is_refused():
    lp = covering(1e-11, price=1e-12)._replace(integer=np.array([True, False]))
    assert Highs(lp).solve() is End.FAILED


def knapsack(n=30):
    """Its first item is dear, and a start takes it."""
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 10, (5, n))
    costs = np.append(1000, -weights.sum(axis=0)[1:] - rng.uniform(0, 5, n - 1))
    box = LinearProgram.of_box(np.zeros(n), np.ones(n), True)._replace(costs=costs)
    return box.with_rows(sparse.csr_array(weights), upper=weights.sum(axis=1) / 2)


@pytest.mark.parametrize("rest", [np.nan, 0.4, 0, 1, 7])
@pytest.mark.parametrize("share", [1.0, 1e-4, 0.0])
@pytest.mark.long
def test_a_start_leaves_every_bound_true(rest, share):
    lp, bounds = knapsack(), []
    start = np.append(1, np.full(len(lp.costs) - 1, rest))
    with Clock(100).running():
        answer = solve_integer(
            lp, len(start), False, share, 0.01, start, lambda *heard: bounds.append(heard[2])
        )
    assert (plain := Highs(lp, mip_rel_gap=0.01)).solve() is End.OPTIMAL
    assert max([*bounds, answer.bound]) <= plain.solution().objective + 1e-6
