"""Which random numbers a scenario holds, and what they are called."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

# The ways in which they can be drawn.
SAMPLERS = ("mc", "lhs", "sobol")
# What a table's inf becomes. It is far past NO_LIMIT, and dividing by it is exact.
LIFTED = 2.0**100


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
        # For each column: 1 if inf there only lifts limits, -1 if -inf does, and otherwise 0.
        self.find_open_ends: Callable[[], list[int]] | None = None
        # What was last given as `scenarios=` and its Table, so that a file is parsed only once.
        self.last_table: tuple[Any, Any] = (None, None)

    def open_ends(self) -> list[int]:
        """This walks the whole model, so ask only of a table that holds an infinity."""
        return self.find_open_ends() if self.find_open_ends else [0] * self.width

    def __getstate__(self) -> dict[str, Any]:
        """Without the way back to the model and its table."""
        return vars(self) | {"find_open_ends": None, "last_table": (None, None)}

    @property
    def chunk_size(self) -> int:
        """Scenarios in a chunk. Drawn values depend on it, so it must never change."""
        return 8192 if self.width <= 4 else 2048 if self.width <= 32 else 1024

    @property
    def can_draw(self) -> bool:
        return all(group.distribution is not None for group in self.groups if group.subscripts)
