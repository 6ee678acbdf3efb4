"""The columns of one TTree or RNTuple, however ROOT split and packed them."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import awkward as ak
import uproot

from fastkf._io.root.leaves import RawBranch, read_memberwise
from fastkf._io.schema import MAX_NESTING, ColumnName, ColumnType, type_of

_SIZES = re.compile(r"(\[\d+\])+$")


class TreeColumn(NamedTuple):
    names: ColumnName
    branch: Any  # or an RNTuple's field
    type: Callable[[], ColumnType]  # found on demand: a tree may have thousands of branches
    read: Callable[[int, int], ak.Array]  # takes the first entry and the one after the last


def _unreadable(branch: Any) -> ColumnType:
    try:
        return ColumnType((), "", f"{branch.typename}, which uproot cannot read as an array", True)
    except Exception:
        return ColumnType((), "", "a type that uproot does not know", True)


def _has_packed_member(file: Any, typename: str, depth: int = 0) -> bool:
    """Within a class that was not split, uproot takes any packed float for a plain one."""
    for name in re.findall(r"[\w:]+", typename) if depth < MAX_NESTING else ():
        for streamer in file.streamers.get(name, {}).values():
            for member in streamer.elements:
                is_plain = member.typename == "Double32_t" and "," not in member.title
                if re.search("Double32_t|Float16_t", member.typename) and not is_plain:
                    return True
                kind = member.name if member.typename == "BASE" else member.typename
                if name != kind and _has_packed_member(file, kind, depth + 1):
                    return True
    return False


def _entry_type(branch: Any) -> ak.types.Type | None:
    try:
        if not isinstance(branch, uproot.TBranch):
            return branch.array(entry_stop=0).type.content
        if branch.classname != "TBranch" and _has_packed_member(branch.file, branch.typename):
            return None
        # Even an empty range would decompress a basket.
        return branch.interpretation.awkward_form(branch.file).type
    except Exception:  # no matter, unless the fit needs this column
        return None


def _member_type(branch: Any, fields: tuple[str, ...] = ()) -> ColumnType:
    whole = _entry_type(branch)
    if whole is None:
        return _unreadable(branch)
    empty = ak.Array(ak.forms.from_type(whole).length_zero_array())
    return type_of(_member(empty, fields).type.content)


def _member(array: ak.Array, fields: tuple[str, ...]) -> ak.Array:
    return functools.reduce(ak.Array.__getitem__, fields, array)


def _read(branch: Any, fields: tuple[str, ...], start: int, stop: int) -> ak.Array:
    items = getattr(getattr(branch, "interpretation", None), "content", None)
    if isinstance(items, uproot.AsStridedObjects) and "vector" in branch.typename:
        column = read_memberwise(branch, "/".join(fields), start, stop)
        if column is not None:
            return column
    if isinstance(getattr(branch, "interpretation", None), uproot.AsStridedObjects):
        # For these, uproot fails on a range that ends where a basket does.
        whole = branch.array(entry_start=start, entry_stop=stop + 1)
        return _member(whole, fields)[: stop - start]
    return _member(branch.array(entry_start=start, entry_stop=stop), fields)


def _members(item: ak.types.Type | None, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The paths to the members of a class that was not split."""
    while isinstance(item, ak.types.ListType | ak.types.RegularType | ak.types.OptionType):
        item = item.content
    if isinstance(item, ak.types.RecordType) and item.fields and len(path) < MAX_NESTING:
        for field, content in zip(item.fields, item.contents, strict=True):
            if not field.startswith("@"):
                yield from _members(content, (*path, field))
    else:
        yield path


def _branch_columns(branch: Any, dotted: str, path: str) -> Iterator[TreeColumn]:
    def names(*members: str) -> ColumnName:
        short, full = (".".join([name.rstrip("."), *members]) for name in (branch.name, dotted))
        return ColumnName(short, _SIZES.sub("", short), (full, "/".join([path, *members])))

    if RawBranch.is_needed(branch):
        raw = RawBranch(branch)
        for index, leaf in enumerate(raw.leaves):
            own = names(leaf.name) if len(raw.leaves) > 1 else names()
            kind = functools.partial(getattr, leaf, "type")
            yield TreeColumn(own, branch, kind, functools.partial(raw.read, index))
        return
    for fields in _members(None if branch.classname == "TBranch" else _entry_type(branch)):
        kind = functools.partial(_member_type, branch, fields)
        yield TreeColumn(names(*fields), branch, kind, functools.partial(_read, branch, fields))


def _walk(parent: Any, prefix: str = "", path: str = "") -> Iterator[TreeColumn]:
    for branch in parent.branches if path.count("/") < MAX_NESTING else ():
        # ROOT repeats a parent's name in its children's, or not, as the class was split.
        owner = getattr(branch.parent, "name", "").rstrip(".") if prefix else ""
        dotted = f"{prefix}.{branch.name.removeprefix(owner + '.')}".strip(".")
        if branch.branches:
            yield from _walk(branch, dotted, f"{path}{branch.name}/")
        else:
            yield from _branch_columns(branch, dotted, path + branch.name)


def tree_columns(tree: Any) -> list[TreeColumn]:
    """Each column under its own branch's name, or under its whole path where two share a name."""
    if not isinstance(tree, uproot.TTree):
        keys = list(dict.fromkeys(tree.keys(full_paths=True)))
        parents = {key.rpartition(".")[0] for key in keys}
        fields = {key: tree[key] for key in keys if key not in parents}
        return [
            TreeColumn(
                ColumnName(key, key, (key.replace(".", "/"),)),
                field,
                functools.partial(_member_type, field),
                functools.partial(_read, field, ()),
            )
            for key, field in fields.items()
        ]
    columns = list(_walk(tree))
    uses = Counter(column.names.plain for column in columns)
    return [
        column._replace(names=column.names._replace(name=_SIZES.sub("", column.names.paths[0])))
        if uses[column.names.plain] > 1
        else column
        for column in columns
    ]
