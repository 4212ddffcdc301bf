"""Sparing LLVM the work that numba would have it do twice over, for functions that allocate nothing."""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Whole(JITCodeLibrary):
    """It is optimised once, with its callees built in, and not beforehand as well."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def add_ir_module(self, module: Any) -> None:
        # The way in from Python is long, and runs only once a call.
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _ForCallers(JITCodeLibrary):
    """numba builds a function into each caller. One that Python never calls needs no machine code besides."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for own, shared in zip(self._final_module.functions, self._shared_module.functions, strict=True):
            if not own.is_declaration:
                own.linkage = "available_externally"
                shared.linkage = "linkonce_odr" if shared.linkage.name == "external" else shared.linkage


class SparingCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        if not self.state.flags.nrt:
            kind = _ForCallers if self.state.flags.no_cpython_wrapper else _Whole
            self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(function)
