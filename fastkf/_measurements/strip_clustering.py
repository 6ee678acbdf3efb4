"""Strip numbers into hits: neighbouring strips of one view make one cluster."""

import numpy as np
from numpy.typing import NDArray

from fastkf._lanes import Floats, Indices, entry_point, inline_kernel, kernel, unsigned

# The rows of the tables. Strips have the first three, and both have a time if it is given.
STRIP_COLUMNS = ("hit_layer", "hit_view", "hit_strip", "hit_t")
CLUSTER_COLUMNS = ("hit_layer", "hit_view", "hit_u", "hit_eu", "hit_t")
LAYER, VIEW_NUMBER, STRIP, STRIP_TIME = range(4)
POSITION, ERROR, TIME = range(2, 5)


@inline_kernel
def _precedes(strips: Floats, i: int, j: int) -> bool:
    """By layer, view and strip, with NaN last."""
    for row in range(3):
        first, second = strips[row, unsigned(i)], strips[row, unsigned(j)]
        if first < second or (np.isnan(second) and not np.isnan(first)):
            return True
        if second < first or (np.isnan(first) and not np.isnan(second)):
            return False
    return False


@kernel
def _sort(order: Indices, strips: Floats) -> None:
    """Shell's sort with Knuth's gaps, which for a few strips is an insertion sort."""
    gap = 1
    while gap < len(order) // 9:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, len(order)):
            strip, j = order[i], i
            while j >= gap and _precedes(strips, strip, order[j - gap]):
                order[j] = order[j - gap]
                j -= gap
            order[j] = strip
        gap //= 3


@inline_kernel
def _write(
    strips: Floats, low: int, high: int, time: float, views: NDArray[np.void], out: Floats, at: int
) -> None:
    """A cluster lies midway between its outer strips.

    One or two strips have the plane's error. Each further strip adds as much again, since the
    particle may have crossed any of them.
    """
    at, low, high = unsigned(at), unsigned(low), unsigned(high)
    layer, side = strips[LAYER, low], strips[VIEW_NUMBER, low]
    # The fit itself reports a layer or view that does not exist.
    view = views[np.uintp(layer if 0 <= layer < len(views) else 0.0), np.uintp(side >= 1)]
    first, last = strips[STRIP, low], strips[STRIP, high]
    out[LAYER, at], out[VIEW_NUMBER, at] = layer, side
    out[POSITION, at] = view["first_strip"] + view["pitch"] * (first + last) / 2
    out[ERROR, at] = view["sigma"] * max(last - first, 1.0)
    if len(out) > TIME:
        out[TIME, at] = time


@kernel
def _cluster_run(
    strips: Floats,
    start: int,
    stop: int,
    views: NDArray[np.void],
    out: Floats,
    count: int,
    cluster_of: Indices,
    work: Indices,
) -> int:
    """Cluster strips in any order. Returns the new count; the order is that of their first rows."""
    order, ends = work[0, start:stop], work[1]
    for i in range(len(order)):
        order[i] = start + i
    _sort(order, strips)
    low = 0
    for i in range(len(order)):
        cluster_of[order[i]] = -1 - low  # for now, where its cluster starts in `order`
        ends[start + low] = i
        following = order[min(i + 1, len(order) - 1)]
        if not (
            strips[LAYER, following] == strips[LAYER, order[i]]
            and strips[VIEW_NUMBER, following] == strips[VIEW_NUMBER, order[i]]
            and strips[STRIP, following] - strips[STRIP, order[i]] <= 1
        ):
            low = i + 1
    for row in range(start, stop):
        if cluster_of[row] < 0:
            low = -1 - cluster_of[row]
            high, time = ends[start + low], np.nan
            for member in order[low : high + 1]:
                cluster_of[member] = count
                if len(out) > TIME and not strips[STRIP_TIME, member] >= time:
                    time = (
                        time if np.isnan(strips[STRIP_TIME, member]) else strips[STRIP_TIME, member]
                    )
            _write(strips, order[low], order[high], time, views, out, count)
            count += 1
    return count


@inline_kernel
def _is_grouped(strips: Floats, start: int, stop: int) -> bool:
    """Whether the layers only rise or only fall, and within each the views and strips rise."""
    rises = falls = muddled = False
    for i in range(start + 1, stop):
        here, before = unsigned(i), unsigned(i - 1)
        step = strips[LAYER, here] - strips[LAYER, before]
        turn = strips[VIEW_NUMBER, here] - strips[VIEW_NUMBER, before]
        onward = (turn > 0) | ((turn == 0) & (strips[STRIP, here] >= strips[STRIP, before]))
        rises, falls = rises | (step > 0), falls | (step < 0)
        muddled |= not ((abs(step) > 0) | ((step == 0) & onward))
    return not (muddled or (rises and falls))


@entry_point
def find_clusters(
    strips: Floats, offsets: Indices, views: NDArray[np.void]
) -> tuple[Floats, Indices, Indices]:
    """The clusters, with room to spare, their tracks' offsets, and each strip's cluster.

    `views` is VIEW (planes, 2). A cluster has the earliest of its strips' times.
    """
    total = strips.shape[1]
    out, cluster_of = np.empty((len(strips) + 1, total)), np.empty(total, np.int64)
    bounds, work = np.zeros(len(offsets), np.int64), np.empty((2, total), np.int64)
    count, timed = 0, len(strips) > STRIP_TIME
    for track in range(len(offsets) - 1):
        start, stop = offsets[track], offsets[track + 1]
        if not _is_grouped(strips, start, stop):
            count = _cluster_run(strips, start, stop, views, out, count, cluster_of, work)
            start = stop
        low, time = start, np.nan
        for i in range(start, stop):
            here, following = unsigned(i), unsigned(min(i + 1, stop - 1))
            cluster_of[here] = count
            own = strips[STRIP_TIME, here] if timed else np.nan
            time = own if own < time or np.isnan(time) else time
            if (
                following == here
                or strips[VIEW_NUMBER, following] != strips[VIEW_NUMBER, here]
                or strips[LAYER, following] != strips[LAYER, here]
                or not strips[STRIP, following] - strips[STRIP, here] <= 1
            ):
                _write(strips, low, i, time, views, out, count)
                count, low, time = count + 1, i + 1, np.nan
        bounds[track + 1] = count
    return out, bounds, cluster_of
