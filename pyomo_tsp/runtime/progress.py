"""Progress bars: on standard error, on a terminal only, and only once the work proves long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress(label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar by a number of units."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda count: None
        return
    scaled = total is not None and total >= 10_000
    with tqdm(
        desc=label, total=total, unit=f" {unit}", unit_scale=scaled, delay=0.5, leave=False
    ) as bar:
        yield bar.update
