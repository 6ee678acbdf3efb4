"""A first look at each track: check its hits, order them, and give each its node."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.hypotheses.curl import curl_loss
from fastkf._fit.inputs import Layout, Options
from fastkf._fit.prepare.chord import STEEPNESSES, end_point, keep_chord, steepness
from fastkf._fit.prepare.ordering import (
    AS_GIVEN,
    SORTED,
    SortMemory,
    has_times,
    is_in_order,
    put_in_order,
)
from fastkf._fit.prepare.projection import PINS
from fastkf._fit.prepare.selection import drop_ambiguous, drop_steep_end, drop_strays
from fastkf._fit.prepare.summary import UNUSED, Order, Prepared, station_of
from fastkf._fit.thresholds import MAX_HITS, MIN_COORDINATES, STRAY_GAP
from fastkf._lanes import Structs, inline_kernel, kernel, stage, unsigned
from fastkf._measurements.table import NO_PLANE
from fastkf._status import Flag, Status

GROUPS = 2 * STEEPNESSES  # of like tracks: each class of slope, irregular and then regular
NEEDS_DIGITS = -1  # in place of a status: the track is to be fitted in a higher precision
NOT_TAKEN = -2  # likewise: the present attempt leaves the track alone


@kernel
def _fault(order: Order, hits: Structs) -> int:
    """The status of the last hit that has no plane, or else of the first that is bad."""
    status = Status.OK.value
    for index in order:
        if hits[index]["plane"] == NO_PLANE or status == Status.OK.value:
            status = hits[index]["status"]
    return status


@inline_kernel
def _number_nodes(
    track: np.void, order: Order, prepared: Prepared, layout: Layout
) -> tuple[int, float]:
    """Give each hit its node. Two hits at one place share one if their views differ.

    Returns the sign of the steps between stations, if the track never goes back and never measures
    a view of a station twice, else 0; and the finest precision, which is NaN if a hit is bad.
    """
    hits, planes, node_of = prepared.hits, layout.planes, prepared.node_of
    before = hits[order[-1]]
    boundary = planes[unsigned(max(before["plane"], 0))]["boundary"]
    node = taken = seen = repeated = points = stations = way = 0
    finest_u = finest_v = 0.0
    for i in range(len(order) - 1, -1, -1):
        row = order[unsigned(i)]
        hit = hits[row]
        if hit["status"] != Status.OK.value:
            return 0, np.nan
        here, views = planes[unsigned(hit["plane"])]["boundary"], hit["views"] + 0
        if here != boundary:
            cells = abs(boundary - here)
            node, stations, way, boundary, taken, seen = (
                node + cells,
                stations + 1,
                way + cells,
                here,
                views,
                views,
            )
        else:
            if taken & views or hit["plane"] != before["plane"] or hit["dz"] != before["dz"]:
                node, taken = node + 1, 0
            repeated, taken, seen = repeated | seen & views, taken | views, seen | views
        node_of[row], before, points = node, hit, points + (views == BOTH_VIEWS)
        finest_u = hit["precision"][0] if hit["precision"][0] > finest_u else finest_u
        finest_v = hit["precision"][1] if hit["precision"][1] > finest_v else finest_v

    first, last = station_of(hits[order[0]], layout), station_of(hits[order[-1]], layout)
    track["used"], track["nodes"], track["coordinates"] = len(order), node + 1, len(order) + points
    track["first_station"], track["last_station"] = first, last
    track["empty_stations"] = abs(first - last) - stations
    net = planes[unsigned(hits[order[-1]]["plane"])]["boundary"] - boundary
    steady = 0 if repeated or net == 0 or abs(net) < way else 1 if net > 0 else -1
    return steady, max(finest_u, finest_v)


@inline_kernel
def _number_points(
    track: np.void, start: int, stop: int, prepared: Prepared, layout: Layout, finest: float
) -> int:
    """`_number_nodes` for the usual track: sound points, each on a later station than the last.

    Returns the sign of its steps, or 0 for any other track, and if a hit is beyond `finest`.
    """
    hits, planes, node_of = prepared.hits, layout.planes, prepared.node_of
    first, last = (
        planes[unsigned(max(hits[start]["plane"], 0))],
        planes[unsigned(max(hits[stop - 1]["plane"], 0))],
    )
    end, flight = last["boundary"], 1 if last["boundary"] > first["boundary"] else -1
    node = (end - first["boundary"]) * flight + 1
    track["nodes"], level = node, True
    for row in range(start, stop):
        hit, before = hits[unsigned(row)], node
        if hit["status"] != Status.OK.value or hit["views"] != BOTH_VIEWS:
            return 0
        plane = planes[unsigned(hit["plane"])]
        node_of[unsigned(row)] = node = (end - plane["boundary"]) * flight
        level &= plane["rise"] + hit["dz"] == 0
        if node >= before or hit["precision"][0] > finest or hit["precision"][1] > finest:
            return 0
    track["used"], track["coordinates"] = stop - start, 2 * (stop - start)
    track["first_station"], track["last_station"] = first["station"], last["station"]
    track["empty_stations"] = abs(first["station"] - last["station"]) + 1 - (stop - start)
    track["regular"] = level and track["nodes"] == stop - start
    return flight


@stage
def _untangle(
    track: np.void,
    order: Order,
    prepared: Prepared,
    layout: Layout,
    options: Options,
    cuts: int,
    scratch: SortMemory,
) -> int:
    """Order the hits, and move those that the fit takes to the front. Returns their number.

    It is -1 if nothing shows the direction of flight.
    """
    hits, node_of = prepared.hits, prepared.node_of
    flight, done = put_in_order(order, hits, layout, options.direction, scratch)
    if flight == 0:
        return -1
    timed, flown = done == SORTED and has_times(order, hits), done == AS_GIVEN
    turn = drop_ambiguous(order, node_of, flight, options.robust, timed, flown, hits, layout)
    track["flight"], track["final_station"] = flight, station_of(hits[order[-1]], layout)
    if turn < len(order):
        track["flags"] |= Flag.CURLED_BACK.value
    for _ in range(cuts):
        turn = drop_steep_end(order, node_of, turn, hits, layout) if turn else 0
        track["flags"], track["may_stop"] = track["flags"] | Flag.SHORTENED.value, 0
    if 0 < turn < len(order):
        track["curl_loss"] = curl_loss(order, turn, hits, layout)
    if options.robust:
        drop_strays(order[:turn], node_of, hits, layout)

    used = 0
    for index in order:
        order[used] = index
        used += node_of[index] != UNUSED
    if done != AS_GIVEN:
        track["flags"] |= Flag.REORDERED.value
    if used < turn:
        track["flags"] |= Flag.HITS_IGNORED.value
    return used


@inline_kernel
def _summarise(
    track: np.void, order: Order, hits: Structs, layout: Layout, options: Options
) -> int:
    """`order` is the hits that are used."""
    track["coordinates"] += PINS * options.one_projection
    if track["coordinates"] < MIN_COORDINATES or track["first_station"] == track["last_station"]:
        return Status.TOO_FEW_HITS.value
    first = end_point(order, hits, layout, 0, 1)
    keep_chord(track, first, end_point(order, hits, layout, len(order) - 1, -1), layout)
    slope = steepness(hits[order[len(order) * 2 // 3]], hits[order[-1]], layout)
    track["group"] = slope + STEEPNESSES * track["regular"]
    return Status.OK.value


@inline_kernel
def prepare_track(
    index: int, prepared: Prepared, layout: Layout, options: Options, cuts: int, scratch: SortMemory
) -> int:
    """Fill the track's parts of `prepared`, and return a status.

    `cuts` is how many times its end is to be cut off.
    """
    track, start, stop = (
        prepared.tracks[index],
        prepared.offsets[index],
        prepared.offsets[index + 1],
    )
    order, hits = prepared.order[start:stop], prepared.hits
    track["flags"] = track["regular"] = track["tangled"] = track["written"] = track["nodes"] = 0
    track["curl_loss"] = 0.0
    if len(order) == 0:
        return Status.EMPTY.value
    if len(order) > MAX_HITS:
        return Status.TOO_MANY_HITS.value
    for i in range(len(order)):
        order[unsigned(i)] = start + i

    steady, finest = (
        _number_points(track, start, stop, prepared, layout, options.finest_precision),
        0.0,
    )
    untangled = False
    while True:
        if untangled or not steady:
            steady, finest = _number_nodes(track, order, prepared, layout)
        if np.isnan(finest):
            return _fault(order, hits)
        if finest > options.finest_precision:
            return NEEDS_DIGITS
        if untangled:
            break
        plain = steady and not cuts and is_in_order(order, hits, steady, options.direction)
        if plain and not (options.robust and track["empty_stations"] >= STRAY_GAP):
            track["flight"], track["final_station"] = steady, track["last_station"]
            break
        track["regular"], track["tangled"] = 0, 1
        used = _untangle(track, order, prepared, layout, options, cuts, scratch)
        if used <= 0:
            return Status.NO_DIRECTION.value if used else Status.TOO_FEW_HITS.value
        order, untangled = order[:used], True
    return _summarise(track, order, hits, layout, options)
