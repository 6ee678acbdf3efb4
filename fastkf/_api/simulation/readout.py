"""From the points where particles cross planes to the hits that a detector records."""

import math

import numpy as np

from fastkf._api.simulation.streams import Streams
from fastkf._errors import InputError
from fastkf._model.checks import number
from fastkf._model.detector import Detector

NOISE_REACH = 25.0  # strips on either side of the track
MOST_NOISE = 10.0  # hits a crossing, on average
PARALLEL = 1e-3  # the sine of an angle between two views that fix no point


def ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class Readout:
    """A detector's planes as arrays of (view, plane). A lone view stands in for the second too."""

    def __init__(self, detector: Detector, efficiency: float, noise_hits: float) -> None:
        self.efficiency = number("efficiency", efficiency)
        self.noise_hits = number("noise_hits", noise_hits)
        if not 0 <= self.efficiency <= 1:
            raise InputError(f"efficiency must be from 0 to 1, not {efficiency!r}")
        if not 0 <= self.noise_hits <= MOST_NOISE:
            raise InputError(f"noise_hits must be from 0 to {MOST_NOISE:g}, not {noise_hits!r}")
        self._detector = detector
        planes = detector.planes

        def by_view(name: str) -> np.ndarray:
            values = [getattr(plane, name) or (0.0,) for plane in planes]
            return np.array([[value[view] for value in values] for view in (0, -1)])

        angle, sigma = np.radians(by_view("angles")), by_view("sigma")
        self._cos, self._sin = np.cos(angle), np.sin(angle)
        self._pitch, self._first_strip = by_view("pitch"), by_view("first_strip")
        # What the strips' width does not explain of sigma is a Gaussian blur.
        self._blur = np.sqrt(np.maximum(sigma**2 - (self._pitch / math.sqrt(12)) ** 2, 0))
        self._reach = NOISE_REACH * math.sqrt(12) * sigma.max(axis=0)
        self._offset = np.array([plane.offset[:2] for plane in planes]).T
        self._views = np.array([len(plane.angles) for plane in planes])
        self._opening = np.sin(angle[1] - angle[0])
        self._gives_points = bool((np.abs(self._opening) > PARALLEL).all())

    def _multiplicity(self, streams: Streams) -> np.ndarray:
        """A Poisson number of noise hits for each crossing."""
        terms = np.cumprod([1.0, *(self.noise_hits / np.arange(1, 6 * MOST_NOISE))])
        return np.searchsorted(np.cumsum(terms) / terms.sum(), streams.uniform(1))

    def _scattered(
        self, centre: np.ndarray, plane: np.ndarray, axis: int, streams: Streams
    ) -> np.ndarray:
        bounds = (self._detector.x_range, self._detector.y_range)[axis] or (-np.inf, np.inf)
        low = np.maximum(centre - self._reach[plane], bounds[0])
        high = np.minimum(centre + self._reach[plane], bounds[1])
        return low + (high - low) * streams.uniform(axis)

    def _measured(
        self, x: np.ndarray, y: np.ndarray, plane: np.ndarray, view: int, streams: Streams
    ) -> np.ndarray:
        u = x * self._cos[view][plane] + y * self._sin[view][plane]
        if self._blur.any():
            u += self._blur[view][plane] * streams.normal(2 + view)
        pitch, first = self._pitch[view][plane], self._first_strip[view][plane]
        strip = np.floor((u - first) / np.where(pitch > 0, pitch, 1) + 0.5)
        return np.where(pitch > 0, first + strip * pitch, u)

    def record(
        self, x: np.ndarray, y: np.ndarray, time: np.ndarray, plane: np.ndarray, streams: Streams
    ) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """The hit columns, each hit's crossing, and whether it is noise."""
        crossing, is_noise = np.arange(len(plane)), np.zeros(len(plane), bool)
        if self.efficiency < 1 or self.noise_hits:
            seen = streams.uniform(0) < self.efficiency
            counts = seen + self._multiplicity(streams)
            # The true hit takes a random place among those of its crossing.
            true_place = np.where(seen, np.floor(streams.uniform(2) * counts), -1)
            crossing, place = ranks(counts)
            is_noise = place != true_place[crossing]
            x, y, time, plane = x[crossing], y[crossing], time[crossing], plane[crossing]
            streams = streams.take(crossing).branch(3 + place)
            x = np.where(is_noise, self._scattered(x, plane, 0, streams), x)
            y = np.where(is_noise, self._scattered(y, plane, 1, streams), y)

        x, y = x - self._offset[0][plane], y - self._offset[1][plane]
        time = time + self._detector.time_resolution * streams.normal(4)
        u = self._measured(x, y, plane, 0, streams)
        if self._gives_points:
            v, opening = self._measured(x, y, plane, 1, streams), self._opening[plane]
            columns = {
                "hit_x": (u * self._sin[1][plane] - v * self._sin[0][plane]) / opening,
                "hit_y": (v * self._cos[0][plane] - u * self._cos[1][plane]) / opening,
            }
        elif (self._views == 1).all():
            columns = {"hit_u": u}
        else:
            hit, view = ranks(self._views[plane])
            u = np.where(view == 0, u[hit], self._measured(x, y, plane, 1, streams)[hit])
            columns = {"hit_view": view, "hit_u": u}
            time, plane, crossing, is_noise = time[hit], plane[hit], crossing[hit], is_noise[hit]
        z = self._detector.plane_z[plane]
        columns = {"hit_layer": plane, **columns, "hit_z": z, "hit_t": time}
        types = {"i": np.int16, "f": np.float32}
        columns = {name: item.astype(types[item.dtype.kind]) for name, item in columns.items()}
        return columns, crossing, is_noise
