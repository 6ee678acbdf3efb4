"""Putting a track's hits in the order of flight. `order` lists them; `found` has their planes."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._kernels.fit.hits import column
from fastkf._kernels.fit.inputs import AUTO, ORDER, TIME, UP, Hits, Layout
from fastkf._lanes import inline_kernel, kernel

LIGHT_SPEED = 299.792458  # mm/ns
DECISIVE_TIMING = 12.0  # the log of the odds at which times overrule the order of the hits
WILD_TIME = 5.0  # time resolutions off the line through a track's times
MAX_TRIMS = 32
CLEAR_MAJORITY = 0.6  # (steps one way - steps the other way) / steps
AS_GIVEN, REVERSED, SORTED = range(3)


@kernel
def _walk(order: Any, found: Any) -> tuple[int, int, bool, float]:
    """The first and last step's sign, whether a particle could fly this path, and the mean sign.

    A particle turns by crossing a plane twice. Once, and not at the start, it may miss one of them.
    """
    first = latest = steps = total = 0
    possible, repeated, missed = True, False, False
    for i in range(1, len(order)):
        step = found[order[i]].plane - found[order[i - 1]].plane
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


class Clock(NamedTuple):
    """A straight line through hit times against distance, by least squares."""

    hits: float
    distance: float  # the means
    time: float
    spread: float  # the sums of squares and products about them
    covariance: float


@inline_kernel
def _lateness(clock: Clock, distance: float, time: float) -> float:
    """The size of a time's residual, scaled up by as much as the hit pulls the line to itself."""
    away = distance - clock.distance
    own_share = 1 / clock.hits + away * away / clock.spread
    residual = time - clock.time - away * clock.covariance / clock.spread
    return abs(residual) / np.sqrt(max(1 - own_share, 0.1))


@kernel
def _set_clock(
    order: Any, found: Any, hits: Hits, layout: Layout, along_path: bool, old: Clock, cut: float
) -> tuple[Clock, float]:
    """The line through the times within `cut` of the `old` one, and the worst of those by `old`."""
    count = distance = sum_s = sum_t = sum_ss = sum_st = worst = 0.0
    previous, start = layout.planes[found[order[0]].plane].z, 0.0
    for hit in order:
        z, time = layout.planes[found[hit].plane].z, column(hits, hits.rows.t, hit)
        distance += abs(z - previous) if along_path else z - previous
        previous = z
        lateness = _lateness(old, distance, time) if old.hits else 0.0
        if np.isfinite(time) and lateness < cut:
            start = time if count == 0 else start  # clocks may count from long ago
            count, worst = count + 1, max(worst, lateness)
            sum_s, sum_ss = sum_s + distance, sum_ss + distance * distance
            sum_t, sum_st = sum_t + (time - start), sum_st + distance * (time - start)
    mean_s, mean_t = sum_s / max(count, 1.0), sum_t / max(count, 1.0)
    spread, covariance = sum_ss - sum_s * mean_s, sum_st - sum_s * mean_t
    return Clock(count, mean_s, start + mean_t, spread, covariance), worst


@kernel
def _timing(order: Any, found: Any, hits: Hits, layout: Layout, along_path: bool) -> float:
    """The log of the odds that time rises along the path, or along z, at the speed of light.

    One noise hit's time could outweigh all the others, so the wildest times are left out first.
    """
    unset, cut = Clock(0.0, 0.0, 0.0, 0.0, 0.0), np.inf
    clock, _ = _set_clock(order, found, hits, layout, along_path, unset, cut)
    fewest = max(clock.hits / 2, 3.0)
    for _ in range(2 * MAX_TRIMS - 1):  # in turn, find the line's worst time and fit it again
        trimmed, worst = _set_clock(order, found, hits, layout, along_path, clock, cut)
        if trimmed.hits < fewest:
            break
        if trimmed.hits == clock.hits:
            if worst < WILD_TIME * layout.time_resolution:
                break
            cut = 0.9 * worst
        clock = trimmed
    return 2 * clock.covariance / (LIGHT_SPEED * layout.time_resolution**2)


@kernel
def _sort(order: Any, found: Any, hits: Hits, flight: int) -> None:
    """By plane along the flight, then by time: an insertion sort, since tracks are short."""
    for i in range(1, len(order)):
        hit, j = order[i], i
        time = column(hits, hits.rows.t, hit)
        while j > 0:
            ahead = (found[order[j - 1]].plane - found[hit].plane) * flight
            if ahead < 0 or (ahead == 0 and not column(hits, hits.rows.t, order[j - 1]) > time):
                break
            order[j] = order[j - 1]
            j -= 1
        order[j] = hit


@inline_kernel
def put_in_order(
    order: Any, found: Any, steady: int, hits: Hits, layout: Layout, direction: int
) -> tuple[int, int]:
    """Returns the sign of pz at the first hit, 0 if nothing shows it, and what was done.

    `steady` is the sign of every step from plane to plane, if they all have one; else 0.
    """
    walked = (steady, steady, True, float(steady)) if steady else _walk(order, found)
    first, last, possible, majority = walked
    if first == 0 or direction == ORDER:
        return first if first != 0 else 1, AS_GIVEN
    if direction in (AUTO, TIME):
        elapsed = column(hits, hits.rows.t, order[-1]) - column(hits, hits.rows.t, order[0])
        if possible and direction == AUTO and not elapsed < 0:
            return first, AS_GIVEN
        odds = _timing(order, found, hits, layout, possible)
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
        _sort(order, found, hits, flight)
        return flight, SORTED
    if not reverse:
        return flight, AS_GIVEN
    for i in range(len(order) // 2):
        order[i], order[-1 - i] = order[-1 - i], order[i]
    return -last, REVERSED
