"""Putting a track's hits in the order of flight. `order` lists them; `found` has their planes."""

from typing import Any

import numpy as np

from fastkf._kernels.fit.hits import column
from fastkf._kernels.fit.inputs import AUTO, ORDER, TIME, UP, Hits, Layout
from fastkf._lanes import inline_kernel, kernel

LIGHT_SPEED = 299.792458  # mm/ns
DECISIVE_TIMING = 12.0  # the log of the odds at which times overrule the order of the hits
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


@kernel
def _timing(order: Any, found: Any, hits: Hits, layout: Layout, along_path: bool) -> float:
    """The log of the odds that time rises along the path, or along z, at the speed of light."""
    count = distance = sum_s = sum_t = sum_st = 0.0
    previous, start = layout.planes[found[order[0]].plane].z, np.nan
    for hit in order:
        z, time = layout.planes[found[hit].plane].z, column(hits, hits.rows.t, hit)
        distance += abs(z - previous) if along_path else z - previous
        previous = z
        if np.isfinite(time):
            start = time if count == 0 else start  # clocks may count from long ago
            count += 1
            sum_s += distance
            sum_t += time - start
            sum_st += distance * (time - start)
    covariance = sum_st - sum_s * sum_t / max(count, 1.0)
    return 2 * covariance / (LIGHT_SPEED * layout.time_resolution**2)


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
