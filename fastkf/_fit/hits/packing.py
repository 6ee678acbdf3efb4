"""Filling a block's lanes with prepared tracks, and moving tracks between blocks."""

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.block import NODE, TRACK, Block, Node
from fastkf._fit.hits.reading import Order, Prepared, hit_rise, measure
from fastkf._fit.hits.regular import note_source
from fastkf._fit.hits.selection import on_same_sensor
from fastkf._fit.inputs import Hits, Layout, Options
from fastkf._lanes import (
    Floats,
    Index,
    Memory,
    Structs,
    Switch,
    in_lanes,
    inline,
    inline_kernel,
    lane_numbers,
    prefetch,
    to_index,
    unsigned,
)
from fastkf._status import Flag

ROW_SIZE = NODE.reference  # the slots that come from the hits
TRACK_KEPT = TRACK.state  # the slots that last from pass to pass

Extremes = tuple[float, float]  # the least and the greatest precision of a track's hits


@inline_kernel
def _with(extremes: Extremes, precision: float) -> Extremes:
    least, most = extremes
    return precision if precision < least else least, precision if precision > most else most


@inline_kernel
def _put_hit(
    row: Floats,
    hit: int,
    plane: int,
    views: int,
    track: np.void,
    hits: Hits,
    layout: Layout,
    stereo: Switch,
    extremes: Extremes,
) -> Extremes:
    row[NODE.rise] = hit_rise(hits, layout, hit, plane)
    for view in range(2):
        if views >> view & 1:
            value, precision = measure(hits, layout, hit, plane, views, view)
            origin = track["y"] if view else track["x"]
            if stereo is not None:
                axis = layout.axes[plane, view]
                row[NODE.cos + view], row[NODE.sin + view] = axis["true_cos"], axis["true_sin"]
                origin = axis["true_cos"] * track["x"] + axis["true_sin"] * track["y"]
            row[NODE.value + view], row[NODE.precision + view] = value - origin, precision
            extremes = _with(extremes, precision)
    return extremes


@inline_kernel
def _fill_rows(
    rows: Floats, order: Order, matches: Structs, track: np.void, hits: Hits, layout: Layout
) -> Extremes:
    """Write the track's nodes, one row each."""
    flight = track["flight"]
    up = unsigned(flight < 0)  # propagation runs against the flight
    boundary = layout.planes[matches[order[-1]]["plane"]]["boundary"]
    k, extremes = -1, (np.inf, 0.0)
    for i in range(len(order) - 1, -1, -1):
        hit = order[unsigned(i)]
        plane, views = unsigned(matches[hit]["plane"]), matches[hit]["views"]
        while k < matches[hit]["node"]:
            k += 1
            kind = 0
            if boundary != layout.planes[plane]["boundary"]:
                kind = layout.kinds[unsigned(boundary - (flight > 0)), up]
                boundary -= flight
            row = rows[unsigned(k)]
            row[NODE.kind] = kind
            row[NODE.rise] = row[NODE.precision] = row[NODE.precision + 1] = 0.0
        row = rows[unsigned(k)]
        extremes = _put_hit(row, hit, plane, views, track, hits, layout, layout.stereo, extremes)
    return extremes


@inline
def _transpose(block: Block, rows: Memory, k: Index, per_hit: Switch) -> None:
    node = Node(block, k)
    starts = (lane_numbers(node.kind) + block.window.first) * to_index(rows.shape[1]) * ROW_SIZE
    count = NODE.cos if block.stereo is None else ROW_SIZE
    for slot, lanes in enumerate(in_lanes(rows).rows(starts, count, k * ROW_SIZE)):
        in_lanes(block.nodes).store(node.start, lanes, slot * node.stride)
    if per_hit is not None:
        node.full_precision = node.precision


@inline_kernel
def finish_packing(part: Block, rows: Memory, nodes: int, per_hit: Switch) -> None:
    """Turn the rows into lanes. Written lane by lane, each number would be a miss of the cache."""
    for k in range(nodes):
        _transpose(part, rows, k, per_hit)


@inline_kernel
def prefetch_track(index: int, prepared: Prepared, hits: Hits) -> None:
    """Sorted tracks lie all over the input, where the CPU cannot guess the next."""
    count, rows = hits.table.shape[1], hits.rows
    for hit in range(hits.offsets[index], hits.offsets[index + 1] + 7, 8):
        prefetch(hits.table, max(rows.x, rows.u) * count + hit)
        prefetch(hits.table, max(rows.y, rows.eu) * count + hit)
        if not prepared.tracks[index]["regular"]:
            prefetch(hits.table, rows.z * count + hit)


@inline_kernel
def _mark_rivals(
    block: Block,
    lane: int,
    order: Order,
    matches: Structs,
    track: np.void,
    hits: Hits,
    layout: Layout,
) -> None:
    for k in range(track["nodes"]):
        block.nodes[k, NODE.paired, lane] = block.nodes[k, NODE.rival, lane] = 0.0
    for i in range(len(order)):
        match = matches[order[i]]
        block.nodes[match["node"], NODE.paired, lane] = match["views"] == BOTH_VIEWS
        if i and matches[order[i - 1]]["node"] == match["node"] + 1:
            rival = on_same_sensor(order, matches, i, hits, layout)
            block.nodes[match["node"] + 1, NODE.rival, lane] = rival


@inline_kernel
def pack_track(
    block: Block,
    rows: Floats,
    sources: Floats,
    lane: int,
    index: int,
    prepared: Prepared,
    hits: Hits,
    layout: Layout,
    options: Options,
) -> None:
    track, matches, slots = prepared.tracks[index], prepared.matches, block.tracks[0]
    order = prepared.order[hits.offsets[index] : hits.offsets[index] + track["used"]]
    flight, station, tx, ty = track["flight"], track["last_station"], track["tx"], track["ty"]
    first, last = layout.stations[track["first_station"]], layout.stations[station]
    span = last["z"] - first["z"]
    for i, value in enumerate((0.0, 0.0, tx, ty)):
        block.nodes[0, NODE.reference + i, lane] = value
    if track["regular"]:
        note_source(sources, lane, track, hits.offsets[index + 1] - 1, last["boundary"], layout)
    else:
        least, most = _fill_rows(rows[lane], order, matches, track, hits, layout)
        slots[TRACK.widest_variance, lane], slots[TRACK.finest_variance, lane] = 1 / least, 1 / most
        if options.robust:
            _mark_rivals(block, lane, order, matches, track, hits, layout)

    slots[TRACK.number, lane], slots[TRACK.first_hit, lane] = index, hits.offsets[index]
    slots[TRACK.nodes, lane], slots[TRACK.flight, lane] = track["nodes"], flight
    for i, value in enumerate((track["x"], track["y"], last["z"])):
        slots[TRACK.origin + i, lane] = value - layout.field_origin[i]
    slots[TRACK.coordinates, lane], slots[TRACK.span, lane] = track["coordinates"], abs(span)
    slots[TRACK.gaps, lane] = abs(station - track["first_station"])
    slots[TRACK.depth_in_z, lane] = abs(last["depth"] - first["depth"])
    slots[TRACK.chord_secant, lane] = np.sqrt(1 + tx * tx + ty * ty)
    slots[TRACK.end_variance, lane] = track["end_variance"]

    # The slope at node 0 says nothing of an end that lies hits later: half a plate stands for it.
    curled, near = track["flags"] & Flag.CURLED_BACK.value != 0, track["curl_depth"] == 0
    beyond = layout.beyond[track["final_station"], int((flight > 0) != curled)]
    if near:
        beyond = layout.beyond[station, int(flight > 0)]
    may_stop = options.may_stop and track["flags"] & Flag.SHORTENED.value == 0
    slots[TRACK.beyond_depth, lane] = beyond["depth"] * near
    slots[TRACK.beyond_distance, lane] = beyond["distance"] * near if may_stop else np.nan
    slots[TRACK.curl_depth, lane] = 0.0 if near else track["curl_depth"] + beyond["depth"] / 2


@inline
def _move_node(
    source: Block, lane: Index, target: Block, free: Index, k: Index, per_hit: Switch
) -> None:
    slots = [*range(NODE.cos if source.stereo is None else ROW_SIZE)]
    slots += range(NODE.reference, NODE.full_precision if per_hit is None else Node.SIZE)
    for slot in slots:
        at = (k * Node.SIZE + slot) * int(source.window.stride)
        target.nodes[at + free] = source.nodes[at + lane]


@inline_kernel
def move_tracks(source: Block, target: Block, pairs: NDArray[np.int64], per_hit: Switch) -> None:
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
