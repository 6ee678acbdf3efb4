"""Where particles start, and with what momentum and charge."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fastkf._checks import numbers
from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap
from fastkf._detector.layers import material_layers
from fastkf._detector.stack import Slab
from fastkf._detector.surface_tables import surface_tables
from fastkf._errors import InputError, unknown
from fastkf._simulate.random_arrays import Streams
from fastkf._simulate.transport.world import outlines

ValueOrRange: TypeAlias = float | Sequence[float]
Range: TypeAlias = tuple[float, float]

GUN_DIRECTIONS = ("up", "down", "both")
GUN_MOMENTA = 0.001, 10_000.0  # GeV/c
FARTHEST_VERTEX = 1e7  # mm
# The paper's vertices fill 43.2 x 14.4 x 10 m of a detector of 48 x 16 x 14.456 m.
CENTRAL_SHARE = 0.9, 0.9, 10 / 14.456
CALORIMETER = 100.0  # radiation lengths; particles enter a thinner detector from outside
BEAM_WIDTH = 35.0  # a beam's half width in a plane's sigmas: ten strips
BEAM_GAP = 1.0  # mm from a beam's start to the detector


def span(name: str, value: ValueOrRange, least: float, most: float) -> Range:
    """A number or a pair as the range (low, high)."""
    given = numbers(name, value, 1, 2)
    if not least <= given[0] <= given[-1] <= most:
        raise InputError(
            f"{name} must be a number, or a range from low to high, within {least:g} to {most:g}, "
            f"not {value!r}"
        )
    return given[0], given[-1]


def _central(low: float, high: float, share: float) -> Range:
    middle, half = (low + high) / 2, share * (high - low) / 2
    return middle - half, middle + half


def boxes(detector: Detector) -> np.ndarray:
    """(planes, x and y, low and high) around each plane, within the detector's bounds."""
    areas = outlines(detector)
    turns, halves = (
        np.abs([areas["cos"], areas["sin"]]),
        [areas["half_width"], areas["half_height"]],
    )
    reach = np.array([(t * np.where(t > 0, halves, 0)).sum(axis=0) for t in (turns, turns[::-1])])
    centre = np.array([areas["x"], areas["y"]])
    bounds = np.array([b or (-math.inf, math.inf) for b in (detector.x_range, detector.y_range)])
    return np.clip(np.transpose([centre - reach, centre + reach]), bounds[:, :1], bounds[:, 1:])


def _narrowest(detector: Detector, axis: int) -> Range | None:
    """The least width that the planes at any one z span, if any are finite."""
    starts = np.unique(detector.plane_z, return_index=True)[1]
    low, high = boxes(detector)[:, axis].T
    low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    k = np.argmin(high - low)
    return (float(low[k]), float(high[k])) if np.isfinite(high[k] - low[k]) else None


def _default_across(detector: Detector, axis: int) -> Range:
    bounds, field = _narrowest(detector, axis), detector.field
    if bounds is None and isinstance(field, FieldMap):
        extent = field.spacing[axis] * (field.values.shape[axis] - 1)
        bounds = field.origin[axis], field.origin[axis] + extent
    if bounds is None:
        half = BEAM_WIDTH * max(max(plane.sigma) for plane in detector.planes)
        return -half, half
    return _central(bounds[0], bounds[1], CENTRAL_SHARE[axis])


def _slab_faces(detector: Detector) -> np.ndarray:
    """(low and high, slabs)."""
    is_slab = [isinstance(item, Slab) for item in detector.stack]
    return np.array([detector._placement.low, detector._placement.high])[:, is_slab]


def _absorber(detector: Detector, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the main material within a range of z; of the range, if none."""
    starts, ends = np.clip(_slab_faces(detector), low, high)
    lengths = ends - starts
    if not lengths.any():
        return np.array([low]), np.array([high - low])
    masses: Counter = Counter()
    for slab, length in zip(detector.slabs, lengths, strict=True):
        masses[slab.material] += slab.material.density * length
    main = masses.most_common(1)[0][0]
    chosen = (lengths > 0) & [slab.material == main for slab in detector.slabs]
    return starts[chosen], lengths[chosen]


def _radiation_lengths(detector: Detector) -> float:
    """Along z, through the thickest part of each layer."""
    edges, layers = material_layers(detector)
    return sum(
        thickness / min(material.radiation_length for material in layer.materials)
        for layer, thickness in zip(layers[1:-1], np.diff(edges[1:-1]), strict=True)
    )


def _outside(detector: Detector, x: Range, y: Range) -> Range:
    """Where a beam of this width starts, at either end."""
    surfaces, faces = surface_tables(detector).surfaces, detector._placement
    rise = [
        surfaces["true_dz_dx"] * (a - surfaces["true_x"])
        + surfaces["true_dz_dy"] * (b - surfaces["true_y"])
        for a in x
        for b in y
    ]
    solid = faces.high > faces.low
    z = np.concatenate([faces.low[solid], faces.high[solid], *(surfaces["true_z"] + rise)])
    return float(z.min()) - BEAM_GAP, float(z.max()) + BEAM_GAP


@dataclass
class ParticleGun:
    """Checked ranges to draw from. A `z` of None is a beam from outside the detector."""

    p: Range
    cos_theta: Range
    phi: Range
    charge: int
    direction: str | None
    x: Range
    y: Range
    z: Range | None

    def __init__(
        self,
        detector: Detector,
        p: ValueOrRange,
        cos_theta: ValueOrRange,
        phi: ValueOrRange | None,
        charge: int,
        direction: str | None,
        vertex: Sequence[ValueOrRange | None] | None,
    ) -> None:
        self.p, self.cos_theta = span("p", p, *GUN_MOMENTA), span("cos_theta", cos_theta, -1, 1)
        self.phi = span("phi", (-math.pi, math.pi) if phi is None else phi, -math.tau, math.tau)
        if charge not in (-1, 0, 1):
            raise InputError(f"charge must be -1, +1, or 0 for both, not {charge!r}")
        if direction not in (None, *GUN_DIRECTIONS):
            raise unknown("direction", direction, GUN_DIRECTIONS)
        self.charge = int(charge)
        self.direction = direction or ("down" if detector.direction == "down" else None)

        vertex = (None,) * 3 if vertex is None else vertex
        if not isinstance(vertex, Sequence | np.ndarray) or len(vertex) != 3:
            raise InputError(f"vertex must hold x, y and z, each a number or range, not {vertex!r}")
        x, y, self.z = (
            None
            if value is None
            else span(f"the vertex's {name}", value, -FARTHEST_VERTEX, FARTHEST_VERTEX)
            for name, value in zip("xyz", vertex, strict=True)
        )
        self.x, self.y = x or _default_across(detector, 0), y or _default_across(detector, 1)
        if self.z is None and detector.slabs and _radiation_lengths(detector) >= CALORIMETER:
            faces = _slab_faces(detector)
            self.z = _central(float(faces.min()), float(faces.max()), CENTRAL_SHARE[2])
        self.z_range = self.z or _outside(detector, self.x, self.y)
        self._absorber = _absorber(detector, *self.z_range)

    def draw(self, streams: Streams) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Positions (3, n), unit directions (3, n), momenta and the signs of the charges."""
        p = self.p[0] * (self.p[1] / self.p[0]) ** streams.uniform(0)
        cos, phi = streams.uniform(1, *self.cos_theta), streams.uniform(2, *self.phi)
        if self.direction:
            upward = {"up": 1.0, "down": 0.0, "both": 0.5}[self.direction]
            cos = np.copysign(cos, upward - streams.uniform(3))
        charge = np.where(streams.uniform(4) < (self.charge + 1) / 2, 1, -1)
        if self.z is None:
            z = np.where(cos > 0, *self.z_range)
        else:
            starts, lengths = self._absorber
            before = np.cumsum(lengths) - lengths
            depth = streams.uniform(5, 0, lengths.sum())
            slab = np.searchsorted(before, depth, "right") - 1
            z = starts[slab] + (depth - before[slab])
        position = np.array([streams.uniform(6, *self.x), streams.uniform(7, *self.y), z])
        sin = np.sqrt(1 - cos**2)
        return position, np.array([sin * np.cos(phi), sin * np.sin(phi), cos]), p, charge
