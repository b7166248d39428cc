"""The first seeds of the metamorphic suite."""

import pytest

pytest.importorskip("pyscipopt")

from .drawing import kind_of
from .runner import examine
from .worker import Worker


@pytest.fixture(scope="module")
def worker():
    with Worker() as worker:
        yield worker


@pytest.mark.parametrize("seed", range(28), ids=lambda seed: f"{seed}-{kind_of(seed)}")
def test_changes_leave_the_answer_alone(worker, seed):
    faults = [str(each) for each in examine(worker, seed, 3) if each.is_fault or each.weakened]
    assert not faults, "\n".join(faults)
