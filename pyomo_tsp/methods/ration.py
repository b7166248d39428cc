"""Cut a search short after so much work, or at a share of the time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.task.task import Task


class _Ration(Clock):
    """A pass over the scenarios looks at the clock, so counting the looks counts work."""

    def __init__(self, whole: Clock, passes: float, share: float) -> None:
        super().__init__(share * whole.remaining)
        self._whole, self._passes = whole, passes

    @property
    def remaining(self) -> float:
        return min(super().remaining, self._whole.remaining) if self._passes >= 0 else 0.0

    def check(self) -> None:
        self._passes -= 1
        super().check()


@contextmanager
def rationed(task: Task, passes: float, share: float = 1.0) -> Iterator[None]:
    """What was found by then is the task's incumbent. Waiting for a cluster would count too."""
    before = task.clock, task.client
    task.clock, task.client = _Ration(task.clock, passes, share), None
    try:
        with suppress(Stopped):
            yield
    finally:
        task.clock, task.client = before
