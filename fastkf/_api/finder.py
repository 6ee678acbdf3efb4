"""Finding the tracks in events, for the ordinary fit to take."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fastkf._api.hit_arrays import FlatHits
from fastkf._api.plan import Plan
from fastkf._api.run_fit import Fitted, hit_columns, track_columns
from fastkf._api.tracks import Tracks
from fastkf._checks import number
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._errors import InputError
from fastkf._find.cuts import MAX_EVENT_HITS
from fastkf._find.event_loop import allocate, find_tracks
from fastkf._find.geometry import find_geometry
from fastkf._find.workspace import FOUND
from fastkf._lanes import Indices, Structs
from fastkf._maths.jagged import as_awkward, list_numbers, offsets_of, slices_of
from fastkf._maths.threads import run_in_slices
from fastkf._measurements.table import Measurements
from fastkf._status import Flag, Status

SEED_PLANES = 3
MIN_PLANES = 5  # by default, if the detector has more
MIN_MOMENTUM = 0.2  # GeV/c, by default
MIN_MOMENTUM_LIMITS = (1e-3, 1e6)  # GeV/c: what `min_momentum` may be
EVENT_SLICE_HITS = 20_000


class Found(NamedTuple):
    """One entry for each track of each event, and one for an event that cannot be searched."""

    tracks: Structs  # FOUND
    hits: Measurements  # of each track, in the order of flight
    rows: Indices  # where those lie among the events' measurements

    @property
    def cut_short(self) -> np.ndarray:
        """The tracks whose last hit is no sign of a stop."""
        return self.tracks["carried_on"] != 0


def finding_options(
    detector: Detector, find: bool, min_planes: int | None, min_momentum: float | None
) -> dict[str, Any]:
    """The options checked, with their defaults; none at all for a plain fit."""
    if not find:
        if min_planes is not None or min_momentum is not None:
            raise InputError("min_planes and min_momentum are options of finding: add --find")
        return {}
    levels = len(np.unique(detector.plane_z))
    if levels < SEED_PLANES:
        raise InputError(f"finding needs planes at {SEED_PLANES} or more z, not {levels}")
    if min_planes is None:
        min_planes = max(min(MIN_PLANES, levels - 1), SEED_PLANES)
    if not isinstance(min_planes, Integral) or not SEED_PLANES <= min_planes <= levels:
        raise InputError(
            f"min_planes must be a whole number from {SEED_PLANES} to the detector's {levels}, "
            f"not {min_planes!r}"
        )
    lowest = MIN_MOMENTUM if min_momentum is None else min_momentum
    lowest = number("min_momentum", lowest, positive=True)
    if not MIN_MOMENTUM_LIMITS[0] <= lowest <= MIN_MOMENTUM_LIMITS[1]:
        limits = f"{MIN_MOMENTUM_LIMITS[0]:g} to {MIN_MOMENTUM_LIMITS[1]:g} GeV/c"
        raise InputError(f"min_momentum must be from {limits}, not {lowest:g}")
    options = {"find": True, "min_planes": int(min_planes), "min_momentum": lowest}
    # A detector file that trusts the order of a track's hits says nothing of an event's.
    return options | ({"direction": "auto"} if detector.direction == "order" else {})


class Finder:
    """What a `Fitter` does first, with `find`."""

    def __init__(self, detector: Detector, particle: Particle, options: Mapping[str, Any]) -> None:
        if options["direction"] == "order":
            raise InputError(
                "the order of an event's hits means nothing to find: "
                "choose the direction auto, time, up or down"
            )
        flight = {"up": 1, "down": -1}.get(options["direction"], 0)
        limits = options["min_momentum"], options["min_planes"]
        self._geometry = find_geometry(detector, particle, *limits, flight)

    def find(self, events: Measurements, threads: int | None) -> Found:
        slices = slices_of(events.offsets, EVENT_SLICE_HITS)
        parts = [(np.empty(0, FOUND), np.empty(0, np.int64))] * (len(slices) + 1)

        def search(number: int, _: int) -> None:
            first, stop = slices[number]
            offsets, table = events.entries(first, stop)[:2]
            most = min(int(np.diff(offsets).max()), MAX_EVENT_HITS)
            memory = allocate(most, len(self._geometry.planes))
            tracks, rows = np.zeros(len(table), FOUND), np.empty(len(table), np.int64)
            count, used = find_tracks(*memory, self._geometry, table, offsets, tracks, rows)
            tracks["event"][:count] += first
            parts[number] = tracks[:count].copy(), rows[:used] + events.offsets[first]

        run_in_slices(search, len(slices), 1, threads)
        tracks, rows = map(np.concatenate, zip(*parts, strict=True))
        return Found(tracks, Measurements(offsets_of(tracks["hits"]), events.table[rows]), rows)


def found_tracks(
    given: FlatHits, events: Measurements, found: Found, fitted: Fitted, plan: Plan
) -> Tracks:
    """The fit's columns with the finder's: per-hit ones have an entry for each input hit."""
    tracks, columns = found.tracks, track_columns(fitted.results)
    bad = tracks["status"] != Status.OK
    columns["status"][bad] = tracks["status"][bad]
    unsure = (tracks["unsure"] != 0) & (columns["status"] == Status.OK)
    columns["flags"][unsure] |= Flag.DIRECTION_UNSURE | Flag.CHARGE_UNSURE

    hit_offsets, hits = events.hits_of(found.rows)
    offsets, source = hit_offsets[found.hits.offsets], list_numbers(hit_offsets)
    index = hits - np.repeat(given.offsets[tracks["event"]], np.diff(offsets))
    per_hit = {name: values[source] for name, values in hit_columns(fitted.per_hit, plan).items()}
    per_hit = {"hit_index": index.astype(np.int32)} | per_hit
    labels = {"event": given.event[tracks["event"]], "track": tracks["track"].astype(np.int32)}
    jagged = {name: as_awkward(values, offsets) for name, values in per_hit.items()}
    counts = np.bincount(tracks["event"], minlength=len(given.event))
    return Tracks(labels | columns | jagged, [counts, *given.nesting], events.off_plane())
