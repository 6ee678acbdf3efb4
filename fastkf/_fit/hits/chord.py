"""The straight line between a track's ends, from which the seed starts."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.hits.reading import Order, column, measure, station_z
from fastkf._fit.inputs import Hits, Layout
from fastkf._fit.thresholds import END_HITS, PARALLEL, POINT_LIKE
from fastkf._lanes import Structs, Switch, inline_kernel, kernel, unsigned

STEEPNESSES = 4  # classes of slope, which sets how many steps a plate takes

Point = tuple[float, float, float]  # x and y in mm, and their variance in mm^2


@inline_kernel
def point_of(hit: int, plane: int, hits: Hits, layout: Layout, stereo: Switch) -> Point:
    """Where the two views of one hit cross."""
    u, u_precision = measure(hits, layout, hit, plane, BOTH_VIEWS, 0)
    v, v_precision = measure(hits, layout, hit, plane, BOTH_VIEWS, 1)
    variance = 1 / min(u_precision, v_precision)
    if stereo is None:
        return u, v, variance
    p, q = layout.axes[unsigned(plane), 0], layout.axes[unsigned(plane), 1]
    scale = 1 / (p["true_cos"] * q["true_sin"] - p["true_sin"] * q["true_cos"])
    x, y = u * q["true_sin"] - v * p["true_sin"], v * p["true_cos"] - u * q["true_cos"]
    return x * scale, y * scale, variance * scale * scale


@kernel
def end_point(
    order: Order, matches: Structs, hits: Hits, layout: Layout, first: int, step: int
) -> Point:
    """From as few hits at one end as fix both x and y.

    Between views at a small angle, the track's slope moves their crossing far along them. So the
    plane's centre stands for that coordinate, unless no slope below 1 could explain the crossing.
    """
    match = matches[order[first]]
    plane = layout.planes[match["plane"]]
    if match["views"] == BOTH_VIEWS and plane["gives_points"]:
        return point_of(order[first], match["plane"], hits, layout, layout.stereo)
    xx = xy = yy = xu = yu = variance = 0.0
    i = first
    while 0 <= i < len(order) and xx * yy - xy * xy < POINT_LIKE:
        match = matches[order[i]]
        for view in range(2):
            if match["views"] >> view & 1:
                value, precision = measure(
                    hits, layout, order[i], match["plane"], match["views"], view
                )
                axis = layout.axes[match["plane"], view]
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
        dz = station_z(layout, matches, order[i - step]) - station_z(layout, matches, order[first])
        if not (x - near_x) ** 2 + (y - near_y) ** 2 > dz * dz * trace / determinant + variance:
            return near_x, near_y, variance
    return x, y, variance


@inline_kernel
def keep_chord(track: np.void, first: Point, last: Point, layout: Layout) -> None:
    """The track's stations are known."""
    stations = layout.stations
    span = stations[track["last_station"]]["z"] - stations[track["first_station"]]["z"]
    track["x"], track["y"], track["end_variance"] = last
    track["tx"], track["ty"] = (last[0] - first[0]) / span, (last[1] - first[1]) / span


@inline_kernel
def steepness(earlier: int, last: int, dz: float, hits: Hits) -> int:
    """The whole part of the slope between two hits, as far as it goes; 0 for strips."""
    dx = abs(column(hits, hits.rows.x, last) - column(hits, hits.rows.x, earlier))
    dy = abs(column(hits, hits.rows.y, last) - column(hits, hits.rows.y, earlier))
    slope = max(dx, dy) / abs(dz)
    return int(min(slope, STEEPNESSES - 1)) if slope > 0 else 0
