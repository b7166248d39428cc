"""What a method hands in. It claims nothing: `verdict` checks it and grants the status."""

from dataclasses import dataclass
from enum import Enum, auto

from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.tolerances import PROOF_GAP


class Passed(Enum):
    """The test that a plan has passed, short of a bound."""

    NONE = auto()
    # No nearby plan is better.
    LOCAL = auto()
    # A stopping test on random draws.
    STATISTICAL = auto()


@dataclass
class Evidence:
    z: Array | None = None
    # The cost of z on the task's scenarios, by the oracle, where the method has it.
    value: float | None = None
    # No allowed plan costs less on these scenarios, however far away it lies.
    bound: float | None = None
    passed: Passed = Passed.NONE
    # How the method ended, for the message if no bound meets the plan.
    note: str = ""
    # Of the first-stage rows: positive at an upper bound, for the minimised cost.
    multipliers: Array | None = None
    # The gap that the user asked for.
    tolerance: float = PROOF_GAP
    # Whether a second opinion is worth having, although the method has settled.
    doubtful: bool = False
    # Whether the method ran out of time or iterations, as opposed to ideas.
    cut_short: bool = False
    # In place of a plan: a certificate, the sign of a ray, or the reason for giving up.
    finding: Termination | None = None
    # Where a later step should begin, if no plan is known by then.
    start: Array | None = None
    # Of the rows of the standards. No price is negative.
    prices: Array | None = None
