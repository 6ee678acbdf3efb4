"""A first look at each track: check its hits, order them, and give each its node."""

import numpy as np

from fastkf._fit.hypotheses.curl import curl_loss
from fastkf._fit.inputs import Layout, Options
from fastkf._fit.prepare.chord import end_point, keep_chord, steepness
from fastkf._fit.prepare.numbering import finer, flight_as_given, number_nodes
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
from fastkf._lanes import Structs, inline_kernel, kernel, stage, unsigned
from fastkf._measurements.table import NO_PLANE
from fastkf._status import Flag, Status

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
def _takes_all(
    track: np.void, order: Order, flight: int, prepared: Prepared, layout: Layout, options: Options
) -> bool:
    """Number the nodes of a track that needs no selection of its hits; False for any other."""
    if not number_nodes(track, order, flight, prepared, layout) <= options.finest_precision:
        return False
    track["flight"], track["final_station"] = flight, track["last_station"]
    return not (options.robust and track["empty_stations"] >= STRAY_GAP)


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
    number_nodes(track, order[:used], flight, prepared, layout)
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
        finest = finer(finest, hit)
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
    flight = 0 if cuts else flight_as_given(hits, start, stop, layout)
    as_given = flight != 0 and is_in_order(order, hits, flight, options.direction)
    if not (as_given and _takes_all(track, order, flight, prepared, layout, options)):
        status = _untangle(track, order, prepared, layout, options, cuts, path)
        if status != Status.OK.value:
            return status
    return _summarise(track, order[: track["used"]], hits, layout, options)
