"""numba's compiler, less the work on LLVM's side that a kernel does not need.

numba treats every function as one that may be called by itself. It optimises each twice, first
function by function and then as a module, and generates machine code for it. But a helper is only
ever used as a part of a kernel, whose module is optimised with all its helpers linked in. So:

                          function passes   module passes   machine code
    kernel                no                yes             yes
    helper                yes               no              no

A helper keeps its function passes, which shrink it before it is copied into each caller. Together
this saves a tenth of the time of compiling. The methods below are private ones of numba, and stand
unchanged from version 0.55 on. Should one be renamed, that step is simply done again.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_Library: Any = JITCodeLibrary  # numba's name for the LLVM module of one function.


class _KernelLibrary(_Library):
    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This keeps a copy for the callers.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM generates no code for those.
        super()._finalize_final_module()


class _Pipeline(Compiler):
    library_class: Any

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class KernelPipeline(_Pipeline):
    library_class = _KernelLibrary


class HelperPipeline(_Pipeline):
    library_class = _HelperLibrary
