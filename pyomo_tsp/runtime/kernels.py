"""Decorators that compile a function with numba."""

import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from pyomo_tsp.runtime.clock import pause_clocks, resume_clocks
from pyomo_tsp.runtime.kernel_cache import (
    KernelCache,
    compiled_modules,
    name_by_sources,
    remove_stale,
)
from pyomo_tsp.runtime.linking import Pipeline

_log = logging.getLogger(__name__)

NOTICE = "pyomo_tsp is compiling the kernels that this model needs. Later runs find them cached."


class _Listener(event.Listener):
    """Hears of all that numba compiles in this process, the user's functions too."""

    explained = False

    def on_start(self, compiling: Any) -> None:
        if not _is_ours(compiling):
            return
        pause_clocks()
        if compiling.data["dispatcher"].targetoptions.get("nogil"):
            _log.info("Compiling a kernel of %s", compiling.data["dispatcher"].py_func.__module__)
        if not self.explained and sys.stderr and sys.stderr.isatty():
            self.explained = True
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compiled: Any) -> None:
        if _is_ours(compiled):
            resume_clocks()
            remove_stale(compiled.data["dispatcher"])


def _is_ours(compiling: Any) -> bool:
    function = getattr(compiling.data.get("dispatcher"), "py_func", None)
    return getattr(function, "__module__", None) in compiled_modules


event.register("numba:compile", _Listener())
compiled_modules.add(__name__)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    options |= {"nogil": True, "error_model": "numpy", "pipeline_class": Pipeline}
    compiled_modules.add(function.__module__)
    compiled = numba.njit(**options)(function)
    # Sources that cannot be read give no digest, and so no cache.
    with suppress(OSError):
        name_by_sources(function)
        compiled._cache = KernelCache(function)
    return compiled


def borrowing(function: Callable[..., Any]) -> Any:
    """A kernel that creates no array, and so need not count references in its inner loops."""
    return kernel(function, _nrt=False)


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """A part of a kernel, which creates no array. Python cannot call it."""
    options |= {"no_cpython_wrapper": True, "_nrt": False}
    compiled_modules.add(function.__module__)
    compiled = numba.njit(error_model="numpy", pipeline_class=Pipeline, **options)(function)
    if template := getattr(compiled, "get_call_template", None):
        # numba would compile it again for each constant that it is called with.
        compiled.get_call_template = lambda given, named: template(
            tuple(map(numba.types.unliteral, given)), named
        )
    return compiled


def summing(function: Callable[..., Any]) -> Any:
    """A routine whose sums may be taken in any order, and so in SIMD registers."""
    return routine(function, fastmath={"reassoc"})


def inlined(function: Callable[..., Any]) -> Any:
    """A routine that is copied into each of its callers."""
    return routine(function, forceinline=True)
