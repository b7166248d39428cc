"""The block that holds one two-stage program."""

from typing import TYPE_CHECKING, Any

from pyomo.core.base.block import BlockData, declare_custom_block


@declare_custom_block("TwoStageBlock")
class TwoStageBlockData(BlockData):
    """A Pyomo Block that holds one two-stage program.

    What lies in a `Follower` or a `Recourse` is second stage, one copy a scenario. Every other Var
    and Constraint is first stage. The one active Objective outside the Followers is the cost of a
    single scenario, and its expectation is optimised. The arguments are those of any Block.
    """

    # What an import has to say of the model that it made. Every result repeats it.
    import_notes: tuple[str, ...] = ()


if TYPE_CHECKING:
    TwoStageBlock: Any = None  # The decorator defines it.
else:
    TwoStageBlock.__doc__ = TwoStageBlockData.__doc__  # noqa: F821
