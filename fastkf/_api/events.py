"""What a `Fitter` does with `vertex`: group the tracks by event, and add the events' columns.

The kernels are imported on first use, so that a plain fit starts sooner.
"""

from typing import TYPE_CHECKING, Any

import awkward as ak
import numpy as np

from fastkf._api.hit_arrays import FlatHits, column_names
from fastkf._api.tracks import Tracks
from fastkf._checks import number
from fastkf._detector.detector import Detector
from fastkf._errors import InputError
from fastkf._fit.prepare.projection import measured_axis
from fastkf._io.hits.batches import run_starts
from fastkf._lanes import Indices
from fastkf._maths.jagged import list_numbers, offsets_of
from fastkf._measurements.table import Measurements

if TYPE_CHECKING:
    from fastkf._vertex.events import Setting

UNGROUPED = (
    "--vertex needs events: add --find, or group the tracks, with a list of them for each event, "
    "a track column, or one event number for several"
)


def vertex_options(detector: Detector, vertex: bool, muon_range: float | None) -> dict[str, Any]:
    """The options checked, with their defaults; none at all without `vertex`."""
    if not vertex:
        if muon_range is not None:
            raise InputError("muon_range is an option of the vertex: add --vertex")
        return {}
    from fastkf._vertex.muon import MUON_RANGE

    if measured_axis(detector):
        raise InputError(f"a vertex needs x and y, but {detector.name!r} measures one projection")
    least = MUON_RANGE if muon_range is None else number("muon_range", muon_range)
    if least < 0:
        raise InputError(f"muon_range must not be negative, as {least:g} is")
    return {"vertex": True, "muon_range": least}


def _given_events(hits: Any, given: FlatHits) -> tuple[np.ndarray, Indices]:
    """The events' numbers, and how many of the given tracks each has."""
    names = column_names(hits)
    if given.nesting:
        counts = given.nesting[0]
        if "event" not in names:
            return np.arange(len(counts)), counts
        if len(given.nesting) == 1 and ak.Array(hits["event"]).ndim == 1:
            return np.asarray(hits["event"]), counts
        return np.where(counts > 0, np.append(given.event, 0)[offsets_of(counts)[:-1]], -1), counts
    runs = [np.asarray(hits["run"])] if "run" in names and ak.Array(hits["run"]).ndim == 1 else []
    runs = [run for run in runs if len(run) == len(given.event)]
    firsts = np.flatnonzero(run_starts([given.event, *runs]))
    if "event" not in names or ("track" not in names and 0 < len(firsts) == len(given.event)):
        raise InputError(UNGROUPED)
    return given.event[firsts], np.diff(firsts, append=len(given.event))


def _owners(tracks: Tracks, given: FlatHits, measured: Measurements) -> Indices:
    """The found track that has each measurement, or -1."""
    index = tracks["hit_index"]
    track = list_numbers(offsets_of(ak.to_numpy(ak.num(index))))
    entry = list_numbers(offsets_of(tracks._nesting[0]))
    hits = ak.to_numpy(ak.flatten(index)) + given.offsets[entry][track]
    owner = np.full(len(measured.table) + 1, -1)  # the last is for hits in no measurement
    owner[hits if measured.row_of_hit is None else measured.row_of_hit[hits]] = track
    return owner[:-1]


def with_events(
    tracks: Tracks, hits: Any, given: FlatHits, measured: Measurements, setting: "Setting"
) -> Tracks:
    """`given` and `measured` are the `hits` that the tracks were found in or fitted to."""
    from fastkf._vertex.events import reconstruct_events

    columns = dict(tracks)
    if "hit_index" in tracks:
        numbers, counts, owner = given.event, tracks._nesting[0], _owners(tracks, given, measured)
    else:
        (numbers, counts), owner = _given_events(hits, given), list_numbers(measured.offsets)
        measured = measured._replace(offsets=measured.offsets[offsets_of(counts)])
        if "track" in column_names(hits):
            labels = ak.to_numpy(ak.ravel(ak.Array(hits["track"])))
            columns |= {"track": labels} if len(labels) == tracks.size else {}
    events, by_track = reconstruct_events(columns, counts, measured, owner, setting)
    result = Tracks({**tracks, **by_track}, tracks._nesting, tracks._unmatched_hits)
    result.events = {"event": numbers} | events
    return result
