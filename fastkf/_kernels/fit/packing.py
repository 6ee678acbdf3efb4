"""Filling one lane of a block with a surveyed track, and moving a track between blocks."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._kernels.fit.block import Block, Node, Track
from fastkf._kernels.fit.hits import BOTH_VIEWS, measure
from fastkf._kernels.fit.inputs import Hits, Layout, Options
from fastkf._kernels.status import Flag
from fastkf._lanes import inline_kernel, kernel

NODE, TRACK = Node.offsets(), Track.offsets()
NODE_CORE = NODE.full_precision  # the slots that every fit uses come before it
TRACK_KEPT = TRACK.state  # and those that last from pass to pass before this


class Surveyed(NamedTuple):
    tracks: Any  # SURVEY
    order: Any
    found: Any  # FOUND


@kernel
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
def _fill_nodes(
    nodes: Any, lane: int, order: Any, found: Any, hits: Hits, layout: Layout, flight: int
) -> float:
    """Returns the sum of the precisions."""
    up = np.uintp(flight < 0)  # tracing runs against the flight
    boundary = layout.planes[found[order[-1]].plane].boundary
    k, total = -1, 0.0
    for i in range(len(order) - 1, -1, -1):
        hit = found[np.uintp(order[i])]
        plane = np.uintp(hit.plane)
        while k < hit.node:
            k += 1
            kind = 0
            if boundary != layout.planes[plane].boundary:
                kind = layout.kinds[np.uintp(boundary - (flight > 0)), up]
                boundary -= flight
            nodes[np.uintp(k), NODE.kind, lane] = kind
            nodes[np.uintp(k), NODE.precision, lane] = 0.0
            nodes[np.uintp(k), NODE.precision + 1, lane] = 0.0
        for view in range(2):
            if hit.views >> view & 1:
                value, precision = measure(hits, layout, order[i], plane, hit.views, view)
                nodes[np.uintp(k), NODE.cos + view, lane] = layout.views[plane, view].cos
                nodes[np.uintp(k), NODE.sin + view, lane] = layout.views[plane, view].sin
                nodes[np.uintp(k), NODE.value + view, lane] = value
                nodes[np.uintp(k), NODE.precision + view, lane] = precision
                total += precision
    return total


@kernel
def pack_track(
    block: Block,
    lane: int,
    index: int,
    surveyed: Surveyed,
    hits: Hits,
    layout: Layout,
    options: Options,
) -> None:
    track, found, nodes = surveyed.tracks[index], surveyed.found, block.nodes
    order = surveyed.order[hits.offsets[index] : hits.offsets[index] + track.used]
    precision = _fill_nodes(nodes, np.uintp(lane), order, found, hits, layout, track.flight)
    if options.robust or options.smooth:
        for k in range(track.nodes):
            for view in range(2):
                nodes[k, NODE.full_precision + view, lane] = nodes[k, NODE.precision + view, lane]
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


@kernel
def move_track(source: Block, lane: int, target: Block, free_lane: int, per_hit: bool) -> None:
    lane, free_lane = np.uintp(lane), np.uintp(free_lane)  # type: ignore[assignment]
    for slot in range(TRACK_KEPT):
        target.tracks[0, slot, free_lane] = source.tracks[0, slot, lane]
    for k in range(int(source.tracks[0, TRACK.nodes, lane])):
        for slot in range(source.nodes.shape[1] if per_hit else NODE_CORE):
            target.nodes[k, slot, free_lane] = source.nodes[k, slot, lane]
    source.tracks[0, TRACK.nodes, lane] = 0


@kernel
def occupancy(block: Block) -> tuple[int, int, int]:
    """How many lanes have work, the most nodes in one, and a free lane or -1."""
    busy, longest, free = 0, 0, -1
    for lane in range(block.tracks.shape[2]):
        nodes = int(block.tracks[0, TRACK.nodes, lane])
        busy += nodes > 0
        longest = max(longest, nodes)
        free = free if nodes > 0 else lane
    return busy, longest, free
