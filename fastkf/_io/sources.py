"""Columns of a TTree, an RNTuple, a Parquet file or a text table, read in chunks."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import awkward as ak
import numpy as np

from fastkf._errors import InputError
from fastkf._io.binary import (
    TREE_CLASSES,
    decoding,
    file_format,
    find_object,
    open_root,
    parquet_module,
)
from fastkf._io.table import TextTable
from fastkf._io.text import PathLike

_TEXT_COST = 8  # a line of text takes the memory of about this many binary hits
_PARQUET_BUFFER = 1 << 20  # bytes; without one, pyarrow reads a whole row group at once


class Chunk(NamedTuple):
    columns: dict[str, ak.Array]
    done: float  # the share of the file read so far


class Request(NamedTuple):
    names: Sequence[str]
    whole: Collection[str]  # the names that a text table must parse as integers
    size: int  # the number of values to aim for in a chunk's longest column


class Source(Protocol):
    names: list[str]

    def depth(self, name: str) -> int:
        """0 for one value an entry, 1 for a list, 2 for a list of lists."""

    def count(self) -> int:
        """The number of entries."""

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        """The entries from `start` to `stop`. There is at least one chunk, if only an empty one."""


class _Tree:
    """A TTree or an RNTuple."""

    def __init__(self, path: PathLike, tree: Any) -> None:
        self._path, self._tree = path, tree
        self._is_ttree = hasattr(tree, "branches")
        self.names = list(dict.fromkeys(tree.keys(full_paths=not self._is_ttree)))

    def depth(self, name: str) -> int:
        with decoding(self._path):
            column = self._tree[name]
            if self._is_ttree:  # even an empty range would decompress a basket
                return int(column.interpretation.awkward_form(column.file).purelist_depth) - 1
            return int(column.array(entry_stop=0).ndim) - 1

    def count(self) -> int:
        return int(self._tree.num_entries)

    def _blocks(self, names: Sequence[str]) -> tuple[Sequence[int], float]:
        """The entries where compressed blocks start, and the values in the longest column."""
        if self._is_ttree:
            branch = max((self._tree[name] for name in names), key=lambda b: b.uncompressed_bytes)
            return branch.entry_offsets, branch.uncompressed_bytes / np.float32().itemsize
        starts = [cluster.num_first_entry for cluster in self._tree.cluster_summaries]
        first = starts[1] if len(starts) > 1 else 0
        sample = [self._tree[name].array(entry_stop=first) for name in names]
        return starts, max(len(ak.ravel(s)) for s in sample) * self.count() / max(first, 1)

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        total = self.count()
        stop = total if stop is None else stop
        with decoding(self._path):
            blocks, values = self._blocks(request.names)
            step = request.size * total / max(values, total, 1)
            # Cutting inside a block would decompress it twice.
            cuts = [start]
            for block, following in pairwise([*blocks, total]):
                if cuts[-1] < block < stop and following - cuts[-1] > step:
                    cuts.append(block)
            for low, high in pairwise([*cuts, stop]):
                columns = {
                    name: self._tree[name].array(entry_start=low, entry_stop=high)
                    for name in request.names
                }
                yield Chunk(columns, high / max(total, 1))


def _leaves(array: ak.Array, prefix: str = "") -> dict[str, ak.Array]:
    """The columns of nested records, under dotted names."""
    if not array.fields:
        return {prefix: array}
    named = {f"{prefix}.{field}".strip("."): array[field] for field in array.fields}
    return {k: v for name, child in named.items() for k, v in _leaves(child, name).items()}


class _Parquet:
    def __init__(self, path: PathLike, file: Any) -> None:
        self._path, self._file = path, file
        self._empty: dict[str, ak.Array] = {}
        self._owners: dict[str, str] = {}
        table = file.schema_arrow.empty_table()
        for owner in table.column_names:
            leaves = _leaves(ak.from_arrow(table[owner]), owner)
            self._empty |= leaves
            self._owners |= dict.fromkeys(leaves, owner)
        self.names = list(self._empty)

    def depth(self, name: str) -> int:
        return int(self._empty[name].ndim) - 1

    def count(self) -> int:
        return int(self._file.metadata.num_rows)

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        total, metadata = self.count(), self._file.metadata
        stop = total if stop is None else stop
        owners = list(dict.fromkeys(self._owners[name] for name in request.names))
        if start >= stop:
            yield Chunk({name: self._empty[name] for name in request.names}, 1.0)
            return
        with decoding(self._path):
            groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
            edges = np.cumsum([0] + [group.num_rows for group in groups])
            values = sum(
                max(group.column(i).num_values for i in range(group.num_columns))
                for group in groups
            )
            first = int(np.searchsorted(edges, start, side="right")) - 1
            low, step = int(edges[first]), max(1, request.size * total // max(values, total))
            chosen = range(first, int(np.searchsorted(edges, stop)))
            for batch in self._file.iter_batches(step, chosen, owners, use_threads=False):
                high = low + len(batch)
                if high > start:
                    rows = slice(max(start - low, 0), stop - low)
                    leaves: dict[str, ak.Array] = {}
                    for owner in owners:
                        leaves |= _leaves(ak.from_arrow(batch[owner])[rows], owner)
                    yield Chunk({n: leaves[n] for n in request.names}, min(high, stop) / total)
                if high >= stop:
                    return
                low = high


class _Text:
    """A text table, whose entries are its lines."""

    def __init__(self, path: PathLike, is_known: Callable[[str], bool]) -> None:
        self._table = TextTable(path, is_known)
        if self._table.dialect.names is None:
            raise InputError(f"{path} has no header line with column names, such as event,x,y,z")
        self.names = self._table.dialect.names

    def depth(self, name: str) -> int:
        return 0

    def count(self) -> int:
        return self._table.count_lines()

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        for values, done in self._table.blocks(
            [self.names.index(name) for name in request.names],
            [self.names.index(name) for name in request.whole],
            size=max(1, request.size // _TEXT_COST),
            start=start,
            stop=stop,
        ):
            yield Chunk(dict(zip(request.names, map(ak.Array, values), strict=True)), done)


@contextmanager
def open_source(path: PathLike, tree: str, is_known: Callable[[str], bool]) -> Iterator[Source]:
    """Open a file of any format. `is_known` recognises the names in a text table's header."""
    found = file_format(path)
    if found == "root":
        with open_root(path) as file:
            chosen = find_object(file, tree, TREE_CLASSES, "tree", path)
            with decoding(path):
                source: Source = _Tree(path, chosen)
            yield source
    elif found == "parquet":
        with open(path, "rb") as raw:
            with decoding(path):
                file = parquet_module().ParquetFile(
                    raw,
                    buffer_size=_PARQUET_BUFFER,
                    pre_buffer=False,
                    page_checksum_verification=True,
                )
                source = _Parquet(path, file)
            yield source
    else:
        yield _Text(path, is_known)
