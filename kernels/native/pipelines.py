"""Spare Numba the work that kernels do not need.

By itself it optimises every function three times, and makes machine code of each. Here a routine is
optimised once, with all that is inlined into it, and only routines become machine code.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler


class _RoutineLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _InlineLibrary(_RoutineLibrary):
    def _optimize_final_module(self) -> None:
        """Keep a copy for callers, and leave nothing to be made into machine code."""
        self._shared_module = self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                if function.linkage == llvm.Linkage.external:
                    self._shared_module.get_function(function.name).linkage = "linkonce_odr"
                function.linkage = "available_externally"


class RoutineCompiler(compiler.Compiler):
    library = _RoutineLibrary

    def define_pipelines(self) -> Any:
        state: Any = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class InlineCompiler(RoutineCompiler):
    library = _InlineLibrary
