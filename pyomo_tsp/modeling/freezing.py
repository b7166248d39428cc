"""Notice when Pyomo copies the present value of a RandomParam into another component.

It keeps only the number, so the moment of evaluation is the one chance to see it.
"""

import inspect
from typing import Any

from pyomo.core import Param, Var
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


class RandomEntry(ParamData):
    """An entry of a RandomParam, which adds to that one's `frozen_in` whatever keeps its value."""

    __slots__ = ()

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        keeper, owner = _keeper(), self.parent_component()
        if keeper is not None and not hasattr(keeper, "frozen_in"):
            if super().__call__(exception=False) is None:
                raise ModelError(
                    f"{keeper.name} takes the value of the RandomParam {self.name}, which differs "
                    f"by scenario. {ADVICE}"
                )
            if not any(each is keeper for each in owner.frozen_in):
                owner.frozen_in.append(keeper)
        return super().__call__(*arguments, **options)


def _keeper() -> Any:
    frame = inspect.currentframe()
    while frame is not None:
        if (kind := _KEEPERS.get(frame.f_code.co_name)) is not None:
            caller = frame.f_locals.get("self")
            if getattr(caller, "ctype", None) is kind:
                return caller.parent_component()  # type: ignore[union-attr]
        frame = frame.f_back
    return None
