"""Finding the tracks in events, for the ordinary fit to take.

The kernels are imported on first use, so that a plain fit starts sooner.
"""

import logging
import statistics
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fastkf._api.fitted_columns import hit_columns, track_columns
from fastkf._api.hit_arrays import FlatHits
from fastkf._api.plan import Plan
from fastkf._api.run_fit import Fitted
from fastkf._api.tracks import Tracks
from fastkf._checks import number
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._errors import InputError
from fastkf._find.thresholds import MAX_EVENT_HITS, WILD_SIGMAS
from fastkf._lanes import Floats, Indices, Structs
from fastkf._maths.jagged import as_awkward, list_numbers, offsets_of, slices_of
from fastkf._maths.threads import run_in_slices
from fastkf._measurements.table import Measurements
from fastkf._status import Status

SEED_PLANES = 3
MIN_PLANES = 5  # by default, if the detector has more
MIN_MOMENTUM = 0.2  # GeV/c, by default
MIN_MOMENTUM_LIMITS = (1e-3, 1e6)  # GeV/c: what `min_momentum` may be
EVENT_SLICE_HITS = 20_000
MISTIMED_SHARE = 0.2  # of the tracks; showers and wrong hits spoil the times of a few anyway
NAMED_PLANES = 12
LIMIT_ADVICE = (
    "an event has too many hits, or too many ways to join them, for a full search. It gets a row "
    "with the status TOO_MANY_HITS, after any tracks that were found. A higher --min-momentum, a "
    "[find] source in the detector file, hit times and masks for hot channels shorten the search"
)

log = logging.getLogger("fastkf")


class Found(NamedTuple):
    """One entry for each track of each event, and one for an event that cannot be searched."""

    tracks: Structs  # FOUND
    hits: Measurements  # of each track, in the order of flight
    rows: Indices  # where those lie among the events' measurements
    delays: Floats  # in ns, of the hits of mistimed tracks as they were found; else NaN

    @property
    def cut_short(self) -> np.ndarray:
        """The tracks whose last hit is no sign of a stop."""
        return self.tracks["cut_short"] != 0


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
        from fastkf._find.geometry import finder_geometry

        if options["direction"] == "order":
            raise InputError(
                "the order of an event's hits means nothing to find: "
                "choose the direction auto, time, up or down"
            )
        flight = {"up": 1, "down": -1}.get(options["direction"], 0)
        limits = options["min_momentum"], options["min_planes"]
        self._geometry = finder_geometry(detector, particle, *limits, flight)
        self._warned: set[str] = set()

    def find(self, events: Measurements, threads: int | None) -> Found:
        from fastkf._find.event_loop import FOUND, FOUND_HIT, search_events
        from fastkf._find.workspace import allocate

        geometry, slices = self._geometry, slices_of(events.offsets, EVENT_SLICE_HITS)
        parts = [(np.empty(0, FOUND), np.empty(0, FOUND_HIT))] * (len(slices) + 1)

        def search(number: int, _: int) -> None:
            first, stop = slices[number]
            offsets = events.offsets[first : stop + 1]
            sizes = np.minimum(np.diff(offsets), MAX_EVENT_HITS)
            memory = allocate(len(geometry.planes))
            tracks = np.zeros(sizes.sum() // geometry.min_planes + len(sizes), FOUND)
            hits = np.empty(sizes.sum(), FOUND_HIT)
            count, used = search_events(*memory, geometry, events.table, offsets, tracks, hits)
            tracks["event"] += first
            parts[number] = tracks[:count], hits[:used]

        run_in_slices(search, len(slices), 1, threads)
        tracks, hits = map(np.concatenate, zip(*parts, strict=True))
        rows = np.ascontiguousarray(hits["row"])
        measured = Measurements(offsets_of(tracks["hits"]), events.table.take(rows))
        return Found(tracks, measured, rows, hits["delay"])

    def warn_of(self, found: Found) -> None:
        """Say, once for each, that a limit has bound or that the times are off."""
        if np.any(found.tracks["status"] == Status.TOO_MANY_HITS.value):
            self._warn_once("limit", LIMIT_ADVICE)
        if np.sum(found.tracks["mistimed"]) > MISTIMED_SHARE * len(found.tracks):
            self._warn_once("times", _time_advice(found, self._geometry.time_variance**0.5))

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            log.warning(message)


def _time_advice(found: Found, resolution: float) -> str:
    """Names the planes whose times stand apart from those of the tracks."""
    timed = np.isfinite(found.delays)
    planes, delays = found.hits.table["plane"][timed], found.delays[timed]
    medians = {k: np.median(delays[planes == k]) for k in np.unique(planes).tolist()}
    # Of two halves that disagree, the one with the first plane is taken to be right.
    middles = statistics.median_low(medians.values()), statistics.median_high(medians.values())
    usual = min(middles, key=lambda middle: abs(middle - medians[min(medians)]))
    odd = [
        f"{k} ({median - usual:+.2g} ns)"
        for k, median in medians.items()
        if abs(median - usual) > WILD_SIGMAS / 2 * resolution
    ]
    cause = f"The clocks of these planes seem off: {', '.join(odd[:NAMED_PLANES])}"
    cause += f" and {len(odd) - NAMED_PLANES} more" if len(odd) > NAMED_PLANES else ""
    return (
        f"the times of {found.tracks['mistimed'].sum()} of {len(found.tracks)} tracks fit no "
        f"flight along them. {cause if odd else 'They scatter by more than time_resolution'}. "
        "Correct the times, raise the detector's time_resolution, or ignore them: --column hit_t="
    )


def found_tracks(
    given: FlatHits, events: Measurements, found: Found, fitted: Fitted, plan: Plan
) -> Tracks:
    """The fit's columns with the finder's: per-hit ones have an entry for each input hit."""
    tracks, columns = found.tracks, track_columns(fitted.results)
    bad = tracks["status"] != Status.OK
    columns["status"][bad] = tracks["status"][bad]
    fitted_well = columns["status"] == Status.OK
    columns["flags"][fitted_well] |= tracks["flags"][fitted_well].astype(columns["flags"].dtype)

    hit_offsets, hits = events.hits_of(found.rows)
    offsets, source = hit_offsets[found.hits.offsets], list_numbers(hit_offsets)
    index = hits - np.repeat(given.offsets[tracks["event"]], np.diff(offsets))
    per_hit = {name: values[source] for name, values in hit_columns(fitted.per_hit, plan).items()}
    per_hit = {"hit_index": index.astype(np.int32)} | per_hit
    labels = {"event": given.event[tracks["event"]], "track": tracks["track"].astype(np.int32)}
    jagged = {name: as_awkward(values, offsets) for name, values in per_hit.items()}
    counts = np.bincount(tracks["event"], minlength=len(given.event))
    return Tracks(labels | columns | jagged, [counts, *given.nesting], events.off_plane())
