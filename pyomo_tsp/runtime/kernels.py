"""Decorators that compile a function with numba."""

from collections.abc import Callable
from typing import Any

import numba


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
    """A part of a `borrowing` kernel. Python cannot call it, which spares compiling a wrapper."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", **options)(function)


def summing(function: Callable[..., Any]) -> Any:
    """A routine whose sums may be taken in any order, and so in SIMD registers."""
    return routine(function, fastmath={"reassoc"})


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper of kernels, compiled into each of its callers."""
    return numba.njit(inline="always", error_model="numpy")(function)
