"""What depends on where the reference track runs: finite slabs, tilted planes, holes and edges."""

import numpy as np

from fastkf._detector.surfaces import GRAZING, distance_to_edge
from fastkf._fit.block import NODE, TRACK, Block
from fastkf._fit.hits.reading import Order, Prepared, hit_rise, measure
from fastkf._fit.inputs import Hits, Layout, Outlines, Setup
from fastkf._fit.thresholds import ABSORBER_DEPTH, EDGE_ANGLE, EDGE_SIGMAS, MAX_RISE
from fastkf._lanes import Structs, inline_kernel, kernel
from fastkf._propagation.cell_variants import crossed_variant
from fastkf._propagation.tables import Cell
from fastkf._status import Flag

CORE, DEPTH = Cell._fields.index("core"), Cell._fields.index("depth")
Line = tuple[float, float, float, float]  # x and y in the detector's frame, tx, ty


@inline_kernel
def _reference(block: Block, lane: int, k: int, track: np.void) -> Line:
    """At the z of the node's station."""
    node = block.nodes[k]
    tx, ty = np.float64(node[NODE.reference + 2, lane]), np.float64(node[NODE.reference + 3, lane])
    x = track["x"] + node[NODE.reference, lane] - tx * node[NODE.rise, lane]
    y = track["y"] + node[NODE.reference + 1, lane] - ty * node[NODE.rise, lane]
    return x, y, tx, ty


@kernel
def _choose_cells(
    block: Block, lane: int, track: np.void, boundary: int, setup: Setup, outlines: Outlines
) -> None:
    """Give each leg the variant of its cell that the reference's chord crosses."""
    flight, cells, depth = track["flight"], setup.medium.cells, 0.0
    for k in range(1, track["nodes"]):
        if block.nodes[k, NODE.kind, lane]:
            cell, boundary = boundary - (flight > 0), boundary - flight
            x, y, _, _ = _reference(block, lane, k - (flight < 0), track)
            high_x, high_y, _, _ = _reference(block, lane, k - (flight > 0), track)
            length = outlines.variants.sites[cell]["length"]
            tx, ty = (high_x - x) / length, (high_y - y) / length
            variant = crossed_variant(outlines.variants, cell, x, y, tx, ty)
            kind = outlines.variants.kinds[variant, int(flight < 0)]
            block.nodes[k, NODE.kind, lane] = kind
            depth += cells[kind, CORE] * cells[kind, DEPTH]
    block.tracks[0, TRACK.depth_in_z, lane] = depth


@kernel
def _meet_tilted_planes(
    block: Block,
    lane: int,
    track: np.void,
    order: Order,
    matches: Structs,
    hits: Hits,
    layout: Layout,
) -> None:
    """Move each node to where the reference meets its plane.

    A track beside the reference meets the plane at another z, which turns the measured axis.
    """
    for hit in order:
        match = matches[hit]
        plane, node = layout.planes[match["plane"]], block.nodes[match["node"]]
        dz_dx, dz_dy = plane["true_dz_dx"], plane["true_dz_dy"]
        if dz_dx == 0 and dz_dy == 0:
            continue
        x, y, tx, ty = _reference(block, lane, match["node"], track)
        closing = max(1 - dz_dx * tx - dz_dy * ty, GRAZING)
        rise = hit_rise(hits, layout, hit, match["plane"])
        rise = (rise + dz_dx * (x - plane["true_x"]) + dz_dy * (y - plane["true_y"])) / closing
        x, y = x + tx * rise - track["x"], y + ty * rise - track["y"]
        if not (np.isfinite(x + y) and abs(rise) < MAX_RISE):
            continue
        node[NODE.rise, lane], node[NODE.reference, lane], node[NODE.reference + 1, lane] = (
            rise,
            x,
            y,
        )
        for view in range(2):
            if match["views"] >> view & 1:
                axis = layout.axes[match["plane"], view]
                cos, sin = axis["true_cos"], axis["true_sin"]
                value = measure(hits, layout, hit, match["plane"], match["views"], view)[0]
                lean = (cos * tx + sin * ty) / closing
                value += lean * (dz_dx * x + dz_dy * y) - cos * track["x"] - sin * track["y"]
                node[NODE.cos + view, lane] = cos + lean * dz_dx
                node[NODE.sin + view, lane] = sin + lean * dz_dy
                node[NODE.value + view, lane] = value


@inline_kernel
def _live_planes(
    outlines: Outlines | None, layout: Layout, station: int, line: Line, margin: float
) -> int:
    """How many of the station's planes the line crosses, `margin` mm or more inside."""
    x, y, tx, ty = line
    site, origin = layout.stations[station], layout.field_origin
    x_low, x_high, y_low, y_high = layout.bounds
    if not (x_low <= x - origin[0] <= x_high and y_low <= y - origin[1] <= y_high):
        return 0
    if outlines is None:
        return int(site["stop_plane"] - site["first_plane"])
    count = 0
    for number in range(site["first_plane"], site["stop_plane"]):
        plane = layout.planes[number]
        dz_dx, dz_dy = plane["true_dz_dx"], plane["true_dz_dy"]
        rise = plane["rise"] + dz_dx * (x - plane["true_x"]) + dz_dy * (y - plane["true_y"])
        rise /= max(1 - dz_dx * tx - dz_dy * ty, GRAZING)
        count += (
            distance_to_edge(outlines.live_areas[number], x + tx * rise, y + ty * rise) >= margin
        )
    return count


@kernel
def _look_beyond(
    block: Block, lane: int, track: np.void, station: int, setup: Setup, outlines: Outlines
) -> None:
    """Whether enough live planes lie ahead to show a stop, and the material before the first."""
    layout, cells, slots = setup.layout, setup.medium.cells, block.tracks[0]
    if not setup.options.may_stop or track["flags"] & Flag.SHORTENED.value:
        return
    x, y, tx, ty = _reference(block, lane, 0, track)
    way, z, near = track["flight"], layout.stations[station]["z"], track["curl_depth"] == 0
    if not near:
        station, way, tx, ty = track["final_station"], -way, 0.0, 0.0
    spread = EDGE_SIGMAS * np.sqrt(slots[TRACK.end_variance, lane])
    live, dead, depth, dz = 0, 0, 0.0, 0.0
    while live < outlines.empty_planes and dead <= outlines.empty_planes:
        if not 0 <= station + way < len(layout.stations):
            break
        low, high = min(station, station + way), max(station, station + way)
        crossed, height = 0.0, layout.stations[low]["z"] - z
        for cell in range(layout.stations[low]["boundary"], layout.stations[high]["boundary"]):
            at_x, at_y = x + tx * height, y + ty * height
            variant = crossed_variant(outlines.variants, cell, at_x, at_y, tx, ty)
            kind = outlines.variants.kinds[variant, 0]
            crossed += cells[kind, CORE] * cells[kind, DEPTH]
            height += outlines.variants.sites[cell]["length"]
        station += way
        dz, depth = layout.stations[station]["z"] - z, depth + crossed * (live == 0)
        margin = spread + EDGE_ANGLE * abs(dz) * (1 + tx * tx + ty * ty)
        count = _live_planes(outlines, layout, station, (x + tx * dz, y + ty * dz, tx, ty), margin)
        live, dead = live + count, dead + (count == 0 and crossed >= ABSORBER_DEPTH)
    seen = live >= outlines.empty_planes and depth >= ABSORBER_DEPTH
    slots[TRACK.beyond_distance, lane] = 0.0 if seen else np.nan
    if seen and near:
        slots[TRACK.beyond_depth, lane] = depth


@inline_kernel
def follow_reference(
    block: Block,
    prepared: Prepared,
    hits: Hits,
    setup: Setup,
    outlines: Outlines | None,
    whole: bool,
) -> None:
    """Bring every lane up to date with its reference: its end alone, or the `whole` of it."""
    if outlines is not None:
        slots, layout = block.tracks[0], setup.layout
        for lane in range(slots.shape[1]):
            if slots[TRACK.nodes, lane] == 0:
                continue
            index = int(slots[TRACK.number, lane])
            track, start = prepared.tracks[index], hits.offsets[index]
            order = prepared.order[start : start + track["used"]]
            station, passes = prepared.matches[order[-1]]["station"], slots[TRACK.passes, lane]
            if passes == 0:
                _look_beyond(block, lane, track, station, setup, outlines)
            if whole and layout.stereo is not None:
                _meet_tilted_planes(block, lane, track, order, prepared.matches, hits, layout)
            # A track along a slab's edge could change sides at every pass.
            if whole and passes < 2 and len(outlines.variants.layers):
                boundary = layout.stations[station]["boundary"]
                _choose_cells(block, lane, track, boundary, setup, outlines)


@kernel
def count_holes(block: Block, lane: int, prepared: Prepared, hits: Hits, layout: Layout) -> int:
    """The live planes that the reference crosses without a hit, from its first hit to its last."""
    index = int(block.tracks[0, TRACK.number, lane])
    track, matches = prepared.tracks[index], prepared.matches
    start, stop, flight = hits.offsets[index], hits.offsets[index + 1], track["flight"]
    order = prepared.order[start : start + track["used"]]
    holes, i, latest = 0, 0, matches[order[0]]
    for station in range(latest["station"], matches[order[-1]]["station"] + flight, flight):
        site, seen = layout.stations[station], 0
        while i < len(order) and matches[order[i]]["station"] == station:
            seen += seen == 0 or matches[order[i]]["plane"] != latest["plane"]
            latest, i = matches[order[i]], i + 1
        if seen >= site["stop_plane"] - site["first_plane"]:
            continue
        if seen == 0 and track["flags"] & Flag.HITS_IGNORED.value:
            for hit in range(start, stop):
                seen |= matches[hit]["station"] == station
        k = latest["node"] - abs(site["boundary"] - layout.planes[latest["plane"]]["boundary"])
        line = _reference(block, lane, k, track)
        holes += max(_live_planes(layout.outlines, layout, station, line, 0.0) - seen, 0)
    return holes
