"""The TTree leaves that uproot misreads or refuses: packed floats, lists of leaves, and vectors
of structs that are stored member by member.

The layouts are those of ROOT's TStreamerElement::GetRange and TBufferFile::ReadDouble32.
"""

import math
import re
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
import uproot

from fastkf._io.schema import ColumnType, nested
from fastkf._maths.jagged import offsets_of, select_lists

_PACKED_LEAVES = {"TLeafD32": "f8", "TLeafF16": "f4"}
_PACKED_MEMBERS = {9: "f8", 19: "f4"}  # Double32_t and Float16_t, by their streamer's type
_POINTER = 40  # added to the type of a member that points to an array; 20 marks a fixed array
_LEAF_TYPES = {
    "O": "?",
    "B": "i1",
    "S": "i2",
    "I": "i4",
    "L": "i8",
    "G": "i8",
    "F": "f4",
    "D": "f8",
}
_RANGE = re.compile(r"\[([^\[\],]+),([^\[\],]+)(?:,\s*(\d+)\s*)?\]")
_ANGLES = {"2pi": 2.0, "2*pi": 2.0, "twopi": 2.0, "pi/2": 0.5, "pi/4": 0.25, "pi": 1.0}
_TRUNCATED = np.dtype([("exponent", "u1"), ("mantissa", ">u2")])
_DEFAULT_MANTISSA_BITS = 12
_MOST_MANTISSA_BITS = 14
_MEMBERWISE = 0x40


def _limit(text: str) -> float:
    text = text.replace(" ", "").lower()
    for spelling, multiple in _ANGLES.items():
        if spelling in text:
            return math.pi * multiple * (-1 if "-" in text else 1)
    number = re.match(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text)
    return float(number[0]) if number else 0.0


class Encoding(NamedTuple):
    """How a number lies in a basket."""

    stored: np.dtype
    result: str
    low: float = 0.0
    steps_per_unit: float = 0.0  # for a number that is packed into a range
    mantissa_bits: int = 0  # for one that is truncated

    @classmethod
    def packed(cls, title: str, result: str) -> "Encoding":
        """From the [low, high, bits] in a leaf's title or a member's comment."""
        found = _RANGE.search(title)
        low, high = (_limit(found[1]), _limit(found[2])) if found else (0.0, 0.0)
        bits = int(found[3]) if found and found[3] and 2 <= int(found[3]) <= 32 else 32
        if low < high:
            return cls(np.dtype(">u4"), result, low, min(2**bits, 2**32 - 1) / (high - low))
        bits = bits if bits <= _MOST_MANTISSA_BITS else int(low)
        if bits or result == "f4":
            return cls(_TRUNCATED, result, mantissa_bits=bits or _DEFAULT_MANTISSA_BITS)
        return cls(np.dtype(">f4"), result)

    def decode(self, data: np.ndarray) -> np.ndarray:
        stored = np.ascontiguousarray(data).view(self.stored)
        if self.steps_per_unit:
            return (stored / self.steps_per_unit + self.low).astype(self.result)
        if not (bits := self.mantissa_bits):
            return stored.astype(self.result)
        mantissa = stored["mantissa"].astype("u4")
        pattern = stored["exponent"].astype("u4") << 23 | (mantissa % (2 << bits)) << (23 - bits)
        size = pattern.view("f4")
        return np.where(mantissa & (2 << bits), -size, size).astype(self.result)


class Leaf(NamedTuple):
    name: str
    encoding: Encoding | None  # None for text
    shape: tuple[int, ...]
    counter: str | None

    @property
    def type(self) -> ColumnType:
        if self.encoding is None:
            return ColumnType((), "", "text")
        lists = (None,) if self.counter else ()
        return ColumnType((*lists, *self.shape), np.dtype(self.encoding.result).kind)

    @property
    def item_bytes(self) -> int:
        return self.encoding.stored.itemsize * math.prod(self.shape) if self.encoding else 0


def _leaf(leaf: Any, branch: Any) -> Leaf:
    title, encoding = leaf.member("fTitle"), None
    if leaf.classname in _PACKED_LEAVES:
        encoding = Encoding.packed(title, _PACKED_LEAVES[leaf.classname])
    elif leaf.classname == "TLeafElement":
        comment = getattr(branch.streamer, "title", "")
        encoding = Encoding.packed(comment, _PACKED_MEMBERS[leaf.member("fType") % 20])
    elif code := _LEAF_TYPES.get(leaf.classname.removeprefix("TLeaf")):
        code = code.replace("i", "u") if leaf.member("fIsUnsigned") else code
        encoding = Encoding(np.dtype(code).newbyteorder(">"), code)
    shape = tuple(map(int, re.findall(r"\[(\d+)\]", title)))
    if math.prod(shape) != (length := leaf.member("fLen")):
        shape = (length,)
    counter = leaf.member("fLeafCount")
    return Leaf(leaf.member("fName"), encoding, shape, counter and counter.member("fName"))


def _is_packed(leaf: Any) -> bool:
    if leaf.classname == "TLeafElement":
        return (
            0 < leaf.member("fType") < _POINTER + 20
            and leaf.member("fType") % 20 in _PACKED_MEMBERS
        )
    return leaf.classname in _PACKED_LEAVES


def _gathered(data: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    if sizes.sum() == len(data):
        return data
    bounds = np.append(np.column_stack([starts, starts + sizes]), 0)  # every other list is a gap
    return data[select_lists(bounds, np.arange(0, len(bounds) - 1, 2))[1]]


def _entry_bytes(branch: Any, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    lists = branch.array(uproot.AsJagged(uproot.AsDtype("u1")), entry_start=start, entry_stop=stop)
    return ak.to_numpy(ak.flatten(lists)), offsets_of(ak.to_numpy(ak.num(lists)))


def read_memberwise(branch: Any, member: str, start: int, stop: int) -> ak.Array | None:
    """A member of an unsplit vector of structs; None if it is stored struct by struct.

    An entry holds its length (4 bytes), the vector's version with a flag (2), the struct's (2) and,
    if that is zero, a checksum (4), the number of structs (4), and then each member's values.
    """
    data, edges = _entry_bytes(branch, start, stop)
    starts = edges[:-1]
    if not len(starts) or not data[4] & _MEMBERWISE:
        return None
    stored = branch.interpretation.content.from_dtype
    first = starts + (12 if data[6:8].any() else 16)
    counts = data[first[:, None] + np.arange(-4, 0)].view(">i4").ravel().astype(np.int64)
    if member not in stored.names or (first + counts * stored.itemsize != edges[1:]).any():
        raise NotImplementedError(f"the unsplit branch {branch.name}; write it with split level 99")
    dtype, offset = stored.fields[member][:2]
    values = _gathered(data, first + counts * offset, counts * dtype.itemsize).view(dtype.base)
    return ak.unflatten(nested(values.astype(dtype.base.newbyteorder("=")), dtype.shape), counts)


class RawBranch:
    """A branch whose entries are read as bytes, and cut into leaves here."""

    def __init__(self, branch: Any) -> None:
        self._branch, stored = branch, branch.member("fLeaves")
        self.leaves = [_leaf(leaf, branch) for leaf in stored]
        # A byte before a pointer's array says whether there is one.
        self._lead = int(
            stored[0].classname == "TLeafElement" and stored[0].member("fType") > _POINTER
        )

    @staticmethod
    def is_needed(branch: Any) -> bool:
        leaves = branch.member("fLeaves")
        return len(leaves) > 1 or any(map(_is_packed, leaves))

    def _bytes(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The entries' bytes, and where each entry starts and the last ends."""
        entries = {"entry_start": start, "entry_stop": stop}
        if all(leaf.encoding and not leaf.counter for leaf in self.leaves):
            size = sum(leaf.item_bytes for leaf in self.leaves)
            rows = self._branch.array(
                uproot.AsDtype(np.dtype(("u1", (size,)))), library="np", **entries
            )
            return rows.ravel(), np.arange(len(rows) + 1) * size
        return _entry_bytes(self._branch, start, stop)

    def read(self, index: int, start: int, stop: int) -> ak.Array:
        data, edges = self._bytes(start, stop)
        position, ends = edges[:-1] + self._lead, edges[1:]
        counters = {leaf.counter for leaf in self.leaves}
        counts: dict[str, np.ndarray] = {}
        for number, leaf in enumerate(self.leaves[: index + 1]):
            if leaf.encoding is None:  # a byte of length, or 255 and four such bytes
                length, long = data[position].astype(np.int64), data[position] == 255
                length[long] = 4 + data[position[long, None] + np.arange(1, 5)].view(">u4").ravel()
                position = position + 1 + length
                continue
            count = np.ones(len(ends), np.int64)
            if leaf.counter:
                if leaf.counter not in counts:
                    counts[leaf.counter] = self._filling(number, ends - position)
                count = counts[leaf.counter]
            sizes = count * leaf.item_bytes
            if (sizes < 0).any() or (position + sizes > ends).any():
                raise ValueError(f"the leaf {leaf.name} does not fit its entries")
            if number == index or leaf.name in counters:
                values = leaf.encoding.decode(_gathered(data, position, sizes))
                if number < index:
                    counts[leaf.name] = values.astype(np.int64)
            position = position + sizes
        column = nested(values, leaf.shape)
        return ak.unflatten(column, count) if leaf.counter else column

    def _filling(self, first: int, remaining: np.ndarray) -> np.ndarray:
        """The count, kept in another branch, for which the leaves from `first` on fill an entry."""
        leaves, counter = self.leaves[first:], self.leaves[first].counter
        if any(leaf.counter not in (None, counter) or not leaf.encoding for leaf in leaves):
            raise NotImplementedError(f"leaves with several counts in {self._branch.name}")
        fixed = sum(leaf.item_bytes for leaf in leaves if not leaf.counter)
        count, left = np.divmod(remaining - fixed, sum(leaf.item_bytes for leaf in leaves) - fixed)
        if left.any():
            raise ValueError(f"the entries of {self._branch.name} are not whole numbers of items")
        return count
