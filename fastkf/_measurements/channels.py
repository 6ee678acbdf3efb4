"""Channels, such as pixels and strips: each as one number, their masks, and their repeats."""

import functools
from typing import Any

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.stack import MAX_CHANNEL
from fastkf._lanes import Indices, entry_point, inline_kernel, unsigned

# A key has the plane in its top bits, then the column, then the row. A strip of view 0 is a column
# with ANY row, and one of view 1 a row with ANY column.
ANY = -2 * MAX_CHANNEL
COLUMN_STEP = 4 * MAX_CHANNEL
PLANE_STEP = COLUMN_STEP**2
NO_CHANNEL = EMPTY = -1
SCRAMBLE = 0x2545F4914F6CDD1D  # odd, with no pattern in its bits
SLOTS_PER_KEY = 8  # in a hash table; a search for an absent key then seldom meets another


def key_of(plane: Any, column: Any, row: Any) -> Any:
    """Of whole numbers, or arrays of them."""
    return plane * PLANE_STEP + (column - ANY) * COLUMN_STEP + row - ANY


channel_key = inline_kernel(key_of)


def channel_of(keys: Indices) -> tuple[Indices, Indices, Indices]:
    """The plane, column and row."""
    return keys // PLANE_STEP, keys % PLANE_STEP // COLUMN_STEP + ANY, keys % COLUMN_STEP + ANY


@inline_kernel
def is_channel(number: float) -> bool:
    return (abs(number) <= MAX_CHANNEL) & (number == np.floor(number))


@inline_kernel
def table_size(keys: int) -> int:
    size = 2
    while size < SLOTS_PER_KEY * keys:
        size *= 2
    return size


@inline_kernel
def slot_of(slots: Indices, keys: Indices, key: int, first: int) -> int:
    """Where a hash table has this key's index in `keys`, or else has room for it.

    An index below `first` counts as empty, so one table serves event after event.
    """
    last = len(slots) - 1
    slot = key * SCRAMBLE >> 32 & last
    while slots[unsigned(slot)] >= first and keys[unsigned(slots[unsigned(slot)])] != key:
        slot = slot + 1 & last
    return slot


@inline_kernel
def table_for(offsets: Indices) -> int:
    """The size of a hash table that holds the largest event."""
    most = 0
    for event in range(len(offsets) - 1):
        most = max(most, offsets[event + 1] - offsets[event])
    return table_size(most)


@entry_point
def first_alike(keys: Indices, offsets: Indices) -> Indices:
    """For each key, the index of the first in its event that equals it."""
    slots, first = np.full(table_for(offsets), EMPTY), np.empty_like(keys)
    for event in range(len(offsets) - 1):
        for i in range(offsets[event], offsets[event + 1]):
            slot = slot_of(slots, keys, keys[i], offsets[event])
            if slots[slot] < offsets[event]:
                slots[slot] = i
            first[i] = slots[slot]
    return first


@functools.lru_cache(maxsize=8)
def masked_keys(detector: Detector) -> Indices:
    keys = []
    for k, plane in enumerate(detector.planes):
        keys += [key_of(k, *pixel) for pixel in plane.masked_pixels]
        keys += [
            key_of(k, ANY, n) if view else key_of(k, n, ANY) for view, n in plane.masked_strips
        ]
    return np.array(keys, np.int64)


@entry_point
def _are_listed(keys: Indices, listed: Indices) -> np.ndarray:
    slots, strips = np.full(table_size(len(listed)), EMPTY), False
    for i, key in enumerate(listed):
        slots[slot_of(slots, listed, key, 0)] = i
        strips |= key % COLUMN_STEP == 0 or key % PLANE_STEP < COLUMN_STEP
    found = np.zeros(len(keys), np.bool_)
    for i, key in enumerate(keys):
        row = key & COLUMN_STEP - 1
        column = (key & PLANE_STEP - 1) - row
        for wider in key, key - row, key - column:  # the pixel, its column and its row
            found[i] |= slots[unsigned(slot_of(slots, listed, wider, 0))] != EMPTY
            if not strips or key < 0:
                break
    return found


def is_masked(keys: Indices, detector: Detector) -> np.ndarray:
    """A negative key is no channel's, and is never masked."""
    listed = masked_keys(detector)
    return _are_listed(keys, listed) if len(listed) else np.zeros(len(keys), bool)
