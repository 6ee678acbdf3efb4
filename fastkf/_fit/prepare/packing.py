"""Filling a block's lanes with prepared tracks.

Each track drops its hits into `bins`, one for each node and lane. All lanes then turn their bins
into a node together. A node without a hit finds its bin empty, and two strips add up to a point.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.core.block import NODE, TRACK, Block, Node, Storage, Track, storage
from fastkf._fit.inputs import Layout, Options
from fastkf._fit.prepare.selection import on_same_sensor
from fastkf._fit.prepare.summary import Prepared, used_hits
from fastkf._lanes import (
    Floats,
    Index,
    Indices,
    Lanes,
    Structs,
    Switch,
    aligned_zeros,
    clip,
    dense,
    field_of,
    in_lanes,
    inline,
    inline_kernel,
    lane_numbers,
    maximum,
    minimum,
    optional_stage,
    prefetch,
    rare_stage,
    stage,
    to_index,
    unsigned,
    where,
)
from fastkf._maths.matrix import Vector
from fastkf._status import Flag

# A bin has a measurement's two values and precisions. With stereo views, a second has their axes.
BIN_SIZE = 4
MEASURED, AXES = range(2)
PER_HIT_SLOTS, ALL_SLOTS = NODE.photon, Node.SIZE


class Ends(NamedTuple):
    """Where each lane's track ends, which is at its node 0."""

    origin: Vector  # x and y
    boundary: Lanes  # of cells, on which its last station lies
    flight: Lanes


@register_jitable
def new_bins(nodes: int, width: int, stereo: Switch) -> Floats:
    """They are empty, and `pack_block` leaves them so."""
    return aligned_zeros((nodes if stereo is None else 2 * nodes, width, BIN_SIZE), np.float64)


@inline_kernel
def slots_in_use(options: Options) -> int:
    """Of a node, beyond those that every fit has."""
    return ALL_SLOTS if options.radiates or options.drift else PER_HIT_SLOTS * options.per_hit


def _first_bin(block: Block, k: Index, part: int) -> Index:
    """Where lane 0's starts, among the numbers of all bins."""
    return (k if block.stereo is None else 2 * k + part) * (block.window.stride * BIN_SIZE)


def _lane_numbers(block: Block) -> Lanes:
    return lane_numbers(Track(block).nodes)


@inline
def _drop_hit(
    block: Block, bins: Floats, k: Index, lane: Index, hits: Structs, row: Index, axes: Structs
) -> None:
    numbers, at = in_lanes(bins), _first_bin(block, k, MEASURED) + lane * BIN_SIZE
    hit = in_lanes(hits).reinterpreted(float).span(row * (hits.dtype.itemsize // 8), BIN_SIZE)
    numbers.store(at, numbers.span(at, BIN_SIZE) + hit)
    if block.stereo is not None:  # two hits in one node are on the same plane
        at, plane = _first_bin(block, k, AXES) + lane * BIN_SIZE, field_of(hits, row, "plane")[0]
        for view in range(2):
            for i, name in enumerate(("true_cos", "true_sin")):
                numbers[at + 2 * view + i] = field_of(axes, 2 * to_index(plane) + view, name)[0]


def _empty_bins(block: Block, bins: Floats, k: Index, part: int) -> tuple[Lanes, ...]:
    """What they held."""
    numbers, first = in_lanes(bins), _first_bin(block, k, part)
    held = numbers.rows(_lane_numbers(block), BIN_SIZE, first, BIN_SIZE)
    numbers.store(first, 0.0, 0, block.window.stride * BIN_SIZE)
    return held


@inline
def _start(block: Block, queue: Indices, tracks: Structs, stations: Structs) -> tuple[Ends, Vector]:
    """The tracks' ends, and the least and greatest precision so far."""
    index = in_lanes(queue)[minimum(_lane_numbers(block), in_lanes(queue).shape[0] - 1)]
    x, y, station, flight = (
        field_of(tracks, index, name)[0] for name in ("x", "y", "last_station", "flight")
    )
    boundary = to_index(field_of(stations, station, "boundary")[0])
    return Ends((x, y), boundary, flight), dense((math.inf, 0.0), x)


@inline
def _fill_node(
    block: Block, k: Index, bins: Floats, ends: Ends, extremes: Vector, layout: Layout
) -> Vector:
    """As on an even track: node k lies k cells from the end, at its station's z."""
    node, kinds, (least, most) = Node(block, k), in_lanes(layout.kinds), extremes
    # Propagation runs against the flight: down through the cell below, or up through that above.
    place = 2 * (ends.boundary - ends.flight * to_index(k)) + minimum(ends.flight, 0)
    node.kind = where(k > 0, kinds[clip(place, 0, 2 * kinds.shape[0] - 1)], 0)
    node.rise = 0.0

    measured, origin = _empty_bins(block, bins, k, MEASURED), ends.origin
    values, precisions = measured[:2], measured[2:]
    if block.stereo is not None:
        axes = _empty_bins(block, bins, k, AXES)
        node.cos, node.sin = axes[::2], axes[1::2]
        origin = tuple(cos * origin[0] + sin * origin[1] for cos, sin in (axes[:2], axes[2:]))
    node.value = [where(precisions[i] > 0, values[i] - origin[i], 0.0) for i in range(2)]
    node.precision = precisions
    for precision in precisions:
        least = minimum(where(precision > 0, precision, least), least)
        most = maximum(precision, most)
    return least, most


@inline
def _finish(block: Block, extremes: Vector) -> None:
    track = Track(block)
    track.widest_variance, track.finest_variance = 1 / extremes[0], 1 / extremes[1]


@inline
def _clear_slot(block: Block, k: Index, slot: Index) -> None:
    stride = block.window.stride
    in_lanes(block.nodes).store((k * Node.SIZE + slot) * stride, 0.0, 0, stride)


@inline
def _keep_full_precision(block: Block, k: Index) -> None:
    nodes, stride = in_lanes(block.nodes), block.window.stride
    both = nodes.span((k * Node.SIZE + NODE.precision) * stride, 2 * stride)
    nodes.store((k * Node.SIZE + NODE.full_precision) * stride, both)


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
    slots[TRACK.loss_to_exit, lane] = 0.0
    slots[TRACK.curl_loss, lane] = 0.0 if near else track["curl_loss"] + beyond["mip_loss"] / 2


@inline_kernel
def _drop_hits(
    block: Block, bins: Floats, lane: int, queue: Indices, prepared: Prepared, layout: Layout
) -> None:
    """Sorted tracks lie all over the input, so each asks for the memory of the next."""
    hits, order, node_of = prepared.hits, prepared.order, prepared.node_of
    places = used_hits(prepared, queue[lane])
    ahead = prepared.offsets[queue[min(lane + 1, len(queue) - 1)]] - places.start
    for place in range(places.start, places.stop, 16):
        prefetch(order, place + ahead)
        prefetch(node_of, place + ahead)
    for place in range(places.start, places.stop):
        prefetch(hits, place + ahead)
        row = order[unsigned(place)]
        _drop_hit(block, bins, node_of[row] + 0, lane, hits, row + 0, layout.axes)


@rare_stage
def _place_uneven(block: Storage, lane: int, prepared: Prepared, layout: Layout) -> None:
    """Correct the nodes of a track with hits off their station's z, or several nodes on one."""
    index, k = int(block.tracks[0, TRACK.number, lane]), 0
    track = prepared.tracks[index]
    flight, boundary = track["flight"], layout.stations[track["last_station"]]["boundary"]
    for row in prepared.order[used_hits(prepared, index)][::-1]:
        hit = prepared.hits[row]
        plane = layout.planes[hit["plane"]]
        while k < prepared.node_of[row]:
            k, kind = k + 1, 0
            if boundary != plane["boundary"]:
                kind = layout.kinds[boundary - (flight > 0), int(flight < 0)]
                boundary -= flight
            block.nodes[k, NODE.kind, lane] = kind
        block.nodes[k, NODE.rise, lane] = plane["rise"] + hit["dz"]


@stage
def pack_block(
    block: Block, queue: Indices, bins: Floats, prepared: Prepared, layout: Layout, slots: int
) -> None:
    """Put the first tracks of the queue into the lanes, which are all free."""
    nodes, width = 0, block.tracks.shape[2]
    for lane in range(min(width, len(queue))):
        if lane + width < len(queue):
            prefetch(prepared.tracks, queue[lane + width])
            prefetch(prepared.tracks, queue[lane + width] + 1)
            prefetch(prepared.offsets, queue[lane + width])
        _pack_summary(block, lane, queue[lane], prepared, layout)
        _drop_hits(block, bins, lane, queue, prepared, layout)
        nodes = max(nodes, prepared.tracks[queue[lane]]["nodes"])

    ends, extremes = _start(block, queue, prepared.tracks, layout.stations)
    for k in range(nodes):
        extremes = _fill_node(block, k, bins, ends, extremes, layout)
        if slots:
            _keep_full_precision(block, k)
            for slot in range(NODE.paired, slots):
                _clear_slot(block, k, slot)
    _finish(block, extremes)
    for lane in range(min(width, len(queue))):
        if prepared.tracks[queue[lane]]["uneven"]:
            _place_uneven(storage(block), lane, prepared, layout)


@optional_stage
def mark_pairs(block: Storage, prepared: Prepared) -> None:
    """Tell the weighing of hits which nodes have both coordinates from one hit."""
    for lane in range(block.tracks.shape[2]):
        if block.tracks[0, TRACK.nodes, lane]:
            for row in prepared.order[
                used_hits(prepared, int(block.tracks[0, TRACK.number, lane]))
            ]:
                paired = prepared.hits[row]["views"] == BOTH_VIEWS
                block.nodes[unsigned(prepared.node_of[row]), NODE.paired, lane] = paired


@optional_stage
def mark_rivals(block: Storage, prepared: Prepared, layout: Layout) -> None:
    """Tell the robust fit which hits compete."""
    for lane in range(block.tracks.shape[2]):
        index = int(block.tracks[0, TRACK.number, lane])
        if block.tracks[0, TRACK.nodes, lane] and prepared.tracks[index]["tangled"]:
            order = prepared.order[used_hits(prepared, index)]
            for i in range(1, len(order)):
                k = prepared.node_of[order[i - 1]]
                if k == prepared.node_of[order[i]] + 1:
                    block.nodes[k, NODE.rival, lane] = on_same_sensor(
                        order, i, prepared.hits, layout
                    )
