"""A second stage that optimises, and the multipliers of its constraints."""

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.var import IndexedVar

from pyomo_tsp.errors import ModelError


class FollowerData(BlockData):
    """One follower. Its Vars, Constraints and Objective have one copy in each scenario."""


class Follower(Block):
    """A second stage that is an LP, a convex QP or smooth, filled by hand or by ``rule=``.

    In each scenario its Vars optimise its own Objective, subject to its Constraints and their
    bounds, with everything outside it taken as given. Several Followers play a Nash game. Among
    several equilibria, the one that is best for the model's Objective is taken.
    """

    _ComponentDataClass = FollowerData

    def __new__(cls, *sets: Any, **options: Any) -> "Follower":
        if cls is Follower:
            scalar = not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)
            cls = ScalarFollower if scalar else IndexedFollower
        return object.__new__(cls)


class ScalarFollower(FollowerData, Follower):
    def __init__(self, *sets: Any, **options: Any) -> None:
        BlockData.__init__(self, component=self)
        Follower.__init__(self, *sets, **options)
        self._data[None] = self
        self._index = UnindexedComponent_index


class IndexedFollower(Follower):
    pass


class Multipliers(IndexedVar):
    """The duals that a model has asked of one Follower, by the names of their constraints."""


def dual(constraint: Any) -> Any:
    """The multiplier of a Follower's Constraint, for use in the second stage or the Objective.

    It is the change in the follower's objective for each unit added to the constraint's bound,
    which is the sign of Pyomo's `dual` Suffix.
    """
    if getattr(constraint, "ctype", None) is not Constraint:
        shown = getattr(constraint, "name", None) or repr(constraint)
        raise ModelError(f"dual() takes a Constraint of a Follower, and {shown} is no Constraint.")
    if constraint.is_indexed():
        raise ModelError(
            f"{constraint.name} is indexed. Take one of its members: dual({constraint.name}[i])."
        )
    follower = constraint.parent_block()
    while not (follower is None or isinstance(follower, FollowerData)):
        follower = follower.parent_block()
    if follower is None:
        raise ModelError(
            f"dual({constraint.name}) has no meaning: that constraint is in no Follower. The "
            f"shadow prices of first-stage constraints are in result.duals."
        )
    if (asked := multipliers_of(follower)) is None:
        asked = Multipliers(AnySet, dense=False)
        follower.add_component(unique_component_name(follower, "multiplier"), asked)
    return asked[key_of(constraint, follower)]


def multipliers_of(follower: Any) -> Any:
    variables = follower.component_objects(Var, descend_into=False)
    return next((each for each in variables if isinstance(each, Multipliers)), None)


def key_of(constraint: Any, follower: Any) -> str:
    """A name outlives clone(), and a constraint that is deleted and declared again."""
    home = constraint.parent_block()
    while home is not None and home is not follower:
        home = home.parent_block()
    # What a Reference brought in lives outside the Follower, and goes by its full name.
    return str(constraint.getname(fully_qualified=True, relative_to=home))
