"""Which plane a hit lies on, and which of its views the hit measures."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import surface_tables
from fastkf._detector.surfaces import BOTH_VIEWS, SURFACE, distance_to_edge
from fastkf._lanes import Memory, Structs, inline_kernel, kernel, unsigned
from fastkf._measurements.rules import NO_RULE, make_rules
from fastkf._measurements.table import NO_PLANE

Z_BINS = 4096

SENSOR = np.dtype(
    [
        *SURFACE.descr,
        ("single_z", "f8"),  # z as a float32 column holds it
        ("window", "f8"),  # a hit this near in z can belong to no other plane; negative if none
        ("extent", "f8"),  # in z, either way from the centre, of a tilted plane
    ]
)


class Sensors(NamedTuple):
    """A detector's planes, as a readout needs them."""

    planes: Structs  # SENSOR (planes,)
    axes: Structs  # VIEW (planes, 2)
    areas: Structs  # AREA (planes,)
    rules: Structs  # RULE
    likely_plane: NDArray[np.int32]  # for each of Z_BINS from `first_z` on; it may be `NO_PLANE`
    first_z: float
    bins_per_mm: float
    z_tolerance: float
    z_reach: float  # the furthest that a hit can lie from its plane's z


@functools.lru_cache(maxsize=8)
def sensors_of(detector: Detector) -> Sensors:
    surfaces, views, areas = surface_tables(detector)
    planes, z = np.zeros(len(surfaces), SENSOR), surfaces["z"]
    planes[list(SURFACE.names or ())] = surfaces
    planes["single_z"] = z.astype(np.float32)
    slope = np.hypot(planes["dz_dx"], planes["dz_dy"])
    radius = np.where(slope > 0, np.hypot(areas["half_width"], areas["half_height"]), 0)
    planes["extent"] = slope * radius

    # A window ends half way to the next plane, which for a tilted one is as near as its edge.
    extent, tolerance = np.nan_to_num(planes["extent"], posinf=0), detector.z_tolerance
    below = z - np.append(-np.inf, np.maximum.accumulate(z + extent)[:-1])
    above = np.append(np.minimum.accumulate((z - extent)[::-1])[::-1][1:], np.inf) - z
    room = 0.49 * np.minimum(below, above)
    planes["window"] = np.where((room > 0) & (slope == 0), np.minimum(room, tolerance), -1)

    bins_per_mm = Z_BINS / float(z[-1] - z[0] or 1.0)
    likely = np.searchsorted((z[1:] + z[:-1]) / 2, z[0] + (np.arange(Z_BINS) + 0.5) / bins_per_mm)
    reach = tolerance + float(planes["extent"].max())
    return Sensors(
        planes,
        views,
        areas,
        make_rules(planes, views),
        np.where(planes["window"][likely] >= 0, likely, NO_PLANE).astype(np.int32),
        float(z[0]),
        bins_per_mm,
        tolerance,
        reach,
    )


@inline_kernel
def above_surface(plane: np.void, x: float, y: float, z: float) -> float:
    """A hit's z less that of the nominal surface; NaN for a strip on a tilted plane.

    A hit on a tilted plane may also give the z of the plane's centre.
    """
    if (z == plane["z"]) | (z == plane["single_z"]):
        return 0.0
    dz = z - plane["z"]
    if plane["extent"] > 0:
        dz -= plane["dz_dx"] * (x - plane["x"])
        dz -= plane["dz_dy"] * (y - plane["y"])
    return dz


@inline_kernel
def distance_in_z(plane: np.void, x: float, y: float, z: float) -> float:
    dz = above_surface(plane, x, y, z)
    if np.isnan(dz) and np.isfinite(z):
        return max(abs(z - plane["z"]) - plane["extent"], 0.0)
    return abs(dz)


@inline_kernel
def _distance_outside(
    sensors: Sensors, plane: int, x: float, y: float, u: float, view: int
) -> float:
    area, axis, centre = sensors.areas[plane], sensors.axes[plane, view], sensors.planes[plane]
    outside = -distance_to_edge(area, x, y)
    if np.isnan(x + y):  # a strip shows only how far it lies from the module across itself
        along_width = (axis["cos"] * area["cos"] + axis["sin"] * area["sin"]) ** 2 > 0.5
        half = area["half_width"] if along_width else area["half_height"]
        outside = abs(u - axis["cos"] * centre["x"] - axis["sin"] * centre["y"]) - half
    return outside if outside > 0 else 0.0


@kernel
def nearest_plane(sensors: Sensors, x: float, y: float, z: float, u: float, view: int) -> int:
    """Of the planes within the tolerance in z, the one whose live area is nearest."""
    planes = sensors.planes
    low, high = 0, len(planes)
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if planes[middle]["z"] + sensors.z_reach < z else (low, middle)
        )
    best, nearest = NO_PLANE, np.inf
    while low < len(planes) and planes[low]["z"] - sensors.z_reach <= z:
        distance = distance_in_z(planes[low], x, y, z)
        if distance <= sensors.z_tolerance:
            distance += _distance_outside(sensors, low, x, y, u, view)
            distance += 1e-6 * abs(z - planes[low]["z"])  # for ties
            if distance < nearest:
                best, nearest = low, distance
        low += 1
    return best


@inline_kernel
def _z_bin(sensors: Sensors, z: float) -> int:
    place = (z - sensors.first_z) * sensors.bins_per_mm
    place = place if place > 0 else 0.0
    return int(np.int32(place if place < Z_BINS - 1 else Z_BINS - 1))


@inline_kernel
def plane_at_z(sensors: Sensors, z: float) -> int:
    """The plane that z alone settles on, which is the usual case; else `NO_PLANE`."""
    plane = sensors.likely_plane[_z_bin(sensors, z)]
    likely = sensors.planes[max(plane, 0)]
    return plane if abs(likely["z"] - z) <= likely["window"] else NO_PLANE


@inline_kernel
def plane_of_layer(sensors: Sensors, layer: float) -> int:
    known = (layer >= 0) & (layer < len(sensors.planes)) & (layer == np.floor(layer))
    return int(np.int32(layer if known else NO_PLANE))


@kernel
def choose_rules(
    chosen: NDArray[np.int32], z: Memory, layer: Memory, view: Memory, sensors: Sensors
) -> None:
    """Each hit's row of `sensors.rules`. Its z has yet to be checked against the rule's.

    Loops as plain as these compile to vector instructions.
    """
    if len(layer):
        for i in range(len(chosen)):
            chosen[i] = 1 + plane_of_layer(sensors, layer[i])
    else:
        for i in range(len(chosen)):
            chosen[i] = _z_bin(sensors, z[i])
        for i in range(len(chosen)):
            chosen[i] = 1 + sensors.likely_plane[unsigned(chosen[i])]
    section = 1 + len(sensors.planes)
    for i in range(len(chosen) if len(view) else 0):
        known = (view[i] == -1) | (view[i] == 0) | (view[i] == 1)
        chosen[i] = chosen[i] + section * (1 + np.int32(view[i])) if known else NO_RULE


@inline_kernel
def views_of(plane: np.void, view: float) -> int:
    """As bits; 0 if the plane has no such view. A `view` of -1 stands for all that it has."""
    if view == -1:
        return BOTH_VIEWS if plane["views"] == 2 else 1
    return 1 if view == 0 else 2 if view == 1 and plane["views"] == 2 else 0
