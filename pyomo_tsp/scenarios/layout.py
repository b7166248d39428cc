"""Which random numbers a scenario holds, and what they are called."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

# The ways in which they can be drawn.
SAMPLERS = ("mc", "lhs", "sobol")


@dataclass(frozen=True)
class RandomGroup:
    """One RandomParam. `subscripts` are like "[north]", or a lone "" for a scalar."""

    name: str
    local_name: str
    subscripts: tuple[str, ...]
    # None, a joint distribution, or a list with one distribution for each entry.
    distribution: Any = None


class Layout:
    """The columns of a scenario: every entry of every RandomParam, in order."""

    def __init__(self, groups: Sequence[RandomGroup]) -> None:
        self.groups = tuple(groups)
        taken = Counter(group.local_name for group in groups)
        taken.update(["scenario", "probability"])
        self.columns = [
            (group.local_name if taken[group.local_name] == 1 else group.name) + subscript
            for group in groups
            for subscript in group.subscripts
        ]
        self.width = len(self.columns)

    @property
    def chunk_size(self) -> int:
        """Scenarios in a chunk. Drawn values depend on it, so it must never change."""
        return 8192 if self.width <= 4 else 2048 if self.width <= 32 else 1024

    @property
    def can_draw(self) -> bool:
        return all(group.distribution is not None for group in self.groups if group.subscripts)
