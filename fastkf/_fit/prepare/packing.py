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
    Switch,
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
HITS_AHEAD = 8  # at a track's end, whose memory is asked for: sorted tracks lie all over the input
PER_HIT_SLOTS, ALL_SLOTS = NODE.photon, Node.SIZE


class NextHit(NamedTuple):
    """Each lane's latest hit that is not yet in a node."""

    place: Lanes
    row: Lanes
    node: Lanes  # -1 if none is left
    plane: Lanes
    boundary: Lanes  # of cells, on which its station lies


@inline_kernel
def slots_in_use(options: Options) -> int:
    """Of a node, beyond those that every fit has."""
    return ALL_SLOTS if options.radiates or options.drift else PER_HIT_SLOTS * options.per_hit


def _source(block: Block, sources: Floats, row: int) -> Lanes:
    return in_lanes(sources).span(0, block.window.stride, row * block.window.stride)


def _hit_at(
    place: Lanes, block: Block, sources: Floats, prepared: Prepared, planes: Structs
) -> NextHit:
    first = to_index(_source(block, sources, FIRST_PLACE))
    row = in_lanes(prepared.order)[maximum(place, first)]
    node = where(place >= first, in_lanes(prepared.node_of)[row], -1)
    plane = to_index(field_of(prepared.hits, row, "plane")[0])
    return NextHit(place, row, node, plane, field_of(planes, plane, "boundary")[0])


@inline
def _start(
    block: Block, sources: Floats, prepared: Prepared, planes: Structs
) -> tuple[NextHit, Lanes, Vector]:
    """The last hit, its cell boundary, and the least and greatest precision so far."""
    hit = _hit_at(to_index(_source(block, sources, LAST_PLACE)), block, sources, prepared, planes)
    extremes = dense((math.inf, 0.0), _source(block, sources, FLIGHT))
    return hit, hit.boundary, extremes


def _put(block: Block, k: Index, slot: int, mask: Mask, value: Real, keep: bool) -> None:
    """Set a slot of node k in these lanes. The others `keep` theirs, or else get 0."""
    nodes, at = in_lanes(block.nodes), (k * Node.SIZE + slot) * block.window.stride
    nodes.store(
        at, where(mask, value, to_real(nodes.span(at, block.window.stride), value) if keep else 0.0)
    )


@inline
def _cross_cell(
    block: Block, k: Index, sources: Floats, hit: NextHit, boundary: Lanes, kinds: NDArray[np.int32]
) -> Lanes:
    """Node k lies one cell on, unless the next hit is on the same station."""
    flight, moves = to_index(_source(block, sources, FLIGHT)), hit.boundary != boundary
    # Propagation runs against the flight: down through the cell below, or up through that above.
    place = where(moves, 2 * boundary + where(flight > 0, -2 * flight, -flight), 0)
    Node(block, k).kind = where(moves, in_lanes(kinds)[place], 0)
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
    layout: Layout,
    second: Switch,
) -> tuple[NextHit, Vector]:
    """Put the next hit into node k, in the lanes where it belongs there: its first or `second`."""
    here, (least, most), keep = hit.node == k, extremes, second is not None
    following = _hit_at(
        where(here, hit.place - 1, hit.place), block, sources, prepared, layout.planes
    )
    values, precisions, (dz,) = (
        field_of(prepared.hits, hit.row, name) for name in ("value", "precision", "dz")
    )
    x, y = _source(block, sources, ORIGIN_X), _source(block, sources, ORIGIN_Y)
    if not keep:  # two hits in one node have the same z
        _put(block, k, NODE.rise, here, field_of(layout.planes, hit.plane, "rise")[0] + dz, keep)
        _put(block, k, NODE.paired, here & (minimum(*precisions) > 0), dense(1.0, dz), keep)
    for view, (value, precision, origin) in enumerate(zip(values, precisions, (x, y), strict=True)):
        measured = here & (precision > 0)
        if block.stereo is not None:
            cos, sin = (
                field_of(layout.axes, 2 * hit.plane + view, name)[0]
                for name in ("true_cos", "true_sin")
            )
            _put(block, k, NODE.cos + view, measured, cos, keep)
            _put(block, k, NODE.sin + view, measured, sin, keep)
            origin = cos * x + sin * y
        _put(block, k, NODE.value + view, measured, value - origin, keep)
        _put(block, k, NODE.precision + view, measured, precision, keep)
        least = minimum(where(measured, precision, least), least)
        most = maximum(where(measured, precision, 0.0), most)
    return following, (least, most)


@inline
def _pack_regular(
    block: Block,
    k: Index,
    sources: Floats,
    extremes: Vector,
    hits: Structs,
    layout: Layout,
    last: Lanes,
) -> Vector:
    """Node k of tracks whose every node is one point. `last` is their last hits' cell boundary."""
    first, end, flight = (
        to_index(_source(block, sources, row)) for row in (FIRST_PLACE, LAST_PLACE, FLIGHT)
    )
    row, node = (
        maximum(end - to_index(k), first),
        Node(block, k),
    )  # a shorter track repeats its first
    values, precisions = field_of(hits, row, "value"), field_of(hits, row, "precision")
    place = 2 * (last - flight * (end - row)) + minimum(flight, 0)
    node.kind = where(k > 0, in_lanes(layout.kinds)[where(row < end, place, 0)], 0)
    node.value = (
        values[0] - _source(block, sources, ORIGIN_X),
        values[1] - _source(block, sources, ORIGIN_Y),
    )
    node.rise, node.paired, node.precision = 0.0, 1.0, precisions
    return minimum(minimum(*precisions), extremes[0]), maximum(maximum(*precisions), extremes[1])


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
    nodes, regular = 0, block.stereo is None
    for lane in range(sources.shape[1]):
        index = queue[min(lane, len(queue) - 1)]  # an idle lane repeats the last track's nodes
        track, places = prepared.tracks[index], used_hits(prepared, index)
        sources[FIRST_PLACE, lane], sources[LAST_PLACE, lane] = places.start, places.stop - 1
        sources[ORIGIN_X, lane], sources[ORIGIN_Y, lane] = track["x"], track["y"]
        sources[FLIGHT, lane], nodes = track["flight"], max(nodes, track["nodes"])
        regular &= track["regular"] > 0
        if lane < len(queue):
            _pack_summary(block, lane, index, prepared, layout)
        if lane + sources.shape[1] < len(queue):
            _prefetch_track(queue[lane + sources.shape[1]], prepared)

    hit, boundary, extremes = _start(block, sources, prepared, layout.planes)
    for k in range(nodes):
        if regular:
            extremes = _pack_regular(block, k, sources, extremes, prepared.hits, layout, boundary)
        else:
            boundary = _cross_cell(block, k, sources, hit, boundary, layout.kinds)
            hit, extremes = _add_hit(block, k, sources, hit, extremes, prepared, layout, None)
            if _has_hit(hit, k):
                hit, extremes = _add_hit(block, k, sources, hit, extremes, prepared, layout, True)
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
