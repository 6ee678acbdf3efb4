"""An event's hits as aligned measurements, in an order that the input's does not affect."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS, distance_to_edge
from fastkf._find.sorting import sort_records
from fastkf._find.workspace import NONE, EventWorkspace, FinderGeometry, HitColumns
from fastkf._lanes import Floats, inline_kernel, kernel
from fastkf._measurements.table import LARGEST
from fastkf._status import Status

ERRORS = (1e-6, 1e6)  # mm
SORT_KEYS = 7


@inline_kernel
def _read(column: Floats, row: int) -> float:
    return column[row] if len(column) else np.nan


@inline_kernel
def _above_surface(surface: np.void, x: float, y: float, z: float) -> float:
    """NaN on a tilted surface for a hit with no x and y. A hit may also give the centre's z."""
    if z == surface["z"] or z == np.float32(surface["z"]):
        return 0.0
    z -= surface["z"]
    if surface["dz_dx"] != 0 or surface["dz_dy"] != 0:
        z -= surface["dz_dx"] * (x - surface["x"]) + surface["dz_dy"] * (y - surface["y"])
    return z


@kernel
def _nearest_plane(
    geometry: FinderGeometry, x: float, y: float, z: float, u: float, view: int
) -> int:
    """Of the planes within the tolerance in z, the one whose live area is nearest."""
    surfaces, reach = geometry.surfaces, geometry.planes[0].reach + geometry.z_tolerance
    low, high = 0, len(surfaces)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if surfaces[middle].z < z - reach else (low, middle)
    best, least = NONE, (np.inf, np.inf)
    while low < len(surfaces) and surfaces[low].z <= z + reach:
        surface, area = surfaces[low], geometry.areas[low]
        miss, outside = abs(_above_surface(surface, x, y, z)), -distance_to_edge(area, x, y)
        if np.isnan(miss):
            tilt = abs(surface.dz_dx) + abs(surface.dz_dy)
            miss = max(abs(z - surface.z) - tilt * max(area.half_width, area.half_height), 0.0)
        if np.isnan(x + y):  # a strip shows only how far it lies from the module across itself
            axis = geometry.views[low, view]
            along = abs(axis.cos * area.cos + axis.sin * area.sin)
            half = area.half_width if along > np.sqrt(0.5) else area.half_height
            outside = abs(u - axis.cos * surface.x - axis.sin * surface.y) - half
        rank = (miss + (outside if outside > 0 else 0.0), abs(z - surface.z))
        if miss <= geometry.z_tolerance and rank < least:
            best, least = low, rank
        low += 1
    return best


@inline_kernel
def _measure(hit: np.void, columns: HitColumns, row: int, geometry: FinderGeometry) -> int:
    """Fill the hit's plane, views, values and variances. Returns a status."""
    x, y, z = _read(columns.x, row), _read(columns.y, row), _read(columns.z, row)
    u, view = _read(columns.u, row), _read(columns.view_number, row)
    place = _read(columns.layer, row) if len(columns.layer) else z
    if not np.isfinite(place):
        return Status.NON_FINITE.value
    if len(columns.layer):
        known = 0 <= place < len(geometry.planes) and place == np.floor(place)
        plane = int(place) if known else NONE
    else:
        plane = _nearest_plane(geometry, x, y, z, u, int(view == 1))
    if plane == NONE:
        return Status.OFF_PLANE.value
    surface = geometry.surfaces[plane]
    if len(columns.view_number) == 0 or view == -1:
        views = BOTH_VIEWS if surface.views == 2 else 1
    elif view == 0 or (view == 1 and surface.views == 2):
        views = 1 << int(view)
    else:
        return Status.BAD_HIT.value
    dz = _above_surface(surface, x, y, z)
    if abs(dz) > geometry.z_tolerance:
        return Status.OFF_PLANE.value
    hit["plane"], hit["views"], hit["dz"] = plane, views, 0.0 if np.isnan(dz) else dz
    hit["value"][1] = hit["variance"][1] = 0.0

    for i in range(2 if views == BOTH_VIEWS else 1):
        axis = geometry.views[plane, i + (views == 2)]
        value, error = u, _read(columns.eu, row) if len(columns.eu) else axis.sigma
        if views == BOTH_VIEWS or len(columns.u) == 0:
            # A strip along an axis may leave the other coordinate undefined.
            value = (axis.cos * x if axis.cos else 0.0) + (axis.sin * y if axis.sin else 0.0)
            error = axis.sigma
            if len(columns.ex):
                ex, ey = columns.ex[row] if axis.cos else 0.0, columns.ey[row] if axis.sin else 0.0
                error = np.sqrt((axis.cos * ex) ** 2 + (axis.sin * ey) ** 2)
                error = -error if ex < 0 or ey < 0 else error
        if not (abs(value) < LARGEST and np.isfinite(error)):
            return Status.NON_FINITE.value
        if not ERRORS[0] < error < ERRORS[1]:
            return Status.BAD_HIT.value
        hit["value"][i] = axis.scale * value + axis.shift
        hit["variance"][i] = (axis.scale * error) ** 2
    return Status.OK.value


@kernel
def read_event(
    work: EventWorkspace, columns: HitColumns, start: int, stop: int, geometry: FinderGeometry
) -> tuple[int, int]:
    """Returns the event's status, and the number of its hits that lie on no plane."""
    counts, hits, keys = work.counts[0], work.measurements, work.keys
    status, unmatched, count = Status.OK.value, 0, stop - start
    counts.measurements, counts.timed, counts.slack = count, False, 0.0
    work.starts[:] = 0
    for i in range(count):
        hit, time = hits[i], _read(columns.t, start + i)
        fault = _measure(hit, columns, start + i, geometry)
        if fault != Status.OK.value:
            status = min(status, fault) if status else fault
            unmatched += fault == Status.OFF_PLANE.value
            continue
        timed = np.isfinite(time)
        hit.row, hit.time = start + i, time if timed else np.nan
        counts.timed |= timed
        counts.slack = max(counts.slack, abs(hit.dz))
        slot = 2 * hit.plane + (hit.views == 2)
        work.starts[slot + 1] += 1
        keys[i, 0], keys[i, 1], keys[i, 2] = slot, hit.value[0], hit.value[1]
        keys[i, 3], keys[i, 4] = hit.variance[0], hit.variance[1]
        keys[i, 5], keys[i, 6] = time if timed else np.inf, hit.dz
    if status == Status.OK.value:
        sort_records(hits, work.order, keys, count, SORT_KEYS)
        for slot in range(1, len(work.starts)):
            work.starts[slot] += work.starts[slot - 1]
    return status, unmatched
