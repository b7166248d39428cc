"""End a step that will not finish within its budget, so that the next one starts sooner."""

import math

from pyomo_tsp.runtime.budget import Spent, work_left

# The pace is judged over each such share of the budget. Over less, gaps move too unevenly.
WINDOW = 1 / 8
# A step that still promises this share of the cost is far from the end.
FAR_FROM_END = 1e-3


class Pace:
    """A tree slows as it grows: each doubling of its work takes about as much off its gap.

    Without a budget no other step waits, and the search goes on.
    """

    def __init__(self) -> None:
        self._budget, self._spent, self._gap = work_left(), 0.0, math.inf

    def check(self, gap: float, still_to_close: float) -> None:
        """`gap` must never grow."""
        if not 0 < self._budget < math.inf:
            return
        if (spent := self._budget - work_left()) < self._spent + WINDOW * self._budget:
            return
        if self._gap < math.inf:
            fall_a_doubling = (self._gap - gap) / math.log2(spent / self._spent)
            if fall_a_doubling * math.log2(self._budget / spent) < still_to_close:
                raise Spent("The gap of this step shrank too slowly.")
        self._spent, self._gap = spent, gap


class Growth:
    """A master that holds more nonzeros than the equivalent is dearer to solve again and again."""

    def __init__(self, equivalent: int) -> None:
        self._budget, self._equivalent = work_left(), equivalent

    def check(self, master: int, promised: float) -> None:
        """`promised` is the share of the cost that the next step should gain."""
        late = work_left() < (1 - WINDOW) * self._budget
        if late and master > self._equivalent and promised > FAR_FROM_END:
            raise Spent("The master problem has outgrown the equivalent.")
