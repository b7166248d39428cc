"""Progress, once the work proves long: in the log if that is on, or else as a bar on a terminal."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

logger = logging.getLogger(__name__)

# Seconds between two lines of progress at INFO: a sign of life, and still a short log of an hour.
INTERVAL = 5.0


class Pace:
    """Lets one line through in each INTERVAL, and with `at_once` the first too."""

    def __init__(self, at_once: bool = False) -> None:
        self._next = time.monotonic() + (0 if at_once else INTERVAL)

    def is_due(self) -> bool:
        if due := (now := time.monotonic()) >= self._next:
            self._next = now + INTERVAL
        return due


def _in_the_log(label: str, total: int, unit: str) -> Callable[[int], None]:
    pace, done = Pace(), 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if pace.is_due():
            logger.info("%s: %s of %s %s", label, f"{done:,}", f"{total:,}", unit)

    return advance


@contextmanager
def progress(label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances by a number of units. Work without a total logs for itself."""
    logged = logger.isEnabledFor(logging.INFO)
    if logged or not (sys.stderr and sys.stderr.isatty()):
        yield _in_the_log(label, total, unit) if logged and total else lambda count: None
        return
    scaled = total is not None and total >= 10_000
    with tqdm(
        desc=label, total=total, unit=f" {unit}", unit_scale=scaled, delay=0.5, leave=False
    ) as bar:
        yield bar.update
