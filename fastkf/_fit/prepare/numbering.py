"""Giving each of a track's hits its node. Node 0 is at the last hit, and each cell adds one."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.summary import Order, Prepared, station_of
from fastkf._lanes import Structs, inline_kernel, prefetch, unsigned
from fastkf._status import Status

HITS_AHEAD = 128  # whose memory is asked for: the CPU cannot foresee a walk back along each track


@inline_kernel
def finer(precision: float, hit: np.void) -> float:
    """The greater of this precision and the hit's."""
    for own in hit["precision"][0], hit["precision"][1]:
        precision = precision if precision > own else own
    return precision


@inline_kernel
def _boundary_of(hit: np.void, layout: Layout) -> int:
    """That of its station. A hit on no plane has the first's."""
    return layout.planes[unsigned(max(hit["plane"], 0))]["boundary"] + 0


@inline_kernel
def number_nodes(
    track: np.void, order: Order, flight: int, prepared: Prepared, layout: Layout
) -> float:
    """Two hits at one place share a node if their views differ.

    Returns the finest precision, or NaN if the track measures a view of a station twice. At a bad
    hit, or a step against the `flight`, it gives up with NaN.
    """
    hits, planes, node_of = prepared.hits, layout.planes, prepared.node_of
    first, last = hits[order[0]], hits[order[unsigned(len(order) - 1)]]
    end, latest, finest, off_station = _boundary_of(last, layout), -1, 0.0, 0.0
    extra_nodes = extra_hits = taken = seen = repeated = points = 0
    for i in range(len(order) - 1, -1, -1):
        row = order[unsigned(i)]
        hit = hits[row]
        prefetch(hits, row + HITS_AHEAD)
        if hit["status"] != Status.OK.value:
            return np.nan
        plane, views = planes[unsigned(hit["plane"])], hit["views"] + 0
        cells = (end - plane["boundary"]) * flight
        if cells > latest:
            latest, taken, seen = cells, views, views
        elif cells == latest:
            after = hits[order[unsigned(i + 1)]]
            if taken & views or hit["plane"] != after["plane"] or hit["dz"] != after["dz"]:
                extra_nodes, taken = extra_nodes + 1, 0
            repeated, taken, seen = repeated | seen & views, taken | views, seen | views
            extra_hits += 1
        else:
            return np.nan
        node_of[row], points = cells + extra_nodes, points + (views == BOTH_VIEWS)
        finest, off_station = finer(finest, hit), off_station + abs(plane["rise"] + hit["dz"])

    first_station, last_station = station_of(first, layout), station_of(last, layout)
    track["used"], track["points"] = len(order), points
    track["nodes"], track["uneven"] = latest + extra_nodes + 1, extra_nodes + off_station > 0
    track["first_station"], track["last_station"] = first_station, last_station
    track["empty_stations"] = abs(last_station - first_station) + 1 - (len(order) - extra_hits)
    return np.nan if repeated else finest


@inline_kernel
def flight_as_given(hits: Structs, start: int, stop: int, layout: Layout) -> int:
    """From a track's ends; 0 if the hits between go the other way, as they do view by view."""
    third = (stop - start) // 3
    first, last = hits[unsigned(start)], hits[unsigned(stop - 1)]
    early, late = hits[unsigned(start + third)], hits[unsigned(stop - 1 - third)]
    ends = _boundary_of(last, layout) - _boundary_of(first, layout)
    between = _boundary_of(late, layout) - _boundary_of(early, layout)
    return 0 if ends * between < 0 else 1 if ends > 0 else -1
