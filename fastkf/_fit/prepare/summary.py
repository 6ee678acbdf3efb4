"""What preparation finds out about each track, and small questions about its hits."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.inputs import Layout
from fastkf._lanes import Indices, Structs, inline_kernel, kernel, unsigned

TRACK_SUMMARY = np.dtype(
    [
        ("status", "i4"),
        ("flags", "i4"),
        ("flight", "i4"),
        ("used", "i4"),  # hits that the fit takes; they lead the track's part of `order`
        ("points", "i4"),  # those among them that measure two views
        ("coordinates", "i4"),
        ("nodes", "i4"),
        ("empty_stations", "i4"),  # between its first and last used hits
        ("first_station", "i4"),  # of those hits
        ("last_station", "i4"),
        ("final_station", "i4"),  # of the very last hit, which may come after a turn
        ("group", "i4"),  # of like tracks, which share blocks
        ("uneven", "i4"),  # 1 if a hit lies off its station's z, or a station has several nodes
        ("tangled", "i4"),  # 1 if its hits had to be ordered or selected
        ("may_stop", "i4"),  # 0 if its end is known to be no stop
        ("written", "i4"),  # 1 once this attempt has written a result
        ("curl_loss", "f8"),  # crossed after the turn
        ("x", "f8"),  # the origin of its positions in a block
        ("y", "f8"),
        ("end_variance", "f8"),  # of that point, in mm^2
        ("tx", "f8"),  # of the chord
        ("ty", "f8"),
    ],
    align=True,
)

Order: TypeAlias = NDArray[np.uint32]  # a track's hits, in the order of flight
Point = tuple[float, float, float]  # x and y in mm, and their variance in mm^2
UNUSED = -1  # in place of a hit's node


class Prepared(NamedTuple):
    """The tracks of one call. Track i has the hits offsets[i] to offsets[i + 1]."""

    offsets: Indices
    hits: Structs  # MEASUREMENT
    tracks: Structs  # TRACK_SUMMARY
    order: Order
    node_of: NDArray[np.int32]  # for each hit


@inline_kernel
def used_hits(prepared: Prepared, index: int) -> slice:
    """The track's part of `order`, as far as the fit uses it."""
    start = prepared.offsets[index]
    return slice(start, start + prepared.tracks[index]["used"])


@inline_kernel
def station_of(hit: np.void, layout: Layout) -> int:
    return int(layout.planes[unsigned(hit["plane"])]["station"])


@inline_kernel
def station_z(hit: np.void, layout: Layout) -> float:
    return layout.stations[unsigned(station_of(hit, layout))]["z"]


@inline_kernel
def point_of(hit: np.void, layout: Layout) -> Point:
    """Where the two views of one hit cross."""
    u, v, plane = hit["value"][0], hit["value"][1], unsigned(hit["plane"])
    p, q = layout.axes[plane, 0], layout.axes[plane, 1]
    scale = 1 / (p["true_cos"] * q["true_sin"] - p["true_sin"] * q["true_cos"])
    x, y = u * q["true_sin"] - v * p["true_sin"], v * p["true_cos"] - u * q["true_cos"]
    variance = 1 / min(hit["precision"][0], hit["precision"][1])
    return x * scale, y * scale, variance * scale * scale


@kernel
def sideways(order: Order, i: int, hits: Structs, layout: Layout) -> float:
    """How far hit i lies from the one before it, across z."""
    hit, before = hits[order[i]], hits[order[i - 1]]
    if hit["views"] == BOTH_VIEWS and before["views"] == BOTH_VIEWS:
        (x, y, _), (x_before, y_before, _) = point_of(hit, layout), point_of(before, layout)
        if np.isfinite(x + y):
            return np.sqrt((x - x_before) ** 2 + (y - y_before) ** 2)

    # A strip shows one of two coordinates, against the last strip parallel to it.
    view = hit["views"] >> 1
    for back in range(1, min(i, 4) + 1):
        other = hits[order[i - back]]
        parallel = (
            layout.axes[other["plane"], view]["sin"] == layout.axes[hit["plane"], view]["sin"]
        )
        if parallel and other["views"] == hit["views"]:
            return np.sqrt(2.0) * abs(hit["value"][view] - other["value"][view]) / back
    return 0.0
