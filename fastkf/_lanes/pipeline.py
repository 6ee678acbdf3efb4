"""Numba's compiler, less the work that our kernels do not need.

By itself Numba optimises each function and makes machine code of it, and then does both again in
every caller. Here a kernel stays as LLVM IR, and only its entry point becomes machine code.
"""

import contextlib
import gc
from collections import Counter
from collections.abc import Iterator
from typing import Any

from numba.core import ir
from numba.core.analysis import must_use_alloca
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder, Flags
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.environment import lookup_environment
from numba.core.lowering import Lower
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NativeLowering, NopythonRewrites

from fastkf._lanes.bridge import align_stack


class _SharedFlags(Flags):
    """The options that Numba's own functions, such as `min`, inherit from a caller.

    Numba compares them at every operator that it types, and compiles anew for each variant.
    """

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


def _shared_flags(allocates: bool) -> Flags:
    flags = _SharedFlags()
    flags.nrt, flags.error_model = allocates, "numpy"
    return flags


_FLAGS = {allocates: _shared_flags(allocates) for allocates in (False, True)}


class _NoMachineCode:
    """Stands in for the code generator where Numba would hand a new function its environment."""

    def set_env(self, name: str, environment: object) -> None:
        """Its entry point does that, once there is machine code."""


class _EntryLibrary(JITCodeLibrary):
    """An entry point and all that it calls, optimised together and once."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.stage_calls: list[Any] = []

    def all_stage_calls(self) -> list[Any]:
        """Its own, and those of the kernels that it calls."""
        ours = (
            each for each in dict.fromkeys(self._linking_libraries) if hasattr(each, "stage_calls")
        )
        return [*self.stage_calls, *(call for each in ours for call in each.all_stage_calls())]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)

    def _finalize_specific(self) -> None:
        super()._finalize_specific()
        for variable in self._final_module.global_variables:
            if environment := lookup_environment(variable.name):  # a kernel's `print` needs it
                self.codegen.set_env(variable.name, environment)


class _KernelLibrary(_EntryLibrary):
    """A kernel's IR, and the kernels that it calls."""

    codegen = _NoMachineCode()

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        if self._shared_module is None:
            module = super()._get_module_for_linking()
            for library in dict.fromkeys(self._linking_libraries):
                module.link_in(library._get_module_for_linking(), preserve=True)
        return self._shared_module


class _KernelLower(Lower):
    """With no references to count, a variable needs no clearing, and often no memory."""

    def _find_singly_assigned_variable(self) -> None:
        super()._find_singly_assigned_variable()
        # The first block comes before every other, so what only it assigns is a plain LLVM value.
        # That covers the arguments, whose nested tuples are slow to load and store.
        assigned = {
            label: [statement.target.name for statement in block.find_insts(ir.Assign)]
            for label, block in self.blocks.items()
        }
        counts = Counter(name for names in assigned.values() for name in names)
        once = {name for name in assigned[min(assigned)] if counts[name] == 1}
        self._singly_assigned_vars |= once - must_use_alloca(self.blocks)

    def pre_lower(self) -> None:
        super().pre_lower()
        align_stack(self.builder.function)  # the kernels that are merged into it cannot ask

    def delvar(self, name: str) -> None:
        pass


@register_pass(mutates_CFG=True, analysis_only=False)
class _KernelLowering(NativeLowering):
    _name = "fastkf_kernel_lowering"
    lowering_class = _KernelLower


@contextlib.contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects that stay alive, and each sweep visits them all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class EntryCompiler(CompilerBase):
    """Compiles a function that Python calls."""

    library_class = _EntryLibrary

    def passes(self) -> PassManager:
        return DefaultPassBuilder.define_nopython_pipeline(self.state)

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = self.passes()
        run = manager.run

        def run_with_shared_flags(state: Any) -> None:
            with ConfigStack().enter(_FLAGS[state.flags.nrt]), _garbage_collector_paused():
                run(state)

        manager.run = run_with_shared_flags
        return [manager]


class KernelCompiler(EntryCompiler):
    """Compiles a function that only compiled code calls, as far as IR."""

    library_class: type[_EntryLibrary] = _KernelLibrary

    def passes(self) -> PassManager:
        manager = super().passes()
        manager.passes = [
            (_KernelLowering if step is NativeLowering else step, description)
            for step, description in manager.passes
            if step is not NopythonRewrites  # it fuses array expressions, which would allocate
        ]
        manager.finalize()
        return manager


class StageCompiler(KernelCompiler):
    """Compiles a kernel to machine code of its own."""

    library_class = _EntryLibrary
