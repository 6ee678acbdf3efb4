"""Arrays that start on a cache line, so that no load of lanes straddles two.

In compiled code they cost a few instructions, where `np.empty` is compiled anew for each type.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, register_jitable
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from fastkf._lanes.cpu import VECTOR_BYTES
from fastkf._lanes.memory import CACHE_LINE_BYTES, Memory


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> NDArray[Any]:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    padded = np.zeros(size + CACHE_LINE_BYTES, np.uint8)
    start = -padded.ctypes.data % CACHE_LINE_BYTES
    return padded[start : start + size].view(dtype).reshape(shape)


def aligned_empty(shape: int | tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """For memory that is always written before it is read."""
    return aligned_zeros(shape, dtype)


def _register(function: Callable[..., Any], cleared: bool) -> None:
    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, kwargs: Any) -> Any:
            shape, dtype = args
            if isinstance(shape, types.Integer):
                return signature(types.Array(dtype.dtype, 1, "C"), types.intp, dtype)
            return signature(
                types.Array(dtype.dtype, len(shape), "C"),
                types.UniTuple(types.intp, len(shape)),
                dtype,
            )

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.Any, types.Any)
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        array = context.make_array(sig.return_type)(context, builder)
        shape = args[:1] if sig.args[0] == types.intp else cgutils.unpack_tuple(builder, args[0])
        strides = [
            context.get_constant(types.intp, context.get_abi_sizeof(array.data.type.pointee))
        ]
        for length in reversed(shape):
            strides.insert(0, builder.mul(strides[0], length))
        size, *strides = strides
        owner = context.nrt.meminfo_alloc_aligned(builder, size, CACHE_LINE_BYTES)
        data = context.nrt.meminfo_data(builder, owner)
        if cleared:
            cgutils.memset(builder, data, size, 0)
        populate_array(
            array, builder.bitcast(data, array.data.type), shape, strides, strides[-1], owner
        )
        return array._getvalue()


_register(aligned_zeros, cleared=True)
_register(aligned_empty, cleared=False)


@register_jitable
def new_records(count: int, size: int, like: NDArray[Any]) -> Memory:
    """Zeroed memory for `count` records of `size` slots, in the precision of the array `like`."""
    return aligned_zeros((count, size, VECTOR_BYTES // like.itemsize), like.dtype)


@register_jitable
def raw_records(count: int, size: int, like: NDArray[Any]) -> Memory:
    """As `new_records`, but not cleared."""
    return aligned_empty((count, size, VECTOR_BYTES // like.itemsize), like.dtype)
