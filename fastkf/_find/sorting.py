"""Sorting and searching without allocation."""

from fastkf._find.workspace import Records
from fastkf._lanes import Floats, Indices, inline_kernel, kernel


@inline_kernel
def _precedes(keys: Floats, columns: int, a: int, b: int) -> bool:
    for column in range(columns):
        if keys[a, column] != keys[b, column]:
            return keys[a, column] < keys[b, column]
    return a < b


@kernel
def sort_by_keys(order: Indices, keys: Floats, count: int, columns: int) -> None:
    """Shell's sort of the first `count` rows of `keys` by their first `columns`, into `order`."""
    ordered = True
    for i in range(count):
        order[i] = i
        ordered = ordered and (i == 0 or _precedes(keys, columns, i - 1, i))
    step = 0 if ordered else count // 5 + 1
    while step > 0:
        for i in range(step, count):
            row, j = order[i], i
            while j >= step and _precedes(keys, columns, row, order[j - step]):
                order[j] = order[j - step]
                j -= step
            order[j] = row
        step = 0 if step == 1 else max(step * 3 // 8, 1)


@kernel
def sort_records(records: Records, order: Indices, keys: Floats, count: int, columns: int) -> None:
    """Put the first `count` records in the order of their keys. The record after them is lost."""
    sort_by_keys(order, keys, count, columns)
    for first in range(count):
        if order[first] != first:
            records[count], i = records[first], first
            while order[i] != first:
                source = order[i]
                records[i], order[i] = records[source], i
                i = source
            records[i], order[i] = records[count], i


@inline_kernel
def first_measurement(measurements: Records, low: int, high: int, value: float) -> int:
    """The first of measurements[low:high] that is not below `value`."""
    while low < high:
        middle = (low + high) >> 1
        if measurements[middle].value[0] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inline_kernel
def first_point(points: Records, low: int, high: int, x: float) -> int:
    """The first of points[low:high] that is not below `x`."""
    while low < high:
        middle = (low + high) >> 1
        if points[middle].x < x:
            low = middle + 1
        else:
            high = middle
    return low
