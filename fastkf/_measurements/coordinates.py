"""Hits that are given in mm: points as x and y, and single views as u. They may be mixed."""

import functools
from typing import NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import extents_in_u, surface_tables
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._errors import InputError
from fastkf._lanes import (
    Index,
    Indices,
    Memory,
    Real,
    Structs,
    entry_point,
    field_of,
    in_lanes,
    inline,
    inline_kernel,
    kernel,
    rare_stage,
    unsigned,
)
from fastkf._lanes.decorators import KnownTypes
from fastkf._measurements.matching import (
    POINT_RULE,
    Sensors,
    above_surface,
    distance_in_z,
    nearest_plane,
    plane_at_z,
    plane_of_layer,
    sensors_of,
    views_of,
)
from fastkf._measurements.table import (
    LARGEST,
    MEASUREMENT,
    NO_PLANE,
    Columns,
    Measurements,
    Readout,
    begin,
    entry,
    kernel_columns,
    missing_columns,
    refuse,
    set_view,
)

_NAMES = tuple(
    f"hit_{name}" for name in ("x", "y", "z", "u", "ex", "ey", "eu", "t", "layer", "view")
)


class Coordinates(NamedTuple):
    """The columns of `_NAMES`. An absent one is empty."""

    x: Memory
    y: Memory
    z: Memory
    u: Memory
    ex: Memory
    ey: Memory
    eu: Memory
    t: Memory
    layer: Memory
    view_number: Memory  # Numba reserves the name "view"


@functools.lru_cache(maxsize=8)
def _modules_overlap(detector: Detector) -> tuple[bool, bool]:
    """Whether z alone may not tell a hit's plane, and whether the wrong one would matter."""
    surfaces, views, _ = surface_tables(detector)
    one, other = np.nonzero(np.triu(surfaces["z"][:, None] == surfaces["z"], 1))
    matter = ["true_cos", "true_sin", "scale", "shift", "sigma"]
    differ = (views[matter][one] != views[matter][other]).any(axis=1)
    poses = ["true_z", "true_dz_dx", "true_dz_dy", "drift"]
    differ |= surfaces[poses][one] != surfaces[poses][other]
    # Modules that lie side by side across their strips are told apart by u.
    low, high = extents_in_u(detector)
    apart = (low[one] >= high[other]) | (low[other] >= high[one]) | (views["sigma"][one] == 0)
    apart &= views[["cos", "sin"]][one] == views[["cos", "sin"]][other]
    tilted = surfaces["dz_dx"].any() or surfaces["dz_dy"].any()
    return bool(len(one) or tilted), bool((differ & ~apart.all(axis=1)).any())


def plane_columns(available: tuple[str, ...], detector: Detector, points: bool) -> list[str]:
    """hit_z, else hit_layer. A point shows its module by where it lies, but a strip needs both."""
    given: list[str] = [name for name in ("hit_z", "hit_layer") if name in available]
    if not given:
        raise missing_columns("hit_z or hit_layer", available)
    overlap, matters = _modules_overlap(detector)
    if matters and not points and "hit_layer" not in given:
        raise InputError(f"unlike planes of {detector.name!r} share a z, so strips need hit_layer")
    return given if overlap else given[:1]


def choose(available: tuple[str, ...], detector: Detector) -> list[str]:
    def present(*names: str) -> list[str]:
        return [name for name in names if name in available]

    view_counts = {len(plane.angles) for plane in detector.planes}
    points, names = len(present("hit_x", "hit_y")) == 2, present("hit_view")
    if "hit_u" in available and (names or view_counts == {1} or (points and 1 in view_counts)):
        names += present("hit_u", "hit_eu")
    if points and not (view_counts == {1} and "hit_u" in available):
        if len(present("hit_ex", "hit_ey")) == 1:
            raise missing_columns("both hit_ex and hit_ey, or neither", available)
        names += present("hit_x", "hit_y", "hit_ex", "hit_ey")
    if not (points or "hit_u" in names):
        return []
    return names + plane_columns(available, detector, points and "hit_u" not in names)


@inline_kernel
def _plane_of(hits: Coordinates, i: int, sensors: Sensors) -> int:
    x, y, z = entry(hits.x, i), entry(hits.y, i), entry(hits.z, i)
    if len(hits.layer):
        plane = plane_of_layer(sensors, entry(hits.layer, i))
        if plane == NO_PLANE or len(hits.z) == 0:
            return plane
        near = distance_in_z(sensors.planes[plane], x, y, z) <= sensors.z_tolerance
        return plane if near else NO_PLANE
    plane = plane_at_z(sensors, z)
    if plane != NO_PLANE:
        return plane
    return nearest_plane(sensors, x, y, z, entry(hits.u, i), int(entry(hits.view_number, i) == 1))


@inline_kernel
def _along(axis: np.void, hits: Coordinates, i: int, views: int) -> tuple[float, float]:
    """Hit i's coordinate in one view, and its error."""
    if len(hits.u) and views != BOTH_VIEWS:
        return entry(hits.u, i), entry(hits.eu, i) if len(hits.eu) else axis["sigma"]
    # A strip along an axis may leave the other coordinate undefined.
    cos, sin = axis["cos"], axis["sin"]
    u = (cos * entry(hits.x, i) if cos else 0.0) + (sin * entry(hits.y, i) if sin else 0.0)
    if len(hits.ex) == 0:
        return u, axis["sigma"]
    ex, ey = entry(hits.ex, i) if cos else 0.0, entry(hits.ey, i) if sin else 0.0
    return u, -1.0 if ex < 0 or ey < 0 else np.sqrt((cos * ex) ** 2 + (sin * ey) ** 2)


@inline_kernel
def _calibrate_hit(measurement: np.void, hits: Coordinates, i: int, sensors: Sensors) -> None:
    plane = _plane_of(hits, i, sensors)
    if plane == NO_PLANE:
        z, layer = entry(hits.z, i) if len(hits.z) else 0.0, entry(hits.layer, i)
        refuse(measurement, z + layer if len(hits.layer) else z)
        return
    site = sensors.planes[unsigned(plane)]
    views = views_of(site, entry(hits.view_number, i) if len(hits.view_number) else -1.0)
    dz = above_surface(site, entry(hits.x, i), entry(hits.y, i), entry(hits.z, i))
    begin(
        measurement, plane, views, dz if abs(dz) <= sensors.z_tolerance else 0.0, entry(hits.t, i)
    )
    for view in range(2):
        if views >> view & 1:
            axis = sensors.axes[unsigned(plane), view]
            u, error = _along(axis, hits, i, views)
            set_view(measurement, view, axis, u, error)


@inline
def _point_values(rules: Structs, plane: Index, x: Real, y: Real, table: Structs, i: Index) -> None:
    rule, size = in_lanes(rules).reinterpreted(float), MEASUREMENT.itemsize // 8
    constant, per_x, per_y = (
        rule.span(plane * (POINT_RULE.itemsize // 8), 4, at) for at in (0, 4, 8)
    )
    in_lanes(table).reinterpreted(float).store(i * size, constant + per_x * x + per_y * y)
    in_lanes(table).reinterpreted(np.int64)[i * size + size - 1] = field_of(rules, plane, "ending")[
        0
    ]


@inline_kernel
def _lies_at(rule: np.void, z: float) -> bool:
    return z == rule["z"][0] or z == rule["z"][1]


@inline_kernel
def _calibrate_points(hits: Coordinates, sensors: Sensors, table: Structs, first: int) -> int:
    """A shortcut for the usual hits: x, y and z on a level plane of two views.

    It goes on from hit `first`, and returns the first that is of another kind. A track's next hit
    is mostly on the next plane, so that is tried first.
    """
    rules, plane, step = sensors.point_rules, 0, 0
    for i in range(first, len(table)):
        x, y, z = hits.x[unsigned(i)] * 1.0, hits.y[unsigned(i)] * 1.0, hits.z[unsigned(i)] * 1.0
        plane, dz = plane + step, 0.0
        if not (unsigned(plane) < unsigned(len(rules)) and _lies_at(rules[unsigned(plane)], z)):
            before, plane = plane - step, plane_at_z(sensors, z)
            if plane == NO_PLANE or sensors.planes[plane]["views"] != 2:
                return i
            step, site = 1 if plane > before else -1, sensors.planes[plane]
            dz = 0.0 if z == site["single_z"] else z - site["z"]
        if not abs(x) + abs(y) < LARGEST:
            return i
        _point_values(rules, plane, x, y, table, i)
        table[unsigned(i)]["dz"], table[unsigned(i)]["time"] = dz, entry(hits.t, i)
    return len(table)


@rare_stage
def _calibrate_others(
    hits: Coordinates, sensors: Sensors, table: Structs, first: int, stop: int
) -> None:
    for i in range(first, stop):
        _calibrate_hit(table[i], hits, i, sensors)


@kernel
def _calibrate(hits: Coordinates, sensors: Sensors, table: Structs) -> None:
    points, done = len(hits.u) + len(hits.ex) + len(hits.layer) + len(hits.view_number) == 0, 0
    while done < len(table):
        other = _calibrate_points(hits, sensors, table, done) if points else 0
        done = other + 1 if points else len(table)
        if other < len(table):
            _calibrate_others(hits, sensors, table, other, done)


@entry_point
def calibrate(hits: Coordinates, sensors: Sensors, table: Structs) -> None:
    """Fill one row of the table for each hit."""
    _calibrate(hits, sensors, table)


_MACHINE_CODE = KnownTypes()


def measure(columns: Columns, offsets: Indices, detector: Detector) -> Measurements:
    hits = Coordinates(*kernel_columns(columns, _NAMES))
    table = np.empty(offsets.item(-1), MEASUREMENT)
    _MACHINE_CODE.call(calibrate, hits.z.itemsize, hits, sensors_of(detector), table)
    return Measurements(offsets, table)


READOUT = Readout(
    dict.fromkeys(_NAMES[:7], "length") | {"hit_layer": "index", "hit_view": "index"},
    choose,
    measure,
)
