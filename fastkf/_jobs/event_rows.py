"""With `vertex`, a job also writes one row for each event of a batch."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from fastkf._api.events import UNGROUPED
from fastkf._api.fitter import Fitter
from fastkf._api.tracks import Tracks
from fastkf._errors import InputError
from fastkf._io.hits.batches import Batch, run_starts
from fastkf._io.hits.hit_file import HitFile
from fastkf._io.results.reader import OF_EVENTS
from fastkf._jobs.found_tracks import PROBED_HITS


def regroups(fitter: Fitter) -> bool:
    """Whether a batch holds tracks that have to be put together into events."""
    return bool(fitter._vertex) and not fitter._finder


def _opens_event(labels: Mapping[str, np.ndarray]) -> np.ndarray:
    return run_starts([labels[name] for name in ("run", "event") if name in labels])


def check_grouped(hits: HitFile) -> None:
    """The file's start decides, whatever the chunks."""
    with closing(hits.batches(PROBED_HITS)) as batches:
        labels = next(batches).labels
    if "track" not in labels and len(labels["event"]) and _opens_event(labels).all():
        raise InputError(UNGROUPED)


def _joined(first: Batch, second: Batch) -> Batch:
    def both(one: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
        return {name: np.concatenate([one[name], other[name]]) for name in one}

    return second._replace(
        hits=both(first.hits, second.hits),
        offsets=np.append(first.offsets[:-1], first.offsets[-1] + second.offsets),
        labels=both(first.labels, second.labels),
        copies=both(first.copies, second.copies),
    )


def in_whole_events(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The same tracks, cut only between events."""
    held = None
    for batch in batches:
        held = batch if held is None else _joined(held, batch)
        if last := np.flatnonzero(_opens_event(held.labels)).max(initial=0):
            yield held.tracks(0, last)
            held = held.tracks(last, len(held.offsets) - 1)
    if held is not None:
        yield held


def fit_with_events(fitter: Fitter, batch: Batch) -> tuple[Tracks, dict[str, np.ndarray]]:
    """The batch's tracks, and its events' columns as the writers take them."""
    hits, labels = batch.hits, batch.labels
    if regroups(fitter):
        opens, size = _opens_event(labels), len(labels["event"])
        first = np.flatnonzero(opens)[np.cumsum(opens) - 1]
        hits = hits | {"event": first, "track": labels.get("track", np.arange(size) - first)}
        labels = {name: values[opens] for name, values in labels.items() if name != "track"}
    tracks = fitter.fit(hits, batch.offsets, check=False)
    columns = labels | tracks.events | labels if tracks.events else {}
    return tracks, {OF_EVENTS + name: values for name, values in columns.items()}
