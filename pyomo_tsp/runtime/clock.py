"""Stop long work on time, or when the user presses Ctrl-C."""

import math
import signal
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.options import positive_number

Item = TypeVar("Item")

# Seconds for each of the few things that are still done once time is up, such as a last bound.
GRACE = 0.2
# Seconds that reading gets under any limit, so that a small model always comes back with a plan.
LEAST_FOR_READING = 1.0
# Time is kept back at this many times the pace so far, unless that is over this share of the limit.
CAUTION, MOST_KEPT_BACK = 1.5, 0.75
# Turns of a Python loop between looks at the clock: some milliseconds, beside which a look is free.
STRIDE = 1000


class Stopped(Exception):
    """Unwinds a method whose time is up. The message says why."""


class _WorkingTime:
    """Stands still while a kernel compiles. numba compiles in one thread at a time, and nests."""

    def __init__(self) -> None:
        self._depth = 0
        # The seconds left out, and when the present pause began: one value, for other threads.
        self._state = (0.0, math.inf)

    def now(self) -> float:
        now, (left_out, since) = time.perf_counter(), self._state
        return min(now, since) - left_out

    def pause(self) -> None:
        self._depth += 1
        if self._depth == 1:
            self._state = (self._state[0], time.perf_counter())

    def resume(self) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._state = (time.perf_counter() - self.now(), math.inf)


_working = _WorkingTime()
pause_clocks, resume_clocks, working_time = _working.pause, _working.resume, _working.now


class Clock:
    """`elapsed` is wall time. What `remaining` counts down leaves out compiling."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit, self._start, self._began = limit, time.perf_counter(), _working.now()
        self._limit = math.inf if limit is None else limit
        self.interrupted = self._expired = False
        # The scenarios that must be visited once time is up, and the seconds kept back for that.
        self.owed, self._kept_back, self._pace = 0, 0.0, 0.0
        # Kernels cannot read the time, so they watch this flag, which another thread raises.
        self.alarm = np.zeros(1, bool)

    @classmethod
    def of(cls, time_limit: "float | Clock | None") -> "Clock":
        """For a user's option. The command line, which may read first, hands on its own clock."""
        if isinstance(time_limit, Clock):
            return time_limit
        return cls(None if time_limit is None else positive_number("time_limit", time_limit, True))

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted or self._expired else max(0.0, self._left - self._kept_back)

    @property
    def _left(self) -> float:
        return self._limit - (_working.now() - self._began)

    def note_pace(self, seconds: float) -> None:
        """What a scenario takes. The clock runs out early by what those that are `owed` need."""
        self._pace = seconds
        if self.remaining:
            needed = CAUTION * seconds * self.owed - GRACE
            self._kept_back = needed if 0 < needed < MOST_KEPT_BACK * self._limit else 0.0

    def owe(self, count: int) -> None:
        self.owed = count
        self.note_pace(self._pace)

    def overtime(self) -> "Clock":
        """For the last work once it has run out: what was kept back, and a little more."""
        unused = 0.0 if self.interrupted or self._limit == math.inf else max(self._left, 0.0)
        return Clock(GRACE + unused)

    @property
    def reason(self) -> str:
        if self.interrupted:
            return "Interrupted by Ctrl-C."
        return f"The time limit of {self.limit or 0:g} s was reached."

    def expire(self) -> None:
        """Another solver has used up what time it could be given."""
        self._expired = True

    def check(self) -> None:
        if self.remaining == 0:
            raise Stopped(self.reason)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Ring the alarm when time is up, or at a first Ctrl-C. A second one raises as usual."""
        listening, speaking = socket.socketpair()
        watcher = threading.Thread(target=self._watch, args=(listening,), daemon=True)
        token = _running.set(self)
        with listening, speaking, self._catching_interrupts(speaking):
            watcher.start()
            try:
                yield
            finally:
                _running.reset(token)
                speaking.shutdown(socket.SHUT_WR)
                watcher.join()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """As `running`, for the work that comes before there can be any plan."""
        limit, self._limit = self._limit, max(self._limit, LEAST_FOR_READING)
        try:
            with self.running():
                yield
        finally:
            self._limit = limit

    def _watch(self, listening: socket.socket) -> None:
        while self.remaining:
            listening.settimeout(min(self.remaining + _LATE, threading.TIMEOUT_MAX / 1e4))
            with suppress(TimeoutError):
                if not (signals := listening.recv(64)):
                    return
                self.interrupted |= signal.SIGINT in signals
        self.alarm[0] = True

    @contextmanager
    def _catching_interrupts(self, speaking: socket.socket) -> Iterator[None]:
        """Python handles a signal only between kernels, but tells the socket of it at once."""
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def run_out(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        speaking.setblocking(False)
        signal.signal(signal.SIGINT, run_out)
        before = signal.set_wakeup_fd(speaking.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            signal.signal(signal.SIGINT, signal.default_int_handler)


# Seconds, so that the watcher never wakes before the limit.
_LATE = 1e-3
_NEVER = Clock()
_running: ContextVar[Clock] = ContextVar("clock", default=_NEVER)


def alarm() -> Array:
    """The flag of the clock that is running, for a kernel to watch."""
    return _running.get().alarm


def check_alarm() -> None:
    """Call after a kernel that watched the alarm, whose results mean nothing if it rang."""
    if alarm()[0]:
        raise Stopped(_running.get().reason)


def running_clock() -> Clock:
    return _running.get()


def check_clock() -> None:
    _running.get().check()


def watched(items: Iterable[Item]) -> Iterator[Item]:
    """The items, until time is up. A short loop always runs to its end."""
    for count, item in enumerate(items, 1):
        if not count % STRIDE:
            check_clock()
        yield item
