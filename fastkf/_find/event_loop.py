"""The finder's entry point: events of measurements in, lists of them in the order of flight out."""

import numpy as np

from fastkf._find.ends import is_carried_on, join_curls, mark_pieces, mark_twins
from fastkf._find.flight_direction import set_flights
from fastkf._find.geometry import FinderGeometry
from fastkf._find.hit_index import index_hits, is_resolved
from fastkf._find.seeding import find_tracks
from fastkf._find.selection import settle_shared_hits
from fastkf._find.thresholds import MAX_EVENT_HITS, MEMORY_COORDINATES, SURE
from fastkf._find.workspace import NONE, Tree, Workspace, struct
from fastkf._lanes import Indices, Structs, entry_point, inline_kernel, kernel
from fastkf._maths.sorting import sort_by_keys
from fastkf._status import Flag, Status

# A track with so many `hits`, or an event that has a `status` and no hits. `cut_short`: hits could
# carry it on, so its last is no sign of a stop. `mistimed`: its times fit neither direction.
# `in_shower`: how many of its first hits may be a shower's.
FOUND = struct("event track status flags hits planes in_shower cut_short mistimed", "")
# A track's measurement, and for a mistimed track its time less the track's, in ns.
FOUND_HIT = struct("row", "delay")

UNSURE = (Flag.DIRECTION_UNSURE | Flag.CHARGE_UNSURE).value
AMBIGUOUS = Flag.AMBIGUOUS.value


@kernel
def _write_tracks(
    work: Workspace, geometry: FinderGeometry, found: Structs, found_hits: Structs
) -> tuple[int, int]:
    """Write an event's tracks, longest first. Returns the numbers of tracks and hits."""
    tracks, count, written = work.tracks[: work.event[0].tracks], 0, 0
    for i, track in enumerate(tracks):
        planes, hits = track.planes, track.stop - track.start
        if track.sequel != NONE:
            sequel = tracks[track.sequel]
            planes, hits = planes + sequel.planes, hits + sequel.stop - sequel.start
        work.keys[i, 0], work.keys[i, 1] = -planes, -hits
    sort_by_keys(work.order, work.keys, len(tracks), 2)
    for index in work.order[: len(tracks)]:
        track = tracks[index]
        if track.is_sequel:
            continue
        row, first = found[count], written
        row.planes = -work.keys[index, 0]
        unsure = abs(track.up_odds) < SURE or (track.mistimed and not geometry.flight)
        row.flags, row.mistimed = UNSURE * unsure + AMBIGUOUS * track.ambiguous, track.mistimed
        while index != NONE:
            leg = tracks[index]
            for i in range(leg.stop - leg.start):
                node = work.pool[leg.start + i if leg.flight > 0 else leg.stop - 1 - i]
                found_hits[written].row = work.hits[node.hit].row
                found_hits[written].delay = node.delay if leg.mistimed else np.nan
                written += 1
                if written - first <= MEMORY_COORDINATES and not is_resolved(work.hits[node.hit]):
                    row.in_shower = written - first
            last, index = index, leg.sequel
        row.hits, row.cut_short = written - first, is_carried_on(work, geometry, last)
        count += 1
    return count, written


@inline_kernel
def _first_fault(table: Structs) -> int:
    status = Status.OK.value
    for given in table:
        if given.status != Status.OK.value:
            status = min(status, given.status) if status else given.status
    return Status.TOO_MANY_HITS.value if len(table) > MAX_EVENT_HITS else status


@entry_point
def search_events(
    tree: Tree,
    work: Workspace,
    geometry: FinderGeometry,
    table: Structs,
    offsets: Indices,
    found: Structs,
    found_hits: Structs,
) -> tuple[int, int]:
    """Fill `found`, which is zero, and `found_hits`. Returns how many rows each has."""
    count = written = 0
    for event in range(len(offsets) - 1):
        given, tracks, hits = table[offsets[event] : offsets[event + 1]], 0, 0
        status = _first_fault(given)
        if status == Status.OK.value and len(given) >= geometry.min_planes:
            index_hits(work, geometry, given)
            find_tracks(tree, work, geometry)
            settle_shared_hits(work, geometry)
            set_flights(tree, work, geometry)
            mark_pieces(work, geometry)
            mark_twins(work, geometry)
            join_curls(work, geometry)
            tracks, hits = _write_tracks(work, geometry, found[count:], found_hits[written:])
            status = Status.TOO_MANY_HITS.value if work.event[0].limited else status
        if status != Status.OK.value:
            found[count + tracks].status = status
            tracks += 1
        for i in range(tracks):
            found[count + i].event, found[count + i].track = event, i
        for i in range(written, written + hits):
            found_hits[i].row += offsets[event]
        count, written = count + tracks, written + hits
    return count, written
