"""Keep to the time limit inside libraries that watch no clock."""

import ctypes
import threading
import time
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
    return future.result()


def preemptible(work: Callable[[], Output]) -> Output:
    """For a library's long Python code, which watches no clock. Its work is lost if time is up."""
    clock, working = running_clock(), True
    throw = ctypes.pythonapi.PyThreadState_SetAsyncExc
    thread, exception = ctypes.c_ulong(threading.get_ident()), ctypes.py_object(_Preempted)

    def watch() -> None:
        # Python drops an exception that lands in a finaliser, so once may not be enough.
        while working:
            time.sleep(POLL)
            if not clock.remaining and working:
                throw(thread, exception)

    try:
        try:
            threading.Thread(target=watch, daemon=True).start()
            return work()
        finally:
            # An assignment, unlike a call, cannot itself be preempted.
            working = False
    except _Preempted:
        raise Stopped(clock.reason) from None


class _Preempted(BaseException):
    """No `except Exception` of the library's can swallow it."""
