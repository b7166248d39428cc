"""Let Python run a kernel while the work is too small to repay compiling it, or even loading it.

Both ways give the same bits, so an answer never depends on which was taken.
"""

import math
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

# The seconds of Python that a process may spend in place of kernels, as estimated from the sizes
# of the calls. Loading the first kernel takes half as long, and compiling an LP's ten times.
ALLOWANCE = 1.0

_spent = 0.0


def is_small(seconds: float) -> bool:
    """Count a call. Once one has overdrawn the allowance, all the later ones are compiled too."""
    global _spent
    _spent += seconds
    return _spent <= ALLOWANCE


def give_up_python() -> None:
    """For a caller who knows that much work is to come."""
    is_small(math.inf)


def by_size(kernel: Any, seconds: float) -> Callable[..., Any]:
    """The kernel, or its source as Python runs it."""
    return np.errstate(all="ignore")(_source(kernel)) if is_small(seconds) else kernel


@cache
def _source(compiled: Any) -> Callable[..., Any]:
    """A copy of the function that calls such copies of its routines."""
    function = compiled.py_func
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if hasattr(names.get(name), "py_func"):
            names[name] = _source(names[name])
    return FunctionType(function.__code__, names, function.__name__)
