"""The files that hold fitted tracks."""

import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from fastkf._errors import InputError
from fastkf._io.batches import plain
from fastkf._io.binary import (
    decoding,
    file_format,
    open_root,
    parquet_module,
)
from fastkf._io.sources import Request, open_source
from fastkf._io.text import PathLike
from fastkf._io.writers import METADATA_KEY, Write, parquet_writer, tree_writer

FORMAT_VERSION = 1
TREE = "tracks"
# `nhit` counts the hits that the fit used; per-hit branches have an entry for every input hit.
HIT_COUNTER = "nhit_input"
_PER_HIT_RESULTS = ("smooth_", "residual_", "hit_weight")


class Results(NamedTuple):
    """A whole output: NumPy arrays per track, jagged Awkward arrays per hit, and its settings."""

    columns: dict[str, Any]
    metadata: dict[str, Any]


def _counter(name: str) -> str:
    return HIT_COUNTER if name.startswith(_PER_HIT_RESULTS) else f"n_{name}"


def results_writer(
    path: PathLike, output_format: str, metadata: Mapping[str, Any]
) -> AbstractContextManager[Write]:
    if output_format == "parquet":
        return parquet_writer(path, metadata=metadata)
    return tree_writer(path, TREE, counter=_counter, metadata=metadata)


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


def stream_results(path: PathLike, size: int) -> Iterator[dict[str, Any]]:
    """An output's columns as they were written, in chunks of about `size` hits."""
    _format(path)
    with open_source(path, TREE, bool) as source:
        counters = {_counter(name) for name in source.names if source.depth(name)}
        names = [name for name in source.names if name not in counters]
        for chunk in source.chunks(Request(names, (), size)):
            yield {name: plain(column, name) for name, column in chunk.columns.items()}


def read_results(path: PathLike) -> Results:
    """Read a whole ROOT or Parquet output of `fastkf fit`."""
    metadata = read_metadata(path)
    if metadata.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(f"{path} was written by fastkf {metadata.get('fastkf_version')}; upgrade")
    chunks = list(stream_results(path, sys.maxsize))
    return Results({n: np.concatenate([c[n] for c in chunks]) for n in chunks[0]}, metadata)
