"""Limit a step by the work that it does, so that a machine's speed changes no choice.

Work is counted where it is done, in about a microsecond each.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pyomo_tsp.runtime.clock import Stopped, running_clock


class Spent(Stopped):
    """Unwinds a step that has used up its budget."""


@dataclass
class _Budget:
    work: float = math.inf
    # The seconds that must be left for later steps.
    reserve: float = 0.0


_budget: ContextVar[_Budget] = ContextVar("budget")


@contextmanager
def budget(work: float, share: float = 1.0) -> Iterator[None]:
    """So much work, in this share of the time that is left."""
    left = running_clock().remaining
    token = _budget.set(_Budget(work, (1 - share) * left if left < math.inf else 0.0))
    try:
        yield
    finally:
        _budget.reset(token)


def work_left() -> float:
    return _budget.get(_Budget()).work


def count_work(work: float) -> None:
    _budget.get(_Budget()).work -= work


def begin_work(work: float) -> None:
    """Count work that is about to be done, unless the budget is spent."""
    left = _budget.get(_Budget())
    if left.work <= 0 or running_clock().remaining < left.reserve:
        raise Spent("The budget of this step ran out.")
    left.work -= work
