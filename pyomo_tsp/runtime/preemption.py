"""Keep to the time limit inside libraries that watch no clock."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from pyomo_tsp.runtime.clock import Stopped, running_clock

Output = TypeVar("Output")

# Seconds between looks at the clock.
POLL = 0.05
# Work that was left running. Only the caller's thread may free it, as CasADi is not thread-safe.
_abandoned: list[tuple[Future[object], object]] = []


def abandonable(work: Callable[[], Output]) -> Output:
    """For compiled code that stops by itself, but late. It is left to end in its own thread."""
    _abandoned[:] = [each for each in _abandoned if not each[0].done()]
    clock, pool = running_clock(), ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    while wait([future], POLL).not_done:
        if not clock.remaining and wait([future], POLL).not_done:
            _abandoned.append((future, work))  # type: ignore[arg-type]
            raise Stopped(clock.reason)
    # Its thread must not outlive a solve that has ended.
    pool.shutdown()
    return future.result()
