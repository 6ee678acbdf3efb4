"""Putting a track's hits in the order of flight. `order` lists them."""

from typing import NamedTuple, TypeAlias

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._fit.inputs import AUTO, DOWN, ORDER, TIME, UP, Layout
from fastkf._fit.prepare.summary import Order, station_of, station_z
from fastkf._fit.thresholds import CLEAR_MAJORITY, DECISIVE_TIMING, MAX_TRIMS, WILD_TIME
from fastkf._lanes import Floats, Indices, Structs, inline_kernel, kernel
from fastkf._maths.sorting import sort_by_keys

AS_GIVEN, REVERSED, SORTED = range(3)
SORT_KEYS = 3
SortMemory: TypeAlias = tuple[Floats, Indices]  # for `sort_by_keys`


@kernel
def _walk(order: Order, hits: Structs, layout: Layout) -> tuple[int, int, bool, float]:
    """The first and last step's sign, whether a particle could fly this path, and the mean sign.

    A particle turns by crossing a plane twice. Once, and not at the start, it may miss one of them.
    """
    first = latest = steps = total = 0
    possible, repeated, missed = True, False, False
    for i in range(1, len(order)):
        step = station_of(hits[order[i]], layout) - station_of(hits[order[i - 1]], layout)
        if step != 0:
            sign = 1 if step > 0 else -1
            if latest == 0:
                first = sign
            elif sign != latest:
                possible &= abs(step) <= 2 and (repeated or (steps >= 3 and not missed))
                missed |= not repeated
            latest = sign
            steps += 1
            total += sign
        repeated = step == 0
    return first, latest, possible, total / max(steps, 1)


class TimeLine(NamedTuple):
    """A straight line through hit times against distance, by least squares."""

    hits: float
    distance: float  # the means
    time: float
    spread: float  # the sums of squares and products about them
    covariance: float


@inline_kernel
def _time_residual(line: TimeLine, distance: float, time: float) -> float:
    """The size of a time's residual, scaled up by as much as the hit pulls the line to itself."""
    away = distance - line.distance
    own_share = 1 / line.hits + away * away / line.spread
    residual = time - line.time - away * line.covariance / line.spread
    return abs(residual) / np.sqrt(max(1 - own_share, 0.1))


@kernel
def _fit_times(
    order: Order, hits: Structs, layout: Layout, along_path: bool, old: TimeLine, cut: float
) -> tuple[TimeLine, float]:
    """The line through the times within `cut` of the `old` one, and the worst of those by `old`."""
    count = distance = sum_s = sum_t = sum_ss = sum_st = worst = 0.0
    previous, start = station_z(hits[order[0]], layout), 0.0
    for hit in order:
        z, time = station_z(hits[hit], layout), hits[hit]["time"]
        distance += abs(z - previous) if along_path else z - previous
        previous = z
        residual = _time_residual(old, distance, time) if old.hits else 0.0
        if np.isfinite(time) and residual < cut:
            start = time if count == 0 else start  # clocks may count from long ago
            count, worst = count + 1, max(worst, residual)
            sum_s, sum_ss = sum_s + distance, sum_ss + distance * distance
            sum_t, sum_st = sum_t + (time - start), sum_st + distance * (time - start)
    mean_s, mean_t = sum_s / max(count, 1.0), sum_t / max(count, 1.0)
    spread, covariance = sum_ss - sum_s * mean_s, sum_st - sum_s * mean_t
    return TimeLine(count, mean_s, start + mean_t, spread, covariance), worst


@kernel
def _timing(order: Order, hits: Structs, layout: Layout, along_path: bool) -> float:
    """The log of the odds that time rises along the path, or along z, at the speed of light.

    One noise hit's time could outweigh all the others, so the wildest times are left out first.
    """
    unset, cut = TimeLine(0.0, 0.0, 0.0, 0.0, 0.0), np.inf
    line, _ = _fit_times(order, hits, layout, along_path, unset, cut)
    fewest = max(line.hits / 2, 3.0)
    for _ in range(2 * MAX_TRIMS - 1):  # in turn, find the line's worst time and fit it again
        trimmed, worst = _fit_times(order, hits, layout, along_path, line, cut)
        if trimmed.hits < fewest:
            break
        if trimmed.hits == line.hits:
            if worst < WILD_TIME * layout.time_resolution:
                break
            cut = 0.9 * worst
        line = trimmed
    return 2 * line.covariance / (LIGHT_SPEED * layout.time_resolution**2)


@kernel
def _sort(order: Order, hits: Structs, layout: Layout, flight: int, scratch: SortMemory) -> None:
    """By station along the flight, then by plane and time."""
    keys, places = scratch
    for i, index in enumerate(order):
        hit = hits[index]
        time = np.inf if np.isnan(hit["time"]) else hit["time"]
        keys[i, 0], keys[i, 1], keys[i, 2] = station_of(hit, layout) * flight, hit["plane"], time
    sort_by_keys(places, keys, len(order), SORT_KEYS)
    start = order[0]  # they are still as they were given
    for i in range(len(order)):
        order[i] = start + places[i]


@kernel
def has_times(order: Order, hits: Structs) -> bool:
    untimed = 0
    while untimed < len(order) and np.isnan(hits[order[untimed]]["time"]):
        untimed += 1
    return untimed < len(order)


@inline_kernel
def _ends_in_time(order: Order, hits: Structs) -> bool:
    """Whether the times of a track's ends give no reason to look at the others."""
    first, last = hits[order[0]]["time"], hits[order[-1]]["time"]
    return last >= first or not has_times(order, hits)


@inline_kernel
def is_in_order(order: Order, hits: Structs, steady: int, direction: int) -> bool:
    """Whether `put_in_order` would leave a steady track as it is, as it does most."""
    if direction == AUTO:
        return _ends_in_time(order, hits)
    return direction == ORDER or direction == (UP if steady > 0 else DOWN)


@inline_kernel
def put_in_order(
    order: Order, hits: Structs, layout: Layout, direction: int, scratch: SortMemory
) -> tuple[int, int]:
    """Returns the sign of pz at the first hit, 0 if nothing shows it, and what was done."""
    first, last, possible, majority = _walk(order, hits, layout)
    if first == 0 or direction == ORDER:
        return first if first != 0 else 1, AS_GIVEN
    if direction in (AUTO, TIME):
        if possible and direction == AUTO and _ends_in_time(order, hits):
            return first, AS_GIVEN
        odds = _timing(order, hits, layout, possible) if has_times(order, hits) else 0.0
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
        _sort(order, hits, layout, flight, scratch)
        return flight, SORTED
    if not reverse:
        return flight, AS_GIVEN
    for i in range(len(order) // 2):
        order[i], order[-1 - i] = order[-1 - i], order[i]
    return -last, REVERSED
