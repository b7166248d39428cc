"""The values that the plan and the scenarios in play can take."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_tsp.modeling.limits import is_absent
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.draws import Draws
from pyomo_tsp.scenarios.layout import Layout
from pyomo_tsp.scenarios.source import Source

# Gives the scenarios in play, or None if none are known.
InPlay = Callable[[Layout], Source | None]
# With no scenario to go by, a RandomParam is taken to be positive.
UNKNOWN = (0.5, 2.0)
# A missing bound is put this many times beyond the other, since 1 / x is zero only at infinity.
# The oracle refuses a plan for which the proof then fails to hold.
STAND_IN_BOUND = 1e6


def ranges_in_play(stages: Stages, in_play: InPlay | None) -> Array:
    """Of the free first-stage Vars and then of the RandomParams, as two rows."""
    plan = np.array([bounds_of(var) for var in stages.first_vars if not var.fixed]).reshape(-1, 2).T
    reach = STAND_IN_BOUND * np.abs(np.nan_to_num(plan, posinf=0, neginf=0)).max(axis=0, initial=1)
    plan = plan.clip(-reach, reach)
    source = in_play(stages.layout) if in_play else None
    if source is None:
        return np.hstack([plan, np.tile(np.reshape(UNKNOWN, (2, 1)), stages.layout.width)])
    ends = source.ranges()
    if isinstance(source, Draws):
        # An end of zero is never drawn, and would hide that a factor is positive.
        support = source.support()
        ends = np.where(np.isfinite(support) & (support != 0), support, ends)
    return np.hstack([plan, ends])


def bounds_of(var: Any) -> tuple[float, float]:
    with suppress(ValueError):
        low, high = var.bounds
        return -np.inf if is_absent(low) else low, np.inf if is_absent(high) else high
    return -np.inf, np.inf
