"""A few seeds of the metamorphic suite."""

import pytest

from .drawing import MEASURED, SHAPED, draw, kind_of
from .runner import UNCHANGED, attempt, examine, find_truth
from .worker import Worker

# Three models of each kind, passing over seeds on which the search takes seconds.
SEEDS = (*range(12), 13, 14, 15, 16, 18, 19, 20, 26, 31)
SEEDS += tuple(seed for seed in range(SHAPED, SHAPED + 50) if draw(seed).has_integer_recourse)
SEEDS += tuple(range(MEASURED, MEASURED + 7))


@pytest.fixture(scope="module")
def worker():
    with Worker() as worker:
        yield worker


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{seed}-{kind_of(seed)}")
@pytest.mark.long
def test_changes_leave_the_answer_alone(worker, seed):
    faults = [str(each) for each in examine(worker, seed, 3) if each.is_fault or each.weakened]
    assert not faults, "\n".join(faults)


HARD = {
    "a ray that costs nothing, behind a slope that ends": (1254, UNCHANGED),
    "a CVaR of zero, where no step gains": (806, "zero_optimum"),
    "a CVaR of zero, with one allowed plan": (400, "zero_optimum"),
    "a CVaR of zero, costed again": (791, "zero_optimum"),
    "an optimum that SCIP's cuts on ordered sets cut off": (2389, UNCHANGED),
    "an optimum that SCIP cuts off among huge numbers": (5171, "loose_plan_bounds"),
    "a program on which SCIP's Ipopt never returns": (3153, "start"),
    "a price without end, times a plan that is zero but for rounding": (3729, UNCHANGED),
    "a whole plan that beats the rough optimum of the relaxation": (3704, "large_count"),
    "a master whose integers are all relaxed": (5741, "large_count"),
}
TREACHEROUS = {
    "a ray that is flat but for rounding": (2200, UNCHANGED),
    "the same ray, at a plan that Ipopt found": (2788, "all_units"),
    "a feasible plan that SCIP's cuts cut off": (1306, "new_second_bounds"),
    "an unbounded model that SCIP's presolve calls infeasible": (32, "loose_second_bounds"),
    "a singular metric": (1588, "global_rescaled"),
    "a number that SCIP takes for infinite": (2049, "loose_second_bounds"),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases_are_proved(worker, name):
    seed, change = HARD[name]
    outcome = attempt(worker, seed, change, find_truth(worker, draw(seed), None))
    assert outcome.verdict == "proved", str(outcome)


@pytest.mark.parametrize("name", TREACHEROUS)
@pytest.mark.long
def test_hard_cases_are_not_false(worker, name):
    seed, change = TREACHEROUS[name]
    outcome = attempt(worker, seed, change, find_truth(worker, draw(seed), None))
    assert outcome.verdict in ("proved", "unproved"), str(outcome)
