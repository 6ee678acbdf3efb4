"""Hits that are given in mm: points as x and y, and single views as u. They may be mixed."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import extents_in_u, surface_tables
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._errors import InputError
from fastkf._lanes import (
    Indices,
    Memory,
    Structs,
    aligned_empty,
    by_reference,
    entry_point,
    inline_kernel,
    kernel,
    rare_stage,
    unsigned,
)
from fastkf._lanes.decorators import KnownTypes
from fastkf._measurements.matching import (
    Sensors,
    above_surface,
    choose_rules,
    distance_in_z,
    nearest_plane,
    plane_at_z,
    plane_of_layer,
    sensors_of,
    views_of,
)
from fastkf._measurements.rules import apply_rule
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


@inline_kernel
def _follow_rules(
    hits: Coordinates,
    chosen: NDArray[np.int32],
    sensors: Sensors,
    table: Structs,
    first: int,
    points: bool,
) -> int:
    """Measure points, or else hits of one view, from hit `first` on.

    Returns the first hit that is of the other kind, or for which its `chosen` rule does not hold.
    """
    rules, xs, ys, zs, times = sensors.rules, hits.x if points else hits.u, hits.y, hits.z, hits.t
    for i in range(first, len(xs)):
        number = unsigned(chosen[unsigned(i)])
        rule, dz = rules[number], 0.0
        if not (rule["views"] == BOTH_VIEWS if points else 0 < rule["views"] < BOTH_VIEWS):
            return i
        if len(zs) and zs[unsigned(i)] != rule["single_z"]:
            dz = zs[unsigned(i)] - rule["z"]
            if not abs(dz) <= (sensors.z_tolerance if len(hits.layer) else rule["window"]):
                return i
        x, y = np.float64(xs[unsigned(i)]), np.float64(ys[unsigned(i)]) if points else 0.0
        if not abs(x) + abs(y) < LARGEST:
            return i
        apply_rule(rules, number, x, y, table, i)
        table[unsigned(i)]["dz"], table[unsigned(i)]["time"] = dz, entry(times, i)
    return max(first, len(xs))


@rare_stage
def _calibrate_others(
    hits: Coordinates, sensors: Sensors, table: Structs, first: int, stop: int
) -> None:
    for i in range(first, stop):
        _calibrate_hit(table[i], hits, i, sensors)


@kernel
def _calibrate(
    columns: Coordinates, chosen: NDArray[np.int32], detector: Sensors, table: Structs
) -> None:
    hits, sensors = by_reference(columns), by_reference(detector)
    if len(hits.ex) + len(hits.eu):
        _calibrate_others(hits, sensors, table, 0, len(table))
        return
    choose_rules(chosen, hits.z, hits.layer, hits.view_number, sensors)
    done = 0
    while done < len(table):
        before, done = done, _follow_rules(hits, chosen, sensors, table, done, True)
        done = _follow_rules(hits, chosen, sensors, table, done, False)
        if done == before:
            _calibrate_others(hits, sensors, table, done, done + 1)
            done += 1


@entry_point
def calibrate(hits: Coordinates, sensors: Sensors, table: Structs) -> None:
    """Fill one row of the table for each hit."""
    _calibrate(hits, aligned_empty(len(table), np.int32), sensors, table)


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
