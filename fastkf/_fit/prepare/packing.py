"""Filling a block's lanes with prepared tracks. All lanes walk back along their hits together."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._fit.core.block import NODE, TRACK, Block, Node, Storage, Track
from fastkf._fit.inputs import Layout, Options
from fastkf._fit.prepare.selection import on_same_sensor
from fastkf._fit.prepare.summary import Prepared, used_hits
from fastkf._lanes import (
    Floats,
    Index,
    Indices,
    Lanes,
    Mask,
    Real,
    Structs,
    any_lane,
    dense,
    field_of,
    in_lanes,
    inline,
    inline_kernel,
    maximum,
    minimum,
    optional_stage,
    prefetch,
    stage,
    to_index,
    to_real,
    where,
)
from fastkf._maths.matrix import Vector
from fastkf._status import Flag

# The rows of `sources`, with one column a lane. A place is an index into `Prepared.order`.
FIRST_PLACE, LAST_PLACE, FLIGHT, ORIGIN_X, ORIGIN_Y = SOURCES = range(5)
SOURCE_ROWS = len(SOURCES)
HITS_AHEAD = 5  # whose memory is asked for: sorted tracks lie all over the input
PER_HIT_SLOTS, ALL_SLOTS = NODE.photon, Node.SIZE


class NextHit(NamedTuple):
    """Each lane's latest hit that is not yet in a node."""

    place: Lanes
    row: Lanes
    node: Lanes  # -1 if none is left
    plane: Lanes


@inline_kernel
def slots_in_use(options: Options) -> int:
    """Of a node, beyond those that every fit has."""
    return ALL_SLOTS if options.radiates or options.drift else PER_HIT_SLOTS * options.per_hit


def _source(block: Block, sources: Floats, row: int) -> Lanes:
    return in_lanes(sources).span(0, block.window.stride, row * block.window.stride)


def _hit_at(place: Lanes, block: Block, sources: Floats, prepared: Prepared) -> NextHit:
    first = to_index(_source(block, sources, FIRST_PLACE))
    row = in_lanes(prepared.order)[maximum(place, first)]
    node = where(place >= first, in_lanes(prepared.node_of)[row], -1)
    return NextHit(place, row, node, to_index(field_of(prepared.hits, row, "plane")[0]))


@inline
def _start(
    block: Block, sources: Floats, prepared: Prepared, planes: Structs
) -> tuple[NextHit, Lanes, Vector]:
    """The last hit, its cell boundary, and the least and greatest precision so far."""
    hit = _hit_at(to_index(_source(block, sources, LAST_PLACE)), block, sources, prepared)
    extremes = dense((math.inf, 0.0), _source(block, sources, FLIGHT))
    return hit, field_of(planes, hit.plane, "boundary")[0], extremes


@inline
def _open_node(
    block: Block,
    k: Index,
    sources: Floats,
    hit: NextHit,
    boundary: Lanes,
    planes: Structs,
    kinds: NDArray[np.int32],
) -> Lanes:
    """Make node k, with no hit yet: one cell on, unless the next hit is on the same station."""
    flight, node = to_index(_source(block, sources, FLIGHT)), Node(block, k)
    moves = field_of(planes, hit.plane, "boundary")[0] != boundary
    # Propagation runs against the flight: down through the cell below, or up through that above.
    place = where(moves, 2 * boundary + where(flight > 0, -2 * flight, -flight), 0)
    node.kind, node.rise, node.precision = where(moves, in_lanes(kinds)[place], 0), 0.0, (0.0, 0.0)
    return where(moves, boundary - flight, boundary)


@inline
def _has_hit(hit: NextHit, k: Index) -> Mask:
    return any_lane(hit.node == k)


@inline
def _add_hit(
    block: Block,
    k: Index,
    sources: Floats,
    hit: NextHit,
    extremes: Vector,
    prepared: Prepared,
    planes: Structs,
    axes: Structs,
) -> tuple[NextHit, Vector]:
    """Put the next hit into node k, in the lanes where it belongs there."""
    here, (least, most) = hit.node == k, extremes
    following = _hit_at(where(here, hit.place - 1, hit.place), block, sources, prepared)
    for row in in_lanes(prepared.hits).each_lane(hit.row):
        in_lanes(prepared.hits).prefetch(row - HITS_AHEAD, 1)

    def put(slot: int, mask: Mask, value: Real) -> None:
        nodes, at = in_lanes(block.nodes), (k * Node.SIZE + slot) * block.window.stride
        nodes.store(at, where(mask, value, to_real(nodes.span(at, block.window.stride), value)))

    values, precisions, (dz,) = (
        field_of(prepared.hits, hit.row, name) for name in ("value", "precision", "dz")
    )
    put(NODE.rise, here, field_of(planes, hit.plane, "rise")[0] + dz)
    paired = where((precisions[0] > 0) & (precisions[1] > 0), dense(1.0, dz), 0.0)
    put(NODE.paired, here, paired)
    x, y = _source(block, sources, ORIGIN_X), _source(block, sources, ORIGIN_Y)
    for view, (value, precision, origin) in enumerate(zip(values, precisions, (x, y), strict=True)):
        measured = here & (precision > 0)
        if block.stereo is not None:
            cos, sin = (
                field_of(axes, 2 * hit.plane + view, name)[0] for name in ("true_cos", "true_sin")
            )
            put(NODE.cos + view, measured, cos)
            put(NODE.sin + view, measured, sin)
            origin = cos * x + sin * y
        put(NODE.value + view, measured, value - origin)
        put(NODE.precision + view, measured, precision)
        least = minimum(where(measured, precision, least), least)
        most = maximum(where(measured, precision, most), most)
    return following, (least, most)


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
    slots[TRACK.curl_loss, lane] = 0.0 if near else track["curl_loss"] + beyond["mip_loss"] / 2


@inline_kernel
def _prefetch_track(index: int, prepared: Prepared) -> None:
    start, stop = prepared.offsets[index], prepared.offsets[index + 1]
    for hit in range(stop - HITS_AHEAD, stop):
        prefetch(prepared.hits, hit)
    for hit in range(start, stop + 15, 16):
        prefetch(prepared.order, hit)
        prefetch(prepared.node_of, hit)


@stage
def pack_block(
    block: Block, queue: Indices, sources: Floats, prepared: Prepared, layout: Layout, slots: int
) -> None:
    """Put the first tracks of the queue into the lanes, which are all free."""
    nodes = 0
    for lane in range(sources.shape[1]):
        index = queue[min(lane, len(queue) - 1)]  # an idle lane repeats the last track's nodes
        track, places = prepared.tracks[index], used_hits(prepared, index)
        sources[FIRST_PLACE, lane], sources[LAST_PLACE, lane] = places.start, places.stop - 1
        sources[ORIGIN_X, lane], sources[ORIGIN_Y, lane] = track["x"], track["y"]
        sources[FLIGHT, lane], nodes = track["flight"], max(nodes, track["nodes"])
        if lane < len(queue):
            _pack_summary(block, lane, index, prepared, layout)
        if lane + sources.shape[1] < len(queue):
            _prefetch_track(queue[lane + sources.shape[1]], prepared)

    planes, axes, kinds = layout.planes, layout.axes, layout.kinds
    hit, boundary, extremes = _start(block, sources, prepared, planes)
    for k in range(nodes):
        boundary = _open_node(block, k, sources, hit, boundary, planes, kinds)
        while _has_hit(hit, k):
            hit, extremes = _add_hit(block, k, sources, hit, extremes, prepared, planes, axes)
        if slots:
            _keep_full_precision(block, k)
            for slot in range(NODE.rival, slots):
                _clear_slot(block, k, slot)
    _finish(block, extremes)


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
