"""The one place that sets Numba's options."""

import os
from collections.abc import Callable, Hashable
from typing import Any

import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload

from fastkf._lanes.bridge import Function
from fastkf._lanes.cache import DiskCache
from fastkf._lanes.pipeline import EntryCompiler, KernelCompiler, StageCompiler

# What is not set here is inherited from whichever caller comes first, a user's included.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": False,
    "forceinline": False,
}
_KERNEL_OPTIONS = _OPTIONS | {
    "no_cpython_wrapper": True,
    "_nrt": False,
    "pipeline_class": KernelCompiler,
}

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread's lock for ever.
    _lock = global_compiler_lock._lock
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock._at_fork_reinit
    )


def kernel(function: Function, **options: bool) -> Function:
    """A Numba function that only compiled code calls. It cannot allocate, so counts no references.

    Its lane arguments and results would not survive a call from Python.
    """
    dispatcher = numba.njit(**_KERNEL_OPTIONS | options)(function)
    template = dispatcher.get_call_template

    def for_plain_integers(args: Any, keywords: Any) -> Any:
        """Numba would compile again for each integer type, and for each constant."""
        plain = [types.intp if isinstance(arg, types.Integer) else arg for arg in args]
        overloads, *rest = template(tuple(plain), keywords)
        # Numba warns of a record that merely begins like that of another overload.
        exact = [case for case in overloads.cases if list(case.args) == plain]
        overloads.cases = exact or overloads.cases
        return overloads, *rest

    dispatcher.get_call_template = for_plain_integers
    return dispatcher


def kernel_by_type(choose: Callable[..., Any], merged: bool = False) -> Any:
    """A kernel with several bodies, of which only the one in use is compiled.

    `choose` takes the Numba types of the arguments and returns a plain function of the arguments.
    """
    overload(choose, jit_options=_KERNEL_OPTIONS | {"forceinline": merged}, strict=False)(choose)
    return choose


def inline_kernel_by_type(choose: Callable[..., Any]) -> Any:
    """A `kernel_by_type` that is merged into its callers."""
    return kernel_by_type(choose, merged=True)


def inline_kernel(function: Function) -> Function:
    """A `kernel` that is merged into its callers, so that its lanes stay in registers."""
    return kernel(function, forceinline=True)


def entry_point(function: Function) -> Function:
    """A Numba function that Python calls. It may allocate, and is cached on disk if possible."""
    dispatcher = numba.njit(_nrt=True, pipeline_class=EntryCompiler, **_OPTIONS)(function)
    dispatcher._cache = DiskCache(function)
    return dispatcher


def stage_dispatcher(function: Callable[..., object], result_type: types.Type) -> Any:
    """What compiles and caches a stage. Its callers count on the type of its result."""
    dispatcher = numba.njit(**_KERNEL_OPTIONS | {"pipeline_class": StageCompiler})(function)
    dispatcher._cache = DiskCache(function)
    compile_for = dispatcher.compile
    dispatcher.compile = lambda arguments: compile_for(result_type(*arguments))
    return dispatcher


class KnownTypes:
    """Calls an entry point without Numba's look at the arguments' types.

    For nested tuples that look takes longer than fitting a track. So the caller gives a key, and
    vouches that arguments with the same key have the same types.
    """

    def __init__(self) -> None:
        self._compiled: dict[Hashable, Callable[..., Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KnownTypes, ()

    def call(self, function: Any, key: Hashable, *arguments: object) -> Any:
        if key not in self._compiled:
            self._compiled[key] = function.compile(tuple(map(numba.typeof, arguments)))
        return self._compiled[key](*arguments)
