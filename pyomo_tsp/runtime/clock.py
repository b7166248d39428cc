"""Stop long work on time, or when the user presses Ctrl-C."""

import math
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from pyomo_tsp.runtime.arrays import Array

# Seconds for each of the few things that are still done once time is up, such as pricing the plan.
GRACE = 0.2


class Stopped(Exception):
    """Unwinds a method whose time is up. The message says why."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self.interrupted = self._expired = False
        # Kernels cannot read the time, so they watch this flag, which another thread raises.
        self.alarm = np.zeros(1, bool)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted or self._expired else max(0.0, self._limit - self.elapsed)

    @property
    def reason(self) -> str:
        if self.interrupted:
            return "Interrupted by Ctrl-C."
        return f"The time limit of {self._limit:g} s was reached."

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

    def _watch(self, listening: socket.socket) -> None:
        with suppress(TimeoutError):
            while self.remaining:
                listening.settimeout(min(self.remaining + _LATE, threading.TIMEOUT_MAX / 1e4))
                if not (signals := listening.recv(64)):
                    return
                self.interrupted |= signal.SIGINT in signals
        self.alarm[0] = not self.remaining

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
