"""The files that hold fitted tracks."""

import json
import logging
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import awkward as ak
import numpy as np

from fastkf._errors import InputError, unknown
from fastkf._io.hits.batches import plain
from fastkf._io.results.writers import (
    METADATA_KEY,
    OutputColumns,
    Write,
    new_tree,
    parquet_writer,
    root_file,
)
from fastkf._io.root.tree_source import TreeSource
from fastkf._io.schema import Request
from fastkf._io.sources import source_of
from fastkf._io.storage.binary import decoding, file_format, open_root, parquet_module
from fastkf._io.storage.locations import PathLike, StoredFile, locate, stored_file
from fastkf._io.storage.urls import Url

FORMAT_VERSION = 1
TREE, EVENT_TREE = "tracks", "events"
OF_EVENTS = f"{EVENT_TREE}/"  # in a chunk to write, it begins the names of the events' columns
# `nhit` counts the hits that the fit used; per-hit branches have an entry for every input hit.
HIT_COUNTER = "nhit_input"
FLAT = "_flat"  # ends the name of a list of arrays that is written again as a list of numbers
_PER_HIT_RESULTS = ("smooth_", "residual_", "hit_weight", "hit_index")
_READ_VALUES = 1 << 24

Place = TypeVar("Place", Path, Url)


class StoredResults(NamedTuple):
    """A whole output: NumPy arrays per track, jagged Awkward arrays per hit, and its settings."""

    columns: dict[str, Any]
    metadata: dict[str, Any]
    events: dict[str, np.ndarray] | None = None  # with `vertex`


def has_events(metadata: Mapping[str, Any]) -> bool:
    return bool(metadata.get("options", {}).get("vertex"))


def events_file(output: Place) -> Place:
    """A Parquet file holds one table, so the events of fits.parquet are in fits.events.parquet."""
    stem, suffix = os.path.splitext(output.name)
    return output.parent / f"{stem}.{EVENT_TREE}{suffix}"


def are_events_of(events: Mapping[str, Any], output: Mapping[str, Any]) -> bool:
    """Whether two Parquet files' records say that they were written together."""
    return events == {**output, "table": EVENT_TREE}


def has_flat_twin(column: np.ndarray | ak.Array) -> bool:
    """RDataFrame and PyROOT crash on a leaf of the shape [n][15], but read one of [15 n]."""
    return isinstance(column, ak.Array) and column.ndim > 2


def _flat_twin(column: ak.Array) -> ak.Array:
    items = ak.to_numpy(ak.flatten(column))
    return ak.unflatten(items.ravel(), ak.to_numpy(ak.num(column)) * int(np.prod(items.shape[1:])))


@contextmanager
def results_writer(
    path: PathLike, output_format: str, metadata: Mapping[str, Any], copies: int = 0
) -> Iterator[Write]:
    """A function that appends a chunk of columns. The tracks' last `copies` are the input's."""
    with ExitStack() as stack:
        if output_format == "root":
            file = stack.enter_context(root_file(path, metadata))
            write_tracks, write_events = _track_tree(file, copies), new_tree(file, EVENT_TREE)
        else:
            write_tracks = stack.enter_context(parquet_writer(path, metadata=metadata))
            if has_events(metadata):
                second, record = events_file(Path(path)), {**metadata, "table": EVENT_TREE}
                write_events = stack.enter_context(parquet_writer(second, metadata=record))

        def write(columns: OutputColumns) -> None:
            events = [name for name in columns if name.startswith(OF_EVENTS)]
            write_tracks({name: columns[name] for name in columns if name not in events})
            if events:
                write_events({name.removeprefix(OF_EVENTS): columns[name] for name in events})

        yield write


def _track_tree(file: Any, copies: int) -> Write:
    counters: dict[str, str] = {}
    write = new_tree(file, TREE, counters.__getitem__)

    def write_for_root(columns: OutputColumns) -> None:
        twins = {name + FLAT: _flat_twin(c) for name, c in columns.items() if has_flat_twin(c)}
        own = list(columns)[: len(columns) - copies]
        for name in () if counters else (*columns, *twins):
            is_per_hit = name in own and name.startswith(_PER_HIT_RESULTS)
            counters[name] = HIT_COUNTER if is_per_hit else f"n_{name}"
            while not is_per_hit and counters[name] in (
                *columns,
                *twins,
                *list(counters.values())[:-1],
            ):
                counters[name] += "_"
        write({**columns, **twins})

    return write_for_root


def _records(file: StoredFile) -> list[dict[str, Any]]:
    """An output's record of its making. `hadd` keeps one for each file that it merged."""
    found = file_format(file)
    if found not in ("root", "parquet"):
        raise InputError(f"{file} is neither a ROOT nor a Parquet file")
    with decoding(file):
        if found == "parquet":
            with file.open() as stream:
                stored = parquet_module().read_schema(stream).metadata or {}
            return [dict(json.loads(stored.get(METADATA_KEY.encode(), "{}")))]
        with open_root(file) as directory:
            held = directory.classnames(recursive=False, filter_name=METADATA_KEY)
            keys = [key for key, classname in held.items() if classname == "TObjString"]
            keys.sort(key=lambda key: int(key.rpartition(";")[2]))
            return [dict(json.loads(str(directory[key]))) for key in keys] or [{}]


def _metadata(file: StoredFile) -> dict[str, Any]:
    first, *others = records = _records(file)
    if not others:
        return first
    shared = {
        key: value for key, value in first.items() if all(o.get(key) == value for o in others)
    }
    return {key: value for key, value in shared.items() if key != "input"} | {"merged": records}


def read_metadata(path: PathLike | Url) -> dict[str, Any]:
    """What a file records of how it was made; empty if fastkf did not write it."""
    with stored_file(path) as file:
        return _metadata(file)


def _read_table(file: StoredFile, tree: str, names: Collection[str] | None) -> dict[str, Any]:
    with source_of(file, tree, bool) as source:
        derived = set()
        if isinstance(source, TreeSource):
            shapes = {name: source.type(name).shape for name in source.names}
            twins = {name + FLAT for name, shape in shapes.items() if shape[:1] == (None,) != shape}
            derived = source.counters() | twins
        held = [name for name in source.names if name not in derived]
        for name in names or ():
            if name not in held:
                raise unknown("column", name, held)
        chosen = [name for name in held if names is None or name in names]
        if not chosen:
            raise InputError(f"{file} has no columns to read")
        chunks = [
            {name: plain(column, name) for name, column in chunk.columns.items()}
            for chunk in source.chunks(Request(chosen, (), _READ_VALUES))
        ]
    return {name: np.concatenate([chunk.pop(name) for chunk in chunks]) for name in chosen}


def _read_events_file(output: Path | Url, metadata: Mapping[str, Any]) -> dict[str, Any] | None:
    """The tracks are worth reading even where their second file has been left behind."""
    try:
        with stored_file(events_file(output)) as file:  # type: ignore[type-var]
            if not are_events_of(_metadata(file), metadata):
                raise InputError(f"{file} is from another fit")
            return _read_table(file, EVENT_TREE, None)
    except InputError as error:
        logging.getLogger("fastkf").warning("%s is read without its events: %s", output, error)
        return None


def read_results(path: PathLike | Url, names: Collection[str] | None = None) -> StoredResults:
    """Read a ROOT or Parquet output of `fastkf fit`. `names` picks among the tracks' columns."""
    with stored_file(path) as file:
        metadata, events = _metadata(file), None
        for record in metadata.get("merged", [metadata]):
            if record.get("format_version", 0) not in range(FORMAT_VERSION + 1):
                raise InputError(
                    f"{file} was written by fastkf {record.get('fastkf_version')}; upgrade"
                )
        columns = _read_table(file, TREE, names)
        if has_events(metadata) and file_format(file) == "root":
            events = _read_table(file, EVENT_TREE, None)
        elif has_events(metadata) and "table" not in metadata:
            events = _read_events_file(locate(path), metadata)
    return StoredResults(columns, metadata, events)
