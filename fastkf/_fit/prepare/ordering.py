"""Putting a track's hits in the order of flight. `order` lists them."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from fastkf._fit.inputs import AUTO, DOWN, ORDER, TIME, UP, Layout
from fastkf._fit.prepare.summary import Order
from fastkf._fit.prepare.timing import PADDING, odds_of_rising
from fastkf._fit.thresholds import CLEAR_MAJORITY, DECISIVE_TIMING
from fastkf._lanes import Floats, Indices, Structs, aligned_empty, inline_kernel, kernel, unsigned

AS_GIVEN, REVERSED, SORTED = range(3)
NO_HIT = -1


class Path(NamedTuple):
    """One track's hits as they were given, and room to sort them."""

    station: Indices
    distance: Floats  # z at first
    time: Floats  # infinite if it has none
    next_hit: Indices  # on the same plane
    first_hit: Indices  # for each plane; `NO_HIT` between sorts


@register_jitable
def new_path(hits: int, planes: int) -> Path:
    numbers = aligned_empty(2 * hits + planes, np.int64)
    reals = aligned_empty((2, hits + PADDING), np.float64)
    for plane in range(planes):
        numbers[2 * hits + plane] = NO_HIT
    return Path(numbers[:hits], reals[0], reals[1], numbers[hits : 2 * hits], numbers[2 * hits :])


@inline_kernel
def _trace(path: Path, hits: Structs, layout: Layout) -> None:
    """Enter one track's hits."""
    stations, distances, times = path.station, path.distance, path.time
    planes, sites = layout.planes, layout.stations
    for i in range(len(hits)):
        stations[i] = station = planes[unsigned(hits[i]["plane"])]["station"]
        distances[i], time = sites[unsigned(station)]["z"], hits[i]["time"]
        times[i] = time if time < np.inf else np.inf


@inline_kernel
def _walk(stations: Indices) -> tuple[int, int, bool, float]:
    """The first and last step's sign, whether a particle could fly this path, and the mean sign.

    A particle turns by crossing a plane twice. Once, and not at the start, it may miss one of them.
    """
    first = latest = steps = total = 0
    possible, missed = True, False
    for i in range(1, len(stations)):
        step = stations[unsigned(i)] - stations[unsigned(i - 1)]
        if step == 0:
            continue
        if step * latest <= 0:
            if latest == 0:
                first = 1 if step > 0 else -1
            else:
                repeated = stations[i - 1] == stations[i - 2]
                possible &= abs(step) <= 2 and (repeated or (steps >= 3 and not missed))
                missed |= not repeated
            latest = 1 if step > 0 else -1
        steps, total = steps + 1, total + latest
    return first, latest, possible, total / max(steps, 1)


@inline_kernel
def _timing(path: Path, count: int, along_path: bool, layout: Layout) -> float:
    """The log of the odds that time rises along the path, or else along z."""
    distances, first = path.distance, path.distance[0]
    if along_path:
        previous, distance = first, 0.0
        for i in range(count):
            distance += abs(distances[i] - previous)
            previous, distances[i] = distances[i], distance
    else:
        for i in range(count):
            distances[i] -= first
    return odds_of_rising(distances, path.time, count, layout.time_resolution)


@inline_kernel
def _sort(order: Order, hits: Structs, path: Path, layout: Layout, flight: int) -> None:
    """By station along the flight, then by plane and time. Each plane keeps a list of its hits."""
    start, times, next_hit, first_hit = order[0], path.time, path.next_hit, path.first_hit
    stations, sites = path.station, layout.stations
    low = high = stations[0]
    for i in range(len(order)):
        low, high = min(low, stations[i]), max(high, stations[i])
    for i in range(len(order) - 1, -1, -1):  # they are still as they were given
        plane = unsigned(hits[unsigned(start + i)]["plane"])
        before, after = NO_HIT, first_hit[plane]
        while after != NO_HIT and times[unsigned(after)] < times[unsigned(i)]:
            before, after = after, next_hit[unsigned(after)]
        next_hit[unsigned(i)] = after
        if before == NO_HIT:
            first_hit[plane] = i
        else:
            next_hit[unsigned(before)] = i

    count = 0
    for step in range(high + 1 - low):
        site = sites[unsigned(low + step if flight > 0 else high - step)]
        for plane in range(site["first_plane"], site["stop_plane"]):
            i, first_hit[unsigned(plane)] = first_hit[unsigned(plane)], NO_HIT
            while i != NO_HIT:
                order[unsigned(count)], count, i = start + i, count + 1, next_hit[unsigned(i)]


@kernel
def has_times(order: Order, hits: Structs) -> bool:
    untimed = 0
    while untimed < len(order) and np.isnan(hits[order[untimed]]["time"]):
        untimed += 1
    return untimed < len(order)


@inline_kernel
def _ends_in_time(order: Order, hits: Structs) -> bool:
    """Whether the times of a track's ends give no reason to look at the others."""
    first, last = hits[order[0]]["time"], hits[order[unsigned(len(order) - 1)]]["time"]
    return last >= first or not has_times(order, hits)


@inline_kernel
def is_in_order(order: Order, hits: Structs, flight: int, direction: int) -> bool:
    """Whether `put_in_order` would leave as it is a track whose every step has this sign."""
    if direction == AUTO:
        return _ends_in_time(order, hits)
    return direction == ORDER or direction == (UP if flight > 0 else DOWN)


@inline_kernel
def put_in_order(
    order: Order, hits: Structs, path: Path, layout: Layout, direction: int
) -> tuple[int, int]:
    """Returns the sign of pz at the first hit, 0 if nothing shows it, and what was done."""
    _trace(path, hits[order[0] : order[0] + len(order)], layout)
    first, last, possible, majority = _walk(path.station[: len(order)])
    if first == 0 or direction == ORDER:
        return first if first != 0 else 1, AS_GIVEN
    if direction in (AUTO, TIME):
        if possible and direction == AUTO and _ends_in_time(order, hits):
            return first, AS_GIVEN
        odds = _timing(path, len(order), possible, layout) if has_times(order, hits) else 0.0
        decides = direction == TIME or abs(odds) > DECISIVE_TIMING
        if possible:
            flight = 0 if decides and odds == 0 else first
            reverse = decides and odds < 0
        else:
            evidence = odds if decides or abs(majority) < CLEAR_MAJORITY else majority
            flight, reverse = 1 if evidence > 0 else -1 if evidence < 0 else 0, False
    else:
        flight = 1 if direction == UP else -1
        reverse = first != flight
        possible &= not reverse or -last == flight
    if not possible:
        _sort(order, hits, path, layout, flight)
        return flight, SORTED
    if not reverse:
        return flight, AS_GIVEN
    for i in range(len(order) // 2):
        order[i], order[-1 - i] = order[-1 - i], order[i]
    return -last, REVERSED
