"""Named slots of lanes in memory: a structure of arrays."""

from collections import namedtuple
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from llvmlite import ir

from fastkf._lanes.bridge import inline
from fastkf._lanes.cpu import VECTOR_BYTES
from fastkf._lanes.memory import Array, Memory, in_lanes
from fastkf._lanes.values import Deferred, Index, Lanes, Real, element_of, shaped


class Window(NamedTuple):
    """One register's worth of a record's lanes, in the precision that fills the register.

    So the same records serve as float32 lanes all at once, and as float64 lanes a half at a time.
    """

    first: int
    whole_bytes: float  # of a number in the precision whose register a slot fills
    own_bytes: float  # of the window's numbers; both are known when a kernel compiles

    @property
    def stride(self) -> int:
        """The lanes of a slot."""
        return VECTOR_BYTES // int(self.whole_bytes)

    @property
    def width(self) -> int:
        return VECTOR_BYTES // int(self.own_bytes)


@inline
def window_of(first: int, whole: Memory, like: Memory) -> Window:
    """The lanes from `first` on in the precision of `like`, of as many as `whole` has."""
    return Window(first, float(whole.dtype.itemsize), float(like.dtype.itemsize))


class Record:
    """Named slots of lanes in an array of shape (records, SIZE, lanes).

    Reading an attribute loads it, and assigning to one stores it.
    """

    SIZE: ClassVar[int] = 0

    def __init__(
        self, memory: Memory | Array, index: Index = 0, window: Window | None = None
    ) -> None:
        array = in_lanes(memory)
        first, stride, width = 0, array.width, array.width
        if window:
            first, stride, width = window.first, window.stride, window.width
        self.array, self.stride, self.width = array, stride, width
        self.start = index * (self.SIZE * self.stride) + (first if width < stride else 0)
        self._converts = window is not None

    def read(self, offset: int) -> Lanes:
        """The slot at this offset, in the window's precision."""
        value = self.array.span(self.start, self.width, offset * self.stride)
        return value.cast(self._element()) if self._converts else value

    def write(self, offset: int, value: Real) -> None:
        self.array.store(self.start, value, offset * self.stride, self.width)

    def operand(self, offset: int) -> Lanes:
        """As `read`, but done again at every use."""
        value = self.array.reference(self.start, self.width, offset * self.stride)
        if not self._converts or element_of(value.type) == self._element():
            return value
        converted = shaped(self._element(), self.width)
        return Deferred(value.builder, converted, lambda: self.read(offset), once=False)

    def _element(self) -> ir.Type:
        return ir.DoubleType() if 8 * self.width == VECTOR_BYTES else ir.FloatType()

    @classmethod
    def offsets(cls) -> Any:
        """Where each slot lies along the array's second axis, for kernels that fill one lane."""
        spans = {name: span.offset for name, span in vars(cls).items() if isinstance(span, _Span)}
        return namedtuple(f"{cls.__name__}Offsets", spans)(**spans)


class _Span:
    def __init__(self, count: int = 1) -> None:
        self.count = count

    def __set_name__(self, owner: type[Record], name: str) -> None:
        self.offset = owner.SIZE
        owner.SIZE += self.count

    def _load(self, record: Record, i: int) -> Lanes:
        return record.read(self.offset + i)

    def _store(self, record: Record, i: int, value: Real) -> None:
        record.write(self.offset + i, value)


class Slot(_Span):
    """One number of a record."""

    def __get__(self, record: Record, owner: type) -> Lanes:
        return self._load(record, 0)

    def __set__(self, record: Record, value: Real) -> None:
        self._store(record, 0, value)


class Slots(_Span):
    """A tuple of numbers of a record. A shorter tuple sets the first of them."""

    def __get__(self, record: Record, owner: type) -> tuple[Lanes, ...]:
        return tuple(self._load(record, i) for i in range(self.count))

    def __set__(self, record: Record, values: Sequence[Real]) -> None:
        for i, value in zip(range(self.count)[: len(values)], values, strict=True):
            self._store(record, i, value)


class Operands(Slots):
    """Slots that stay in memory and are read at every use; `dense` reads them once, at once.

    A matrix product needs more registers than there are. Left to itself, LLVM loads the operands
    only to spill them, and a store costs twice a multiply-add.
    """

    def _load(self, record: Record, i: int) -> Lanes:
        return record.operand(self.offset + i)
