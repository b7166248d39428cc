"""Show the package's log for --verbose. The library itself installs no handler."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logging_to_stderr(verbosity: int) -> Iterator[None]:
    if not verbosity:
        yield
        return
    logger, handler = logging.getLogger("pyomo_tsp"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s", "%H:%M:%S"))
    level, propagate = logger.level, logger.propagate
    logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    logger.addHandler(handler)
    # A model file may give the root logger a handler, which would show each line again.
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
