"""What depends on where the reference track runs: finite slabs, tilted planes, holes and edges."""

import numpy as np

from fastkf._detector.surfaces import (
    closing_rate,
    distance_to_edge,
    distance_to_outline,
    dz_to_surface,
)
from fastkf._fit.core.block import NODE, TRACK, Storage
from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.summary import Prepared, station_of, used_hits
from fastkf._fit.thresholds import ABSORBER_LOSS, EDGE_ANGLE, EDGE_SIGMAS, MAX_RISE
from fastkf._lanes import Memory, inline_kernel, kernel, optional_stage, stage
from fastkf._propagation.cell_variants import crossed_variant
from fastkf._propagation.tables import Cell
from fastkf._status import Flag

CORE, MIP_LOSS = Cell._fields.index("core"), Cell._fields.index("mip_loss")
Line = tuple[float, float, float, float]  # x and y in the detector's frame, tx, ty


@inline_kernel
def _reference(block: Storage, lane: int, k: int, track: np.void) -> Line:
    """At the z of the node's station."""
    node = block.nodes[k]
    tx, ty = np.float64(node[NODE.reference + 2, lane]), np.float64(node[NODE.reference + 3, lane])
    x = track["x"] + node[NODE.reference, lane] - tx * node[NODE.rise, lane]
    y = track["y"] + node[NODE.reference + 1, lane] - ty * node[NODE.rise, lane]
    return x, y, tx, ty


@kernel
def _choose_cells(block: Storage, lane: int, track: np.void, layout: Layout, cells: Memory) -> None:
    """Give each leg the variant of its cell that the reference's chord crosses."""
    flight, boundary, mip_loss = (
        track["flight"],
        layout.stations[track["last_station"]]["boundary"],
        0.0,
    )
    for k in range(1, track["nodes"]):
        if block.nodes[k, NODE.kind, lane]:
            cell, boundary = boundary - (flight > 0), boundary - flight
            x, y, _, _ = _reference(block, lane, k - (flight < 0), track)
            high_x, high_y, _, _ = _reference(block, lane, k - (flight > 0), track)
            length = layout.variants.sites[cell]["length"]
            tx, ty = (high_x - x) / length, (high_y - y) / length
            variant = crossed_variant(layout.variants, cell, x, y, tx, ty)
            kind = layout.variants.kinds[variant, int(flight < 0)]
            block.nodes[k, NODE.kind, lane] = kind
            mip_loss += cells[kind, CORE] * cells[kind, MIP_LOSS]
    block.tracks[0, TRACK.loss_in_z, lane] = mip_loss


@kernel
def _meet_tilted_planes(
    block: Storage, lane: int, index: int, prepared: Prepared, layout: Layout
) -> None:
    """Move each node to where the reference meets its plane.

    A track beside the reference meets the plane at another z, which turns the measured axis.
    """
    track = prepared.tracks[index]
    for row in prepared.order[used_hits(prepared, index)]:
        hit, k = prepared.hits[row], prepared.node_of[row]
        plane, node = layout.planes[hit["plane"]], block.nodes[k]
        dz_dx, dz_dy = plane["true_dz_dx"], plane["true_dz_dy"]
        if dz_dx == 0 and dz_dy == 0:
            continue
        x, y, tx, ty = _reference(block, lane, k, track)
        rise = dz_to_surface(plane, plane["rise"] + hit["dz"], x, y, tx, ty)
        x, y = x + tx * rise - track["x"], y + ty * rise - track["y"]
        if not (np.isfinite(x + y) and abs(rise) < MAX_RISE):
            continue
        node[NODE.rise, lane] = rise
        for i, position in enumerate((x, y)):  # with no digits that the propagation would drop
            node[NODE.reference + i, lane] = np.float32(position)
        for view in range(2):
            if hit["views"] >> view & 1:
                axis = layout.axes[hit["plane"], view]
                cos, sin = axis["true_cos"], axis["true_sin"]
                value, lean = (
                    hit["value"][view],
                    (cos * tx + sin * ty) / closing_rate(plane, tx, ty),
                )
                value += lean * (dz_dx * x + dz_dy * y) - cos * track["x"] - sin * track["y"]
                node[NODE.cos + view, lane] = cos + lean * dz_dx
                node[NODE.sin + view, lane] = sin + lean * dz_dy
                node[NODE.value + view, lane] = value + node[NODE.off_wire, lane]


@inline_kernel
def _live_planes(layout: Layout, station: int, line: Line, margin: float) -> int:
    """How many of the station's planes the line crosses, `margin` mm or more inside."""
    x, y, tx, ty = line
    site, origin = layout.stations[station], layout.field_origin
    x_low, x_high, y_low, y_high = layout.bounds
    if not (x_low <= x - origin[0] <= x_high and y_low <= y - origin[1] <= y_high):
        return 0
    if not layout.has_outlines:
        return int(site["stop_plane"] - site["first_plane"])
    count = 0
    for number in range(site["first_plane"], site["stop_plane"]):
        plane = layout.planes[number]
        rise = dz_to_surface(plane, plane["rise"], x, y, tx, ty)
        count += distance_to_edge(layout.live_areas[number], x + tx * rise, y + ty * rise) >= margin
    return count


@inline_kernel
def _loss_to_exit(layout: Layout, station: int, way: int, x: float, y: float) -> float:
    """The material up to the last plane ahead, or to the planes' nearest side if that is less."""
    here, end = layout.stations[station], layout.stations[-1 if way > 0 else 0]
    inside = 0.0
    for plane in range(here["first_plane"], here["stop_plane"]):
        inside = max(inside, distance_to_outline(layout.live_areas[plane], x, y))
    x_low, x_high, y_low, y_high = layout.bounds
    x, y = x - layout.field_origin[0], y - layout.field_origin[1]
    inside = min(inside, min(min(x - x_low, x_high - x), min(y - y_low, y_high - y)))
    share = inside / abs(end["z"] - here["z"])
    return abs(end["mip_loss"] - here["mip_loss"]) * min(share, 1.0) if share > 0 else 0.0


@kernel
def _look_beyond(block: Storage, lane: int, track: np.void, layout: Layout, cells: Memory) -> None:
    """Whether enough live planes lie ahead to show a stop, and the material before the first."""
    slots, station = block.tracks[0], track["last_station"]
    x, y, tx, ty = _reference(block, lane, 0, track)
    way, z, near = track["flight"], layout.stations[station]["z"], track["curl_loss"] == 0
    if not near:
        station, way, tx, ty = track["final_station"], -way, 0.0, 0.0
    spread = EDGE_SIGMAS * np.sqrt(slots[TRACK.end_variance, lane])
    to_exit = _loss_to_exit(layout, station, way, x, y)
    live, dead, mip_loss, dz = 0, 0, 0.0, 0.0
    while live < layout.empty_planes and dead <= layout.empty_planes:
        if not 0 <= station + way < len(layout.stations):
            break
        low, high = min(station, station + way), max(station, station + way)
        crossed, height = 0.0, layout.stations[low]["z"] - z
        for cell in range(layout.stations[low]["boundary"], layout.stations[high]["boundary"]):
            at_x, at_y = x + tx * height, y + ty * height
            variant = crossed_variant(layout.variants, cell, at_x, at_y, tx, ty)
            kind = layout.variants.kinds[variant, 0]
            crossed += cells[kind, CORE] * cells[kind, MIP_LOSS]
            height += layout.variants.sites[cell]["length"]
        station += way
        dz, mip_loss = layout.stations[station]["z"] - z, mip_loss + crossed * (live == 0)
        margin = spread + EDGE_ANGLE * abs(dz) * (1 + tx * tx + ty * ty)
        count = _live_planes(layout, station, (x + tx * dz, y + ty * dz, tx, ty), margin)
        live, dead = live + count, dead + (count == 0 and crossed >= ABSORBER_LOSS)
    seen = live >= layout.empty_planes and mip_loss >= ABSORBER_LOSS
    slots[TRACK.distance_beyond, lane] = 0.0 if seen else np.nan
    slots[TRACK.loss_to_exit, lane] = 0.0 if seen or mip_loss < ABSORBER_LOSS else to_exit
    if seen and near:
        slots[TRACK.loss_beyond, lane] = mip_loss


@optional_stage
def follow_reference(
    block: Storage,
    prepared: Prepared,
    layout: Layout,
    cells: Memory,
    lanes: tuple[int, int],
    whole: bool,
) -> None:
    """Bring a range of lanes up to date with their reference: its end, or the `whole` of it."""
    slots = block.tracks[0]
    for lane in range(*lanes):
        if slots[TRACK.nodes, lane] == 0:
            continue
        index, passes = int(slots[TRACK.number, lane]), slots[TRACK.passes, lane]
        track = prepared.tracks[index]
        if passes == 0 and track["may_stop"]:
            _look_beyond(block, lane, track, layout, cells)
        if whole and layout.has_tilts:
            _meet_tilted_planes(block, lane, index, prepared, layout)
        # A track along a slab's edge could change sides at every pass.
        if whole and passes < 2 and len(layout.variants.layers):
            _choose_cells(block, lane, track, layout, cells)


@stage
def count_holes(block: Storage, lane: int, prepared: Prepared, layout: Layout) -> int:
    """The live planes that the reference crosses without a hit, from its first hit to its last."""
    index = int(block.tracks[0, TRACK.number, lane])
    track, hits, order = (
        prepared.tracks[index],
        prepared.hits,
        prepared.order[used_hits(prepared, index)],
    )
    holes, i, latest, flight = 0, 0, order[0], track["flight"]
    for station in range(track["first_station"], track["last_station"] + flight, flight):
        site, seen = layout.stations[station], 0
        while i < len(order) and station_of(hits[order[i]], layout) == station:
            seen += seen == 0 or hits[order[i]]["plane"] != hits[latest]["plane"]
            latest, i = order[i], i + 1
        if seen >= site["stop_plane"] - site["first_plane"]:
            continue
        if seen == 0 and track["flags"] & Flag.HITS_IGNORED.value:
            for row in range(prepared.offsets[index], prepared.offsets[index + 1]):
                seen |= station_of(hits[row], layout) == station
        cells_on = abs(site["boundary"] - layout.planes[hits[latest]["plane"]]["boundary"])
        line = _reference(block, lane, prepared.node_of[latest] - cells_on, track)
        holes += max(_live_planes(layout, station, line, 0.0) - seen, 0)
    return holes
