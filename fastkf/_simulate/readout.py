"""From the points where particles cross planes to the hits that a detector records."""

import math
from typing import NamedTuple

import numpy as np

from fastkf._checks import number
from fastkf._detector.detector import Detector
from fastkf._detector.placement import pose
from fastkf._detector.surface_tables import surface_tables
from fastkf._detector.surfaces import NO_DRIFT, ROUND_TUBES
from fastkf._errors import InputError
from fastkf._measurements.drift import planes_by_curve
from fastkf._simulate.random_arrays import Streams, ranks
from fastkf._simulate.trajectories import Columns, on_planes

NOISE_REACH = 25.0  # strips on either side of the track
MOST_NOISE = 10.0  # hits a crossing, on average
LEAST_STEREO_SINE = 1e-3  # the sine of an angle between two views that fix no point


class Deposits(NamedTuple):
    """Where and when planes are truly hit, by particles or by noise."""

    x: np.ndarray
    y: np.ndarray
    time: np.ndarray
    plane: np.ndarray
    keys: np.ndarray  # of its random numbers
    origin: np.ndarray  # the row of what gave it, such as a crossing
    is_noise: np.ndarray
    secant: np.ndarray  # of the track's angle to z, as seen along the wires of a drift plane

    def take(self, index: np.ndarray) -> "Deposits":
        return Deposits(*(column[index] for column in self))


def within(name: str, value: object, least: float, most: float) -> float:
    if not least <= (checked := number(name, value)) <= most:
        raise InputError(f"{name} must be from {least:g} to {most:g}, not {value!r}")
    return checked


class Readout:
    """A detector's planes as arrays of (view, plane). A lone view stands in for the second too."""

    def __init__(self, detector: Detector, efficiency: float, noise_hits: float) -> None:
        self.efficiency = within("efficiency", efficiency, 0, 1)
        self.noise_hits = within("noise_hits", noise_hits, 0, MOST_NOISE)
        self._detector, planes = detector, detector.planes
        self._surfaces, views, areas = surface_tables(detector)
        self._areas = areas if any(plane.size or plane.tile_pitch for plane in planes) else None
        self.views = self._surfaces["views"].copy()
        views = np.array([views[:, 0], views[np.arange(len(planes)), self.views - 1]])
        self.cos, self.sin, self.pitch, self.first_strip, sigma = (
            np.nan_to_num(views[name]) for name in ("cos", "sin", "pitch", "first_strip", "sigma")
        )
        # What the strips' width does not explain of sigma is a Gaussian blur.
        self._blur = np.sqrt(np.maximum(sigma**2 - (self.pitch / math.sqrt(12)) ** 2, 0))
        self.reach = NOISE_REACH * math.sqrt(12) * sigma.max(axis=0)
        self._drift, self._sigma = self._surfaces["drift"], sigma[0]
        for k in np.flatnonzero((self._drift != NO_DRIFT) & (self.pitch[0] == 0))[:1]:
            raise InputError(f"plane {k} needs a pitch, which says where its wires are")
        self._blur[:, self._drift != NO_DRIFT] = 0  # the nearest wire fires
        self._offset = np.array([plane.offset[:2] for plane in planes]).T
        self._turn_back = None
        if any(any(plane.offset_angles) for plane in planes):
            nominal, true = (
                np.array([pose(plane, aligned=aligned).axes[:2, :2] for plane in planes])
                for aligned in (False, True)
            )
            self._turn_back = nominal @ np.linalg.inv(true)
        self._opening = self.sin[1] * self.cos[0] - self.cos[1] * self.sin[0]
        self._gives_points = bool((np.abs(self._opening) > LEAST_STEREO_SINE).all())
        self._is_tilted = bool(self._surfaces["dz_dx"].any() or self._surfaces["dz_dy"].any())

    def live(self, deposits: Deposits) -> Deposits:
        if self._areas is None:
            return deposits
        return deposits.take(on_planes(self._areas, deposits.plane, deposits.x, deposits.y))

    def _scattered(self, deposits: Deposits, axis: int) -> np.ndarray:
        """A coordinate of each deposit, with that of noise moved to a random place nearby."""
        centre, reach = deposits[axis], self.reach[deposits.plane]
        bounds = (self._detector.x_range, self._detector.y_range)[axis] or (-np.inf, np.inf)
        low, high = np.maximum(centre - reach, bounds[0]), np.minimum(centre + reach, bounds[1])
        moved = low + (high - low) * Streams(deposits.keys).uniform(axis)
        return np.where(deposits.is_noise, moved, centre)

    def deposits(self, crossings: Columns, tracks: Streams) -> Deposits:
        """What the crossings leave on live planes, with the noise around them."""
        streams, count = tracks.take(crossings["track"]), len(crossings["track"])
        streams = streams.branch(crossings["place"])
        x, y, time, plane = (crossings[name] for name in ("x", "y", "t", "plane"))
        is_noise, secant = np.zeros(count, bool), np.ones(count)
        if self._drift.any():
            du = crossings["dx"] * self.cos[0, plane] + crossings["dy"] * self.sin[0, plane]
            secant = np.hypot(1, du / crossings["dz"])
        found = Deposits(x, y, time, plane, streams.keys, np.arange(count), is_noise, secant)
        if self.efficiency < 1 or self.noise_hits:
            seen = streams.uniform(0) < self.efficiency
            counts = seen + streams.poisson(1, self.noise_hits)
            # The true hit takes a random place among those of its crossing.
            true_place = np.where(seen, np.floor(streams.uniform(2) * counts), -1)
            crossing, place = ranks(counts)
            keys = streams.take(crossing).branch(3 + place).keys
            found = found.take(crossing)._replace(keys=keys, is_noise=place != true_place[crossing])
            found = found._replace(x=self._scattered(found, 0), y=self._scattered(found, 1))
        return self.live(found)

    def as_assumed(self, deposits: Deposits) -> Deposits:
        """The same points of the sensors, where the hits' coordinates assume the sensors to be."""
        plane = deposits.plane
        x, y = deposits.x - self._offset[0][plane], deposits.y - self._offset[1][plane]
        if self._turn_back is not None:
            centre = np.array([self._surfaces["x"][plane], self._surfaces["y"][plane]])
            x, y = centre + np.einsum("nij,jn->in", self._turn_back[plane], [x, y] - centre)
        return deposits._replace(x=x, y=y)

    def _exact(self, assumed: Deposits, view: int | np.ndarray) -> np.ndarray:
        at = view, assumed.plane
        return np.asarray(assumed.x * self.cos[at] + assumed.y * self.sin[at])

    def blurred(self, assumed: Deposits, view: int | np.ndarray) -> np.ndarray:
        """The u of a view, before strips round it."""
        u = self._exact(assumed, view)
        if self._blur.any():
            u += self._blur[view, assumed.plane] * Streams(assumed.keys).normal(2 + view)
        return u

    def _measured(self, assumed: Deposits, view: int | np.ndarray) -> np.ndarray:
        u, at = self.blurred(assumed, view), (view, assumed.plane)
        pitch, first = self.pitch[at], self.first_strip[at]
        strip = np.floor((u - first) / np.where(pitch > 0, pitch, 1) + 0.5)
        return np.where(pitch > 0, first + strip * pitch, u)

    def _drift_readings(self, assumed: Deposits, wires: np.ndarray) -> np.ndarray:
        """What each plane's drift curve turns into the blurred distance; NaN on other planes."""
        kind = self._drift[assumed.plane]
        signed = (self._exact(assumed, 0) - wires) / np.where(
            kind == ROUND_TUBES, assumed.secant, 1
        )
        given = abs(signed + self._sigma[assumed.plane] * Streams(assumed.keys).normal(2))
        for curve, planes in planes_by_curve(self._detector).items():
            own = planes[assumed.plane]
            given[own] = np.interp(given[own], *np.transpose(curve)[::-1])
        return np.where(kind == NO_DRIFT, np.nan, given)

    def times(self, deposits: Deposits) -> np.ndarray:
        return deposits.time + self._detector.time_resolution * Streams(deposits.keys).normal(4)

    def _z(self, plane: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        at = self._surfaces[plane]
        return np.asarray(at["z"] + at["dz_dx"] * (x - at["x"]) + at["dz_dy"] * (y - at["y"]))

    def record(self, deposits: Deposits) -> tuple[Columns, np.ndarray]:
        """The hit columns, of points if every plane gives one, and each hit's deposit."""
        assumed, rows = self.as_assumed(deposits), np.arange(len(deposits.plane))
        if self._gives_points:
            u, v, plane = self._measured(assumed, 0), self._measured(assumed, 1), assumed.plane
            x = (u * self.sin[1][plane] - v * self.sin[0][plane]) / self._opening[plane]
            y = (v * self.cos[0][plane] - u * self.cos[1][plane]) / self._opening[plane]
            columns = {"hit_x": x, "hit_y": y}
        else:
            rows, view = ranks(self.views[assumed.plane])
            assumed = assumed.take(rows)
            u, plane = self._measured(assumed, view), assumed.plane
            columns = {"hit_u": u} if (self.views == 1).all() else {"hit_view": view, "hit_u": u}
            if self._drift.any():
                columns["hit_drift"] = self._drift_readings(assumed, u)
            # Along its strip, a hit is taken to be where the particle is.
            error = u - self._exact(assumed, view)
            x = assumed.x + error * self.cos[view, plane]
            y = assumed.y + error * self.sin[view, plane]
        z = self._z(plane, x, y) if self._is_tilted else self._detector.plane_z[plane]
        columns = {"hit_layer": plane, **columns, "hit_z": z, "hit_t": self.times(assumed)}
        return compact(columns), rows


def compact(columns: Columns) -> Columns:
    """The columns in the short types that hits are stored in."""
    types = {"i": np.int16, "f": np.float32}
    return {name: item.astype(types[item.dtype.kind]) for name, item in columns.items()}
