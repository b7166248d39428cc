"""A few seeds of the metamorphic suite."""

import pytest

from .drawing import draw, kind_of
from .runner import UNCHANGED, attempt, examine, find_truth
from .worker import Worker

# Three models of each kind, passing over seeds on which the search takes seconds.
SEEDS = (*range(12), 13, 14, 15, 16, 18, 19, 20, 26, 31)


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
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases_are_proved(worker, name):
    seed, change = HARD[name]
    outcome = attempt(worker, seed, change, find_truth(worker, draw(seed), None))
    assert outcome.verdict == "proved", str(outcome)
