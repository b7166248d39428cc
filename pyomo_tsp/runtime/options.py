"""Check options on entry."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from pyomo_tsp.errors import OptionError, suggestion


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """An integer, or a float such as 1e6 that equals one."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise OptionError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def positive_number(name: str, value: Any, zero_allowed: bool = False) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan
    if not (number > 0 or (zero_allowed and number == 0)):
        raise OptionError(f"{name} must be a positive number; got {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"Unknown {name} {value!r}.{suggestion(str(value), choices)} "
            f"Choose from: {', '.join(choices)}."
        )
    return value


def reject_unknown(given: Iterable[str], valid: Collection[str], owner: str) -> None:
    for name in given:
        if name not in valid:
            raise OptionError(
                f"{owner} has no option {name!r}.{suggestion(name, valid)} "
                f"Valid options: {', '.join(sorted(valid))}."
            )
