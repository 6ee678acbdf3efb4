"""Reading one hit: its plane, and what it measures there."""

from typing import Any

import numpy as np

from fastkf._kernels.fit.inputs import Hits, Layout, Rows
from fastkf._lanes import inline_kernel

LARGEST = 1e9  # mm; a coordinate beyond it counts as not finite
BOTH_VIEWS = 3  # views are bits

# What the survey finds out about each hit. `views` are those that the fit uses.
FOUND = np.dtype([("plane", "i2"), ("views", "i2"), ("node", "i4")])


@inline_kernel
def column(hits: Hits, row: int, hit: int) -> float:
    return hits.table[np.uintp(row), np.uintp(hit)] if row >= 0 else np.nan


@inline_kernel
def are_points(hits: Hits) -> bool:
    """Whether the hits are x, y and z with no errors or views of their own: the usual case."""
    rows = hits.rows
    return max(rows.u, rows.ex, rows.view_number) < 0 and min(rows.x, rows.y, rows.z) >= 0


@inline_kernel
def as_points(hits: Hits) -> Hits:
    """The same hits, written so that the compiler drops every branch for other columns."""
    x, y, z = hits.rows.x & 15, hits.rows.y & 15, hits.rows.z & 15  # shows that they are >= 0
    return Hits(hits.offsets, hits.table, Rows(x, y, z, -1, -1, -1, -1, hits.rows.t, -1, -1))


@inline_kernel
def find_plane(hits: Hits, layout: Layout, hit: int, guess: int) -> int:
    """The hit's plane, or -1. `guess` is tried first, and may be out of range."""
    planes = layout.planes
    if hits.rows.z < 0:
        layer = column(hits, hits.rows.layer, hit)
        return int(layer) if 0 <= layer < len(planes) and layer == np.floor(layer) else -1
    z = column(hits, hits.rows.z, hit)
    if (
        np.uintp(guess) < np.uintp(len(planes))
        and abs(planes[np.uintp(guess)].z - z) <= layout.z_tolerance
    ):
        return guess
    low, high = 0, len(planes) - 1
    while low < high:
        middle = (low + high) // 2
        if planes[middle].z + layout.z_tolerance < z:
            low = middle + 1
        else:
            high = middle
    return low if abs(planes[low].z - z) <= layout.z_tolerance else -1


@inline_kernel
def views_of(hits: Hits, layout: Layout, hit: int, plane: int) -> int:
    """The views that the hit measures, as bits; 0 if its plane has no such view."""
    count = layout.planes[np.uintp(plane)].views
    view = column(hits, hits.rows.view_number, hit)
    if hits.rows.view_number < 0 or view == -1:
        return BOTH_VIEWS if count == 2 else 1
    return 1 if view == 0 else 2 if view == 1 and count == 2 else 0


@inline_kernel
def _along(stereo: Any, axis: Any, view: int, x: float, y: float) -> float:
    if stereo is None:
        return y if view else x
    return axis.cos * x + axis.sin * y


@inline_kernel
def measure(
    hits: Hits, layout: Layout, hit: int, plane: int, views: int, view: int
) -> tuple[float, float]:
    """One view's aligned coordinate and its precision, which is -1 for an error below zero."""
    rows, axis = hits.rows, layout.views[np.uintp(plane), np.uintp(view)]
    precision = axis.precision
    if rows.u >= 0 and views != BOTH_VIEWS:
        value = column(hits, rows.u, hit)
        if rows.eu >= 0:
            error = column(hits, rows.eu, hit)
            precision = -1.0 if error < 0 else 1 / (error * error)
        return value + axis.shift, precision
    # A strip along an axis may leave the other coordinate undefined.
    x, y = column(hits, rows.x, hit), column(hits, rows.y, hit)
    if views != BOTH_VIEWS:
        x, y = x if axis.cos != 0 else 0.0, y if axis.sin != 0 else 0.0
    value = _along(layout.stereo, axis, view, x, y)
    if rows.ex >= 0:
        ex = column(hits, rows.ex, hit) if axis.cos != 0 else 0.0
        ey = column(hits, rows.ey, hit) if axis.sin != 0 else 0.0
        precision = -1.0 if ex < 0 or ey < 0 else 1 / ((axis.cos * ex) ** 2 + (axis.sin * ey) ** 2)
    return value + axis.shift, precision
