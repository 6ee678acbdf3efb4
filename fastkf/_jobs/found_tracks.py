"""With `find`, a batch holds events. This turns it into a batch of the tracks that were found."""

from collections.abc import Collection
from contextlib import closing

import awkward as ak
import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._api.tracks import Tracks
from fastkf._errors import InputError
from fastkf._io.hits.batches import Batch
from fastkf._io.hits.hit_file import HitFile
from fastkf._maths.jagged import list_numbers, offsets_of

PROBED_HITS = 100_000


def _lines_up(column: np.ndarray | ak.Array, batch: Batch) -> bool:
    if not isinstance(column, ak.Array) or column.ndim < 2:
        return False
    return np.array_equal(ak.to_numpy(ak.num(column)), np.diff(batch.offsets))


def copies_by_hit(fitter: Fitter, hits: HitFile) -> list[str]:
    """The copied columns with a value a hit. The file's start decides, whatever the chunks."""
    if not (fitter._finder and hits.selection.copies):
        return []
    if hits.by_row:
        return hits.selection.copies
    with closing(hits.batches(PROBED_HITS)) as batches:
        first = next(batches)
    return [name for name, column in first.copies.items() if _lines_up(column, first)]


def as_tracks(events: Batch, tracks: Tracks, by_hit: Collection[str]) -> Batch:
    """Each track with its own hits, and with its event's labels and other columns."""
    entries = list_numbers(offsets_of(tracks._nesting[0]))
    counts = ak.to_numpy(ak.num(tracks["hit_index"]))
    rows = ak.to_numpy(ak.flatten(tracks["hit_index"])) + np.repeat(events.offsets[entries], counts)
    copies = {}
    for name, column in events.copies.items():
        if name not in by_hit:
            copies[name] = (
                column[entries] if isinstance(column, np.ndarray) else ak.to_packed(column[entries])
            )
        elif _lines_up(column, events):
            copies[name] = ak.unflatten(ak.to_numpy(ak.flatten(column))[rows], counts)
        else:
            raise InputError(f"column {name} has a value for each hit in only some of the events")
    return events._replace(
        hits={name: values[rows] for name, values in events.hits.items()},
        offsets=offsets_of(counts),
        labels={name: values[entries] for name, values in events.labels.items()},
        copies=copies,
    )
