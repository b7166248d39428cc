"""Tell a bound from the absence of one."""

from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import value
from pyomo.core.expr import identify_mutable_parameters

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.tolerances import NO_LIMIT


def is_absent(bound: Any) -> bool:
    """None, or NO_LIMIT and more: a number, or an expression of Params that are not random."""
    if bound is None or bound.__class__ in native_numeric_types:
        return bound is None or abs(bound) >= NO_LIMIT
    if not hasattr(bound, "is_potentially_variable") or bound.is_potentially_variable():
        return False
    leaves = list(identify_mutable_parameters(bound))
    # Pyomo lists units among the Params. The number beside one may be far.
    params = [leaf for leaf in leaves if leaf.is_parameter_type()]
    if any(isinstance(param.parent_component(), RandomParam) for param in params):
        return False
    far = any(abs(param(exception=False) or 0) >= NO_LIMIT for param in params)
    far = far or len(params) < len(leaves)
    return far and abs(value(bound, exception=False) or 0) >= NO_LIMIT


def bounded(constraint: Any) -> tuple[Any, Any, Any]:
    """Its lower bound, body and upper bound."""
    try:
        return constraint.to_bounded_expression()  # type: ignore[no-any-return]
    except ValueError:
        raise ModelError(
            f"{constraint.name} is a range with a variable in a bound. Split it."
        ) from None
