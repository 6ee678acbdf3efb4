"""Stages: kernels that are compiled and cached apart from their callers.

A caller holds only a stage's address, which it asks Python for at its first call. So a new option
or detector compiles only the stages that differ, and a stage that never runs is never compiled.
A stage takes arrays, numbers and tuples of them, but no lanes, and returns nothing or an integer.
"""

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

from fastkf._lanes import cache
from fastkf._lanes.bridge import Function
from fastkf._lanes.decorators import stage_dispatcher
from fastkf._lanes.processes import OPTIONAL, RARE, USUAL, compile_soon, compile_stages


def stage(function: Function) -> Function:
    """A stage that nearly every run of its caller needs. Such stages compile side by side."""
    return _register(function, USUAL)


def rare_stage(function: Function) -> Function:
    """A stage that only some data need. `fastkf compile` compiles it all the same."""
    return _register(function, RARE)


def optional_stage(function: Function) -> Function:
    """A stage that an option or a detector switches on."""
    return _register(function, OPTIONAL)


def _address(call: cache.Call) -> int:
    with global_compiler_lock:
        compile_stages(USUAL)
        result = cache.compile_call(call)
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _ask_for_address(context: Any, builder: Any, call: cache.Call, slot: Any) -> None:
    """Emit the call of `_address`. What that raises, such as an interrupt, reaches the user."""
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    ask = python.unserialize(python.serialize_object(functools.partial(_address, call)))
    with builder.if_then(cgutils.is_not_null(builder, ask)):
        answer = python.call_function_objargs(ask, ())
        with builder.if_then(cgutils.is_not_null(builder, answer)):
            builder.store(python.long_as_voidptr(answer), slot)
            python.decref(answer)
        python.decref(ask)
    python.gil_release(lock)
    with builder.if_then(cgutils.is_null(builder, builder.load(slot))):
        context.call_conv.return_exc(builder)


def _register(function: Any, kind: str) -> Any:
    result_type = {None: types.none, int: types.intp}[function.__annotations__["return"]]
    function.kind, function.dispatcher = kind, stage_dispatcher(function, result_type)

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, kwargs: Any) -> Any:
            plain = tuple(
                types.intp if isinstance(a, types.Integer) else types.unliteral(a) for a in args
            )
            if kind == USUAL:
                compile_soon((function.__module__, function.__name__, plain))
            return signature(result_type, *plain)

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        call, convention = (function.__module__, function.__name__, sig.args), context.call_conv
        context.active_code_library.stage_calls.append(call)
        slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, "stage")
        slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            _ask_for_address(context, builder, call, slot)

        shape = convention.get_function_type(result_type, sig.args)
        callee = builder.bitcast(builder.load(slot), shape.as_pointer())
        status, result = convention.call_function(builder, callee, result_type, sig.args, args)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return function
