"""A first look at each track: check its hits, order them, and give each its node."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.hypotheses.curl import curl_loss
from fastkf._fit.inputs import Layout, Options
from fastkf._fit.prepare.chord import end_point, keep_chord, steepness
from fastkf._fit.prepare.ordering import (
    AS_GIVEN,
    SORTED,
    Path,
    has_times,
    is_in_order,
    put_in_order,
)
from fastkf._fit.prepare.projection import PINS
from fastkf._fit.prepare.selection import drop_ambiguous, drop_steep_end, drop_strays
from fastkf._fit.prepare.summary import UNUSED, Order, Prepared, station_of
from fastkf._fit.thresholds import MAX_HITS, MIN_COORDINATES, STRAY_GAP
from fastkf._lanes import Structs, inline_kernel, kernel, prefetch, stage, unsigned
from fastkf._measurements.table import NO_PLANE
from fastkf._status import Flag, Status

HITS_AHEAD = 128  # whose memory is asked for: the CPU cannot foresee a walk back along each track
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
def _finer(precision: float, hit: np.void) -> float:
    """The greater of this precision and the hit's."""
    for own in hit["precision"][0], hit["precision"][1]:
        precision = precision if precision > own else own
    return precision


@inline_kernel
def _boundary_of(hit: np.void, layout: Layout) -> int:
    """That of its station. A hit on no plane has the first's."""
    return layout.planes[unsigned(max(hit["plane"], 0))]["boundary"] + 0


@inline_kernel
def _number_nodes(
    track: np.void, order: Order, flight: int, prepared: Prepared, layout: Layout
) -> float:
    """Give each hit its node. Two hits at one place share one if their views differ.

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
        finest, off_station = _finer(finest, hit), off_station + abs(plane["rise"] + hit["dz"])

    first_station, last_station = station_of(first, layout), station_of(last, layout)
    track["used"], track["points"] = len(order), points
    track["nodes"], track["uneven"] = latest + extra_nodes + 1, extra_nodes + off_station > 0
    track["first_station"], track["last_station"] = first_station, last_station
    track["empty_stations"] = abs(last_station - first_station) + 1 - (len(order) - extra_hits)
    return np.nan if repeated else finest


@inline_kernel
def _takes_all(
    track: np.void, order: Order, flight: int, prepared: Prepared, layout: Layout, options: Options
) -> bool:
    """Number the nodes of a track that needs no selection of its hits; False for any other."""
    if not _number_nodes(track, order, flight, prepared, layout) <= options.finest_precision:
        return False
    track["flight"], track["final_station"] = flight, track["last_station"]
    return not (options.robust and track["empty_stations"] >= STRAY_GAP)


@inline_kernel
def _flight_as_given(start: int, stop: int, hits: Structs, layout: Layout) -> int:
    """From the hits' ends; 0 if those between go the other way, as when they come view by view."""
    third = (stop - start) // 3
    ends = _boundary_of(hits[unsigned(stop - 1)], layout) - _boundary_of(
        hits[unsigned(start)], layout
    )
    early, late = hits[unsigned(start + third)], hits[unsigned(stop - 1 - third)]
    between = _boundary_of(late, layout) - _boundary_of(early, layout)
    return 0 if ends * between < 0 else 1 if ends > 0 else -1


@stage
def _select(
    track: np.void,
    order: Order,
    flight: int,
    done: int,
    prepared: Prepared,
    layout: Layout,
    options: Options,
    cuts: int,
) -> int:
    """Move the hits that the fit takes to the front, and number them. Returns a status.

    `done` is what it took to put them in order.
    """
    hits, node_of = prepared.hits, prepared.node_of
    for index in order:
        node_of[index] = 0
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
    if used == 0:
        return Status.TOO_FEW_HITS.value
    if used < turn:
        track["flags"] |= Flag.HITS_IGNORED.value
    _number_nodes(track, order[:used], flight, prepared, layout)
    return Status.OK.value


@stage
def _untangle(
    track: np.void,
    order: Order,
    prepared: Prepared,
    layout: Layout,
    options: Options,
    cuts: int,
    path: Path,
) -> int:
    """Check, order, select and number the hits of any track. Returns a status."""
    hits, finest, start = prepared.hits, 0.0, order[0]
    for i in range(len(order)):  # they are still as they were given
        hit = hits[unsigned(start + i)]
        if hit["status"] != Status.OK.value:
            return _fault(order, hits)
        finest = _finer(finest, hit)
    if finest > options.finest_precision:
        return NEEDS_DIGITS
    flight, done = put_in_order(order, hits, path, layout, options.direction)
    if flight == 0:
        return Status.NO_DIRECTION.value
    track["tangled"], track["flags"] = 1, 0 if done == AS_GIVEN else Flag.REORDERED.value
    if not cuts and _takes_all(track, order, flight, prepared, layout, options):
        return Status.OK.value
    return _select(track, order, flight, done, prepared, layout, options, cuts)


@inline_kernel
def _summarise(
    track: np.void, order: Order, hits: Structs, layout: Layout, options: Options
) -> int:
    """`order` is the hits that are used."""
    track["coordinates"] = track["used"] + track["points"] + PINS * options.one_projection
    if track["coordinates"] < MIN_COORDINATES or track["first_station"] == track["last_station"]:
        return Status.TOO_FEW_HITS.value
    first = end_point(order, hits, layout, 0, 1)
    keep_chord(track, first, end_point(order, hits, layout, len(order) - 1, -1), layout)
    track["group"] = steepness(track)
    return Status.OK.value


@inline_kernel
def prepare_track(
    index: int, prepared: Prepared, layout: Layout, options: Options, cuts: int, path: Path
) -> int:
    """Fill the track's parts of `prepared`, and return a status.

    `cuts` is how many times its end is to be cut off.
    """
    track, start = prepared.tracks[unsigned(index)], prepared.offsets[unsigned(index)]
    stop = prepared.offsets[unsigned(index + 1)]
    order, hits = prepared.order[start:stop], prepared.hits
    track["flags"] = track["tangled"] = track["written"] = track["nodes"] = 0
    track["curl_loss"] = 0.0
    if len(order) == 0:
        return Status.EMPTY.value
    if len(order) > MAX_HITS:
        return Status.TOO_MANY_HITS.value
    for i in range(len(order)):
        order[unsigned(i)] = start + i

    # Most tracks come in the order of flight, and all their hits are taken.
    flight = 0 if cuts else _flight_as_given(start, stop, hits, layout)
    as_given = flight != 0 and is_in_order(order, hits, flight, options.direction)
    if not (as_given and _takes_all(track, order, flight, prepared, layout, options)):
        status = _untangle(track, order, prepared, layout, options, cuts, path)
        if status != Status.OK.value:
            return status
    return _summarise(track, order[: track["used"]], hits, layout, options)
