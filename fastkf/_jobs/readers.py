"""Reading hits and fitted tracks in a script, as the command reads and wrote them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._api.tracks import Tracks
from fastkf._errors import InputError, listing, naming
from fastkf._io.hits.hit_file import open_hits
from fastkf._io.hits.layout import LABELS, FileLayout, make_layout
from fastkf._io.results.reader import read_results
from fastkf._io.storage.locations import Address, PathLike, locate
from fastkf._jobs.files import checked_fitter
from fastkf._jobs.input_search import FoundInputs, Inputs
from fastkf._jobs.stream import CHUNK_MB, hits_per_chunk, named_copies
from fastkf._jobs.summary import logger
from fastkf._measurements.readouts import BASIC_COLUMNS


def read_hits(
    inputs: Inputs,
    fitter: Fitter | None = None,
    *,
    tree: str | None = None,
    columns: Mapping[str, str] | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    copy: str | Sequence[str] | None = None,
    chunk_mb: float = CHUNK_MB,
) -> Iterator[ak.Array]:
    """The hits that `fit_files` would fit, in chunks of whole tracks, ready for `fitter.fit`.

    A chunk has a record for each track: `event`, and `run` and `track` if the file has them; the
    lists that this `fitter` uses, such as `hit_x`, in mm and ns; and the columns in `copy`.
    `inputs`, `tree`, `columns`, `length_unit`, `time_unit` and `chunk_mb` are those of `fit_files`.
    """
    fitter = checked_fitter(fitter)
    units = {"length_unit": length_unit, "time_unit": time_unit}
    layout = make_layout(fitter.detector.input, tree=tree, columns=columns, copy=copy, **units)
    size, found = hits_per_chunk(fitter, chunk_mb), FoundInputs(inputs)
    found.require_all()
    found.warn()
    return (chunk for source in found.files for chunk in _chunks(source, layout, fitter, size))


def _chunks(source: Address, layout: FileLayout, fitter: Fitter, size: int) -> Iterator[ak.Array]:
    try:
        with open_hits(source, layout, fitter.columns, bool(fitter._finder)) as hits:
            for batch in hits.batches(size):
                counts = np.diff(batch.offsets)
                lists = {name: ak.unflatten(values, counts) for name, values in batch.hits.items()}
                copies = named_copies(batch, [*BASIC_COLUMNS, *batch.hits, *LABELS])
                labels = {name: values for name, values in batch.labels.items() if name in LABELS}
                yield ak.zip(labels | lists | copies, depth_limit=1)
    except InputError as error:
        raise InputError(naming(source, str(error), source.file)) from None
    for note in sorted(hits.notes.values()):
        logger.warning("%s: %s", source, note)


class StoredTracks(Tracks):
    """Tracks from a file, with its `metadata`: the record of how it was made."""

    metadata: dict[str, Any]


def read_tracks(path: PathLike, columns: str | Iterable[str] | None = None) -> StoredTracks:
    """The ROOT or Parquet output of `fastkf fit` at `path`, as the `Tracks` that the fit returned.

    With `columns`, only those and `status` are read. The result's `metadata` is the record of how
    the file was made, and its `events` are those of a fit with `vertex`.
    """
    names = (
        None
        if columns is None
        else ["status", *([columns] if isinstance(columns, str) else columns)]
    )
    results = read_results(path, names)
    if "status" not in results.columns:
        raise InputError(
            f"{locate(path)} holds no fitted tracks. It has: {listing(results.columns)}"
        )
    tracks = StoredTracks(results.columns, [])
    tracks.metadata, tracks.events = results.metadata, results.events
    return tracks
