"""The finder's entry point: events in, lists of hits in the order of flight out."""

import numpy as np

from fastkf._find.ambiguity import select_tracks, settle_shared_hits
from fastkf._find.candidates import SEED_HITS, SWEEPS
from fastkf._find.cuts import (
    MAX_EVENT_HITS,
    MAX_PAIRINGS,
    POOL_PER_HIT,
    SEEDS_PER_POINT,
    SURE_FLIGHT,
)
from fastkf._find.ends import is_carried_on, join_curls
from fastkf._find.flight_direction import set_flights
from fastkf._find.following import GENERATION_SIZE, MAX_CHOICES
from fastkf._find.measurements import SORT_KEYS, read_event
from fastkf._find.prediction import ESTIMATE_SIZE
from fastkf._find.sorting import sort_by_keys
from fastkf._find.workspace import (
    BRANCH,
    CHOICE,
    COUNTS,
    MEASUREMENT,
    NONE,
    PRIOR,
    SEED,
    SPACE_POINT,
    TRACK,
    TRACK_HIT,
    EventWorkspace,
    FinderGeometry,
    Records,
    Tree,
)
from fastkf._lanes import Indices, Structs, entry_point, kernel
from fastkf._status import Status


def allocate(hits: int, planes: int) -> tuple[Tree, EventWorkspace]:
    """Memory for events of up to so many hits."""
    points = MAX_PAIRINGS * hits + 2
    # Tracks hold at most 1.5 entries a hit, and twice that while the pool is compacted.
    pool = (POOL_PER_HIT + 3) * hits + SWEEPS * 2 * planes + SEED_HITS
    tree = Tree(
        branches=np.zeros(2 * GENERATION_SIZE, BRANCH),
        estimates=np.zeros((2 * GENERATION_SIZE, ESTIMATE_SIZE)),
        choices=np.zeros(MAX_CHOICES, CHOICE),
        hits=np.empty(2 * planes * GENERATION_SIZE, TRACK_HIT),
    )
    return tree, EventWorkspace(
        counts=np.zeros(1, COUNTS),
        priors=np.zeros(2, PRIOR),
        measurements=np.empty(hits + 1, MEASUREMENT),
        starts=np.empty(2 * planes + 1, np.int64),
        points=np.empty(points, SPACE_POINT),
        point_starts=np.empty(planes + 1, np.int64),
        seeds=np.empty(SEEDS_PER_POINT, SEED),
        pool=np.empty(pool, TRACK_HIT),
        candidates=np.empty(hits + 1, TRACK),
        tracks=np.empty(hits + 1, TRACK),
        order=np.empty(points, np.int64),
        keys=np.empty((points, SORT_KEYS)),
    )


@kernel
def _write_tracks(
    work: EventWorkspace, geometry: FinderGeometry, found: Records, rows: Indices
) -> tuple[int, int]:
    """Write an event's tracks, longest first. Returns the numbers of tracks and hits."""
    tracks, count, written = work.tracks[: work.counts[0].tracks], 0, 0
    for i, track in enumerate(tracks):
        planes, hits = track.planes, track.stop - track.start
        if track.sequel != NONE:
            sequel = tracks[track.sequel]
            planes, hits = planes + sequel.planes, hits + sequel.stop - sequel.start
        work.keys[i, 0], work.keys[i, 1] = -planes, -hits
    sort_by_keys(work.order, work.keys, len(tracks), 2)
    for index in work.order[: len(tracks)]:
        if tracks[index].is_sequel:
            continue
        row, first = found[count], written
        row.track, row.status = count, Status.OK.value
        row.unsure = abs(tracks[index].up_odds) < SURE_FLIGHT
        while index != NONE:
            leg = tracks[index]
            for i in range(leg.stop - leg.start):
                entry = work.pool[leg.start + i if leg.flight > 0 else leg.stop - 1 - i]
                rows[written] = work.measurements[entry.measurement].row
                written += 1
            last, index = index, leg.sequel
        row.hits, row.carried_on = written - first, is_carried_on(work, geometry, last)
        count += 1
    return count, written


@entry_point
def find_tracks(
    tree: Tree,
    work: EventWorkspace,
    geometry: FinderGeometry,
    measurements: Structs,
    offsets: Indices,
    found: Records,
    rows: Indices,
) -> tuple[int, int]:
    """Fill `found` with a row for each track or bad event, and `rows` with the tracks' hits.

    Returns the numbers of rows of both.
    """
    count = written = 0
    for event in range(len(offsets) - 1):
        start, stop = offsets[event], offsets[event + 1]
        if start == stop:
            continue
        crowded = stop - start > MAX_EVENT_HITS
        status = (
            Status.TOO_MANY_HITS.value if crowded else read_event(work, measurements, start, stop)
        )
        if status != Status.OK.value:
            found[count].event, found[count].status = event, status
            count += 1
            continue
        select_tracks(tree, work, geometry)
        settle_shared_hits(work, geometry)
        set_flights(tree, work, geometry)
        join_curls(work, geometry)
        tracks, hits = _write_tracks(work, geometry, found[count:], rows[written:])
        for i in range(count, count + tracks):
            found[i].event = event
        count, written = count + tracks, written + hits
    return count, written
