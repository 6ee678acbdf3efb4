"""Planes under test: where tracks cross planes that took no part in them, and the nearest hits.

To the finder and the fit, such a plane is dead all over, and its hits are masked. Among a track's
hits, the crossing comes from smoothing the track again with a probe: a hit on that plane that is
too loose to move it. Outside them, extrapolation is already the best estimate.
"""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fastkf._api.finder import SEED_PLANES
from fastkf._api.plan import make_plan
from fastkf._api.run_fit import fit_measurements
from fastkf._api.state_at_z import extrapolate_tracks
from fastkf._api.tracks import Tracks
from fastkf._checks import LARGEST_NUMBER, SMALLEST_NUMBER, plane_numbers
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._detector.surfaces import ROUND_TUBES, dz_to_surface
from fastkf._errors import InputError
from fastkf._fit.columns import RESIDUALS
from fastkf._lanes import Floats, Indices, Structs, entry_point, inline_kernel
from fastkf._maths.jagged import list_numbers, select_lists
from fastkf._measurements.live import could_fire
from fastkf._measurements.matching import Sensors, sensors_of
from fastkf._measurements.parts import without_rows
from fastkf._measurements.table import MEASUREMENT, Columns, Measurements, Readout
from fastkf._status import Status

PROBE_LOOSENESS = 50.0  # times the error of the extrapolation; it moves a track by 1/2500 of that
_DEAD = {"tile_pitch": LARGEST_NUMBER, "tile_size": SMALLEST_NUMBER}
_PLACE = ("x", "y", "tx", "ty")
_XY = [0, 1, 5]  # xx, xy and yy in a packed covariance


def dut_options(
    detector: Detector, options: Mapping[str, Any], min_planes: int | None
) -> dict[str, Any]:
    """`dut` checked, and with `find` a default `min_planes` that the other planes can reach."""
    given = [options["dut"]] if isinstance(options["dut"], Integral) else options["dut"]
    if given is None or not (planes := plane_numbers(given, "dut", len(detector.planes))):
        return {"dut": None}
    levels = len(np.unique(np.delete(detector.plane_z, planes)))
    if levels < (needed := (min_planes or SEED_PLANES) if options["find"] else 2):
        raise InputError(f"the tracks need planes at {needed} z or more, and dut leaves {levels}")
    fewer = {"min_planes": min(options["min_planes"], levels)} if options["find"] else {}
    return {"dut": tuple(planes)} | fewer


@inline_kernel
def _view_residual(hit: np.void, view: int, sensors: Sensors, line: Floats) -> float:
    """Of a drift hit, that of its nearer side."""
    axis = sensors.axes[hit["plane"], view]
    cos, sin = axis["true_cos"], axis["true_sin"]
    slope = cos * line[2] + sin * line[3]
    residual = hit["value"][view] - cos * line[0] - sin * line[1] - slope * hit["dz"]
    in_tube = sensors.planes[hit["plane"]]["drift"] == ROUND_TUBES
    return residual - np.copysign(hit["drift"] * (np.hypot(1, slope) if in_tube else 1), residual)


@entry_point
def _nearest_hits(
    offsets: Indices, table: Structs, owners: Indices, plane: int, lines: Floats, sensors: Sensors
) -> tuple[Floats, Floats]:
    """For each view and track, the residual and the variance of the nearest hit in its event."""
    residuals, variances = np.full((2, len(owners)), np.nan), np.full((2, len(owners)), np.nan)
    nearest, own = np.empty(2), np.empty(2)
    for track, event in enumerate(owners):
        nearest[:] = np.inf
        for hit in table[offsets[event] : offsets[event + 1]]:
            if hit["plane"] != plane or hit["status"] != Status.OK.value:
                continue
            for view in range(2):
                measures = hit["views"] >> view & 1
                own[view] = _view_residual(hit, view, sensors, lines[track]) if measures else 0.0
            for view in range(2):
                if hit["views"] >> view & 1 and np.hypot(own[0], own[1]) < nearest[view]:
                    nearest[view], residuals[view, track] = np.hypot(own[0], own[1]), own[view]
                    variances[view, track] = 1 / hit["precision"][view]
    return residuals, variances


@entry_point
def _dz_to_plane(lines: Floats, plane: int, sensors: Sensors) -> Floats:
    """From the z of the plane's centre."""
    surface, dz = sensors.planes[plane], np.empty(len(lines))
    for i, line in enumerate(lines):
        dz[i] = dz_to_surface(surface, 0.0, line[0], line[1], line[2], line[3])
    return dz


class FittedTracks(NamedTuple):
    columns: Tracks
    hits: Measurements
    cut_short: np.ndarray  # as `fit_measurements` takes it
    entries: Indices  # of the input, in which each lies


class Crossings(NamedTuple):
    lines: Floats  # (tracks, 4): x, y, tx and ty
    covariance: Floats  # (tracks, 3): xx, xy and yy

    def along(self, axis: np.void) -> tuple[Floats, Floats]:
        """The coordinate in one view, and its variance."""
        cos, sin = axis["true_cos"], axis["true_sin"]
        first, second = np.array([cos, sin]), np.array([cos * cos, 2 * cos * sin, sin * sin])
        # A projection that is not measured is NaN, and the other must not become so.
        u = np.where(first, self.lines[:, :2], 0) @ first
        return u, np.where(second, self.covariance, 0) @ second


class UnderTest:
    """What a `Fitter` does with `dut`. `detector` is the one for its finder and its fit."""

    def __init__(
        self,
        detector: Detector,
        particle: Particle,
        options: Mapping[str, Any],
        threads: int | None,
    ) -> None:
        self._threads = threads
        self._real, self._planes, self._particle = detector, options["dut"], particle
        self.detector = detector._with_planes(dict.fromkeys(self._planes, _DEAD))
        self._plan = make_plan(self.detector, particle, {**options, "smooth": True})

    def others(self, hits: Measurements) -> Measurements:
        """Those that lie on no plane under test."""
        return without_rows(hits, np.isin(hits.table["plane"], self._planes))

    def ignoring(self, readout: Readout) -> Readout:
        """The readout without the hits of the planes under test."""

        def measure(columns: Columns, offsets: Indices, detector: Detector) -> Measurements:
            return self.others(readout.measure(columns, offsets, detector))

        return readout._replace(measure=measure)

    def add_columns(self, tracks: FittedTracks, entries: Measurements) -> None:
        """Each is (tracks, planes). `entries` has the hits of the planes under test too."""
        parts = []
        for plane in self._planes:
            crossings = self._extrapolated(tracks, plane)
            self._smooth(crossings, tracks, plane)
            parts.append(self._compared(crossings, plane, tracks, entries))
        added = {f"dut_{name}": np.stack([each[name] for each in parts], 1) for name in parts[0]}
        tracks.columns._columns = {**tracks.columns, **added}

    def _extrapolated(self, tracks: FittedTracks, plane: int) -> Crossings:
        def at(z: Any) -> Crossings:
            far = extrapolate_tracks(
                tracks.columns, z, self.detector, self._particle, self._plan, self._threads
            )
            return Crossings(np.stack([far[name] for name in _PLACE], 1), far["cov"][:, _XY])

        sensors = sensors_of(self._real)
        crossings = at(z := sensors.planes[plane]["true_z"])
        dz = _dz_to_plane(np.nan_to_num(crossings.lines), plane, sensors)
        return at(z + dz) if dz.any() else crossings

    def _smooth(self, crossings: Crossings, tracks: FittedTracks, plane: int) -> None:
        """Replace the crossings that lie among their tracks' hits."""
        sensors, hits = sensors_of(self._real), tracks.hits
        z, owners = sensors.planes["true_z"], list_numbers(hits.offsets)
        below = z[hits.table["plane"]] < z[plane]
        gaps = 1 + np.flatnonzero((below[1:] != below[:-1]) & (owners[1:] == owners[:-1]))
        chosen, firsts = np.unique(owners[gaps], return_index=True)
        reached = np.isfinite(crossings.lines[chosen]).any(axis=1)
        chosen, gaps = chosen[reached], gaps[firsts][reached]

        probes, views = np.zeros(len(chosen), MEASUREMENT), sensors.planes[plane]["views"]
        probes["plane"], probes["views"], probes["time"] = plane, 2**views - 1, np.nan
        for view, axis in enumerate(sensors.axes[plane, :views]):
            u, variance = (values[chosen] for values in crossings.along(axis))
            variance = np.nan_to_num(variance) + 1 / axis["precision"]
            probes["value"][:, view] = np.nan_to_num(u)
            probes["precision"][:, view] = 1 / (PROBE_LOOSENESS**2 * variance)
        offsets, rows = select_lists(hits.offsets, chosen)
        places = gaps - hits.offsets[chosen] + offsets[:-1]
        table = np.insert(hits.table[rows], places, probes)
        probed = Measurements(offsets + np.arange(len(offsets)), table)
        cut_short = tracks.cut_short[chosen] if len(tracks.cut_short) else tracks.cut_short
        smoothed = fit_measurements(probed, self._plan, self._threads, cut_short).per_hit
        places += np.arange(len(places))
        # A probe on a part of the track that the fit leaves out has no state.
        used = np.isfinite(smoothed.state[:2, places]).any(axis=0)
        crossings.lines[chosen[used]] = smoothed.state[:4, places[used]].T
        crossings.covariance[chosen[used]] = smoothed.covariance[places[used]][:, _XY]

    def _compared(
        self, crossings: Crossings, plane: int, tracks: FittedTracks, entries: Measurements
    ) -> dict[str, np.ndarray]:
        sensors, (x, y) = sensors_of(self._real), crossings.lines[:, :2].T
        residuals, variances = _nearest_hits(
            entries.offsets,
            entries.table,
            tracks.entries,
            plane,
            np.nan_to_num(crossings.lines),
            sensors,
        )
        for view, axis in enumerate(sensors.axes[plane]):
            variances[view] += crossings.along(axis)[1]
        residuals[np.isnan(variances)] = np.nan
        x_error, _, y_error = np.sqrt(abs(crossings.covariance.T))
        return {
            "x": x,
            "y": y,
            "x_error": x_error,
            "y_error": y_error,
            **dict(zip(RESIDUALS, (*residuals, *np.sqrt(variances)), strict=True)),
            "live": could_fire(self._real, plane, x, y),
        }
