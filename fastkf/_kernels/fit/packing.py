"""Filling a block's lanes with surveyed tracks, and moving tracks between blocks."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._kernels.fit.block import Block, Node, Track
from fastkf._kernels.fit.hits import BOTH_VIEWS, as_points, measure
from fastkf._kernels.fit.inputs import Hits, Layout, Options
from fastkf._kernels.status import Flag
from fastkf._lanes import (
    Array,
    Lanes,
    inline,
    inline_kernel,
    kernel,
    lane_numbers,
    prefetch,
    to_index,
)

NODE, TRACK = Node.offsets(), Track.offsets()
ROW_SIZE = NODE.reference  # the slots that come from the hits
TRACK_KEPT = TRACK.state  # the slots that last from pass to pass


class Surveyed(NamedTuple):
    tracks: Any  # SURVEY
    order: Any
    found: Any  # FOUND


@inline_kernel
def _end_point(
    order: Any, found: Any, hits: Hits, layout: Layout, first: int, step: int
) -> tuple[float, float]:
    """x and y from as few hits at one end as fix them both."""
    xx = yy = 1e-9
    xy = xu = yu = 0.0
    i = first
    while 0 <= i < len(order) and xx * yy - xy * xy < 1e-3:
        hit = found[order[i]]
        for view in range(2):
            if hit.views >> view & 1:
                value = measure(hits, layout, order[i], hit.plane, hit.views, view)[0]
                axis = layout.views[hit.plane, view]
                xx, xy, yy = xx + axis.cos**2, xy + axis.cos * axis.sin, yy + axis.sin**2
                xu, yu = xu + axis.cos * value, yu + axis.sin * value
        i += step
    determinant = xx * yy - xy * xy
    return (yy * xu - xy * yu) / determinant, (xx * yu - xy * xu) / determinant


@inline_kernel
def _put_hit(
    row: Any, hit: int, plane: int, views: int, hits: Hits, layout: Layout, stereo: Any
) -> float:
    """Returns the sum of the hit's precisions."""
    total = 0.0
    for view in range(2):
        if views >> view & 1:
            value, precision = measure(hits, layout, hit, plane, views, view)
            row[NODE.value + view], row[NODE.precision + view] = value, precision
            total += precision
            if stereo is not None:
                row[NODE.cos + view] = layout.views[plane, view].cos
                row[NODE.sin + view] = layout.views[plane, view].sin
    return total


@kernel
def _fill_rows(rows: Any, order: Any, found: Any, hits: Hits, layout: Layout, flight: int) -> float:
    """Write the track's nodes, one row each. Returns the sum of the precisions."""
    up = np.uintp(flight < 0)  # tracing runs against the flight
    boundary = layout.planes[found[order[-1]].plane].boundary
    k, total = -1, 0.0
    for i in range(len(order) - 1, -1, -1):
        hit = order[np.uintp(i)]
        plane, views, node = np.uintp(found[hit].plane), found[hit].views, found[hit].node
        while k < node:
            k += 1
            kind = 0
            if boundary != layout.planes[plane].boundary:
                kind = layout.kinds[np.uintp(boundary - (flight > 0)), up]
                boundary -= flight
            row = rows[np.uintp(k)]
            row[NODE.kind] = kind
            row[NODE.precision] = row[NODE.precision + 1] = 0.0
        total += _put_hit(rows[np.uintp(k)], hit, plane, views, hits, layout, layout.stereo)
    return total


@inline_kernel
def _fill_plain_rows(
    rows: Any, order: Any, found: Any, hits: Hits, layout: Layout, flight: int
) -> float:
    """`_fill_rows` for points in the input's order, with a plane and a hit at every node."""
    up, last = np.uintp(flight < 0), np.intp(order[-1])
    plane = np.intp(found[order[-1]].plane)
    cell, total, kind = layout.planes[plane].boundary - (flight > 0), 0.0, 0
    for k in range(len(order)):
        row = rows[np.uintp(k)]
        if k:
            kind = layout.kinds[np.uintp(cell - (k - 1) * flight), up]
        row[NODE.kind] = kind
        at = np.uintp(plane - k * flight)
        total += _put_hit(row, last - k, at, BOTH_VIEWS, hits, layout, layout.stereo)
    return total


@inline
def _transpose(block: Block, rows: Array, k: Lanes, per_hit: Any) -> None:
    node = Node(block.nodes, k)
    starts = lane_numbers(node.kind) * to_index(rows.shape[1]) * ROW_SIZE
    count = NODE.cos if block.stereo is None else ROW_SIZE
    for slot, lanes in enumerate(rows.rows(starts, count, k * ROW_SIZE)):
        block.nodes.store(node.start, lanes, slot * block.nodes.width)
    if per_hit is not None:
        node.full_precision = node.precision


@inline_kernel
def finish_packing(block: Block, rows: Any, per_hit: Any) -> None:
    """Turn the rows into lanes. Written lane by lane, each number would be a miss of the cache."""
    for k in range(occupancy(block)[1]):
        _transpose(block, rows, k, per_hit)


@inline_kernel
def prefetch_track(index: int, surveyed: Surveyed, hits: Hits) -> None:
    """Sorted tracks lie all over the input, where the CPU cannot guess the next."""
    found = surveyed.found.view(np.int64)
    count, first = hits.table.shape[1], max(hits.rows.x, hits.rows.u)
    for hit in range(hits.offsets[index], hits.offsets[index + 1] + 7, 8):
        prefetch(hits.table, first * count + hit)
        prefetch(hits.table, hits.rows.y * count + hit)
    for hit in hits.offsets[index], hits.offsets[index + 1] - 1:
        prefetch(surveyed.order, hit)
        prefetch(found, hit)


@inline_kernel
def pack_track(
    block: Block,
    rows: Any,
    lane: int,
    index: int,
    surveyed: Surveyed,
    hits: Hits,
    layout: Layout,
    options: Options,
) -> None:
    track, found, nodes = surveyed.tracks[index], surveyed.found, block.nodes
    order = surveyed.order[hits.offsets[index] : hits.offsets[index] + track.used]
    if track.plain and track.used == track.nodes and track.coordinates == 2 * track.used:
        precision = _fill_plain_rows(
            rows[lane], order, found, as_points(hits), layout, track.flight
        )
    else:
        precision = _fill_rows(rows[lane], order, found, hits, layout, track.flight)
    if options.robust:
        for k in range(track.nodes):
            nodes[k, NODE.paired, lane] = 0.0
        for hit in order:
            nodes[found[hit].node, NODE.paired, lane] = found[hit].views == BOTH_VIEWS

    # The seed starts from the chord.
    last_plane = found[order[-1]].plane
    z = layout.planes[last_plane].true_z
    span = z - layout.planes[found[order[0]].plane].true_z
    x, y = _end_point(order, found, hits, layout, len(order) - 1, -1)
    first_x, first_y = _end_point(order, found, hits, layout, 0, 1)
    for i, value in enumerate((x, y, (x - first_x) / span, (y - first_y) / span)):
        nodes[0, NODE.reference + i, lane] = value

    curled = track.flags & Flag.CURLED_BACK.value != 0
    beyond = layout.beyond[track.final_plane, int((track.flight > 0) != curled)]
    if track.curl_depth == 0:
        beyond = layout.beyond[last_plane, int(track.flight > 0)]
    variance = options.prior_width * track.coordinates / precision
    slots = block.tracks[0]
    slots[TRACK.number, lane] = index
    slots[TRACK.first_hit, lane] = hits.offsets[index]
    slots[TRACK.nodes, lane] = track.nodes
    slots[TRACK.flight, lane] = track.flight
    slots[TRACK.z, lane] = z
    slots[TRACK.coordinates, lane] = track.coordinates
    slots[TRACK.position_prior, lane] = variance
    slots[TRACK.slope_prior, lane] = variance * ((track.nodes - 1) / span) ** 2
    # The slope at node 0 says nothing of an end that lies hits later: half a plate stands for it.
    near = track.curl_depth == 0
    slots[TRACK.beyond_depth, lane] = beyond.depth * near
    slots[TRACK.beyond_distance, lane] = np.nan if options.shorten else beyond.distance * near
    slots[TRACK.curl_depth, lane] = 0.0 if near else track.curl_depth + beyond.depth / 2


@inline
def _move_node(
    source: Block, lane: Lanes, target: Block, free: Lanes, k: Lanes, per_hit: Any
) -> None:
    slots = [*range(NODE.cos if source.stereo is None else ROW_SIZE)]
    slots += range(NODE.reference, NODE.full_precision if per_hit is None else Node.SIZE)
    for slot in slots:
        at = (k * Node.SIZE + slot) * source.nodes.width
        target.nodes[at + free] = source.nodes[at + lane]


@inline_kernel
def move_tracks(source: Block, target: Block, pairs: Any, per_hit: Any) -> None:
    """Move as many tracks as fit. `pairs` is room for the two lanes of each."""
    here, there = source.tracks[0], target.tracks[0]
    count, free, longest = 0, 0, 0
    for lane in range(len(pairs)):
        while free < len(pairs) and there[TRACK.nodes, free] > 0:
            free += 1
        if free < len(pairs) and here[TRACK.nodes, lane] > 0:
            for slot in range(TRACK_KEPT):
                there[slot, free] = here[slot, lane]
            longest = max(longest, int(here[TRACK.nodes, lane]))
            pairs[count, 0], pairs[count, 1], here[TRACK.nodes, lane] = lane, free, 0
            count += 1
    for k in range(longest):  # node by node, so that the tracks share their misses of the cache
        for i in range(count):
            _move_node(source, pairs[i, 0], target, pairs[i, 1], k, per_hit)


@inline_kernel
def occupancy(block: Block) -> tuple[int, int]:
    """How many lanes have work, and the most nodes in one."""
    busy, longest = 0, 0
    for lane in range(block.tracks.shape[2]):
        nodes = int(block.tracks[0, TRACK.nodes, lane])
        busy += nodes > 0
        longest = max(longest, nodes)
    return busy, longest
