"""Reading one hit: its plane, and what it measures there."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import BOTH_VIEWS, distance_to_edge
from fastkf._fit.inputs import Hits, Layout, Outlines, Rows
from fastkf._lanes import Structs, Switch, inline_kernel, kernel

# Where each hit belongs. `views` are those that the fit uses.
MATCH = np.dtype([("plane", "i2"), ("station", "i2"), ("node", "i4"), ("views", "i4")])
TRACK_SUMMARY = np.dtype(
    [
        ("status", "i4"),
        ("flags", "i4"),
        ("flight", "i4"),
        ("unmatched", "i4"),  # hits on no plane
        ("used", "i4"),  # hits that the fit takes; they lead the track's part of `order`
        ("coordinates", "i4"),
        ("nodes", "i4"),
        ("empty_stations", "i4"),  # between its first and last used hits
        ("first_station", "i4"),  # of those hits
        ("last_station", "i4"),
        ("final_station", "i4"),  # of the very last hit, which may come after a turn
        ("group", "i4"),  # of like tracks, which share blocks
        ("regular", "i4"),  # 1 if it takes the shortcut of `regular.py`
        ("published", "i4"),  # 1 once this attempt has written a result
        ("curl_depth", "f8"),  # crossed after the turn
        ("x", "f8"),  # the origin of its positions in a block
        ("y", "f8"),
        ("end_variance", "f8"),  # of that point, in mm^2
        ("tx", "f8"),  # of the chord
        ("ty", "f8"),
    ]
)

Order: TypeAlias = NDArray[np.uint32]  # a track's hits, in the order of flight


class Prepared(NamedTuple):
    tracks: Structs  # TRACK_SUMMARY
    order: Order  # this and `matches` are filled for a regular track only where a step needs them
    matches: Structs  # MATCH


@inline_kernel
def column(hits: Hits, row: int, hit: int) -> float:
    return hits.table[np.uintp(row), np.uintp(hit)] if row >= 0 else np.nan


@inline_kernel
def are_points(hits: Hits) -> bool:
    """Whether the hits are x, y and z with no errors or views of their own: the usual case."""
    rows = hits.rows
    absent = max(rows.u, rows.ex, rows.view_number, rows.layer)
    return absent < 0 and min(rows.x, rows.y, rows.z) >= 0


@inline_kernel
def as_points(hits: Hits) -> Hits:
    """The same hits, written so that the compiler drops every branch for other columns."""
    x, y, z = hits.rows.x & 15, hits.rows.y & 15, hits.rows.z & 15  # shows that they are >= 0
    return Hits(hits.offsets, hits.table, Rows(x, y, z, -1, -1, -1, -1, hits.rows.t, -1, -1))


@inline_kernel
def _off_surface(hits: Hits, plane: np.void, hit: int) -> float:
    """The hit's z less that of the nominal surface; NaN for a strip on a tilted plane."""
    miss = column(hits, hits.rows.z, hit) - plane["z"]
    if plane["extent"] > 0:
        miss -= plane["dz_dx"] * (column(hits, hits.rows.x, hit) - plane["x"])
        miss -= plane["dz_dy"] * (column(hits, hits.rows.y, hit) - plane["y"])
    return miss


@inline_kernel
def _distance_in_z(hits: Hits, plane: np.void, hit: int) -> float:
    """A hit on a tilted plane may also give the z of the plane's centre."""
    z, miss = column(hits, hits.rows.z, hit), _off_surface(hits, plane, hit)
    if np.isnan(miss):
        return max(abs(z - plane["z"]) - plane["extent"], 0.0) if np.isfinite(z) else np.nan
    return 0.0 if z == plane["z"] or z == plane["single_z"] else abs(miss)


@inline_kernel
def _distance_outside(outlines: Outlines | None, hits: Hits, plane: int, hit: int) -> float:
    if outlines is None:
        return 0.0
    x, y = column(hits, hits.rows.x, hit), column(hits, hits.rows.y, hit)
    outside = -distance_to_edge(outlines.live_areas[plane], x, y)
    return outside if outside > 0 else 0.0


@kernel
def _nearest_plane(hits: Hits, layout: Layout, hit: int) -> int:
    """Of the planes within the tolerance in z, the one whose live area is nearest; or -1."""
    planes, z = layout.planes, column(hits, hits.rows.z, hit)
    low, high = 0, len(planes)
    while low < high:
        middle = (low + high) // 2
        if planes[middle]["z"] + layout.z_reach < z:
            low = middle + 1
        else:
            high = middle
    best, nearest = -1, np.inf
    while low < len(planes) and planes[low]["z"] - layout.z_reach <= z:
        distance = _distance_in_z(hits, planes[low], hit)
        if distance <= layout.z_tolerance:
            distance += _distance_outside(layout.outlines, hits, low, hit)
            distance += 1e-6 * abs(z - planes[low]["z"])  # for ties
            if distance < nearest:
                best, nearest = low, distance
        low += 1
    return best


@inline_kernel
def guess_plane(hits: Hits, layout: Layout, hit: int) -> int:
    """A guess for `find_plane` that is right if the planes are evenly spaced."""
    planes, last = layout.planes, len(layout.planes) - 1
    share = (column(hits, hits.rows.z, hit) - planes[0]["z"]) / (planes[last]["z"] - planes[0]["z"])
    return int(share * last + 0.5) if 0 < share < 2 else 0


@inline_kernel
def find_plane(hits: Hits, layout: Layout, hit: int, guess: int) -> int:
    """The hit's plane, or -1. `guess` is tried first, and may be out of range."""
    planes = layout.planes
    if hits.rows.layer >= 0:
        layer = column(hits, hits.rows.layer, hit)
        if not (0 <= layer < len(planes) and layer == np.floor(layer)):
            return -1
        near = (
            hits.rows.z < 0 or _distance_in_z(hits, planes[int(layer)], hit) <= layout.z_tolerance
        )
        return int(layer) if near else -1
    z = column(hits, hits.rows.z, hit)
    likely = planes[np.uintp(guess if 0 <= guess < len(planes) else 0)]
    if 0 <= guess < len(planes) and abs(likely["z"] - z) <= likely["window"]:
        return guess
    return _nearest_plane(hits, layout, hit)


@inline_kernel
def hit_rise(hits: Hits, layout: Layout, hit: int, plane: int) -> float:
    """The hit's z less its station's in mm, but for what the plane's tilt adds."""
    site = layout.planes[np.uintp(plane)]
    if hits.rows.z < 0:
        return site["rise"]
    z, own = column(hits, hits.rows.z, hit), _off_surface(hits, site, hit)
    counts = abs(own) <= layout.z_tolerance and z != site["single_z"] and z != site["z"]
    return site["rise"] + own if counts else site["rise"]


@inline_kernel
def views_of(hits: Hits, layout: Layout, hit: int, plane: int) -> int:
    """The views that the hit measures, as bits; 0 if its plane has no such view."""
    count = layout.planes[np.uintp(plane)]["views"]
    view = column(hits, hits.rows.view_number, hit)
    if hits.rows.view_number < 0 or view == -1:
        return BOTH_VIEWS if count == 2 else 1
    return 1 if view == 0 else 2 if view == 1 and count == 2 else 0


@inline_kernel
def _along(stereo: Switch, axis: np.void, view: int, x: float, y: float) -> float:
    if stereo is None:
        return y if view else x
    return axis["scale"] * (axis["cos"] * x + axis["sin"] * y)


@inline_kernel
def measure(
    hits: Hits, layout: Layout, hit: int, plane: int, views: int, view: int
) -> tuple[float, float]:
    """One view's aligned coordinate and its precision, which is -1 for an error below zero."""
    rows, axis = hits.rows, layout.axes[np.uintp(plane), np.uintp(view)]
    cos, sin, scale, precision = axis["cos"], axis["sin"], axis["scale"], axis["precision"]
    if rows.u >= 0 and views != BOTH_VIEWS:
        if rows.eu >= 0:
            error = column(hits, rows.eu, hit)
            if error != axis["sigma"]:
                precision = -1.0 if error < 0 else 1 / (scale * error) ** 2
        return scale * column(hits, rows.u, hit) + axis["shift"], precision
    # A strip along an axis may leave the other coordinate undefined.
    x, y = column(hits, rows.x, hit), column(hits, rows.y, hit)
    if views != BOTH_VIEWS:
        x, y = x if cos != 0 else 0.0, y if sin != 0 else 0.0
    if rows.ex >= 0:
        ex = column(hits, rows.ex, hit) if cos != 0 else 0.0
        ey = column(hits, rows.ey, hit) if sin != 0 else 0.0
        variance = scale * scale * ((cos * ex) ** 2 + (sin * ey) ** 2)
        precision = -1.0 if ex < 0 or ey < 0 else 1 / variance
    return _along(layout.stereo, axis, view, x, y) + axis["shift"], precision


@kernel
def sideways(order: Order, matches: Structs, i: int, hits: Hits, layout: Layout) -> float:
    """How far hit i lies from the one before it, across z."""
    hit, plane = order[i], matches[order[i]]["plane"]
    dx = column(hits, hits.rows.x, hit) - column(hits, hits.rows.x, order[i - 1])
    dy = column(hits, hits.rows.y, hit) - column(hits, hits.rows.y, order[i - 1])
    if np.isfinite(dx + dy):
        return np.sqrt(dx * dx + dy * dy)
    # A strip shows one of two coordinates, against the last strip parallel to it.
    views = views_of(hits, layout, hit, plane)
    for back in range(1, min(i, 4) + 1):
        other, there = order[i - back], matches[order[i - back]]["plane"]
        parallel = layout.axes[there, views >> 1]["sin"] == layout.axes[plane, views >> 1]["sin"]
        if parallel and views_of(hits, layout, other, there) == views:
            du = measure(hits, layout, hit, plane, views, views >> 1)[0]
            du -= measure(hits, layout, other, there, views, views >> 1)[0]
            return np.sqrt(2.0) * abs(du) / back
    return 0.0


@inline_kernel
def station_z(layout: Layout, matches: Structs, hit: int) -> float:
    return layout.stations[np.uintp(matches[np.uintp(hit)]["station"])]["z"]
