"""Which of a track's hits the fit leaves out. Such a hit's node is `UNUSED`."""

import numpy as np
from numpy.typing import NDArray

from fastkf._fit.hypotheses.curl import could_return
from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.summary import UNUSED, Order, sideways, station_of, station_z
from fastkf._fit.thresholds import FLAT_SLOPE, STRAY_GAP, STRAY_HITS
from fastkf._lanes import Structs, kernel


@kernel
def on_same_sensor(order: Order, i: int, hits: Structs, layout: Layout) -> bool:
    """Whether hit i shares a sensor with the one before. Staggered ones show by the hits' z."""
    plane = hits[order[i]]["plane"]
    if plane != hits[order[i - 1]]["plane"]:
        return False
    dz = hits[order[i]]["dz"] - hits[order[i - 1]]["dz"]
    shares_view = hits[order[i]]["views"] & hits[order[i - 1]]["views"]
    return not (dz and shares_view and abs(dz) > sideways(order, i, hits, layout))


@kernel
def drop_ambiguous(
    order: Order,
    node_of: NDArray[np.int32],
    flight: int,
    compete: bool,
    timed: bool,
    flown: bool,
    hits: Structs,
    layout: Layout,
) -> int:
    """Drop the hits after a turn and those that share a view. Returns the first hit past the turn.

    Of hits that share a view the first stays if they are in order of time, or if they end a path as
    flown, where the second is the way back. Otherwise nothing tells which is right.
    """
    start = 0
    while start < len(order):
        first, stop, shared, again = hits[order[start]], start + 1, 0, -1
        seen = first["views"]
        while stop < len(order) and hits[order[stop]]["plane"] == first["plane"]:
            views = hits[order[stop]]["views"]
            if views & seen and not on_same_sensor(order, stop, hits, layout):
                break
            again = stop if again < 0 and views & seen else again
            shared |= views & seen
            seen |= views
            stop += 1
        turns = (
            stop < len(order)
            and (station_of(hits[order[stop]], layout) - station_of(first, layout)) * flight < 0
        )
        ends = turns or (
            shared != 0
            and stop == len(order)
            and flown
            and not compete
            and could_return(order, start, again, flight, hits, layout)
        )
        if shared and (turns or not compete):
            for i in range(again if timed or ends else start, stop):
                if hits[order[i]]["views"] & shared:
                    node_of[order[i]] = UNUSED
        if ends:
            for i in range(stop, len(order)):
                node_of[order[i]] = UNUSED
            return again if shared else stop
        start = stop
    return len(order)


@kernel
def drop_steep_end(
    order: Order, node_of: NDArray[np.int32], turn: int, hits: Structs, layout: Layout
) -> int:
    """Drop the hits from the steepest leg on if it is nearly flat, else those of the last station.

    Returns the first hit that is dropped.
    """
    cut, steepest = turn - 1, FLAT_SLOPE
    for i in range(1, turn):
        dz = station_z(hits[order[i]], layout) - station_z(hits[order[i - 1]], layout)
        slope = sideways(order, i, hits, layout) / abs(dz) if dz != 0 else 0.0
        if slope > steepest:
            cut, steepest = i, slope
    while cut > 0 and station_of(hits[order[cut - 1]], layout) == station_of(
        hits[order[cut]], layout
    ):
        cut -= 1
    for hit in order[cut:turn]:
        node_of[hit] = UNUSED
    return cut


@kernel
def drop_strays(order: Order, node_of: NDArray[np.int32], hits: Structs, layout: Layout) -> None:
    """Far from the track, any hit fits: extrapolation is too loose to weigh it down."""
    count = len(order)
    for i in range(1, STRAY_HITS + 1 if count > 4 * STRAY_HITS else 0):
        for low, high, edge in (0, i, i), (count - i, count, count - i):
            if (
                abs(
                    station_of(hits[order[edge]], layout)
                    - station_of(hits[order[edge - 1]], layout)
                )
                > STRAY_GAP
            ):
                for hit in order[low:high]:
                    node_of[hit] = UNUSED
