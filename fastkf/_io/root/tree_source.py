"""A TTree with its friends, or an RNTuple, read in chunks."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise

import awkward as ak
import numpy as np
import uproot

from fastkf._errors import InputError, Missing, Unreachable
from fastkf._io.root.branches import TreeColumn, tree_columns
from fastkf._io.root.friends import Friend, open_tree
from fastkf._io.schema import Chunk, ColumnSource, ColumnType, Request
from fastkf._io.storage.binary import decoding
from fastkf._io.storage.locations import StoredFile
from fastkf._io.storage.urls import redact


class TreeSource(ColumnSource):
    def __init__(self, file: StoredFile, name: str, stack: ExitStack) -> None:
        self._tree = open_tree(stack, file, name)
        self._is_ttree = isinstance(self._tree, uproot.TTree)
        friends, lost = [], []
        with decoding(file):
            columns = tree_columns(self._tree)
            for element in self._tree.member("fFriends", none_if_missing=True) or ():
                try:
                    friends.append(Friend(element, self._tree, file, stack))
                except Unreachable:
                    raise  # it may be there the next time, and give other results
                except InputError as error:
                    cause = error.need if isinstance(error, Missing) else error
                    lost.append(f"{element.member('fName')} ({cause})")
                else:
                    columns += friends[-1].columns({column.names.name for column in columns})
        super().__init__(file, [column.names for column in columns])
        self._columns = dict(zip(self.names, columns, strict=True))
        self._type = functools.cache(lambda name: self._columns[name].type())
        self.friends = {redact(f.recorded): f.file.fingerprint() for f in friends if f.recorded}
        if lost:
            self.notes["friends"] = f"friend trees are left out: {'; '.join(lost)}"

    def type(self, name: str) -> ColumnType:
        with decoding(self.file):
            return self._type(name)

    def count(self) -> int:
        return int(self._tree.num_entries)

    def counters(self) -> set[str]:
        """The branches that hold the lengths of others."""
        branches = [column.branch for column in self._columns.values()] if self._is_ttree else []
        return {b.count_branch.name for b in branches if b.count_branch is not None}

    def stored_bytes(self, name: str) -> int:
        """The size of a TTree's column in memory, known without reading it."""
        return int(getattr(self._columns[name].branch, "uncompressed_bytes", 0))

    def _blocks(self, columns: Sequence[TreeColumn]) -> tuple[Sequence[int], float]:
        """The entries where compressed blocks start, and the values in the longest column."""
        if self._is_ttree:
            branch = max((column.branch for column in columns), key=lambda b: b.uncompressed_bytes)
            return branch.entry_offsets, branch.uncompressed_bytes / np.float32().itemsize
        starts = [cluster.num_first_entry for cluster in self._tree.cluster_summaries]
        first = starts[1] if len(starts) > 1 else 0
        longest = max(len(ak.ravel(column.read(0, first))) for column in columns)
        return starts, longest * self.count() / max(first, 1)

    def _prefetch(self, columns: Sequence[TreeColumn], start: int, stop: int) -> None:
        if self._is_ttree and hasattr(stream := self._tree.file.stream, "prefetch"):
            own = [column.branch for column in columns if not column.names.of_friend]
            baskets = [
                b for branch in own for _, b in branch.entries_to_ranges_or_baskets(start, stop)
            ]
            stream.prefetch(tuple(map(int, span)) for span in baskets if isinstance(span, tuple))

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        total, columns = self.count(), [self._columns[name] for name in request.names]
        stop = total if stop is None else stop
        with decoding(self.file):
            blocks, values = self._blocks(columns)
            step = request.size * total / max(values, total, 1)
            # Cutting inside a block would decompress it twice, so cut at the nearest edge.
            cuts = [start]
            for block, following in pairwise([*blocks, total]):
                if cuts[-1] < block < stop and (block + following) / 2 - cuts[-1] > step:
                    cuts.append(block)
        for low, high in pairwise([*cuts, stop]):
            with decoding(self.file):
                self._prefetch(columns, low, high)
                arrays = {n: c.read(low, high) for n, c in zip(request.names, columns, strict=True)}
            for name, array in arrays.items():
                if len(array) != high - low:
                    raise InputError(f"column {name} has fewer entries than its tree's {total:,}")
            yield Chunk(arrays, high / max(total, 1))
