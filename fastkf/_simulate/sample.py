"""Simulated particles or whole events, with their truth, for any detector."""

import dataclasses
import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import awkward as ak
import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import field_hash
from fastkf._detector.particle import Particle, as_particle
from fastkf._errors import InputError
from fastkf._io.detector_files.reader import load_detector
from fastkf._maths.jagged import offsets_of
from fastkf._maths.threads import run_in_slices
from fastkf._measurements.channels import masked_keys
from fastkf._simulate.particle_gun import ParticleGun, ValueOrRange
from fastkf._simulate.random_arrays import Streams
from fastkf._simulate.raw_events import RawEvents, RawOptions, counter
from fastkf._simulate.readout import Readout
from fastkf._simulate.trajectories import Columns, ParticleTransport
from fastkf._simulate.transport.stepping import PARTICLE_LANES

SLICE_CROSSINGS = 150_000  # the room that one thread's tracks have at a time: 10 MB


def whole_number(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) < 2**63:
        raise InputError(f"{name} must be a whole number from 0 up, not {value!r}")
    return int(value)


class Simulation:
    """An endless, numbered sample: an entry depends on the options and its own number alone."""

    def __init__(
        self,
        detector: str | os.PathLike[str] | Detector = "ical",
        *,
        p: ValueOrRange = 5.0,
        cos_theta: ValueOrRange = 0.95,
        phi: ValueOrRange | None = None,
        charge: int = -1,
        direction: str | None = None,
        vertex: Sequence[ValueOrRange | None] | None = None,
        seed: int = 0,
        particle: str | Particle = "muon",
        efficiency: float = 1.0,
        noise_hits: float = 0.0,
        hit_truth: bool = False,
        raw: bool | str = False,
        tracks: int | Sequence[int] | None = None,
        spread: float | None = None,
        cluster_size: float | None = None,
        random_hits: float | None = None,
        hot_rate: float | None = None,
    ) -> None:
        self.detector = detector = load_detector(detector)
        self._seed, self._particle = whole_number("seed", seed), as_particle(particle)
        if charge in (-self._particle.charge, self._particle.charge):
            charge = 1 if charge > 0 else -1
        self._gun = ParticleGun(detector, p, cos_theta, phi, charge, direction, vertex)
        self._readout = Readout(detector, efficiency, noise_hits)
        self._transport = ParticleTransport(detector, self._particle, self._gun)
        self._hit_truth, self._raw, self._most_tracks = hit_truth, None, 1
        # About the most hits that an entry has.
        self.hits_through_stack = len(detector.planes) * (1 + self._readout.noise_hits)

        names = "tracks", "spread", "cluster_size", "random_hits", "hot_rate"
        pairs = zip(names, (tracks, spread, cluster_size, random_hits, hot_rate), strict=True)
        given: dict[str, Any] = {name: value for name, value in pairs if value is not None}
        if given and not raw:
            raise InputError(f"{next(iter(given))} is an option of raw events: ask for raw too")
        if raw and hit_truth:
            raise InputError("raw events have true_source and true_path_* in place of hit_truth")
        if raw:
            options = RawOptions(detector, raw, **given)
            self._raw = RawEvents(options, detector, self._gun, self._transport, self._readout)
            self._most_tracks = max(options.tracks[1], 1)
            self.hits_through_stack *= 2 * options.cluster_size * self._most_tracks
            self.hits_through_stack += options.random_hits
            self.hits_through_stack += len(masked_keys(detector)) if options.hot_rate else 0

    def settings(self) -> dict[str, Any]:
        """What the sample depends on, ready for JSON."""
        options = dataclasses.asdict(self._gun) | {
            "seed": self._seed,
            "particle": self._particle._describe(),
            "efficiency": self._readout.efficiency,
            "noise_hits": self._readout.noise_hits,
        }
        return {
            "options": options | (dataclasses.asdict(self._raw.options) if self._raw else {}),
            "detector": self.detector._describe(),
            "field_hash": field_hash(self.detector.field),
        }

    def counter(self, column: str) -> str | None:
        """The column that holds the length of this one's lists; None if it has no lists."""
        if self._raw and column.startswith(("hit_", "true_")):
            return counter(column)
        return "nhit" if column.startswith("hit_") else None

    def events(self, start: int, stop: int, threads: int | None = None) -> ak.Array:
        """The entries with the numbers from `start` up to `stop`."""
        parts = {}

        def work(first: int, last: int) -> None:
            events = np.arange(start + first, min(start + last, stop))
            make = self._raw.columns if self._raw else self._single_particles
            parts[first] = {"event": events} | make(Streams.of_tracks(self._seed, events))

        room = self._transport.most_crossings * self._most_tracks
        size = int(SLICE_CROSSINGS // max(room, self.hits_through_stack))
        size = max(size, 4 * PARTICLE_LANES // self._most_tracks, 1)
        # An empty sample still gets its columns from one, empty, slice.
        run_in_slices(work, max(stop - start, 1), size, threads)
        ordered = [parts[first] for first in sorted(parts)]
        columns = {name: np.concatenate([part[name] for part in ordered]) for name in ordered[0]}
        offsets = {
            name: ak.index.Index64(offsets_of(columns[name]))
            for name in filter(None, set(map(self.counter, columns)))
        }
        contents = {name: ak.contents.NumpyArray(values) for name, values in columns.items()}
        for name in columns:
            if lengths := self.counter(name):
                contents[name] = ak.contents.ListOffsetArray(offsets[lengths], contents[name])
        return ak.Array(ak.contents.RecordArray(list(contents.values()), list(contents)))

    def _single_particles(self, streams: Streams) -> Columns:
        """Flat columns: those named hit_* have `nhit` entries a track."""
        flown = self._transport.fly(self._gun.draw(streams.branch(0)), streams.branch(1))
        deposits = self._readout.deposits(flown.crossings, streams.branch(2))
        hits, rows = self._readout.record(deposits)
        crossing, columns = deposits.origin[rows], dict(flown.vertices)
        nhit = np.bincount(flown.crossings["track"][crossing], minlength=len(streams.keys))
        ends = np.cumsum(nhit)
        for prefix, hit in ("true_", ends - nhit), ("true_last_", ends - 1):
            for name, values in self._transport.states(flown, crossing[hit[nhit > 0]]).items():
                columns[prefix + name] = np.full(len(nhit), np.nan)
                columns[prefix + name][nhit > 0] = values
        columns |= {"true_stopped": flown.stopped, "nhit": nhit.astype(np.int32), **hits}
        if self._hit_truth:
            states = self._transport.states(flown, crossing)
            columns |= {f"hit_true_{name}": values for name, values in states.items()}
            columns["hit_is_noise"] = deposits.is_noise[rows]
        return columns


def simulate(
    n: int,
    detector: str | os.PathLike[str] | Detector = "ical",
    *,
    threads: int | None = None,
    **options: Any,
) -> ak.Array:
    """Simulate single particles or raw events, and return one record each: hits and truth.

    Args:
        n: The number of particles, or of raw events.
        detector: A preset's name, a TOML file or a `Detector`.
        threads: By default all that this process may use.
        **options: Those below. A range is a pair (low, high).

    Keyword Args:
        p: The momentum in GeV/c, by default 5. A range is log-uniform.
        cos_theta: Of the angle from +z, by default 0.95.
        phi: The azimuth in radians, by default uniform.
        direction: "up", "down" or "both" sets the sign of cos_theta.
        charge: The sign, by default -1, or 0 for both.
        vertex: (x, y, z) in mm, each a number, a range, or None for the detector's default.
        seed: By default 0. The same seed gives the same tracks, whatever `n` and `threads`.
        particle: A name or a `Particle`, by default "muon".
        efficiency: The chance that a crossing gives a hit, by default 1.
        noise_hits: The mean number of false hits near each crossing, by default 0.
        hit_truth: Add the true state at every hit, as `hit_true_*`, and `hit_is_noise`.
        raw: True, "strips", "pixels" or "points" for whole events, which have the options below.
        tracks: The number of particles in an event, by default 1. A range is uniform.
        spread: Further particles start within so many mm of the first in x and y, at its z. By
            default each has its own vertex.
        cluster_size: The mean number of pixels a hit, or of strips a hit and view; by default 1.
        random_hits: The mean number of false hits in an event, all over the planes; by default 0.
        hot_rate: The chance that each channel which the detector masks fires in an event.
    """
    return Simulation(detector, **options).events(0, whole_number("n", n), threads)
