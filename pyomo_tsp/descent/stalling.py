"""End a search whose gap shrinks too slowly to close within the step's budget."""

import math

from pyomo_tsp.runtime.budget import Spent, work_left

# The pace is judged over each such share of the budget. Over less, gaps move too unevenly.
WINDOW = 1 / 8


class Pace:
    """Without a budget no other step waits, and it never objects."""

    def __init__(self) -> None:
        self._left, self._gap = work_left(), math.inf
        self._window = WINDOW * self._left

    def check(self, gap: float, still_to_close: float) -> None:
        """`gap` must never grow. Its fall since the last check is carried on in a straight line."""
        left = work_left()
        if left == math.inf or (spent := self._left - left) < self._window:
            return
        if gap < math.inf and (self._gap - gap) * left < still_to_close * spent:
            raise Spent("The gap of this step had stopped shrinking.")
        self._left, self._gap = left, gap
