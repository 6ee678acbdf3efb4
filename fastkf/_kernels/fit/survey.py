"""A first look at each track: check its hits, order them, and give each its node."""

from typing import Any

import numpy as np

from fastkf._kernels.fit.hits import (
    BOTH_VIEWS,
    LARGEST,
    are_points,
    as_points,
    column,
    find_plane,
    measure,
    views_of,
)
from fastkf._kernels.fit.inputs import MAX_HITS, Hits, Layout, Options
from fastkf._kernels.fit.ordering import AS_GIVEN, SORTED, put_in_order
from fastkf._kernels.status import Flag, Status
from fastkf._lanes import inline_kernel, kernel, prefetch

SURVEY = np.dtype(
    [
        ("status", "i4"),
        ("flags", "i4"),
        ("flight", "i4"),
        ("unmatched", "i4"),  # hits on no plane
        ("used", "i4"),  # hits that the fit takes; they lead the track's part of `order`
        ("coordinates", "i4"),
        ("nodes", "i4"),
        ("final_plane", "i4"),  # of the very last hit, which may come after a turn
        ("steepness", "i4"),
        ("plain", "i4"),  # 1 for points that move on at every hit, in the input's order
        ("curl_depth", "f8"),  # crossed after the turn
    ]
)

STEEPNESSES = 4  # classes of slope, which sets how many steps a plate takes
MIN_COORDINATES = 5  # one more than a straight line has parameters
PRECISIONS = (1e-12, 1e12)  # errors from 1 nm to 1 km
FLAT_SLOPE = 4.0  # beyond it, z can cease to be a good parameter within one plate
# In the robust fit, this few hits beyond this many empty planes at a track's end are noise.
STRAY_HITS, STRAY_GAP = 2, 5


@kernel
def _check(order: Any, found: Any, hits: Hits, layout: Layout) -> int:
    """The status that the hits' values give."""
    for hit in order:
        plane, views = found[hit].plane, found[hit].views
        if views == 0:
            return Status.BAD_HIT.value
        for view in range(2):
            if views >> view & 1:
                value, precision = measure(hits, layout, hit, plane, views, view)
                if not (abs(value) < LARGEST and abs(precision) > 0):
                    return Status.NON_FINITE.value
                if not PRECISIONS[0] < precision < PRECISIONS[1]:
                    return Status.BAD_HIT.value
    return Status.OK.value


@inline_kernel
def _locate(
    order: Any, found: Any, start: int, hits: Hits, layout: Layout, track: Any
) -> tuple[int, int, float]:
    """Find each hit's plane and views.

    Returns the status, the sign of the steps from plane to plane if all have one, else 0, and the
    sum of |x| + |y|.
    """
    status, plane, step, rises, falls, size = Status.OK.value, 0, 0, 0, 0, 0.0
    for i in range(len(order)):
        hit = np.uintp(start + i)
        order[np.uintp(i)] = hit
        previous, plane = plane, find_plane(hits, layout, hit, plane + step)
        if plane < 0:
            placed = np.isfinite(column(hits, max(hits.rows.z, hits.rows.layer), hit))
            track.unmatched += placed
            status = Status.OFF_PLANE.value if placed else Status.NON_FINITE.value
            continue
        step = plane - previous if i else 0
        rises, falls = rises + (step > 0), falls + (step < 0)
        found[hit].plane, found[hit].views = plane, views_of(hits, layout, hit, plane)
        size += abs(column(hits, hits.rows.x, hit)) + abs(column(hits, hits.rows.y, hit))
    steps = max(len(order) - 1, 1)
    return status, 1 if rises == steps else -1 if falls == steps else 0, size


@inline_kernel
def _locate_unbroken(order: Any, found: Any, start: int, hits: Hits, layout: Layout) -> int:
    """A shortcut for sound x-y points on consecutive planes one cell apart, as most tracks are.

    Finds their planes, views and nodes, and returns the step from plane to plane; 0 for others.
    """
    planes, legs = layout.planes, len(order) - 1
    first, last = find_plane(hits, layout, start, -1), find_plane(hits, layout, start + legs, -1)
    if min(first, last) < 0 or legs == 0 or abs(last - first) != legs:
        return 0
    if abs(planes[last].boundary - planes[first].boundary) != legs:
        return 0
    step = 1 if last > first else -1
    rows, sound = hits.rows, True
    for i in range(legs + 1):
        miss = planes[np.uintp(first + i * step)].z - column(hits, rows.z, start + i)
        size = abs(column(hits, rows.x, start + i)) + abs(column(hits, rows.y, start + i))
        sound &= (abs(miss) <= layout.z_tolerance) & (size < LARGEST)
    for i in range(legs + 1):
        order[np.uintp(i)], hit = start + i, found[np.uintp(start + i)]
        hit.plane, hit.views, hit.node = first + i * step, BOTH_VIEWS, legs - i
    return step * sound


@kernel
def _sideways(order: Any, found: Any, i: int, hits: Hits, layout: Layout) -> float:
    """How far hit i lies from the one before it, across z."""
    hit, plane = order[i], found[order[i]].plane
    dx = column(hits, hits.rows.x, hit) - column(hits, hits.rows.x, order[i - 1])
    dy = column(hits, hits.rows.y, hit) - column(hits, hits.rows.y, order[i - 1])
    if abs(dx) + abs(dy) < LARGEST:
        return np.sqrt(dx * dx + dy * dy)
    # A strip shows one of two coordinates, against the last strip parallel to it.
    views = views_of(hits, layout, hit, plane)
    for back in range(1, min(i, 4) + 1):
        other, there = order[i - back], found[order[i - back]].plane
        parallel = layout.views[there, views >> 1].sin == layout.views[plane, views >> 1].sin
        if parallel and views_of(hits, layout, other, there) == views:
            du = measure(hits, layout, hit, plane, views, views >> 1)[0]
            du -= measure(hits, layout, other, there, views, views >> 1)[0]
            return np.sqrt(2.0) * abs(du) / back
    return 0.0


@kernel
def _curl_depth(order: Any, found: Any, turn: int, hits: Hits, layout: Layout) -> float:
    """The material along the chords to the hits from `turn` on, at the stack's mean density."""
    planes, path = layout.planes, 0.0
    for i in range(turn, len(order)):
        dz = planes[found[order[i]].plane].z - planes[found[order[i - 1]].plane].z
        path += np.sqrt(dz * dz + _sideways(order, found, i, hits, layout) ** 2)
    return path * planes[-1].depth / (planes[-1].z - planes[0].z)


@kernel
def _shorten(order: Any, found: Any, turn: int, hits: Hits, layout: Layout) -> int:
    """Drop the hits from the steepest leg on if it is nearly flat, else the last hit alone.

    Returns the first hit that is dropped.
    """
    cut, steepest = turn - 1, FLAT_SLOPE
    for i in range(1, turn):
        dz = layout.planes[found[order[i]].plane].z - layout.planes[found[order[i - 1]].plane].z
        slope = _sideways(order, found, i, hits, layout) / abs(dz) if dz != 0 else 0.0
        if slope > steepest:
            cut, steepest = i, slope
    for hit in order[cut:turn]:
        found[hit].views = 0
    return cut


@kernel
def _choose(order: Any, found: Any, flight: int, compete: bool, timed: bool, flown: bool) -> int:
    """Drop the hits after a turn and those that share a view. Returns the first hit past the turn.

    Of hits that share a view the first stays if they are in order of time, or if they end a path as
    flown, where the second is the way back. Otherwise nothing tells which is right.
    """
    start = 0
    while start < len(order):
        plane, stop, seen, shared, again = found[order[start]].plane, start, 0, 0, -1
        while stop < len(order) and found[order[stop]].plane == plane:
            views = found[order[stop]].views
            again = stop if again < 0 and views & seen else again
            shared |= views & seen
            seen |= views
            stop += 1
        turns = stop < len(order) and (found[order[stop]].plane - plane) * flight < 0
        ends = turns or (stop == len(order) and flown and not compete)
        if shared and (turns or not compete):
            for i in range(again if timed or ends else start, stop):
                if found[order[i]].views & shared:
                    found[order[i]].views = 0
        if ends:
            for i in range(stop, len(order)):
                found[order[i]].views = 0
            return again if shared else stop
        start = stop
    return len(order)


@kernel
def _drop_strays(order: Any, found: Any) -> None:
    """Far from the track, any hit fits: extrapolation is too loose to weigh it down."""
    count = len(order)
    if count > 4 * STRAY_HITS:
        for i in range(1, STRAY_HITS + 1):
            if abs(found[order[i]].plane - found[order[i - 1]].plane) > STRAY_GAP:
                for hit in order[:i]:
                    found[hit].views = 0
            if abs(found[order[-i]].plane - found[order[-i - 1]].plane) > STRAY_GAP:
                for hit in order[count - i :]:
                    found[hit].views = 0


@inline_kernel
def _number_plain_nodes(found: Any, layout: Layout, track: Any) -> None:
    end, coordinates = layout.planes[found[-1].plane].boundary, 0
    for i in range(len(found)):
        hit = found[np.uintp(i)]
        hit.node = abs(layout.planes[np.uintp(hit.plane)].boundary - end)
        coordinates += hit.views + 1 >> 1
    track.used, track.nodes, track.coordinates = len(found), found[0].node + 1, coordinates


@kernel
def _number_nodes(order: Any, found: Any, layout: Layout, track: Any) -> None:
    """Move the used hits to the front. A node takes a second hit if it has that view free."""
    used = 0
    for hit in order:
        order[np.uintp(used)] = hit
        used += found[hit].views != 0
    node, taken, coordinates = 0, 0, 0
    boundary = layout.planes[found[order[max(used - 1, 0)]].plane].boundary
    for i in range(used - 1, -1, -1):
        hit = found[order[np.uintp(i)]]
        here = layout.planes[np.uintp(hit.plane)].boundary
        if here != boundary or taken & hit.views:
            node += max(abs(here - boundary), 1)
            boundary, taken = here, 0
        hit.node = node
        taken |= hit.views
        coordinates += 2 if hit.views == BOTH_VIEWS else 1
    track.used, track.nodes, track.coordinates = used, node + 1, coordinates


@inline_kernel
def _steepness(earlier: int, last: int, found: Any, hits: Hits, layout: Layout) -> int:
    """The whole part of the slope between two hits, as far as it goes; 0 for strips."""
    dz = abs(layout.planes[found[last].plane].z - layout.planes[found[earlier].plane].z)
    dx = abs(column(hits, hits.rows.x, last) - column(hits, hits.rows.x, earlier))
    dy = abs(column(hits, hits.rows.y, last) - column(hits, hits.rows.y, earlier))
    slope = max(dx, dy) / dz
    return int(min(slope, STEEPNESSES - 1)) if slope > 0 else 0


@inline_kernel
def survey_track(
    track: Any, order: Any, found: Any, start: int, hits: Hits, layout: Layout, options: Options
) -> int:
    """Fill `track`, and the parts of `order` and `found` that are its own. Returns the status."""
    if len(order) == 0:
        return Status.EMPTY.value
    if len(order) > MAX_HITS:
        return Status.TOO_MANY_HITS.value
    for hit in start, start + len(order) - 1:  # `put_in_order` reads these two times alone
        prefetch(hits.table, hits.rows.t * hits.table.shape[1] + hit)
    unbroken = 0
    if layout.stereo is None and are_points(hits):
        unbroken = _locate_unbroken(order, found, start, as_points(hits), layout)
    if unbroken:
        status, steady, size = Status.OK.value, unbroken, 0.0
    elif are_points(hits):
        status, steady, size = _locate(order, found, start, as_points(hits), layout, track)
    else:
        status, steady, _ = _locate(order, found, start, hits, layout, track)
        size = np.nan
    if status == Status.OK.value and not size < LARGEST:
        status = _check(order, found, hits, layout)
    if status != Status.OK.value:
        return status
    track.flight, done = put_in_order(order, found, steady, hits, layout, options.direction)
    if track.flight == 0:
        return Status.NO_DIRECTION.value
    turn, timed = len(order), done == SORTED and hits.rows.t >= 0
    if steady == 0:
        turn = _choose(order, found, track.flight, options.robust, timed, done == AS_GIVEN)
    track.final_plane = found[order[-1]].plane
    if turn < len(order):
        track.flags |= Flag.CURLED_BACK.value
    if options.shorten:
        turn = _shorten(order, found, turn, hits, layout)
        track.flags |= Flag.SHORTENED.value
    if 0 < turn < len(order):
        track.curl_depth = _curl_depth(order, found, turn, hits, layout)
    if options.robust:
        _drop_strays(order[:turn], found)
    track.plain = are_points(hits) and steady != 0 and done == AS_GIVEN and not options.shorten
    if options.robust or not track.plain:
        _number_nodes(order, found, layout, track)
    elif unbroken:
        track.used, track.nodes, track.coordinates = len(order), len(order), 2 * len(order)
    else:
        _number_plain_nodes(found[start : start + len(order)], layout, track)
    if done != AS_GIVEN:
        track.flags |= Flag.REORDERED.value
    if track.used < turn:
        track.flags |= Flag.HITS_IGNORED.value
    if track.coordinates < MIN_COORDINATES:
        return Status.TOO_FEW_HITS.value
    track.steepness = _steepness(
        order[track.used * 2 // 3], order[track.used - 1], found, hits, layout
    )
    spans = found[order[0]].plane != found[order[track.used - 1]].plane
    return Status.OK.value if spans else Status.TOO_FEW_HITS.value
