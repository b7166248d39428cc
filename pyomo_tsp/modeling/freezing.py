"""Notice when Pyomo copies the present value of a RandomParam into another component.

It keeps only the number, so the moment of evaluation is the one chance to see it.
"""

import inspect
import math
from typing import Any, NamedTuple

from pyomo.common.formatting import tabular_writer
from pyomo.core import Param, Piecewise, Var
from pyomo.core.base.param import ParamData

from pyomo_tsp.errors import ModelError

# The methods in which a component evaluates what it is given, and keeps the result.
_KEEPERS = {
    "construct": Param,
    "set_value": Param,
    "_getitem_when_not_present": Param,
    "_setitem_impl": Param,
    "_setitem_when_not_present": Param,
    "fix": Var,
}
ADVICE = "Use the RandomParam itself, or an Expression, in its place."


class _Bounds(NamedTuple):
    var: Any


class RandomEntry(ParamData):
    """An entry of a RandomParam, which adds to that one's `frozen_in` whatever keeps its value."""

    __slots__ = ()

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        keeper, owner = _keeper(), self.parent_component()
        if isinstance(keeper, Piecewise):
            raise ModelError(
                f"The Piecewise {keeper.name} would keep one value of the RandomParam {self.name} "
                f"in every scenario. Give it fixed points, and scale or shift its Vars by the "
                f"RandomParam in a Constraint or in the Objective."
            )
        if isinstance(keeper, _Bounds):
            owner.lost_bounds.append(keeper.var)
        elif keeper is not None and not hasattr(keeper, "frozen_in"):
            if super().__call__(exception=False) is None:
                raise ModelError(
                    f"{keeper.name} takes the value of the RandomParam {self.name}, which differs "
                    f"by scenario. {ADVICE}"
                )
            if not any(each is keeper for each in owner.frozen_in):
                owner.frozen_in.append(keeper)
        if super().__call__(exception=False) is None and _is_for_a_table(*arguments, **options):
            # Pyomo would log an error for each bound, and then print the row without numbers.
            return math.nan
        return super().__call__(*arguments, **options)


def _is_for_a_table(exception: Any = True) -> bool:
    """Whether pprint() or display() insists on a value."""
    frame = inspect.currentframe() if exception else None
    while frame is not None and frame.f_code is not tabular_writer.__code__:
        frame = frame.f_back
    return frame is not None


def _keeper() -> Any:
    frame = inspect.currentframe()
    while frame is not None:
        names = frame.f_code.co_name, frame.f_back and frame.f_back.f_code.co_name
        # Here a Piecewise turns its points into numbers, and gdp.hull the bounds of a Var.
        if frame.f_back and names[0] == "_characterize_function":
            return frame.f_back.f_locals.get("self")
        if names == ("bounds", "_get_well_defined_point"):
            return _Bounds(frame.f_locals["self"])
        if (kind := _KEEPERS.get(frame.f_code.co_name)) is not None:
            caller = frame.f_locals.get("self")
            if getattr(caller, "ctype", None) is kind:
                return caller.parent_component()  # type: ignore[union-attr]
        frame = frame.f_back
    return None
