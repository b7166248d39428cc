"""Leave a routine as LLVM IR, for the kernel that calls it to optimise.

numba optimises each function together with all that it calls, and makes machine code of the lot.
A routine that lies four calls deep would go through that five times, and only the last would run.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class LinkOnly(Compiler):
    """A `pipeline_class` for functions that Python never calls."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Nothing but what linking needs."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # A caller links this copy, and drops what it does not use.
        self._shared_module = _with_linkage(self._final_module.clone(), "linkonce_odr")
        # LLVM makes no machine code for a function that is said to be available elsewhere.
        _with_linkage(self._final_module, "available_externally")


def _with_linkage(module: Any, linkage: str) -> Any:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name in ("external", "linkonce_odr"):
            function.linkage = linkage
    return module
