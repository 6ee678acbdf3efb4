"""Friend trees: where they lie, and which of their entries belongs to which of the main tree."""

import struct
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import awkward as ak
import numpy as np
import uproot

from fastkf._errors import InputError, Unreadable
from fastkf._io.root.branches import TreeColumn, tree_columns
from fastkf._io.storage.binary import TREE_CLASSES, find_object, open_root
from fastkf._io.storage.locations import Location, StoredFile, locate, stored_file
from fastkf._io.storage.urls import Url, is_url

_KEY = np.dtype([("major", np.int64), ("minor", np.int64)])
_HEADER = struct.Struct(">IH")  # an object's length and version


class Model_TTreeIndex(uproot.model.Model):  # uproot takes the C++ name from this one
    """The names of a TTreeIndex's two keys. ROOT stores no description of the class."""

    def read_members(self, chunk: Any, cursor: Any, context: Any, file: Any) -> None:
        start = cursor.index - _HEADER.size
        cursor.fields(chunk, _HEADER, context)  # of TVirtualIndex
        file.class_named("TNamed").read(chunk, cursor, context, file, self._file, self.concrete)
        self.keys = cursor.string(chunk, context), cursor.string(chunk, context)
        cursor.move_to(start + self.num_bytes)


def open_tree(stack: ExitStack, file: StoredFile, name: str, with_index: bool = False) -> Any:
    """A tree with its list of friends, unless that follows something that uproot cannot read."""
    classes = uproot.classes | {"TTreeIndex": Model_TTreeIndex} if with_index else None
    try:
        options = {"minimal_ttree_metadata": False, "custom_classes": classes}
        directory = stack.enter_context(open_root(file, **options))
        return find_object(directory, name, TREE_CLASSES, "tree", file)
    except Unreadable:
        if with_index:
            raise
    return find_object(stack.enter_context(open_root(file)), name, TREE_CLASSES, "tree", file)


def friend_location(recorded: str, main: Location) -> Location:
    """Where a friend's file is now. Files are moved together, so first beside the main one."""
    if is_url(recorded):
        return locate(recorded)
    path = PurePosixPath(recorded)
    if isinstance(main, Url):
        return main.parent / path.name
    choices = [main.parent / path, main.parent / path.name, Path(path)]
    return next((choice for choice in choices if choice.is_file()), choices[0])


class Friend:
    def __init__(self, element: Any, main: Any, file: StoredFile, stack: ExitStack) -> None:
        self.alias, self.recorded = str(element.member("fName")), str(element.member("fTitle"))
        self.file = file
        if self.recorded:
            self.file = stack.enter_context(
                stored_file(friend_location(self.recorded, file.location))
            )
        self._main = main
        self._tree = open_tree(stack, self.file, str(element.member("fTreeName")), with_index=True)
        self._index = self._tree.member("fTreeIndex", none_if_missing=True)
        self._lookup: tuple[np.ndarray, np.ndarray] | None = None

    def columns(self, taken: set[str]) -> list[TreeColumn]:
        """As ROOT does, it names a column ALIAS.NAME only where NAME is taken."""
        columns = []
        for column in tree_columns(self._tree):
            own = column.names
            full = f"{self.alias}.{own.name}"
            paths = full, f"{self.alias}/{own.name}"
            names = own._replace(
                name=full if own.name in taken else own.name, paths=paths, of_friend=True
            )
            columns.append(column._replace(names=names, read=self._aligned(column.read)))
        return columns

    def _aligned(self, read: Callable[[int, int], ak.Array]) -> Callable[[int, int], ak.Array]:
        def aligned(start: int, stop: int) -> ak.Array:
            if self._index is not None and start < stop:
                entries = self._entries(start, stop)
                return read(entries.min(), entries.max() + 1)[entries - entries.min()]
            if self._index is None and self._tree.num_entries != self._main.num_entries:
                raise InputError(
                    f"the friend tree {self.alias} has {self._tree.num_entries:,} entries "
                    f"for the {self._main.num_entries:,} of {self._main.name}"
                )
            return read(start, stop)

        return aligned

    def _keys(self, tree: Any, start: int, stop: int) -> np.ndarray:
        keys = np.zeros(stop - start, _KEY)
        for field, name in zip(("major", "minor"), self._index.keys, strict=True):
            if name in tree:
                keys[field] = tree[name].array(entry_start=start, entry_stop=stop, library="np")
            elif name != "0":
                raise InputError(
                    f"the friend tree {self.alias} is indexed by {name!r}, "
                    f"which is not a branch of {tree.name}"
                )
        return keys

    def _entries(self, start: int, stop: int) -> np.ndarray:
        if self._lookup is None:
            keys = self._keys(self._tree, 0, self._tree.num_entries)
            order = np.lexsort((keys["minor"], keys["major"]))
            self._lookup = keys[order], order
        (keys, order), wanted = self._lookup, self._keys(self._main, start, stop)
        first, after = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, side="right")
        for entry in np.flatnonzero(after - first != 1)[:1]:
            raise InputError(
                f"the index of the friend tree {self.alias} has {after[entry] - first[entry]} "
                f"entries for entry {start + entry} of {self._main.name}"
            )
        return order[first]
