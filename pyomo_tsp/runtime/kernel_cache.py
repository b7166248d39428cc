"""Key a kernel's cached machine code on all that it is made from.

numba looks only at the kernel's own file. It does name its cache files after the function, so a
digest in that name keeps old code from being found, without a hand in numba's private classes.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numpy as np

# Hexadecimal digits of a digest: no two versions collide, and paths stay short enough for Windows.
DIGEST_DIGITS = 16
# The modules whose functions become machine code. The decorators add to it.
compiled_modules = {"pyomo_tsp.runtime.lanes", "pyomo_tsp.runtime.linking"}


def name_by_sources(function: Callable[..., Any]) -> None:
    function.__qualname__ += f"_{_digest(function.__module__)}"


def remove_stale(dispatcher: Any) -> None:
    """Delete what was cached for other versions of this kernel's module."""
    module = dispatcher.py_func.__module__
    with suppress(OSError):
        if folder := dispatcher.stats.cache_path:
            for file in Path(folder).glob(f"{module.rpartition('.')[2]}.*.nb[ic]"):
                if _digest(module) not in file.name:
                    file.unlink(missing_ok=True)


@cache
def _digest(module: str) -> str:
    """Of the module, those that it takes code or records from, and the constants in them all."""
    digest = hashlib.sha256(f"{np.__version__} {llvmlite.__version__}".encode())
    sources = [module]
    for source in sources:
        names = vars(sys.modules[source])
        digest.update(Path(names["__file__"]).read_bytes())
        for name, value in list(names.items()):
            if _is_constant(value) and not name.startswith("__"):
                shown = value.tolist() if isinstance(value, np.ndarray) else value
                digest.update(f"{name}={shown!r}".encode())
            elif (origin := _origin(value)) and origin not in sources:
                sources.append(origin)
    return digest.hexdigest()[:DIGEST_DIGITS]


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze it into the code."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | str | np.generic | np.ndarray)


def _origin(value: Any) -> str | None:
    """The module of ours that it comes from, if a kernel can make use of it."""
    is_module = isinstance(value, ModuleType)
    origin = str(value.__name__ if is_module else getattr(value, "__module__", ""))
    is_record = isinstance(value, type) and issubclass(value, tuple)
    ours = origin.startswith("pyomo_tsp.") and (is_module or is_record)
    return origin if ours or origin in compiled_modules else None
