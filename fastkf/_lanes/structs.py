"""Copying an element of a structured array in a kernel."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def copy_struct(typing_context: Any, target: Any, source: Any) -> Any:
    """`array[i] = struct`, which Numba does a byte at a time. The two may be the same."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cgutils.raw_memmove(builder, *arguments, cgutils.intp_t(source.size), 1)
        return context.get_dummy_value()

    return (types.none(target, source), emit) if target == source else None
