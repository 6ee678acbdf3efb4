"""Hits that are given as strip numbers. Neighbouring strips of one view make one cluster."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.detector import Detector
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._errors import InputError
from fastkf._lanes import Indices, Memory, entry_point, inline_kernel, kernel, unsigned
from fastkf._lanes.decorators import KnownTypes
from fastkf._maths.sorting import sort_by_keys
from fastkf._measurements.channels import (
    ANY,
    NO_CHANNEL,
    channel_key,
    is_channel,
    is_masked,
    masked_keys,
)
from fastkf._measurements.matching import (
    Sensors,
    choose_rules,
    plane_of_layer,
    sensors_of,
    views_of,
)
from fastkf._measurements.parts import measure_part
from fastkf._measurements.rules import apply_rule
from fastkf._measurements.table import (
    LARGEST,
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
from fastkf._status import Status

_NAMES = ("hit_layer", "hit_view", "hit_strip", "hit_t")


class Strips(NamedTuple):
    layer: Memory
    view_number: Memory  # this and `time` may be empty
    strip: Memory
    time: Memory


def choose(available: tuple[str, ...], detector: Detector) -> list[str]:
    views = ["hit_view"] if "hit_view" in available else []
    if "hit_strip" not in available or not (views or has_single_views(detector)):
        return []
    if "hit_layer" not in available:
        raise missing_columns("hit_layer beside hit_strip", available)
    if not any(plane.pitch for plane in detector.planes):
        raise InputError(f"hit_strip needs a pitch for the planes of {detector.name!r}")
    return [*views, "hit_strip", "hit_layer"]


def has_single_views(detector: Detector) -> bool:
    return all(len(plane.angles) == 1 for plane in detector.planes)


@inline_kernel
def _view(strips: Strips, i: int) -> float:
    return np.float64(strips.view_number[unsigned(i)]) if len(strips.view_number) else 0.0


@inline_kernel
def _same_view(strips: Strips, i: int, j: int) -> bool:
    same_layer = strips.layer[unsigned(i)] == strips.layer[unsigned(j)]
    return same_layer & (_view(strips, i) == _view(strips, j))


@inline_kernel
def _adjoins(strips: Strips, i: int, following: int) -> bool:
    step = strips.strip[unsigned(following)] - strips.strip[unsigned(i)]
    return _same_view(strips, i, following) & (step <= 1)


@inline_kernel
def _middle(axis: np.void, first: float, last: float) -> float:
    """A cluster lies midway between its outer strips."""
    return axis["first_strip"] + axis["pitch"] * (first + last) / 2


@inline_kernel
def _error(axis: np.void, first: float, last: float) -> float:
    """One or two strips have the plane's error.

    Each further strip adds as much again, since the particle may have crossed any of them.
    """
    return axis["sigma"] * max(last - first, 1.0)


@inline_kernel
def _write_cluster(
    measurement: np.void, strips: Strips, low: int, high: int, time: float, sensors: Sensors
) -> None:
    layer = np.float64(strips.layer[unsigned(low)])
    plane = plane_of_layer(sensors, layer)
    if plane == NO_PLANE:
        refuse(measurement, layer)
        return
    views = views_of(sensors.planes[unsigned(plane)], _view(strips, low))
    begin(measurement, plane, views, 0.0, time)
    if views == BOTH_VIEWS:  # one strip cannot give both
        measurement["status"] = Status.NON_FINITE.value
    view = unsigned(views == 2)
    axis = sensors.axes[unsigned(plane), view]
    first, last = np.float64(strips.strip[unsigned(low)]), np.float64(strips.strip[unsigned(high)])
    set_view(measurement, view, axis, _middle(axis, first, last), _error(axis, first, last))


@kernel
def _cluster_in_order(
    strips: Strips,
    start: int,
    stop: int,
    chosen: NDArray[np.int32],
    sensors: Sensors,
    out: Measurements,
    count: int,
    seen: Indices,
) -> int:
    """Cluster strips that come view by view, and rising within each. Returns the new count.

    For any others it returns -1. `chosen` has each strip's rule, which stands for its plane and
    view, and `seen` has for each rule the `start` of the last entry that used it.
    """
    i, rows, table, rules = start, out.row_of_hit, out.table, sensors.rules
    while i < stop:
        own = chosen[unsigned(i)] + 0
        rule, first = rules[unsigned(own)], np.float64(strips.strip[unsigned(i)])
        if seen[unsigned(own)] == start or not 0 < rule["views"] < BOTH_VIEWS:
            return -1
        last, time, rows[unsigned(i)], i = first, entry(strips.time, i), count, i + 1  # type: ignore[index]
        while i < stop and chosen[unsigned(i)] == own:
            step = strips.strip[unsigned(i)] - last
            if step > 1:
                break
            if not step >= 0:
                return -1
            last, time = strips.strip[unsigned(i)], earlier(time, entry(strips.time, i))
            rows[unsigned(i)], i = count, i + 1  # type: ignore[index]
        else:
            seen[unsigned(own)] = start

        u, cluster = _middle(rule, first, last), table[unsigned(count)]
        if not abs(u) < LARGEST:
            return -1
        apply_rule(rules, own, u, 0.0, table, count)
        cluster["dz"], cluster["time"], count = 0.0, time, count + 1
        if last - first > 1:
            view = rule["views"] >> 1
            axis = sensors.axes[cluster["plane"], view]
            set_view(cluster, view, axis, u, _error(axis, first, last))
    return count


@entry_point
def _cluster_any(
    strips: Strips, start: int, stop: int, sensors: Sensors, out: Measurements, count: int
) -> int:
    """As `_cluster_in_order`, for strips in any order. The clusters keep that of their first."""
    size, rows = stop - start, out.row_of_hit[start:stop]  # type: ignore[index]
    keys, order, ends = np.empty((size, 3)), np.empty(2 * size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        layer, strip = entry(strips.layer, start + i), entry(strips.strip, start + i)
        for column, key in enumerate((layer, _view(strips, start + i), strip)):
            keys[i, column] = np.inf if np.isnan(key) else key
    sort_by_keys(order, keys, size, 3)

    low = 0
    for i in range(size):
        rows[order[i]], ends[low] = -1 - low, i  # for now, where its cluster starts in `order`
        if i + 1 < size and not _adjoins(strips, start + order[i], start + order[i + 1]):
            low = i + 1
    for i in range(size):
        if rows[i] < 0:
            low, time = -1 - rows[i], np.nan
            for member in order[low : ends[low] + 1]:
                rows[member], time = count, earlier(time, entry(strips.time, start + member))
            outer = start + order[low], start + order[ends[low]]
            _write_cluster(out.table[count], strips, outer[0], outer[1], time, sensors)
            count += 1
    return count


@entry_point
def _find_clusters(strips: Strips, offsets: Indices, sensors: Sensors, out: Measurements) -> None:
    """A cluster has the earliest of its strips' times."""
    seen, chosen, count = np.full(len(sensors.rules), -1), np.empty(len(out.table), np.int32), 0
    choose_rules(chosen, strips.layer[:0], strips.layer, strips.view_number, sensors)
    for number in range(len(offsets) - 1):
        start, stop = offsets[number], offsets[number + 1]
        after = _cluster_in_order(strips, start, stop, chosen, sensors, out, count, seen)
        count = after if after >= 0 else _cluster_any(strips, start, stop, sensors, out, count)
        out.offsets[number + 1] = count


_MACHINE_CODE = KnownTypes()


@entry_point
def _keys(strips: Strips, sensors: Sensors) -> Indices:
    keys = np.full(len(strips.layer), NO_CHANNEL)
    for i in range(len(keys)):
        plane, strip = plane_of_layer(sensors, entry(strips.layer, i)), entry(strips.strip, i)
        if plane != NO_PLANE and is_channel(strip):
            views = views_of(sensors.planes[plane], _view(strips, i))
            if views in (1, 2) and sensors.axes[plane, views - 1]["pitch"] > 0:
                column, row = (int(strip), ANY) if views == 1 else (ANY, int(strip))
                keys[i] = channel_key(plane, column, row)
    return keys


def channels(columns: Columns, detector: Detector) -> Indices:
    return _keys(Strips(*kernel_columns(columns, _NAMES)), sensors_of(detector))


def measure(columns: Columns, offsets: Indices, detector: Detector) -> Measurements:
    if len(masked_keys(detector)) == 0:
        return _clusters(columns, offsets, detector)
    unmasked = ~is_masked(channels(columns, detector), detector)
    return measure_part(_clusters, unmasked, columns, offsets, detector)


def _clusters(columns: Columns, offsets: Indices, detector: Detector) -> Measurements:
    strips, hits = Strips(*kernel_columns(columns, _NAMES)), offsets.item(-1)
    out = Measurements(
        np.zeros_like(offsets), np.empty(hits, MEASUREMENT), np.empty(hits, np.int64)
    )
    _MACHINE_CODE.call(
        _find_clusters, strips.strip.itemsize, strips, offsets, sensors_of(detector), out
    )
    return out._replace(table=out.table[: out.offsets[-1]])


READOUT = Readout({"hit_strip": "index"}, choose, measure)
