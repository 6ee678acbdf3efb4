"""A shortcut for the usual track: sound points at the z of consecutive planes, in order.

All of its nodes but the measured values are rows of one table, so a block is packed in lanes.
"""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.block import Block, Node, Track
from fastkf._fit.hits.chord import STEEPNESSES, keep_chord, point_of, steepness
from fastkf._fit.hits.ordering import ends_in_time
from fastkf._fit.hits.reading import Order, column, find_plane, guess_plane
from fastkf._fit.inputs import AUTO, DOWN, ORDER, UP, Hits, Layout
from fastkf._lanes import (
    Floats,
    Index,
    Lanes,
    Memory,
    Real,
    Structs,
    Switch,
    clip,
    dense,
    in_lanes,
    inline,
    inline_kernel,
    kernel,
    maximum,
    minimum,
    to_index,
    to_real,
    unsigned,
    where,
)
from fastkf._maths.matrix import Vector
from fastkf._measurements.table import LARGEST

# A row of `Layout.point_nodes`. The pairs are for the two views, which measure x a + y b + shift.
KIND, RISE, SHIFT, PRECISION, PLANES_PASSED, COS, SIN, A, B = 0, 1, 2, 4, 6, 8, 10, 12, 14
POINT_NODE_SIZE = 16
# A row of `sources`, with one column a lane.
FIRST_ROW, LAST_HIT, ORIGIN_X, ORIGIN_Y = range(4)


@inline_kernel
def regular_flight(
    start: int, count: int, hits: Hits, layout: Layout, direction: int
) -> tuple[int, int]:
    """The first plane and the sign of pz of a regular track; a sign of 0 for any other."""
    planes, rows, end = layout.planes, hits.rows, start + count - 1
    first = find_plane(hits, layout, start, guess_plane(hits, layout, start))
    if first < 0:
        return 0, 0
    flight = 1 if column(hits, rows.z, end) > planes[first]["z"] else -1
    last = first + flight * (count - 1)
    if not (0 <= last < len(planes) and planes[first]["run"] == planes[last]["run"]):
        return 0, 0
    in_time = ends_in_time(hits, start, end)
    if not (direction in (ORDER, UP if flight > 0 else DOWN) or (direction == AUTO and in_time)):
        return 0, 0
    place, unsound = first if flight > 0 else 2 * len(planes) - 1 - first, 0
    for i in range(count):
        z, at = column(hits, rows.z, start + i), np.uintp(place + i)
        size = abs(column(hits, rows.x, start + i)) + abs(column(hits, rows.y, start + i))
        on_plane = (z == layout.point_z[0, at]) | (z == layout.point_z[1, at])
        unsound += not (on_plane & (size < LARGEST))
    return first, 0 if unsound else flight


@inline_kernel
def summarise_regular(
    track: np.void, start: int, count: int, first: int, flight: int, hits: Hits, layout: Layout
) -> None:
    """Fill `track` from its ends, and from the hit at two thirds of its way."""
    end, later = start + count - 1, count * 2 // 3
    last, planes = first + flight * (count - 1), layout.planes
    track["flight"], track["used"], track["coordinates"] = flight, count, 2 * count
    track["first_station"], track["empty_stations"] = planes[first]["station"], 0
    track["last_station"] = track["final_station"] = planes[last]["station"]
    track["nodes"] = abs(planes[last]["boundary"] - planes[first]["boundary"]) + 1
    first_point = point_of(start, first, hits, layout, layout.stereo)
    keep_chord(track, first_point, point_of(end, last, hits, layout, layout.stereo), layout)
    dz = column(hits, hits.rows.z, end) - column(hits, hits.rows.z, start + later)
    track["group"] = STEEPNESSES + steepness(start + later, end, dz, hits)


@kernel
def match_regular(
    track: np.void, order: Order, matches: Structs, start: int, layout: Layout
) -> None:
    end = layout.stations[track["last_station"]]["boundary"]
    for i in range(len(order)):
        number = track["first_station"] + i * track["flight"]
        match, station = matches[unsigned(start + i)], layout.stations[unsigned(number)]
        order[i], match["views"], match["station"] = start + i, BOTH_VIEWS, number
        match["plane"], match["node"] = station["first_plane"], abs(station["boundary"] - end)


@inline_kernel
def note_source(
    sources: Floats, lane: int, track: np.void, last_hit: int, boundary: int, layout: Layout
) -> None:
    half = len(layout.point_nodes) // 2
    sources[FIRST_ROW, lane] = half - 1 - boundary if track["flight"] > 0 else half + boundary
    sources[LAST_HIT, lane] = last_hit
    sources[ORIGIN_X, lane], sources[ORIGIN_Y, lane] = track["x"], track["y"]


def _source(part: Block, sources: Memory, row: int) -> Lanes:
    return in_lanes(sources).span(
        part.window.first, int(part.window.width), row * int(part.window.stride)
    )


@inline
def _begin(part: Block, sources: Memory, table: Memory) -> tuple[Real, Vector]:
    first_row = to_index(_source(part, sources, FIRST_ROW))
    passed = in_lanes(table).rows(first_row * POINT_NODE_SIZE, 1, PLANES_PASSED)[0]
    return _source(part, sources, LAST_HIT) + passed, dense((float("inf"), 0.0), passed)


@inline
def _pack_node(
    part: Block,
    sources: Memory,
    table: Memory,
    hits: Hits,
    k: Index,
    hit_base: Real,
    extremes: Vector,
    per_hit: Switch,
) -> tuple[Lanes, Lanes]:
    """A lane with fewer nodes repeats its last."""
    node, first_row = Node(part, k), _source(part, sources, FIRST_ROW)
    own = clip(to_real(Track(part).nodes, first_row) - 1, 0.0, to_real(k, first_row))
    size = COS if part.stereo is None else POINT_NODE_SIZE
    row = in_lanes(table).rows(to_index(first_row + own) * POINT_NODE_SIZE, size)
    hit, count = to_index(hit_base - row[PLANES_PASSED]), hits.table.shape[1]
    x, y = (
        in_lanes(hits.table).rows(hit, 1, count * each)[0] for each in (hits.rows.x, hits.rows.y)
    )
    origin = _source(part, sources, ORIGIN_X), _source(part, sources, ORIGIN_Y)
    if part.stereo is None:
        node.value = x + row[SHIFT] - origin[0], y + row[SHIFT + 1] - origin[1]
    else:
        node.cos, node.sin = row[COS:SIN], row[SIN:A]
        node.value = [
            row[SHIFT + view] + x * row[A + view] + y * row[B + view]
            - (origin[0] * row[COS + view] + origin[1] * row[SIN + view])
            for view in range(2)
        ]  # fmt: skip
    precisions = row[PRECISION:PLANES_PASSED]
    node.kind, node.rise, node.precision = where(k > 0, row[KIND], 0.0), row[RISE], precisions
    if per_hit is not None:
        node.full_precision, node.paired, node.rival = precisions, 1.0, 0.0
    least = where(precisions[0] > 0, minimum(minimum(*precisions), extremes[0]), extremes[0])
    return least, maximum(maximum(*precisions), extremes[1])


@inline
def _end(part: Block, extremes: Vector) -> None:
    track = Track(part)
    track.widest_variance, track.finest_variance = 1 / extremes[0], 1 / extremes[1]


@inline_kernel
def pack_regular(
    part: Block, sources: Memory, hits: Hits, layout: Layout, nodes: int, per_hit: Switch
) -> None:
    table = layout.point_nodes
    hit_base, extremes = _begin(part, sources, table)
    for k in range(nodes):
        extremes = _pack_node(part, sources, table, hits, k, hit_base, extremes, per_hit)
    _end(part, extremes)
