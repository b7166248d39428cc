"""A few seeds of the metamorphic suite."""

import pytest

pytest.importorskip("pyscipopt")

from .drawing import kind_of
from .runner import examine
from .worker import Worker

# Three models of each kind, passing over seeds on which the search takes seconds.
SEEDS = (*range(12), 13, 14, 15, 16, 18, 19, 20, 26, 31)


@pytest.fixture(scope="module")
def worker():
    with Worker() as worker:
        yield worker


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{seed}-{kind_of(seed)}")
def test_changes_leave_the_answer_alone(worker, seed):
    faults = [str(each) for each in examine(worker, seed, 3) if each.is_fault or each.weakened]
    assert not faults, "\n".join(faults)
