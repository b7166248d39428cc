"""Find where a transformation of pyomo.gdp has kept one value of a RandomParam.

It works out a big M, or the rows of a hull, from the numbers that it sees. A limit that stands
alone on one side of a Constraint is the exception: gdp.bigm and gdp.hull keep it as an expression.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pyomo.core import Constraint, TransformationFactory
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from pyomo_tsp.errors import listing


def frozen_in_disjuncts(disjuncts: list[Any], params: list[Any]) -> Iterator[str]:
    random = {id(entry) for param in params for entry in param.entries()}
    found: dict[str, dict[str, None]] = {}
    for param in params:
        for var in getattr(param, "lost_bounds", ()):
            found.setdefault("hull", {})[f"{param.name} in a bound of {var.name}"] = None
    for disjunct in disjuncts if random else ():
        if disjunct.transformation_block is None:
            continue
        # The block is named as in _pyomo_gdp_bigm_reformulation.
        home = disjunct.transformation_block.parent_block().local_name
        kind = home.removeprefix("_pyomo_gdp_").split("_reformulation")[0]
        kind = "bound_pretransformation" if _has_bounds_moved(disjunct) else kind
        for constraint in disjunct.component_data_objects(Constraint):
            for part, place in _evaluated(constraint, kind):
                for leaf in identify_mutable_parameters(part):
                    if id(leaf) in random:
                        found.setdefault(kind, {})[f"{leaf.name} in {place}"] = None
    for kind, uses in found.items():
        yield (
            f"gdp.{kind} has computed its numbers from one value of the RandomParam "
            f"{listing(uses)}, so they are wrong in other scenarios.\nInstead apply gdp.bigm with "
            f"a bigM= that is large enough for every scenario. Or give the Disjuncts' Vars fixed "
            f"bounds, and write each RandomParam alone on one side of its Constraint."
        )


def _evaluated(constraint: Any, kind: str) -> list[tuple[Any, str]]:
    """The expressions of which the transformation took the value, and where they stand."""
    lower, body, upper = constraint.to_bounded_expression()
    name = constraint.name
    parts = [(body, name)]
    for var in identify_variables(body):
        ends = (end for end in (var.lower, var.upper) if hasattr(end, "is_expression_type"))
        parts += [(end, f"a bound of {var.name}") for end in ends]
    if kind == "bigm":
        with suppress(KeyError):
            sides = TransformationFactory("gdp.bigm").get_M_value_src(constraint)
            return parts if any(M is not None and given is None for M, given, _ in sides) else []
        return []  # With no record of an M, it was deactivated beforehand.
    return parts if kind == "hull" else [*parts, (lower, name), (upper, name)]


def _has_bounds_moved(block: Any) -> bool:
    """Whether gdp.bound_pretransformation has worked on a block that holds this one."""
    name = "_pyomo_gdp_bound_pretransformation_reformulation"
    return block is not None and (hasattr(block, name) or _has_bounds_moved(block.parent_block()))
