"""The straight line between a track's ends, from which the seed starts."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.summary import Order, Point, point_of, station_z
from fastkf._fit.thresholds import END_HITS, PARALLEL, POINT_LIKE
from fastkf._lanes import Structs, inline_kernel, kernel, unsigned

STEEPNESSES = 4  # classes of slope, which sets how many steps a plate takes


@kernel
def _crossing(order: Order, hits: Structs, layout: Layout, first: int, step: int) -> Point:
    """Of the views of as few hits as fix both x and y.

    Between views at a small angle, the track's slope moves their crossing far along them. So the
    plane's centre stands for that coordinate, unless no slope below 1 could explain the crossing.
    """
    plane = layout.planes[hits[order[first]]["plane"]]
    xx = xy = yy = xu = yu = variance = 0.0
    i = first
    while 0 <= i < len(order) and xx * yy - xy * xy < POINT_LIKE:
        hit = hits[order[i]]
        for view in range(2):
            if hit["views"] >> view & 1:
                value, precision = hit["value"][view], hit["precision"][view]
                axis = layout.axes[hit["plane"], view]
                cos, sin = axis["true_cos"], axis["true_sin"]
                xx, xy, yy = xx + cos * cos, xy + cos * sin, yy + sin * sin
                xu, yu, variance = xu + cos * value, yu + sin * value, max(variance, 1 / precision)
        i += step
        if (abs(i - first) == 2 or abs(i - first) >= END_HITS) and xx * yy - xy * xy > PARALLEL:
            break
    if xx * yy - xy * xy < POINT_LIKE:  # parallel views must not divide by zero
        xx, yy = xx + 1e-9, yy + 1e-9
    determinant, trace = xx * yy - xy * xy, xx + yy
    variance *= trace / (2 * max(determinant, 1e-6))
    x, y = (yy * xu - xy * yu) / determinant, (xx * yu - xy * xu) / determinant
    if determinant < POINT_LIKE:
        centre_x, centre_y = plane["true_x"], plane["true_y"]
        near_x = centre_x + (xu - xx * centre_x - xy * centre_y) / trace
        near_y = centre_y + (yu - xy * centre_x - yy * centre_y) / trace
        dz = station_z(hits[order[i - step]], layout) - station_z(hits[order[first]], layout)
        if not (x - near_x) ** 2 + (y - near_y) ** 2 > dz * dz * trace / determinant + variance:
            return near_x, near_y, variance
    return x, y, variance


@inline_kernel
def end_point(order: Order, hits: Structs, layout: Layout, first: int, step: int) -> Point:
    """Where the track is at hit `first`, from which its other hits lie in the direction `step`."""
    hit = hits[order[unsigned(first)]]
    if hit["views"] == BOTH_VIEWS and layout.planes[unsigned(hit["plane"])]["gives_points"]:
        return point_of(hit, layout)
    return _crossing(order, hits, layout, first, step)


@inline_kernel
def keep_chord(track: np.void, first: Point, last: Point, layout: Layout) -> None:
    """The track's stations are known."""
    stations = layout.stations
    span = stations[track["last_station"]]["z"] - stations[track["first_station"]]["z"]
    track["x"], track["y"], track["end_variance"] = last
    track["tx"], track["ty"] = (last[0] - first[0]) / span, (last[1] - first[1]) / span


@inline_kernel
def steepness(track: np.void) -> int:
    """The whole part of its chord's larger slope, as far as the classes go."""
    slope = max(abs(track["tx"]), abs(track["ty"]))
    return int(slope) if slope < STEEPNESSES else STEEPNESSES - 1
