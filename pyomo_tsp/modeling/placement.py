"""Say which components cannot be read, or not where they stand."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_tsp.errors import listing

_UNDERSTOOD = (Block, Complementarity, Constraint, Objective, SOSConstraint, Suffix)
_GDP = "Apply the transformation gdp.bigm or gdp.hull to the model first."
_REMEDIES = {
    Disjunct: _GDP,
    Disjunction: _GDP,
    LogicalConstraint: "Apply the transformation core.logical_to_linear to the model first.",
}


def misplaced(block: Any, conditions: list[Any], second: bool, follower: Any) -> Iterator[str]:
    """The faults of one active block, which may lie in the second stage and in a Follower."""
    for component in block.component_objects(active=True, descend_into=False):
        if isinstance(component, ActiveComponent) and component.ctype not in _UNDERSTOOD:
            # A transformation may deactivate every member, and leave their container active.
            if not component.is_indexed() or any(each.active for each in component.values()):
                remedy = _REMEDIES.get(component.ctype, "Restate it with Vars and Constraints.")
                yield (
                    f"{component.name} is a {component.ctype.__name__}, which is not supported. "
                    f"{remedy}"
                )
        elif isinstance(component, Complementarity) and component.ctype is Block and second:
            yield (
                f"{component.name} has been rewritten by a transformation of pyomo.mpec, and is no "
                f"longer a Complementarity. Solve the model as it was before."
            )
    if conditions and not second:
        yield (
            f"{conditions[0].name} lies outside every Recourse. Complementarity conditions "
            f"belong to the second stage: move it, and its variables, into a Recourse."
        )
    if conditions and follower:
        yield (
            f"{conditions[0].name} lies in the Follower {follower.name}, which must be an "
            f"LP or a convex QP. Move it into a Recourse beside the Follower."
        )


def misplaced_choices(sets: list[Any], disjuncts: list[Any]) -> Iterator[str]:
    """Of a second stage that is not classical recourse."""
    undecided = [each for each in disjuncts if not each.binary_indicator_var.fixed]
    for kind, found in (("SOSConstraint", sets), ("Disjunct", undecided)):
        if found:
            yield (
                f"The {kind} {listing(each.name for each in found)} is a discrete choice in the "
                f"second stage, which cannot stand in or beside a Follower or Complementarity "
                f"conditions. It works in the first stage, and in a Recourse that is chosen for "
                f"the model's own Objective alone. A convex piecewise linear cost needs no such "
                f"choice: write one inequality for each piece."
            )
