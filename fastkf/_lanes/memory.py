"""Moving lanes to and from NumPy arrays. No access checks its bounds."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba import from_dtype
from numba.np.numpy_support import as_dtype
from numpy.typing import DTypeLike, NDArray

from fastkf._lanes.cpu import lane_count
from fastkf._lanes.values import INT32, Deferred, Index, Lanes, Real, constant, each_lane, shaped

INT64 = ir.IntType(64)
CACHE_LINE_BYTES = 64
SHUFFLE_BYTES = 16  # a shuffle within such parts of a register is several times faster

# Floats that are read as lanes: a NumPy array to Python and to kernels.
Memory: TypeAlias = NDArray[np.floating]
Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Structs: TypeAlias = NDArray[np.void]
# For kernels: an index that Numba need not test for being negative. It serves as any integer does.
unsigned = cast(Callable[[float], int], np.uintp)


class _PinnedLoad(ir.LoadInstr):
    """A load that LLVM may not merge with another, or replace with the value last stored."""

    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("load ", "load volatile ", 1)


class Array:
    """A C-contiguous array as an inline function sees it. Every index is into the flat data."""

    def __init__(self, context: Any, builder: ir.IRBuilder, numba_type: Any, value: Any) -> None:
        if numba_type.layout != "C":
            raise TypeError("lanes need a C-contiguous array")
        self.builder, self.numba_type, self.value = builder, numba_type, value
        self._context = context
        self._model = context.data_model_manager[numba_type]
        self._element = context.get_data_type(numba_type.dtype)
        self.dtype = as_dtype(numba_type.dtype)
        self._itemsize = self.dtype.itemsize
        self.width = lane_count(self.dtype)
        self.ndim: int = numba_type.ndim

    @property
    def shape(self) -> tuple[Lanes, ...]:
        shape = self._model.get(self.builder, self.value, "shape")
        return tuple(
            Lanes(self.builder, self.builder.extract_value(shape, axis))
            for axis in range(self.ndim)
        )

    def reinterpreted(self, dtype: DTypeLike) -> "Array":
        """The same bytes as numbers of another type: a way into an array of records."""
        other = copy.copy(self)
        other.dtype, other.width = np.dtype(dtype), lane_count(dtype)
        other._itemsize = other.dtype.itemsize
        other._element = self._context.get_data_type(from_dtype(other.dtype))
        return other

    def _pointer(self, index: Index, count: int = 0, offset: int = 0) -> ir.Value:
        position = INT64(index) if isinstance(index, int) else index.cast(INT64).value
        data = self._model.get(self.builder, self.value, "data")
        pointer = self.builder.gep(
            self.builder.bitcast(data, self._element.as_pointer()), [position]
        )
        pointer = self.builder.gep(pointer, [INT64(offset)])
        return self.builder.bitcast(pointer, shaped(self._element, count).as_pointer())

    def _read(self, index: Index, count: int = 0, offset: int = 0) -> ir.Value:
        return self.builder.load(self._pointer(index, count, offset), align=self._itemsize)

    def _converted(self, value: Real, width: int) -> ir.Value:
        if isinstance(value, Lanes):
            return value.cast(self._element).spread(width)
        return constant(shaped(self._element, width), value)

    def each_lane(self, starts: Lanes) -> list[Lanes]:
        """Each lane's index, which is not negative, as a scalar."""
        builder = self.builder
        return [Lanes(builder, builder.zext(index.value, INT64)) for index in each_lane(starts)]

    def _transposed(self, vectors: list[ir.Value]) -> list[ir.Value]:
        """Each square of len(vectors) lanes, transposed where it lies: the cheapest shuffles."""
        size, width = len(vectors), vectors[0].type.count
        for _ in range(size.bit_length() - 1):
            vectors = [
                self._shuffle(
                    vectors[i],
                    vectors[i + size // 2],
                    [
                        square + half + j + side
                        for square in range(0, width, size)
                        for j in range(size // 2)
                        for side in (0, width)
                    ],
                )
                for i in range(size // 2)
                for half in (0, size // 2)
            ]
        return vectors

    def _shuffle(self, left: ir.Value, right: ir.Value, order: Sequence[int]) -> ir.Value:
        picks = ir.Constant(shaped(INT32, len(order)), list(order))
        return self.builder.shuffle_vector(left, right, picks)

    def _joined(self, vectors: list[ir.Value]) -> ir.Value:
        while len(vectors) > 1:
            order = range(2 * vectors[0].type.count)
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [self._shuffle(*pair, order) for pair in pairs]
        return vectors[0]

    def __getitem__(self, index: Index) -> Lanes:
        """One element, or with lanes as the index one element a lane."""
        if isinstance(index, Lanes) and index.width:
            return self.rows(index, 1)[0]
        return Lanes(self.builder, self._read(index))

    def __setitem__(self, index: Index, value: Real) -> None:
        """Set one element to a scalar."""
        self.builder.store(self._converted(value, 0), self._pointer(index))

    def load(self, start: Index, offset: int = 0) -> Lanes:
        """One full vector of consecutive elements, from `start + offset`."""
        return Lanes(self.builder, self._read(start, self.width, offset))

    def span(self, start: Index, count: int, offset: int = 0) -> Lanes:
        """Any number of consecutive elements as one value."""
        return Lanes(self.builder, self._read(start, count, offset))

    def reference(self, start: Index, count: int, offset: int = 0) -> Lanes:
        """As `span`, but read again at every use, so that it takes no register meanwhile."""
        pointer = self._pointer(start, count, offset)

        def read() -> Lanes:
            load = _PinnedLoad(self.builder.block, pointer)
            load.align = self._itemsize
            self.builder._insert(load)
            return Lanes(self.builder, load)

        return Deferred(self.builder, shaped(self._element, count), read, once=False)

    def store(self, start: Index, value: Real, offset: int = 0, count: int = 0) -> None:
        """Write lanes, or `count` copies of a scalar: by default one full vector."""
        width = (value.width if isinstance(value, Lanes) else 0) or count or self.width
        pointer = self._pointer(start, width, offset)
        self.builder.store(self._converted(value, width), pointer, align=self._itemsize)

    def prefetch(self, start: Index, count: int) -> None:
        """Start moving `count` elements into the cache. They may lie outside the array."""
        for offset in range(0, count, max(CACHE_LINE_BYTES // self._itemsize, 1)):
            pointer = self._pointer(start, 0, offset)
            address = self.builder.bitcast(pointer, ir.IntType(8).as_pointer())
            shape = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
            hint = self.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=shape)
            self.builder.call(hint, [address, INT32(0), INT32(3), INT32(1)])  # read, L1, data

    def rows(
        self, starts: Index, count: int, shift: Index = 0, scale: int = 1
    ) -> tuple[Lanes, ...]:
        """`count` consecutive elements from each lane's own start, times `scale`, plus `shift`.

        A short load a lane and a transposition are several times faster than gathers.
        """
        if isinstance(starts, int) or not starts.width:
            return tuple(self[starts * scale + shift + i] for i in range(count))
        each = [start * scale + shift for start in self.each_lane(starts)]
        columns: list[ir.Value] = []
        for offset, size in _pieces(count, min(starts.width, SHUFFLE_BYTES // self._itemsize)):
            loaded = [self._read(start, size, offset) for start in each]
            columns += self._transposed([self._joined(loaded[i::size]) for i in range(size)])
        return tuple(Lanes(self.builder, column) for column in columns)

    def put_rows(self, starts: Lanes, values: Sequence[Real]) -> None:
        """The reverse of `rows`. Where rows coincide, the highest lane's stays."""
        width, each = starts.width, self.each_lane(starts)
        for offset, size in _pieces(len(values), width):
            columns = [self._converted(value, width) for value in values[offset : offset + size]]
            vectors = self._transposed(columns)
            for lane, start in enumerate(each):
                vector, first = vectors[lane % size], lane - lane % size
                row = self._shuffle(vector, vector, range(first, first + size))
                self.builder.store(row, self._pointer(start, size, offset), align=self._itemsize)


def in_lanes(memory: NDArray[np.generic] | Array) -> Array:
    """An array that a kernel has passed on, as the inline function that received it sees it."""
    assert isinstance(memory, Array)
    return memory


def _pieces(count: int, width: int) -> list[tuple[int, int]]:
    """Offsets and sizes that cover `count`; each size is a power of two of at most `width`."""
    pieces, offset = [], 0
    while offset < count:
        size = min(width, 1 << ((count - offset).bit_length() - 1))
        pieces.append((offset, size))
        offset += size
    return pieces


def field_of(records: Structs, rows: Index, name: str) -> tuple[Lanes, ...]:
    """The numbers of one field of each lane's record, for an inline function."""
    array = in_lanes(records)
    dtype, offset = cast(Any, array.dtype).fields[name][:2]
    size, count = dtype.base.itemsize, dtype.itemsize // dtype.base.itemsize
    assert math.gcd(array.dtype.itemsize, offset) % size == 0, "the field must be aligned"
    numbers = array.reinterpreted(dtype.base)
    return numbers.rows(rows, count, offset // size, array.dtype.itemsize // size)
