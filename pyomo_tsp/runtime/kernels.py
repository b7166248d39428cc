"""Decorators that compile a function with numba."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

NOTICE = "pyomo_tsp is compiling the kernels that this model needs. Later runs find them cached."


class _Notice(event.Listener):
    """Explains the wait, once, to someone at a terminal."""

    given = False

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith("pyomo_tsp.")
        if ours and not self.given and sys.stderr and sys.stderr.isatty():
            self.given = True
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compiled: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache folder can be written.
        return numba.njit(**options)(function)


def borrowing(function: Callable[..., Any]) -> Any:
    """A kernel that creates no array, and so need not count references in its inner loops."""
    return kernel(function, _nrt=False)


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """A part of a kernel, which creates no array. Python cannot call it."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(error_model="numpy", **options)(function)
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
