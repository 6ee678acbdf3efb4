"""A detector's planes as tables of surfaces, views and live areas."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._checks import LARGEST_NUMBER
from fastkf._detector.detector import Detector
from fastkf._detector.placement import Pose, cos_sin, live_area, outline, pose
from fastkf._detector.stack import Plane
from fastkf._detector.surfaces import AREA, DRIFTS, SURFACE, VIEW


class SurfaceTables(NamedTuple):
    surfaces: NDArray[np.void]  # SURFACE (planes,)
    views: NDArray[np.void]  # VIEW (planes, 2); a view that is absent is zero, with no strips
    areas: NDArray[np.void]  # AREA (planes,), where they truly are


class _Axis(NamedTuple):
    """A sensor's coordinate s, seen in x-y: x cos + y sin = centre + s / stretch."""

    cos: float
    sin: float
    centre: float
    stretch: float


def _axis(placed: Pose, angle: float) -> _Axis:
    along_x, along_y, along_z = (placed.axes[:, :2] @ cos_sin(angle)).tolist()
    dz_dx, dz_dy = placed.slopes
    ds_dx, ds_dy = along_x + along_z * dz_dx, along_y + along_z * dz_dy
    stretch = math.hypot(ds_dx, ds_dy) if dz_dx or dz_dy else 1.0
    cos, sin = round(ds_dx / stretch, 15) + 0.0, round(ds_dy / stretch, 15) + 0.0
    return _Axis(cos, sin, placed.x * cos + placed.y * sin, stretch)


def _view(plane: Plane, view: int) -> tuple[float, ...]:
    if view >= len(plane.angles):
        return (0.0,) * 7 + (math.nan, math.nan, 0.0)
    nominal, true = (_axis(pose(plane, aligned=each), plane.angles[view]) for each in (False, True))
    scale = nominal.stretch / true.stretch
    first_strip = pitch = math.nan
    if plane.pitch and plane.first_strip:
        first_strip = nominal.centre + plane.first_strip[view] / nominal.stretch
        pitch = plane.pitch[view] / nominal.stretch
    shift, sigma = true.centre - scale * nominal.centre, plane.sigma[view] / nominal.stretch
    axes, error = (nominal.cos, nominal.sin, true.cos, true.sin), scale * sigma
    return *axes, scale, shift, sigma, first_strip, pitch, 1 / (error * error)


def _surface(plane: Plane, z: float, true_z: float) -> tuple[float, ...]:
    nominal, true = pose(plane, aligned=False), pose(plane, aligned=True)
    placed = z, nominal.x, nominal.y, *nominal.slopes, true_z, true.x, true.y, *true.slopes
    return *placed, len(plane.angles), DRIFTS[plane.drift]


@functools.lru_cache(maxsize=8)
def surface_tables(detector: Detector) -> SurfaceTables:
    """The tables are shared: copy one to change it."""
    planes = detector.planes
    return SurfaceTables(
        np.array(list(map(_surface, planes, detector.plane_z, detector._true_z)), SURFACE),
        np.array([[_view(plane, view) for view in (0, 1)] for plane in planes], VIEW),
        np.array([tuple(live_area(plane)) for plane in planes], AREA),
    )


@functools.lru_cache(maxsize=8)
def extents_in_u(detector: Detector) -> NDArray[np.float64]:
    """(2, planes, views): the lowest and highest u on each sensor, as its hits assume it."""
    views = surface_tables(detector).views
    areas = np.array([outline(plane)[:6] for plane in detector.planes])
    x, y, cos, sin, half_width, half_height = np.minimum(areas, LARGEST_NUMBER).T[..., None]
    half = abs(views["cos"] * cos + views["sin"] * sin).round(12) * half_width
    half += abs(views["sin"] * cos - views["cos"] * sin).round(12) * half_height
    return views["cos"] * x + views["sin"] * y + np.array([-half, half])
