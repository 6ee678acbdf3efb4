"""A first look at each track: check its hits, order them, and give each its node."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.hits.chord import STEEPNESSES, end_point, keep_chord, steepness
from fastkf._fit.hits.ordering import AS_GIVEN, SORTED, put_in_order
from fastkf._fit.hits.reading import (
    Order,
    are_points,
    as_points,
    column,
    find_plane,
    guess_plane,
    hit_rise,
    measure,
    station_z,
    views_of,
)
from fastkf._fit.hits.regular import regular_flight, summarise_regular
from fastkf._fit.hits.selection import drop_ambiguous, drop_steep_end, drop_strays
from fastkf._fit.hypotheses.curl import curl_depth
from fastkf._fit.inputs import Hits, Layout, Options
from fastkf._fit.thresholds import MAX_HITS, MIN_COORDINATES
from fastkf._lanes import Structs, inline_kernel, unsigned
from fastkf._measurements.table import LARGEST, PRECISIONS
from fastkf._status import Flag, Status

GROUPS = 2 * STEEPNESSES  # of like tracks: each class of slope, irregular and then regular
NEEDS_DIGITS = -1  # in place of a status: the track is to be fitted in a higher precision


@inline_kernel
def _value_status(
    hit: int, plane: int, views: int, hits: Hits, layout: Layout, options: Options
) -> int:
    status = Status.OK.value if views else Status.BAD_HIT.value
    for view in range(2):
        if views >> view & 1:
            value, precision = measure(hits, layout, hit, plane, views, view)
            if not (abs(value) < LARGEST and abs(precision) > 0):
                return Status.NON_FINITE.value
            if not PRECISIONS[0] < precision < PRECISIONS[1]:
                return Status.BAD_HIT.value
            if precision > options.finest_precision:
                status = NEEDS_DIGITS
    return status


@inline_kernel
def _match(
    order: Order,
    matches: Structs,
    start: int,
    hits: Hits,
    layout: Layout,
    options: Options,
    track: np.void,
) -> tuple[int, int]:
    """Find each hit's plane and views, and check its values.

    Returns the status, and the sign of the steps between stations if the track never goes back
    and never measures a view of a station twice; else 0.
    """
    placing = valuing = Status.OK.value
    plane, step, station, seen = guess_plane(hits, layout, start), 0, -1, 0
    rises = falls = repeats = False
    for i in range(len(order)):
        hit = unsigned(start + i)
        order[unsigned(i)] = hit
        previous, plane = plane, find_plane(hits, layout, hit, plane + step)
        if plane < 0:
            placed = np.isfinite(column(hits, max(hits.rows.z, hits.rows.layer), hit))
            track["unmatched"] += placed
            placing = Status.OFF_PLANE.value if placed else Status.NON_FINITE.value
            continue
        step, views = plane - previous if i else 0, views_of(hits, layout, hit, plane)
        here = layout.planes[unsigned(plane)]["station"]
        if here != station:
            rises, falls, seen = rises | (0 <= station < here), falls | (here < station), 0
        repeats, seen, station = repeats | (seen & views != 0), seen | views, here
        match = matches[hit]
        match["plane"], match["station"], match["views"] = plane, station, views
        if valuing <= Status.OK.value:
            valuing = _value_status(hit, plane, views, hits, layout, options) or valuing
    return placing or valuing, 0 if repeats else int(rises) - int(falls)


@inline_kernel
def _number_nodes(
    order: Order, matches: Structs, hits: Hits, layout: Layout, track: np.void
) -> None:
    """Move the used hits to the front. Two hits at one place share a node if their views differ."""
    used = 0
    for hit in order:
        order[unsigned(used)] = hit
        used += matches[hit]["views"] != 0
    last = matches[order[max(used - 1, 0)]]
    node, taken, coordinates, stations = 0, 0, 0, 1
    plane, boundary, rise = last["plane"], layout.planes[last["plane"]]["boundary"], 0.0
    for i in range(used - 1, -1, -1):
        match = matches[order[unsigned(i)]]
        here = layout.planes[unsigned(match["plane"])]["boundary"]
        own = hit_rise(hits, layout, order[unsigned(i)], match["plane"])
        if taken and (match["plane"] != plane or taken & match["views"] or own != rise):
            node, stations = node + max(abs(here - boundary), 1), stations + (here != boundary)
            plane, boundary, taken = match["plane"], here, 0
        match["node"], taken, rise = node, taken | match["views"], own
        coordinates += 2 if match["views"] == BOTH_VIEWS else 1
    track["used"], track["nodes"], track["coordinates"] = used, node + 1, coordinates
    track["first_station"], track["last_station"] = matches[order[0]]["station"], last["station"]
    track["empty_stations"] = abs(track["first_station"] - last["station"]) + 1 - stations


@inline_kernel
def _conclude(track: np.void, order: Order, matches: Structs, hits: Hits, layout: Layout) -> int:
    """`order` is the hits that are used."""
    if track["coordinates"] < MIN_COORDINATES or track["first_station"] == track["last_station"]:
        return Status.TOO_FEW_HITS.value
    first = end_point(order, matches, hits, layout, 0, 1)
    keep_chord(track, first, end_point(order, matches, hits, layout, len(order) - 1, -1), layout)
    later, end = order[len(order) * 2 // 3], order[-1]
    dz = station_z(layout, matches, end) - station_z(layout, matches, later)
    track["group"] = steepness(later, end, dz, hits)
    return Status.OK.value


@inline_kernel
def prepare_track(
    track: np.void,
    order: Order,
    matches: Structs,
    start: int,
    hits: Hits,
    layout: Layout,
    options: Options,
    shorten: int,
) -> int:
    """Fill `track`, and if it is irregular its parts of `order` and `matches`. Returns a status.

    `shorten` is how many times its end is to be cut off.
    """
    track["flags"] = track["unmatched"] = track["published"] = track["nodes"] = 0
    track["curl_depth"] = 0.0
    if len(order) == 0:
        return Status.EMPTY.value
    if len(order) > MAX_HITS:
        return Status.TOO_MANY_HITS.value
    first, flight = 0, 0
    if are_points(hits) and not shorten and 2 * len(order) >= MIN_COORDINATES:
        first, flight = regular_flight(
            start, len(order), as_points(hits), layout, options.direction
        )
    track["regular"] = flight != 0
    if flight:
        summarise_regular(track, start, len(order), first, flight, as_points(hits), layout)
        return Status.OK.value
    status, steady = _match(order, matches, start, hits, layout, options, track)
    if status != Status.OK.value:
        return status
    flight, done = put_in_order(order, matches, steady, hits, layout, options.direction)
    if flight == 0:
        return Status.NO_DIRECTION.value
    turn, timed = len(order), done == SORTED and hits.rows.t >= 0
    if steady == 0:
        flown = done == AS_GIVEN
        turn = drop_ambiguous(order, matches, flight, options.robust, timed, flown, hits, layout)
    track["flight"], track["final_station"] = flight, matches[order[-1]]["station"]
    if turn < len(order):
        track["flags"] |= Flag.CURLED_BACK.value
    for _ in range(shorten):
        turn = drop_steep_end(order, matches, turn, hits, layout) if turn else 0
        track["flags"] |= Flag.SHORTENED.value
    if 0 < turn < len(order):
        track["curl_depth"] = curl_depth(order, matches, turn, hits, layout)
    if options.robust:
        drop_strays(order[:turn], matches)
    _number_nodes(order, matches, hits, layout, track)
    if done != AS_GIVEN:
        track["flags"] |= Flag.REORDERED.value
    if track["used"] < turn:
        track["flags"] |= Flag.HITS_IGNORED.value
    return _conclude(track, order[: track["used"]], matches, hits, layout)
