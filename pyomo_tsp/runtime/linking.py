"""Optimise a kernel and its routines once, as a C compiler does a file of static functions.

numba optimises each function together with all that it calls, and makes machine code of the lot.
A routine that lies four calls deep would go through that five times, and only the last would run.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# The linkage of a function that a caller may copy, and drop if it is not used.
SHARED = "linkonce_odr"


class _RoutineLibrary(JITCodeLibrary):
    _final_module: Any

    def add_ir_module(self, ir_module: Any) -> None:
        # Copies in each caller would double LLVM's work, and gain nothing.
        for function in ir_module.functions:
            own = function.blocks and not function.linkage
            if own and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, module: Any) -> None:
        """Nothing but what linking needs."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._shared_module = module = self._final_module
        for function in _defined(module, "external"):
            function.linkage = SHARED
        # All that becomes machine code is the pointers that numba is about to fill in.
        pointers = [str(each) for each in module.global_variables if each.linkage.name == "common"]
        self._final_module = binding.parse_assembly("\n".join(pointers))


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # A record is hundreds of arguments. LLVM drops the unused ones of an internal function.
        for function in _defined(self._final_module, SHARED):
            function.linkage = "internal"
        super()._optimize_final_module()


def _defined(module: Any, linkage: str) -> list[Any]:
    return [f for f in module.functions if not f.is_declaration and f.linkage.name == linkage]


class Pipeline(Compiler):
    """A `pipeline_class`. A function that Python cannot call is left as LLVM IR."""

    def compile_extra(self, func: Any) -> Any:
        kind = _RoutineLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
        self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)
