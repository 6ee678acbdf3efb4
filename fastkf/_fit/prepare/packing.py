"""Filling a block's lanes with prepared tracks, and moving tracks between blocks."""

import math

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.core.block import (
    NODE,
    TRACK,
    Block,
    Node,
    Storage,
    Track,
    filter_width,
    measurements,
    part_of,
)
from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.selection import on_same_sensor
from fastkf._fit.prepare.summary import Prepared, used_hits
from fastkf._lanes import (
    Index,
    Indices,
    Real,
    Switch,
    dense,
    in_lanes,
    inline,
    inline_kernel,
    maximum,
    minimum,
    optional_stage,
    prefetch,
    stage,
    unsigned,
    where,
)
from fastkf._maths.matrix import Vector
from fastkf._status import Flag

TRACK_KEPT = TRACK.first_reference  # the slots that last from pass to pass


@inline
def _put(block: Block, k: Index, lane: Index, slot: Index, value: Real) -> None:
    """block.nodes[k, slot, lane] = value, with strides that are known when it compiles."""
    in_lanes(block.nodes)[(k * Node.SIZE + slot) * block.window.stride + lane] = value


@inline_kernel
def _put_view(
    block: Block,
    k: int,
    lane: int,
    hit: np.void,
    view: int,
    track: np.void,
    layout: Layout,
    stereo: Switch,
) -> None:
    origin = track["y"] if view else track["x"]
    if stereo is not None:
        axis = layout.axes[unsigned(hit["plane"]), view]
        _put(block, k, lane, NODE.cos + view, axis["true_cos"])
        _put(block, k, lane, NODE.sin + view, axis["true_sin"])
        origin = axis["true_cos"] * track["x"] + axis["true_sin"] * track["y"]
    _put(block, k, lane, NODE.value + view, hit["value"][view] - origin)
    _put(block, k, lane, NODE.precision + view, hit["precision"][view])


@inline_kernel
def _pack_nodes(block: Block, lane: int, index: int, prepared: Prepared, layout: Layout) -> None:
    """One node for each cell boundary on the way, and more where hits share a station."""
    track, order, k = prepared.tracks[index], prepared.order[used_hits(prepared, index)], -1
    flight, boundary = track["flight"], layout.stations[track["last_station"]]["boundary"]
    up = unsigned(flight < 0)  # propagation runs against the flight
    for i in range(len(order) - 1, -1, -1):
        hit, node = prepared.hits[order[unsigned(i)]], prepared.node_of[order[unsigned(i)]]
        plane = layout.planes[unsigned(hit["plane"])]
        while k < node:
            k, kind = k + 1, 0
            if boundary != plane["boundary"]:
                kind = layout.kinds[unsigned(boundary - (flight > 0)), up]
                boundary -= flight
            _put(block, k, lane, NODE.kind, kind)
            for slot in NODE.rise, NODE.precision, NODE.precision + 1:
                _put(block, k, lane, slot, 0.0)
        _put(block, k, lane, NODE.rise, plane["rise"] + hit["dz"])
        if hit["views"] & 1:
            _put_view(block, k, lane, hit, 0, track, layout, block.stereo)
        if hit["views"] & 2:
            _put_view(block, k, lane, hit, 1, track, layout, block.stereo)


@inline_kernel
def _pack_summary(block: Block, lane: int, index: int, prepared: Prepared, layout: Layout) -> None:
    track, slots = prepared.tracks[index], block.tracks[0]
    flight, station, tx, ty = track["flight"], track["last_station"], track["tx"], track["ty"]
    first, last = layout.stations[track["first_station"]], layout.stations[station]
    span = last["z"] - first["z"]
    for i, value in enumerate((0.0, 0.0, tx, ty)):
        block.nodes[0, NODE.reference + i, lane] = value

    slots[TRACK.number, lane], slots[TRACK.first_hit, lane] = index, prepared.offsets[index]
    slots[TRACK.nodes, lane], slots[TRACK.flight, lane] = track["nodes"], flight
    for i, value in enumerate((track["x"], track["y"], last["z"])):
        slots[TRACK.origin + i, lane] = value - layout.field_origin[i]
    slots[TRACK.coordinates, lane], slots[TRACK.span, lane] = track["coordinates"], abs(span)
    slots[TRACK.gaps, lane] = abs(station - track["first_station"])
    slots[TRACK.loss_in_z, lane] = abs(last["mip_loss"] - first["mip_loss"])
    slots[TRACK.chord_secant, lane] = np.sqrt(1 + tx * tx + ty * ty)
    slots[TRACK.end_variance, lane] = track["end_variance"]

    # The slope at node 0 says nothing of an end that lies hits later: half a plate stands for it.
    curled, near = track["flags"] & Flag.CURLED_BACK.value != 0, track["curl_loss"] == 0
    beyond = layout.beyond[track["final_station"], int((flight > 0) != curled)]
    if near:
        beyond = layout.beyond[station, int(flight > 0)]
    slots[TRACK.loss_beyond, lane] = beyond["mip_loss"] * near
    slots[TRACK.distance_beyond, lane] = beyond["distance"] * near if track["may_stop"] else np.nan
    slots[TRACK.curl_loss, lane] = 0.0 if near else track["curl_loss"] + beyond["mip_loss"] / 2


@inline
def _no_extremes(part: Block) -> Vector:
    return dense((math.inf, 0.0), Track(part).nodes)


@inline
def _with_node(part: Block, k: Index, extremes: Vector) -> Vector:
    """The least and the greatest precision of each track's hits, up to node k."""
    least, most = extremes
    for measured in measurements(part, k):
        least = minimum(where(measured.precision > 0, measured.precision, least), least)
        most = maximum(measured.precision, most)
    return least, most


@inline
def _keep_extremes(part: Block, extremes: Vector) -> None:
    track = Track(part)
    track.widest_variance, track.finest_variance = 1 / extremes[0], 1 / extremes[1]


@inline
def _begin_per_hit(part: Block, k: Index) -> None:
    node = Node(part, k)
    for slot in range(NODE.full_precision, Node.SIZE):
        node.write(slot, 0.0)
    node.full_precision = node.precision


@inline_kernel
def _prefetch_track(index: int, prepared: Prepared) -> None:
    """Sorted tracks lie all over the input, where the CPU cannot guess the next."""
    for hit in range(prepared.offsets[index], prepared.offsets[index + 1]):
        prefetch(prepared.hits, hit)


@stage
def pack_block(
    block: Block, queue: Indices, prepared: Prepared, layout: Layout, per_hit: bool
) -> None:
    """Put the first tracks of the queue into the lanes, which are all free."""
    width, longest = block.tracks.shape[2], 0
    for lane in range(min(width, len(queue))):
        if lane + 1 < len(queue):
            _prefetch_track(queue[lane + 1], prepared)
        _pack_summary(block, lane, queue[lane], prepared, layout)
        _pack_nodes(block, lane, queue[lane], prepared, layout)
        longest = max(longest, prepared.tracks[queue[lane]]["nodes"])
    for first in range(0, width, filter_width(block)):
        part = part_of(block, first)
        extremes = _no_extremes(part)
        for k in range(longest):
            extremes = _with_node(part, k, extremes)
            if per_hit:
                _begin_per_hit(part, k)
        _keep_extremes(part, extremes)


@optional_stage
def mark_rivals(block: Storage, prepared: Prepared, layout: Layout) -> None:
    """Tell the robust fit which coordinates are one hit, and which hits compete."""
    for lane in range(block.tracks.shape[2]):
        if block.tracks[0, TRACK.nodes, lane]:
            order = prepared.order[used_hits(prepared, int(block.tracks[0, TRACK.number, lane]))]
            for i in range(len(order)):
                k, views = prepared.node_of[order[i]], prepared.hits[order[i]]["views"]
                block.nodes[k, NODE.paired, lane] = views == BOTH_VIEWS
                if i and prepared.node_of[order[i - 1]] == k + 1:
                    block.nodes[k + 1, NODE.rival, lane] = on_same_sensor(
                        order, i, prepared.hits, layout
                    )


@inline
def _move_node(
    source: Block, lane: Index, target: Block, free: Index, k: Index, per_hit: Switch
) -> None:
    """The slots of every fit, or else those that only `Options.per_hit` needs."""
    usual = range(NODE.cos if source.stereo is None else NODE.full_precision)
    for slot in usual if per_hit is None else range(NODE.full_precision, Node.SIZE):
        at = (k * Node.SIZE + slot) * source.window.stride
        in_lanes(target.nodes)[at + free] = in_lanes(source.nodes)[at + lane]


@stage
def move_tracks(source: Block, target: Block, pairs: NDArray[np.int64], per_hit: bool) -> None:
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
            _move_node(source, pairs[i, 0], target, pairs[i, 1], k, None)
            if per_hit:
                _move_node(source, pairs[i, 0], target, pairs[i, 1], k, True)
