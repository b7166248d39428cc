"""Anneal one plan, where the variables are too many for fresh starts to cover.

A step prices many moves in one call, all from the plan's bases, so a scenario that a move does not
touch takes no pivot. Moves of few variables among many seldom interfere. So all that pass
Metropolis's test are made at once, and the next step falls back on one of them if their sum fails.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from pyomo_tsp.region.segments import PARALLEL, moves_along
from pyomo_tsp.runtime.arrays import Array, finite
from pyomo_tsp.search.landscape import Landscape, Point

# A step solves about this many scenarios, which hides the cost of its call, within limits on moves.
STEP_SCENARIOS, STEP_MOVES = 800, (4, 32)
# Moves are spread evenly over the magnitudes between these shares of the plan's size.
SHORTEST, LONGEST = 0.005, 0.3
# In these shares of the moves, nothing or one variable makes up for a row. In the rest, all do.
ALONE, PAIRED = 0.1, 0.25
# The temperature lets this share of the latest uphill moves pass, at first and at last. So it needs
# no unit, and suits many small jumps as well as a few large ones.
HOT, COLD, LATEST = 0.15, 0.015, 1000
# It is lowered so many times, and the stages after the hottest each hand on their best plan.
STAGES, HOTTEST = 24, 8


class Annealing:
    """Only `movable` variables change."""

    def __init__(
        self, landscape: Landscape, rng: np.random.Generator, movable: Array, start: Point
    ) -> None:
        self._landscape, self._rng, self._columns = landscape, rng, np.flatnonzero(movable)
        region, linear = landscape.task.region, landscape.task.region.linear
        values, slopes = region.linearise(start.x)
        rows, equal = finite(slopes).toarray(), region.row_lower == region.row_upper
        self._scaled = rows[linear] * landscape.sizes * movable
        self._free = linalg.null_space(
            np.vstack([self._scaled[equal[linear]], np.eye(len(movable))[~movable]])
        )
        self._rows = rows[linear & ~equal]
        here, values = self._rows @ start.x, values[linear & ~equal]
        near = PARALLEL * np.abs(self._rows) @ landscape.sizes
        self._low = here - (values - region.row_lower[linear & ~equal]).clip(0) - near
        self._high = here + (region.row_upper[linear & ~equal] - values).clip(0) + near
        self._x, self._fallback = start.x, (start.value, start.x)
        self._bases: Array | None = None
        # For each of the latest uphill moves, the temperature from which it would have passed.
        self._heats: deque[float] = deque(maxlen=LATEST)

    def plans(self, moves: float) -> Iterator[Array]:
        """The best of each cool stage that moved, after about so many moves in all."""
        width = int(np.clip(STEP_SCENARIOS // self._landscape.source.count, *STEP_MOVES))
        for stage, share in enumerate(np.geomspace(HOT, COLD, STAGES)):
            steps = range(int(np.ceil(moves / STAGES / width)))
            passed = [each for _ in steps for each in self._step(width, share)]
            if passed and stage >= HOTTEST:
                yield min(passed, key=lambda each: each[0])[1]

    def _step(self, width: int, share: float) -> list[tuple[float, Array]]:
        """The costs and plans of the moves that passed."""
        x, moves = self._x, self._moves(width)
        moves = moves[self._are_inside(x + moves) & moves.any(axis=1)]
        plans = np.vstack([x, x + moves])
        values, self._bases = self._landscape.values(plans, self._bases)
        luck, heats = self._rng.exponential(size=len(plans)), np.sort(self._heats)
        temperature = heats[int(share * len(heats))] if len(heats) else 0
        if values[0] - self._fallback[0] > temperature * luck[0]:
            self._x = self._fallback[1]
            self._fallback = np.finfo(float).max, self._x
            return []
        needed = (values[1:] - values[0]) / luck[1:]
        self._heats.extend(needed[(needed > 0) & np.isfinite(needed)].tolist())
        taken = np.flatnonzero(needed <= temperature)
        passed = [(values[k + 1], plans[k + 1]) for k in taken]
        self._fallback = passed[0] if passed else (values[0], x)
        sums = x + moves[taken].cumsum(axis=0)
        self._x = sums[self._are_inside(sums)][-1] if passed else x
        return passed

    def _moves(self, count: int) -> Array:
        rng, sizes = self._rng, self._landscape.sizes
        columns = self._columns[rng.integers(len(self._columns), size=count)]
        kinds = np.searchsorted([ALONE, ALONE + PAIRED], rng.random(count))
        moves = moves_along(self._scaled, columns, np.array([0, 1, len(sizes)])[kinds], rng)
        if self._free.shape[1] < len(self._columns):
            moves = moves @ self._free @ self._free.T
            moves[np.abs(moves) < PARALLEL] = 0
        lengths = LONGEST * (SHORTEST / LONGEST) ** rng.random(count)
        return np.copysign(lengths, rng.random(count) - 0.5)[:, None] * moves * sizes

    def _are_inside(self, plans: Array) -> Array:
        first, rows = self._landscape.problem.first, plans @ self._rows.T
        boxed = ((plans >= first.lower) & (plans <= first.upper)).all(axis=1)
        return boxed & ((rows >= self._low) & (rows <= self._high)).all(axis=1)
