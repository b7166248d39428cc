"""Spread work over threads.

Kernels release the GIL and run in ordinary Python threads. numba's own thread pool is not used,
because its portable back end aborts when two threads (Dask's, or the user's) enter it at once.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Output = TypeVar("Output")

_this_thread = threading.local()


def thread_count() -> int:
    """Follows NUMBA_NUM_THREADS and numba.set_num_threads; one inside a worker thread."""
    if getattr(_this_thread, "is_worker", False):
        return 1
    try:
        numba.threading_layer()
    except ValueError:
        # No count has been set. Asking for it would start OpenMP, which kills a child forked later.
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


def mark_as_worker() -> None:
    """Declare that this thread is one of many, and must start no more."""
    _this_thread.is_worker = True


def in_threads(work: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
    """Yield work(item) in order. Work not yet begun is dropped if the caller stops early."""
    count = min(thread_count(), len(items)) if len(items) > 1 else 1
    if count == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count, initializer=mark_as_worker) as pool:
        # Each thread must see the caller's clock.
        context = copy_context()
        yield from pool.map(lambda item: context.copy().run(work, item), items)


def single_blas_thread() -> AbstractContextManager[Any]:
    """BLAS threads that spin between small products slow the kernels many times over."""
    if threading.current_thread() is not threading.main_thread():
        # The limit is process-wide, so overlapping callers would restore each other's.
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
