"""The files that hold fitted tracks."""

import json
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

import awkward as ak

from fastkf._errors import InputError
from fastkf._io.binary import (
    TREE_CLASSES,
    decoding,
    file_format,
    find_object,
    open_root,
    parquet_module,
)
from fastkf._io.text import PathLike
from fastkf._io.writers import METADATA_KEY, Write, parquet_writer, tree_writer

FORMAT_VERSION = 1
TREE = "tracks"
# `nhit` counts the hits that the fit used; per-hit branches have an entry for every input hit.
HIT_COUNTER = "nhit_input"


class Results(NamedTuple):
    """A whole output: NumPy arrays per track, jagged Awkward arrays per hit, and its settings."""

    columns: dict[str, Any]
    metadata: dict[str, Any]


def results_writer(
    path: PathLike, output_format: str, metadata: Mapping[str, Any], copied: Collection[str] = ()
) -> AbstractContextManager[Write]:
    """A writer of fitted tracks. A jagged column in `copied` has a length of its own."""
    if output_format == "parquet":
        return parquet_writer(path, metadata=metadata)

    def counter(name: str) -> str:
        return f"n_{name}" if name in copied else HIT_COUNTER

    return tree_writer(path, TREE, counter=counter, metadata=metadata)


def _format(path: PathLike) -> str:
    found = file_format(path)
    if found not in ("root", "parquet"):
        raise InputError(f"{path} is neither a ROOT nor a Parquet file")
    return found


def read_metadata(path: PathLike) -> dict[str, Any]:
    """What a file records of how it was made; empty if fastkf did not write it."""
    with decoding(path):
        if _format(path) == "parquet":
            stored = parquet_module().read_schema(path).metadata or {}
            return dict(json.loads(stored.get(METADATA_KEY.encode(), "{}")))
        with open_root(path) as file:
            is_text = file.classnames(cycle=False).get(METADATA_KEY) == "TObjString"
            return dict(json.loads(str(file[METADATA_KEY]))) if is_text else {}


def _columns(records: ak.Array) -> dict[str, Any]:
    names = records.fields
    counters = {HIT_COUNTER, *(f"n_{name}" for name in names if records[name].ndim > 1)}
    columns = {name: records[name] for name in names if name not in counters}
    for name, column in columns.items():
        if column.layout.purelist_isregular:
            with suppress(ValueError):
                columns[name] = column.to_numpy(allow_missing=False)
    return columns


def read_results(path: PathLike) -> Results:
    """Read a whole ROOT or Parquet output of `fastkf fit`."""
    metadata = read_metadata(path)
    if metadata.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(f"{path} was written by fastkf {metadata.get('fastkf_version')}; upgrade")
    with decoding(path):
        if _format(path) == "parquet":
            return Results(_columns(ak.from_arrow(parquet_module().read_table(path))), metadata)
        with open_root(path) as file:
            tree = find_object(file, TREE, TREE_CLASSES, "tree", path)
            return Results(_columns(tree.arrays()), metadata)
