"""How many draws each epoch of SQG takes, and how they are cut into steps."""

from pyomo_tsp.methods.sqg.epoch import LEGS

# The draws that set the first step rule: this many, but no more than an eighth of the budget.
WARM_UP, WARM_UP_SHARE = 32, 8
# Two draws are the fewest that show noise. A first leg should see a rare tail, if the
# budget has room for this many such legs.
FIRST_LEG, LEGS_IN_BUDGET = 2, 5000
# With fewer draws left than this many epochs of the present size, the next epoch takes them all:
# one more of this size would leave too few for its doubled successor.
LAST_EPOCH = 2.2
# Far from the optimum small batches do as well as large ones, so they double only this seldom.
TRAVELLING_EPOCHS = 4


class Schedule:
    """Batches double from epoch to epoch. With a `batch_size`, the steps double instead."""

    def __init__(self, budget: int, batch_size: int | None, rarity: float) -> None:
        self._budget, self._batch_size = budget, batch_size
        self.warm_up = min(WARM_UP, -(-budget // WARM_UP_SHARE))
        self.spent = self.warm_up >= budget
        self._leg_draws = batch_size or max(FIRST_LEG, min(int(rarity), budget // LEGS_IN_BUDGET))

    def next_epoch(self, drawn: int) -> tuple[int, int, int]:
        """Legs, steps in a leg, and draws in a step."""
        left = self._budget - drawn
        self.spent = left < LAST_EPOCH * LEGS * self._leg_draws
        leg_draws = max(1, left // LEGS) if self.spent else self._leg_draws
        batch = min(self._batch_size or leg_draws, left)
        repeats = max(1, leg_draws // batch)
        return left // (repeats * batch) if self.spent else LEGS, repeats, batch

    def review(self, epochs: int, travelling: bool) -> None:
        if not travelling or epochs % TRAVELLING_EPOCHS == 0 or self._batch_size:
            self._leg_draws *= 2
