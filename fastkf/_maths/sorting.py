"""Sorting in kernels, which cannot allocate."""

from fastkf._lanes import Floats, Indices, inline_kernel, kernel, unsigned


@inline_kernel
def _precedes(keys: Floats, columns: int, first: int, second: int) -> bool:
    for column in range(columns):
        ours, theirs = keys[unsigned(first), column], keys[unsigned(second), column]
        if ours != theirs:
            return ours < theirs
    return False


@inline_kernel
def _end_of_run(order: Indices, start: int, keys: Floats, columns: int) -> int:
    stop = min(start + 1, len(order))
    while stop < len(order) and not _precedes(keys, columns, order[stop], order[stop - 1]):
        stop += 1
    return stop


@kernel
def sort_by_keys(order: Indices, keys: Floats, count: int, columns: int) -> None:
    """Put into order[:count] the first `count` rows of `keys`, sorted by their first `columns`.

    `order` needs room for twice as many, and no key may be NaN. The sort is stable. It merges the
    runs that are in order already, so hits that come view by view take one pass.
    """
    source, target = order[:count], order[count : 2 * count]
    for i in range(count):
        source[i] = i
    middle = _end_of_run(source, 0, keys, columns)
    while middle < count:
        start = 0
        while start < count:
            left, right, stop = start, middle, _end_of_run(source, middle, keys, columns)
            for at in range(start, stop):
                if left < middle and not (
                    right < stop and _precedes(keys, columns, source[right], source[left])
                ):
                    target[at], left = source[left], left + 1
                else:
                    target[at], right = source[right], right + 1
            start, middle = stop, _end_of_run(source, stop, keys, columns)
        for i in range(count):
            source[i] = target[i]
        middle = _end_of_run(source, 0, keys, columns)
