"""Finding the tracks in events, and handing them to the ordinary fit."""

import itertools
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._api.hit_arrays import FlatHits, column_names, flatten_hits
from fastkf._api.strip_hits import cluster_strips
from fastkf._api.tracks import Tracks
from fastkf._checks import number
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._errors import InputError
from fastkf._find.cuts import MAX_EVENT_HITS
from fastkf._find.event_loop import allocate, find_tracks
from fastkf._find.geometry import find_geometry
from fastkf._find.workspace import FOUND, HitColumns, Records
from fastkf._lanes import Indices
from fastkf._maths.threads import run_in_slices
from fastkf._status import Flag, Status

if TYPE_CHECKING:
    from fastkf._api.fitter import Fitter

SEED_PLANES = 3
MIN_PLANES = 5  # by default, if the detector has more
MIN_MOMENTUM = 0.2  # GeV/c, by default
MIN_MOMENTUM_LIMITS = (1e-3, 1e6)  # GeV/c: what `min_momentum` may be
EVENT_SLICE_HITS = 20_000


class Found(NamedTuple):
    tracks: Records  # FOUND
    hits: Indices  # of each track in turn, in the order of flight
    unmatched: int


def _offsets(counts: np.ndarray) -> Indices:
    return np.append(0, np.cumsum(counts, dtype=np.int64))


def _ranges(starts: Indices, counts: Indices) -> Indices:
    """starts[i] up to starts[i] + counts[i], one after another."""
    offsets = _offsets(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def _jagged(values: np.ndarray, offsets: Indices) -> ak.Array:
    content = ak.from_numpy(values, regulararray=True).layout
    return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), content))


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
    """What a `Fitter` does with `find`. `plain` makes one without, from the same options."""

    def __init__(
        self,
        plain: Callable[..., "Fitter"],
        detector: Detector,
        options: Mapping[str, Any],
        threads: int | None,
    ) -> None:
        particle, direction = Particle(**options["particle"]), options["direction"]
        if direction == "order":
            raise InputError(
                "the order of an event's hits means nothing to find: "
                "choose the direction auto, time, up or down"
            )
        flight = {"up": 1, "down": -1}.get(direction, 0)
        limits = options["min_momentum"], options["min_planes"]
        self._geometry = find_geometry(detector, particle, *limits, flight)
        self._detector, self._threads = detector, threads
        shared = {k: v for k, v in options.items() if k != "find" and not k.startswith("min_")}
        shared |= {"particle": particle, "direction": "order", "threads": threads}
        cut_short = shared | {"truncated": True, "range": False}
        self._fitters = plain(detector, **shared), plain(detector, **cut_short)

    def fit(self, hits: Any, names: list[str], offsets: Any, check: bool) -> Tracks:
        """One row for each track of each event, and one for an event that cannot be searched."""
        kept = [name for name in column_names(hits) if name in (*names, "event")]
        hits = {name: hits[name] for name in kept} if isinstance(hits, Mapping) else hits[kept]
        given = flatten_hits(hits, names, offsets)
        events, crowded = _without_crowded(given)
        flat, cluster_of = events, None
        if "hit_strip" in events.columns:
            flat, cluster_of = cluster_strips(events, self._detector)
        found = self._find(flat)
        if check:
            self._fitters[0]._check_match(found.unmatched, int(flat.offsets[-1]))
        refused = np.zeros(len(crowded), FOUND)
        refused["event"], refused["status"] = crowded, Status.TOO_MANY_HITS
        rows = np.insert(found.tracks, np.searchsorted(found.tracks["event"], crowded), refused)

        columns, per_hit = self._fit_found(flat, rows, found.hits, check)
        index, source, bounds = found.hits, np.arange(len(found.hits)), _offsets(rows["hits"])
        if cluster_of is not None:
            sizes = np.bincount(cluster_of)
            strips = _ranges(_offsets(sizes)[found.hits], sizes[found.hits])
            index = np.argsort(cluster_of, kind="stable")[strips]
            source = np.repeat(np.arange(len(found.hits)), sizes[found.hits])
            bounds = _offsets(sizes[found.hits])[bounds]
        index = index - np.repeat(events.offsets[rows["event"]], np.diff(bounds))
        labels = {"event": given.event[rows["event"]], "track": rows["track"].astype(np.int32)}
        columns = labels | columns | {"hit_index": _jagged(index.astype(np.int32), bounds)}
        columns |= {name: _jagged(values[source], bounds) for name, values in per_hit.items()}
        counts = np.bincount(rows["event"], minlength=len(given.event))
        return Tracks(columns, [counts, *given.nesting], found.unmatched)

    def _find(self, hits: FlatHits) -> Found:
        marks = np.arange(0, hits.offsets[-1], EVENT_SLICE_HITS)
        edges = np.unique([*np.searchsorted(hits.offsets, marks), len(hits.event)]).tolist()
        slices = list(itertools.pairwise(edges))
        parts = [Found(np.empty(0, FOUND), np.empty(0, np.int64), 0)] * (len(slices) + 1)
        names = [f"hit_{name}".removesuffix("_number") for name in HitColumns._fields]

        def search(number: int, _: int) -> None:
            first, last = slices[number]
            offsets = hits.offsets[first : last + 1]
            start, stop = int(offsets[0]), int(offsets[-1])
            with np.errstate(invalid="ignore"):  # a signalling NaN is just a bad hit
                columns = [np.array(hits.columns.get(n, ())[start:stop], float) for n in names]
            memory = allocate(int(np.diff(offsets).max()), len(self._geometry.planes))
            tracks, rows = np.zeros(stop - start, FOUND), np.empty(stop - start, np.int64)
            count, used, unmatched = find_tracks(
                *memory, self._geometry, HitColumns(*columns), offsets - start, tracks, rows
            )
            tracks["event"][:count] += first
            parts[number] = Found(tracks[:count].copy(), rows[:used] + start, unmatched)

        run_in_slices(search, len(slices), 1, self._threads)
        tracks, rows, unmatched = zip(*parts, strict=True)
        return Found(np.concatenate(tracks), np.concatenate(rows), sum(unmatched))

    def _fit_found(
        self, flat: FlatHits, rows: Records, hits: Indices, check: bool
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The fit's columns by track, and its flat ones by hit."""
        columns: dict[str, np.ndarray] = {}
        per_hit: dict[str, np.ndarray] = {}
        for carried_on, fitter in enumerate(self._fitters):
            chosen = rows["carried_on"] == carried_on
            if carried_on and not chosen.any():
                continue
            theirs = np.repeat(chosen, rows["hits"])
            taken = hits[theirs]
            given = {name: column[taken] for name, column in flat.columns.items()}
            tracks = fitter.fit(given, _offsets(rows["hits"][chosen]), check=check)
            for name, values in tracks.items():
                table, where = (columns, chosen)
                if isinstance(values, ak.Array):
                    table, where, values = per_hit, theirs, ak.to_numpy(ak.flatten(values))
                if name not in table:
                    table[name] = np.empty((len(where), *values.shape[1:]), values.dtype)
                table[name][where] = values
        del columns["event"]
        bad = rows["status"] != Status.OK
        columns["status"][bad] = rows["status"][bad]
        unsure = (rows["unsure"] != 0) & (columns["status"] == Status.OK)
        columns["flags"][unsure] |= Flag.DIRECTION_UNSURE | Flag.CHARGE_UNSURE
        return columns, per_hit


def _without_crowded(events: FlatHits) -> tuple[FlatHits, Indices]:
    """The events with those over the limit emptied, and which those are."""
    counts = np.diff(events.offsets)
    kept = counts <= MAX_EVENT_HITS
    if not kept.all():
        hits = np.repeat(kept, counts)
        columns = {name: column[hits] for name, column in events.columns.items()}
        events = events._replace(offsets=_offsets(counts * kept), columns=columns)
    return events, np.flatnonzero(~kept)
