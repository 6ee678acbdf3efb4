"""Hits that are given as pixels. Those that touch at a side or a corner make one cluster."""

import functools
from typing import NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.stack import MAX_CHANNEL
from fastkf._detector.surface_tables import extents_in_u, surface_tables
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._errors import InputError
from fastkf._lanes import Floats, Indices, Memory, entry_point, inline_kernel, unsigned
from fastkf._measurements.channels import (
    COLUMN_STEP,
    EMPTY,
    NO_CHANNEL,
    SCRAMBLE,
    channel_key,
    is_channel,
    is_masked,
    slot_of,
    table_for,
)
from fastkf._measurements.matching import Sensors, plane_of_layer, sensors_of
from fastkf._measurements.table import (
    MEASUREMENT,
    NO_PLANE,
    Columns,
    Measurements,
    Readout,
    begin,
    earlier,
    entry,
    kernel_columns,
    missing_columns,
    refuse,
    set_view,
)

# Charge that diffuses fires up to so many pixels across. In a wider cluster the particle may have
# crossed any of them, so each further pixel adds the plane's error again.
DIFFUSION_WIDTH = 4
_NAMES = ("hit_layer", "hit_column", "hit_row", "hit_charge", "hit_t")
_EARLIER_NEIGHBOURS = (-1, -COLUMN_STEP - 1, -COLUMN_STEP, -COLUMN_STEP + 1)  # as steps of a key
_FRACTIONS = 2**20  # of a pixel, in which two centres must differ
_CLUSTER = np.dtype(
    [
        ("first", "i8"),  # of its hits
        ("time", "f8"),
        *((name, "f8", (2,)) for name in ("low", "high", "sum", "charge_sum")),  # by view
        ("count", "f8"),
        ("charge", "f8"),
    ]
)


class Pixels(NamedTuple):
    layer: Memory
    column: Memory
    row: Memory
    charge: Memory  # this and `time` may be empty
    time: Memory


def choose(available: tuple[str, ...], detector: Detector) -> list[str]:
    if not {"hit_column", "hit_row"} <= set(available):
        return []
    if "hit_layer" not in available:
        raise missing_columns("hit_layer beside hit_column and hit_row", available)
    if not any(plane.pitch for plane in detector.planes):
        raise InputError(f"hit_column and hit_row need a pitch for the planes of {detector.name!r}")
    return [name for name in _NAMES[:4] if name in available]


@functools.lru_cache(maxsize=8)
def channel_ranges(detector: Detector) -> Floats:
    """(planes, views, 2): the sensor's edges, as numbers of pixels. NaN where it has no pitch."""
    views = surface_tables(detector).views
    ranges = (extents_in_u(detector) - views["first_strip"]) / views["pitch"]
    return np.ascontiguousarray(ranges.clip(-MAX_CHANNEL, MAX_CHANNEL).transpose(1, 2, 0))


@entry_point
def _keys(pixels: Pixels, sensors: Sensors, ranges: Floats) -> Indices:
    keys = np.full(len(pixels.layer), NO_CHANNEL)
    for i in range(len(keys)):
        plane = plane_of_layer(sensors, entry(pixels.layer, i))
        if plane == NO_PLANE:
            continue
        at, column, row = unsigned(plane), entry(pixels.column, i), 0.0
        on_sensor = (ranges[at, 0, 0] <= column) & (column <= ranges[at, 0, 1])
        if sensors.planes[at]["views"] == 2:
            row = entry(pixels.row, i)
            on_sensor &= (ranges[at, 1, 0] <= row) & (row <= ranges[at, 1, 1])
        if on_sensor & is_channel(column) & is_channel(row):
            keys[i] = channel_key(plane, int(column), int(row))
        elif on_sensor:
            mixed = (plane * SCRAMBLE + int(column * _FRACTIONS)) * SCRAMBLE + int(row * _FRACTIONS)
            keys[i] = -2 - (mixed & 2**62 - 1)
    return keys


def channels(columns: Columns, detector: Detector) -> Indices:
    """Each hit's key. That of a cluster's centre, with fractions, is its own, below NO_CHANNEL."""
    pixels = Pixels(*kernel_columns(columns, _NAMES))
    return _keys(pixels, sensors_of(detector), channel_ranges(detector))


@inline_kernel
def _root(parents: Indices, i: int) -> int:
    while parents[unsigned(i)] != i:
        parents[unsigned(i)] = parents[unsigned(parents[unsigned(i)])]
        i = parents[unsigned(i)]
    return i


@inline_kernel
def _join_neighbours(
    keys: Indices, start: int, stop: int, slots: Indices, parents: Indices, counts: np.ndarray
) -> None:
    """Union-find, in which a cluster's root is its first hit. A repeat stops counting."""
    for i in range(start, stop):
        parents[unsigned(i)] = i
        if counts[unsigned(i)] and keys[unsigned(i)] != NO_CHANNEL:
            slot = unsigned(slot_of(slots, keys, keys[unsigned(i)], start))
            if slots[slot] < start:
                slots[slot] = i
            else:
                parents[unsigned(i)], counts[unsigned(i)] = slots[slot], False
    for i in range(start, stop):
        if counts[unsigned(i)] and keys[unsigned(i)] >= 0:
            for step in _EARLIER_NEIGHBOURS:
                other = slots[unsigned(slot_of(slots, keys, keys[unsigned(i)] + step, start))]
                if other >= start:
                    ours, theirs = _root(parents, i), _root(parents, other)
                    parents[unsigned(max(ours, theirs))] = min(ours, theirs)


@inline_kernel
def _add_pixel(cluster: np.void, pixels: Pixels, i: int, is_first: bool) -> None:
    time, charge = entry(pixels.time, i), entry(pixels.charge, i)
    charge = 0.0 if charge < 0 else charge
    if is_first:
        cluster["first"], cluster["time"], cluster["count"], cluster["charge"] = i, time, 0.0, 0.0
    cluster["time"] = earlier(cluster["time"], time)
    cluster["count"] += 1
    cluster["charge"] += charge
    for view, number in enumerate((entry(pixels.column, i), entry(pixels.row, i))):
        if is_first:
            cluster["low"][view] = cluster["high"][view] = number
            cluster["sum"][view] = cluster["charge_sum"][view] = 0.0
        cluster["low"][view] = min(cluster["low"][view], number)
        cluster["high"][view] = max(cluster["high"][view], number)
        cluster["sum"][view] += number
        cluster["charge_sum"][view] += charge * number


@inline_kernel
def _write_cluster(
    measurement: np.void, cluster: np.void, pixels: Pixels, keys: Indices, sensors: Sensors
) -> None:
    """It lies at the centre of its charge, or of its pixels if their charges give none."""
    first = cluster["first"]
    if keys[unsigned(first)] == NO_CHANNEL:
        refuse(measurement, entry(pixels.layer, first) + cluster["sum"][0] + cluster["sum"][1])
        return
    plane = int(entry(pixels.layer, first))
    views = sensors.planes[unsigned(plane)]["views"]
    begin(measurement, plane, BOTH_VIEWS if views == 2 else 1, 0.0, cluster["time"])
    for view in range(views):
        axis, centre = sensors.axes[unsigned(plane), view], cluster["sum"][view] / cluster["count"]
        if 0 < cluster["charge"] < np.inf:
            centre = cluster["charge_sum"][view] / cluster["charge"]
        beyond = max(cluster["high"][view] - cluster["low"][view] + 1 - DIFFUSION_WIDTH, 0.0)
        u = axis["first_strip"] + axis["pitch"] * centre
        set_view(measurement, view, axis, u, axis["sigma"] * (1 + beyond))


@entry_point
def _find_clusters(
    pixels: Pixels,
    keys: Indices,
    masked: np.ndarray,
    offsets: Indices,
    sensors: Sensors,
    clusters: np.ndarray,
    out: Measurements,
) -> None:
    """The clusters keep the order of their first hits, and have the earliest of their times."""
    slots, parents = np.full(table_for(offsets), EMPTY), np.empty_like(keys)
    counts, rows = np.empty_like(masked), out.row_of_hit
    for event in range(len(offsets) - 1):
        start, stop, before, found = offsets[event], offsets[event + 1], out.offsets[event], 0
        for i in range(start, stop):
            counts[unsigned(i)] = not masked[unsigned(i)]
        _join_neighbours(keys, start, stop, slots, parents, counts)
        for i in range(start, stop):
            at = unsigned(i)
            is_first = parents[at] == i and counts[at]
            rows[at] = -1 if masked[at] else before + found if is_first else rows[parents[at]]  # type: ignore[index]
            found += is_first
            if counts[at]:
                _add_pixel(clusters[unsigned(rows[at] - before)], pixels, i, is_first)  # type: ignore[index]
        for k in range(found):
            _write_cluster(out.table[unsigned(before + k)], clusters[k], pixels, keys, sensors)
        out.offsets[event + 1] = before + found


def measure(columns: Columns, offsets: Indices, detector: Detector) -> Measurements:
    pixels, sensors = Pixels(*kernel_columns(columns, _NAMES)), sensors_of(detector)
    keys = _keys(pixels, sensors, channel_ranges(detector))
    out = Measurements(
        np.zeros_like(offsets), np.empty(len(keys), MEASUREMENT), np.empty_like(keys)
    )
    clusters = np.empty(np.diff(offsets).max(initial=0), _CLUSTER)
    _find_clusters(pixels, keys, is_masked(keys, detector), offsets, sensors, clusters, out)
    return out._replace(table=out.table[: out.offsets[-1]])


READOUT = Readout(dict.fromkeys(_NAMES[1:4], "number"), choose, measure)
