"""Key a kernel's cached machine code on all that it is made from, and let no bad file stop a solve.

numba looks only at the kernel's own file. It does name its cache files after the function, so a
digest in that name keeps old code from being found.
"""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numpy as np
from numba.core.caching import FunctionCache, NullCache

_log = logging.getLogger(__name__)

# Hexadecimal digits of a digest: no two versions collide, and paths stay short enough for Windows.
DIGEST_DIGITS = 16
# The modules whose functions become machine code. The decorators add to it.
compiled_modules = {"pyomo_tsp.runtime.lanes", "pyomo_tsp.runtime.linking"}


class KernelCache(NullCache):
    """numba's cache, and those that it passes over because they cannot be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._own = function, None
        # numba raises it if no folder can be written.
        with suppress(RuntimeError):
            self._own = FunctionCache(function)

    @property
    def cache_path(self) -> str | None:
        return self._own and self._own.cache_path

    @cached_property
    def _readable(self) -> list[Any]:
        """In numba's order of preference, as far as the one that it writes."""
        found = []
        for kind in _read_only_kinds():
            with suppress(OSError, RuntimeError):
                if (each := kind(self._function)).cache_path == self.cache_path:
                    break
                found.append(each)
        return [*found, self._own] if self._own else found

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for each in self._readable:
            try:
                if (compiled := each.load_overload(sig, target_context)) is not None:
                    return compiled
            except Exception as error:  # Unpickling a damaged file can raise anything.
                _discard(each, error)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            if self._own:
                self._own.save_overload(sig, cres)
        except Exception as error:  # Saving reads the index too.
            _discard(self._own, error)


@cache
def _read_only_kinds() -> list[type]:
    """A class of cache for each place where numba looks, which asks only that the folder exist."""
    kinds, usual = [], FunctionCache._impl_class
    for place in usual._locator_classes:
        rule = {"ensure_cache_path": lambda self: os.stat(self.get_cache_path())}
        impl = type("Impl", (usual,), {"_locator_classes": [type("Place", (place,), rule)]})
        kinds.append(type("ReadOnlyCache", (FunctionCache,), {"_impl_class": impl}))
    return kinds


def _discard(files: Any, error: Exception) -> None:
    """The index with the code, or it might come to name the code for other types of arguments."""
    _log.info("Passing over a kernel's cache in %s: %r", files.cache_path, error)
    with suppress(OSError):
        for file in Path(files.cache_path).glob(f"{files._impl.filename_base}.*nb[ic]"):
            file.unlink(missing_ok=True)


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
