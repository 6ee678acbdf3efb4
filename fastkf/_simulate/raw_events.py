"""Events as a detector writes them: several particles' hits and noise, in the readout's order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import extents_in_u, surface_tables
from fastkf._errors import InputError, unknown
from fastkf._measurements.channels import ANY, channel_of, masked_keys
from fastkf._simulate.particle_gun import FARTHEST_VERTEX, ParticleGun, boxes, span
from fastkf._simulate.random_arrays import Streams, ranks
from fastkf._simulate.readout import Deposits, Readout, compact, within
from fastkf._simulate.trajectories import Columns, ParticleTransport

KINDS = ("strips", "pixels", "points")
MOST_TRACKS_PER_EVENT = 1000
MOST_RANDOM_HITS = 10_000.0
WIDEST_CLUSTER = 20.0  # strips, on average
RANDOM_TIMES = -50.0, 150.0  # ns
NOISE = -2  # as `true_source`


def counter(column: str) -> str:
    """The column that holds the length of a raw event's list."""
    if column.startswith("true_path_"):
        return "npath"
    return "nhit" if column.startswith("hit_") or column == "true_source" else "ntrack"


@dataclass
class RawOptions:
    raw: str
    tracks: tuple[int, int]
    spread: float | None
    cluster_size: float
    random_hits: float
    hot_rate: float

    def __init__(
        self,
        detector: Detector,
        raw: bool | str,
        tracks: int | Sequence[int] = 1,
        spread: float | None = None,
        cluster_size: float = 1.0,
        random_hits: float = 0.0,
        hot_rate: float = 0.0,
    ) -> None:
        without = [k for k, plane in enumerate(detector.planes) if not plane.pitch or plane.drift]
        self.raw = raw if isinstance(raw, str) else "points" if without else "strips"
        if self.raw not in KINDS:
            raise unknown("kind of raw event", raw, KINDS)
        if self.raw != "points" and without:
            cause = "wires" if detector.planes[without[0]].drift else "no pitch"
            raise InputError(f"plane {without[0]} has {cause}, and so no {raw}: choose points")
        fewest, most = span("tracks", tracks, 0, MOST_TRACKS_PER_EVENT)
        if fewest % 1 or most % 1:
            raise InputError(f"tracks must be whole numbers, not {tracks!r}")
        self.tracks = int(fewest), int(most)
        self.spread = None if spread is None else within("spread", spread, 0, FARTHEST_VERTEX)
        self.cluster_size = within("cluster_size", cluster_size, 1, WIDEST_CLUSTER)
        self.hot_rate = within("hot_rate", hot_rate, 0, 1)
        if self.raw == "points" and (self.cluster_size > 1 or self.hot_rate):
            name = "hot_rate" if self.hot_rate else "cluster_size"
            raise InputError(f"{name} is for strips or pixels, and these events hold points")
        self.random_hits = within("random_hits", random_hits, 0, MOST_RANDOM_HITS)


def _strip_ranges(detector: Detector) -> np.ndarray:
    """The first and last strip of each plane and view, which a cluster does not spread past."""
    views, (low, high) = surface_tables(detector).views, extents_in_u(detector)
    x, y = (
        bounds or (-FARTHEST_VERTEX, FARTHEST_VERTEX)
        for bounds in (detector.x_range, detector.y_range)
    )
    corners = [views["cos"] * a + views["sin"] * b for a in x for b in y]
    low = np.maximum(low, np.min(corners, axis=0))
    high = np.minimum(high, np.max(corners, axis=0))
    first, last = (np.array([low, high]) - views["first_strip"]) / views["pitch"]
    return np.stack([np.ceil(first - 0.499), np.floor(last + 0.499)], axis=-1)


def _in_readout_order(hits: Columns) -> Columns:
    """The order tells nothing of the tracks. A strip or pixel fires once, at its earliest time."""
    keys = np.array([values for name, values in hits.items() if name != "true_source"])
    order = np.lexsort(keys[::-1])
    if "hit_z" not in hits:
        order = order[np.diff(keys[: list(hits).index("hit_t"), order], prepend=-1).any(axis=0)]
    return {name: values[order] for name, values in hits.items()}


class RawEvents:
    def __init__(
        self,
        options: RawOptions,
        detector: Detector,
        source: ParticleGun,
        transport: ParticleTransport,
        readout: Readout,
    ) -> None:
        self.options, self._gun = options, source
        self._transport, self._readout = transport, readout
        self._boxes = boxes(detector)
        self._strip_ranges = _strip_ranges(detector)
        plane, column, row = channel_of(masked_keys(detector))
        self._hot = {"hit_layer": plane, "hit_column": column, "hit_row": row}
        is_strip = (column == ANY) | (row == ANY)
        if options.raw == "strips":
            view, strip = (column == ANY).astype(int), np.maximum(column, row)
            self._hot = {"hit_layer": plane, "hit_view": view, "hit_strip": strip}
        own = (is_strip == (options.raw == "strips")) & (options.hot_rate > 0)
        self._hot = {name: numbers[own] for name, numbers in self._hot.items()}

    def columns(self, streams: Streams) -> Columns:
        """Flat columns for the events of these streams; `counter` gives each one's lengths."""
        fewest, most = self.options.tracks
        ntrack = np.floor(streams.branch(3).uniform(0, fewest, most + 1)).astype(np.int64)
        event, number = ranks(ntrack)
        # An event's first particle is the one that a sample of single particles has.
        own = streams.take(event)
        own = Streams(np.where(number > 0, own.branch(4).branch(number).keys, own.keys))
        position, *others = self._gun.draw(own.branch(0))
        if (spread := self.options.spread) is not None:
            shared = slice(2 if self._gun.z is None else 3)  # a beam's z follows its direction
            position[shared] = position[shared, np.arange(len(event)) - number]
            for axis in 0, 1:
                position[axis] += (number > 0) * own.branch(5).uniform(axis, -spread, spread)
        flown = self._transport.fly((position, *others), own.branch(1))
        crossings, track = flown.crossings, flown.crossings["track"]

        near = self._readout.deposits(crossings, own.branch(2))
        points = np.append(position[:2], [crossings["x"], crossings["y"]], axis=1)
        random = self._random(streams.branch(6), points, np.append(event, event[track]))
        of_event = np.append(event[track[near.origin]], random.origin)
        deposits = Deposits(*map(np.append, near, random))
        source = np.append(number[track[near.origin]], np.zeros_like(random.origin))
        source = np.where(deposits.is_noise, NOISE, source)
        digitise = {"strips": self._strips, "pixels": self._pixels, "points": self._readout.record}
        hits, rows = digitise[self.options.raw](deposits)
        hits = {"event": of_event[rows], **hits, "true_source": source[rows].astype(np.int16)}
        hits = _in_readout_order(self._with_hot_channels(hits, streams.branch(7)))

        path = {"track": number[track], "layer": crossings["plane"]}
        path |= self._transport.states(flown, slice(None))
        path["flight"] = np.where(crossings["dz"] > 0, 1, -1)

        def lengths(events: np.ndarray) -> np.ndarray:
            return np.bincount(events, minlength=len(ntrack)).astype(np.int32)

        return {
            "nhit": lengths(hits.pop("event")),
            **hits,
            "ntrack": ntrack.astype(np.int32),
            **flown.vertices,
            "true_stopped": flown.stopped,
            "npath": lengths(event[track]),
            **compact({f"true_path_{name}": values for name, values in path.items()}),
        }

    def _random(self, streams: Streams, points: np.ndarray, of_event: np.ndarray) -> Deposits:
        """Noise all over the planes. On one without edges, it lies around the event's `points`."""
        event, place = ranks(streams.poisson(0, self.options.random_hits))
        own = streams.take(event).branch(1).branch(place)
        plane = np.floor(own.uniform(5, 0, len(self._boxes))).astype(np.int64)
        position = []
        for axis, vertices in enumerate((self._gun.x, self._gun.y)):
            low, high = np.full((2, len(streams.keys)), [[math.inf], [-math.inf]])
            np.minimum.at(low, of_event, points[axis])
            np.maximum.at(high, of_event, points[axis])
            around = np.where(low <= high, [low, high], np.reshape(vertices, (2, 1)))[:, event]
            around += np.outer([-1, 1], self._readout.reach[plane])
            edges = self._boxes[plane, axis].T
            low, high = np.where(np.isfinite(edges), edges, around)
            position.append(low + (high - low) * own.uniform(axis))
        x, y = position
        time, is_noise = own.uniform(6, *RANDOM_TIMES), np.ones(len(event), bool)
        return self._readout.live(
            Deposits(x, y, time, plane, own.keys, event, is_noise, np.ones(len(event)))
        )

    def _with_hot_channels(self, hits: Columns, streams: Streams) -> Columns:
        """Each masked channel fires with the chance `hot_rate`."""
        event, channel = ranks(np.full(len(streams.keys), len(self._hot["hit_layer"])))
        own = streams.take(event).branch(channel)
        fires = own.uniform(0) < self.options.hot_rate
        hot = {name: numbers[channel] for name, numbers in self._hot.items()}
        hot |= {
            "event": event,
            "hit_t": own.uniform(1, *RANDOM_TIMES),
            "hit_charge": own.uniform(2),
        }
        hot["true_source"] = np.full(len(event), NOISE)
        if not fires.any():
            return hits
        return {k: np.append(v, hot[k][fires].astype(v.dtype)) for k, v in hits.items()}

    def _fired(
        self, assumed: Deposits, view: int | np.ndarray, half: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where in a view deposits lie, and the first and last strip within `half` pitches."""
        readout, at = self._readout, (view, assumed.plane)
        middle = (readout.blurred(assumed, view) - readout.first_strip[at]) / readout.pitch[
            at
        ] + 0.5
        lowest, highest = self._strip_ranges[assumed.plane, view].T
        first = np.floor(np.minimum(np.maximum(middle - half, lowest), middle)).astype(np.int64)
        last = np.floor(np.maximum(np.minimum(middle + half, highest), middle)).astype(np.int64)
        if (np.maximum(-first, last) >= 2**31).any():
            raise InputError("strip numbers pass 2^31: the pitch is too fine for raw strips")
        return middle, first, last

    def _pixels(self, deposits: Deposits) -> tuple[Columns, np.ndarray]:
        """A unit charge spreads over a square, of a size to fire `cluster_size` pixels on average.

        Noise fires one pixel, and a plane of one view has the row 0 alone.
        """
        assumed, rows = self._readout.as_assumed(deposits), np.arange(len(deposits.plane))
        hits, charge = {"hit_layer": assumed.plane.astype(np.int16)}, np.ones(len(rows))
        for view, name in enumerate(("hit_column", "hit_row")):
            spreads = ~assumed.is_noise & (measured := view < self._readout.views[assumed.plane])
            half = np.maximum((math.sqrt(self.options.cluster_size) - 1) / 2 * spreads, 1e-9)
            middle, first, last = self._fired(assumed, np.where(measured, view, 0), half)
            of, place = ranks(last - first + 1)
            number = first[of] + place
            low, high = (np.clip(middle[of] + side * half[of] - number, 0, 1) for side in (-1, 1))
            hits = {key: values[of] for key, values in hits.items()}
            hits[name] = (number * measured[of]).astype(np.int32)
            assumed, rows = assumed.take(of), rows[of]
            charge = charge[of] * (high - low) / (2 * half[of])
        return hits | compact({"hit_t": self._readout.times(assumed), "hit_charge": charge}), rows

    def _strips(self, deposits: Deposits) -> tuple[Columns, np.ndarray]:
        """A deposit fires the strips within a width that is exponential; noise fires one strip."""
        readout = self._readout
        views = readout.views[deposits.plane]
        rows, view = ranks(np.where(deposits.is_noise, 1, views))
        assumed = readout.as_assumed(deposits.take(rows))
        streams = Streams(assumed.keys)
        view = np.where(assumed.is_noise, streams.uniform(7) * views[rows], view).astype(np.int64)
        streams = streams.branch(8).branch(view)
        half = -np.log(streams.uniform(0)) * (self.options.cluster_size - 1) / 2 * ~assumed.is_noise
        _, first, last = self._fired(assumed, view, half)
        cluster, place = ranks(last - first + 1)
        strip, fired = first[cluster] + place, assumed.take(cluster)
        time = readout.times(fired._replace(keys=streams.take(cluster).branch(1 + place).keys))
        hits = compact({"hit_layer": fired.plane, "hit_view": view[cluster]})
        hits |= {"hit_strip": strip.astype(np.int32), "hit_t": time.astype(np.float32)}
        return hits, rows[cluster]
