"""What every format says of its columns, and how they are asked for."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import awkward as ak
import numpy as np

from fastkf._io.storage.locations import StoredFile

MAX_NESTING = 16  # of records and lists; a column that lies deeper cannot be read


class ColumnName(NamedTuple):
    """The ways to call a column. `name` is the one that is its own."""

    name: str
    plain: str  # without array sizes, and shared by columns that have the same name in the file
    paths: tuple[str, ...] = ()
    of_friend: bool = False

    @property
    def parent(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def member(self) -> str:
        """The last part of a dotted name."""
        return self.plain.rpartition(".")[2] if re.fullmatch(r"[\w.]+", self.plain) else self.plain


def numbered(names: Sequence[ColumnName]) -> list[ColumnName]:
    """The names, with #1, #2 and so on after those that occur more than once."""
    uses, seen = Counter(column.name for column in names), Counter[str]()
    result = []
    for column in names:
        name = column.name
        while uses[column.name] > 1 and name in uses:
            seen[column.name] += 1
            name = f"{column.name}#{seen[column.name]}"
        result.append(column._replace(name=name))
    return result


class ColumnType(NamedTuple):
    shape: tuple[int | None, ...]  # of one entry; None is a list of any length
    kind: str  # NumPy's letter for the type of number, or "" for anything else
    description: str = "numbers"
    is_opaque: bool = False  # the library cannot read it, so it may hide numbers


def type_of(content: ak.types.Type) -> ColumnType:
    """The type of a column whose entries have this Awkward type."""
    shape: list[int | None] = []
    item = content
    while not item.parameter("__array__"):  # strings are lists to Awkward
        if isinstance(item, ak.types.NumpyType):
            kind = ak.types.numpytype.primitive_to_dtype(item.primitive).kind
            return ColumnType(tuple(shape), kind if kind in "biufmM" else "", str(content))
        if isinstance(item, ak.types.ListType | ak.types.RegularType):
            shape.append(getattr(item, "size", None))
        elif not isinstance(item, ak.types.OptionType):
            break
        item = item.content
    return ColumnType(tuple(shape), "", str(content)[:60])


def nested(values: ak.Array | np.ndarray, shape: Sequence[int]) -> ak.Array:
    """Flat values as arrays of a fixed shape."""
    layout = ak.to_layout(values)
    for size in reversed(shape):
        layout = ak.contents.RegularArray(layout, size)
    return ak.Array(layout)


class Chunk(NamedTuple):
    columns: dict[str, ak.Array]
    done: float  # the share of the file read so far


class Request(NamedTuple):
    names: Sequence[str]
    whole: Collection[str]  # the names that a text table must parse as integers
    size: int  # the number of values to aim for in a chunk's longest column
    exact: Collection[str] = ()  # and those that it parses as integers where they are whole


class ColumnSource:
    """The columns of one tree, Parquet file or text table."""

    def __init__(self, file: StoredFile, columns: Sequence[ColumnName]) -> None:
        self.file, self.columns = file, numbered(columns)
        self.names = [column.name for column in self.columns]
        self.notes: dict[str, str] = {}  # by kind, what the user should be warned of
        self.friends: dict[str, Mapping[str, str | int]] = {}  # fingerprints of other files read

    def type(self, name: str) -> ColumnType:
        raise NotImplementedError

    def depth(self, name: str) -> int:
        """0 for one value an entry, 1 for a list, 2 for a list of lists."""
        return len(self.type(name).shape)

    def count(self) -> int:
        """The number of entries."""
        raise NotImplementedError

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        """The entries from `start` to `stop`. There is at least one chunk, if only an empty one."""
        raise NotImplementedError

    def copy_types(self, names: Sequence[str]) -> dict[str, str]:
        """The types to copy columns as, in a format that has none of its own."""
        return {}
