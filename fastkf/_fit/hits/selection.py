"""Which of a track's hits the fit leaves out. Such a hit is given no views."""

from fastkf._fit.hits.reading import Order, hit_rise, sideways, station_z
from fastkf._fit.hypotheses.curl import could_return
from fastkf._fit.inputs import Hits, Layout
from fastkf._fit.thresholds import FLAT_SLOPE, STRAY_GAP, STRAY_HITS
from fastkf._lanes import Structs, kernel


@kernel
def on_same_sensor(order: Order, matches: Structs, i: int, hits: Hits, layout: Layout) -> bool:
    """Whether hit i shares a sensor with the one before. Staggered ones show by the hits' z."""
    plane = matches[order[i]]["plane"]
    if plane != matches[order[i - 1]]["plane"]:
        return False
    dz = hit_rise(hits, layout, order[i], plane) - hit_rise(hits, layout, order[i - 1], plane)
    shares_view = matches[order[i]]["views"] & matches[order[i - 1]]["views"]
    return not (dz and shares_view and abs(dz) > sideways(order, matches, i, hits, layout))


@kernel
def drop_ambiguous(
    order: Order,
    matches: Structs,
    flight: int,
    compete: bool,
    timed: bool,
    flown: bool,
    hits: Hits,
    layout: Layout,
) -> int:
    """Drop the hits after a turn and those that share a view. Returns the first hit past the turn.

    Of hits that share a view the first stays if they are in order of time, or if they end a path as
    flown, where the second is the way back. Otherwise nothing tells which is right.
    """
    start = 0
    while start < len(order):
        first, stop, shared, again = matches[order[start]], start + 1, 0, -1
        seen = first["views"]
        while stop < len(order) and matches[order[stop]]["plane"] == first["plane"]:
            views = matches[order[stop]]["views"]
            if views & seen and not on_same_sensor(order, matches, stop, hits, layout):
                break
            again = stop if again < 0 and views & seen else again
            shared |= views & seen
            seen |= views
            stop += 1
        turns = (
            stop < len(order) and (matches[order[stop]]["station"] - first["station"]) * flight < 0
        )
        ends = turns or (
            shared != 0
            and stop == len(order)
            and flown
            and not compete
            and could_return(order, matches, start, again, flight, hits, layout)
        )
        if shared and (turns or not compete):
            for i in range(again if timed or ends else start, stop):
                if matches[order[i]]["views"] & shared:
                    matches[order[i]]["views"] = 0
        if ends:
            for i in range(stop, len(order)):
                matches[order[i]]["views"] = 0
            return again if shared else stop
        start = stop
    return len(order)


@kernel
def drop_steep_end(order: Order, matches: Structs, turn: int, hits: Hits, layout: Layout) -> int:
    """Drop the hits from the steepest leg on if it is nearly flat, else those of the last station.

    Returns the first hit that is dropped.
    """
    cut, steepest = turn - 1, FLAT_SLOPE
    for i in range(1, turn):
        dz = station_z(layout, matches, order[i]) - station_z(layout, matches, order[i - 1])
        slope = sideways(order, matches, i, hits, layout) / abs(dz) if dz != 0 else 0.0
        if slope > steepest:
            cut, steepest = i, slope
    while cut > 0 and matches[order[cut - 1]]["station"] == matches[order[cut]]["station"]:
        cut -= 1
    for hit in order[cut:turn]:
        matches[hit]["views"] = 0
    return cut


@kernel
def drop_strays(order: Order, matches: Structs) -> None:
    """Far from the track, any hit fits: extrapolation is too loose to weigh it down."""
    count = len(order)
    for i in range(1, STRAY_HITS + 1 if count > 4 * STRAY_HITS else 0):
        for low, high, edge in (0, i, i), (count - i, count, count - i):
            if (
                abs(matches[order[edge]]["station"] - matches[order[edge - 1]]["station"])
                > STRAY_GAP
            ):
                for hit in order[low:high]:
                    matches[hit]["views"] = 0
