"""An event's hits, sorted in each layer, and the background that a track must stand out from."""

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.geometry import FinderGeometry
from fastkf._find.thresholds import (
    NARROWEST,
    NEIGHBOURS,
    PLANES_PAST_END,
    RESOLVED_SIGMAS,
    WIDE_SIGMAS,
    WILD_SIGMAS,
)
from fastkf._find.workspace import NONE, SORT_KEYS, Workspace
from fastkf._lanes import Structs, inline_kernel, kernel, unsigned
from fastkf._maths.sorting import sort_by_keys

LEAST_DENSITY = 0.1  # of the background's floor, for a hit that is alone


@inline_kernel
def first_hit(hits: Structs, layer: np.void, key: float) -> int:
    """The first hit of a layer that has any, whose key is not below this one."""
    low, count = layer["start"], layer["stop"] - layer["start"]
    while count > 1:
        half = count >> 1
        low += half * (hits[unsigned(low + half - 1)].key < key)
        count -= half
    return low + (hits[unsigned(low)].key < key)


@inline_kernel
def time_window(geometry: FinderGeometry) -> float:
    """The ns within which two hits at one place can be one particle's."""
    return WILD_SIGMAS * np.sqrt(2 * geometry.time_variance)


@inline_kernel
def neighbours_within(hit: np.void, sigmas: float) -> float:
    """The free hits to expect in a cell of so many errors around one."""
    if hit["views"] == BOTH_VIEWS:
        return hit["density"] * sigmas * sigmas * np.sqrt(hit["var_u"] * hit["var_v"])
    return hit["density"] * sigmas * np.sqrt(hit["var_u"])


@inline_kernel
def is_resolved(hit: np.void) -> bool:
    """Whether a hit lies clear of others. A strip needs more room, as it pairs with them all."""
    return neighbours_within(hit, WIDE_SIGMAS * (1 if hit["views"] == BOTH_VIEWS else 4)) < 1


@kernel
def occupied_layers(work: Workspace) -> int:
    """How many have a free hit."""
    count = 0
    for layer in work.layers:
        count += layer.free > 0
    return count


@inline_kernel
def _choose_keys(work: Workspace, table: Structs) -> None:
    """A layer of points is sorted by the coordinate in which they spread more."""
    for layer in work.layers:
        layer.start, layer.free, layer.points, layer.variance = NONE, 0, 0, 0.0
    for i, given in enumerate(table):
        layer = work.layers[2 * given.plane + (given.views == 2)]
        layer.free += 1
        if given.views == BOTH_VIEWS:
            before = table[i if layer.start == NONE else layer.start].value
            layer.variance += abs(given.value[1] - before[1]) - abs(given.value[0] - before[0])
            layer.start, layer.points = i, layer.points + 1
    for layer in work.layers:
        layer.by_v = layer.points == layer.free and layer.variance > 0
        layer.start = layer.stop = layer.free = 0
        layer.variance = layer.dz = layer.drift = 0.0


@kernel
def index_hits(work: Workspace, geometry: FinderGeometry, table: Structs) -> None:
    """In an order that the input's does not affect. Of identical hits, one is kept."""
    event, keys, hits = work.event[0], work.keys, work.hits
    _choose_keys(work, table)
    for i, given in enumerate(table):
        view = int(given.views == 2)
        first = view + work.layers[2 * given.plane + view].by_v
        keys[i, 0], keys[i, 1] = 2 * given.plane + view, given.value[first]
        keys[i, 2], keys[i, 3], keys[i, 4] = given.value[1 - first], given.drift, given.dz
        keys[i, 5] = given.time if np.isfinite(given.time) else np.inf
        keys[i, 6], keys[i, 7] = -given.precision[0], -given.precision[1]
    sort_by_keys(work.order, keys, len(table), SORT_KEYS)

    count, event.timed, event.has_points, event.extent = 0, False, False, geometry.spacing
    for row in work.order[: len(table)]:
        given, hit, view = table[row], hits[count], int(table[row].views == 2)
        layer = work.layers[2 * given.plane + view]
        if geometry.planes[given.plane].absent:
            continue
        hit.key, hit.u, hit.v = keys[row, 1], given.value[view], given.value[1 - view]
        hit.dz, hit.drift, hit.views = given.dz, given.drift, given.views
        hit.time = given.time if np.isfinite(given.time) else np.nan
        if layer.free:
            last = hits[count - 1]
            same = last.u == hit.u and last.v == hit.v and last.drift == hit.drift
            if same and last.dz == hit.dz and not hit.time - last.time > time_window(geometry):
                continue
        hit.var_u, hit.var_v = 1 / given.precision[view], 0.0
        if given.views == BOTH_VIEWS:
            hit.var_v = 1 / given.precision[1]
        hit.plane, hit.row, hit.owner, hit.candidate = given.plane, row, NONE, NONE
        hit.claim = 0
        hit.width, hit.from_source, hit.seeded_at = NARROWEST, np.isfinite(geometry.source[0]), 0.0
        layer.start, layer.stop, layer.free = count - layer.free, count + 1, layer.free + 1
        layer.variance = max(layer.variance, hit.var_v if layer.by_v else hit.var_u)
        layer.dz, layer.drift = max(layer.dz, abs(hit.dz)), max(layer.drift, hit.drift)
        event.timed |= np.isfinite(hit.time)
        event.has_points |= hit.views == BOTH_VIEWS
        event.extent = max(event.extent, max(abs(hit.u), abs(hit.v)))
        count += 1
    event.hits = event.free = count


@kernel
def _neighbours(hits: Structs, layer: np.void, hit: np.void, middle: int, window: float) -> float:
    """The squared distance to a strip's second nearest free hit in time, or a point's fourth.

    The nearest is the hit itself, or on another plane perhaps its own track's.
    """
    first = second = third = fourth = np.inf
    is_point = hit["views"] == BOTH_VIEWS
    for step in range(-1, 2, 2):
        i = middle - (step < 0)
        while layer["start"] <= i < layer["stop"] and abs(i - middle) <= NEIGHBOURS:
            other = hits[unsigned(i)]
            if (other.key - hit["key"]) ** 2 >= (fourth if is_point else second):
                break
            if other.owner == NONE and not abs(other.time - hit["time"]) > window:
                distance = (other.u - hit["u"]) ** 2 + is_point * (other.v - hit["v"]) ** 2
                fourth = min(fourth, max(third, distance))
                third = min(third, max(second, distance))
                first, second = min(first, distance), min(second, max(first, distance))
            i += step
    return fourth if is_point else second


@inline_kernel
def _in_like_layer(work: Workspace, number: int, hit: np.void, window: float) -> float:
    if number == NONE or work.layers[number].free < 2 or work.layers[number].by_v:
        return np.inf
    layer = work.layers[number]
    return _neighbours(work.hits, layer, hit, first_hit(work.hits, layer, hit["key"]), window)


@kernel
def estimate_densities(work: Workspace, geometry: FinderGeometry) -> None:
    """Per mm for a coordinate, and per mm^2 for a point, from the distance to the next free hit.

    For a coordinate that is the median of three planes, so that one delta ray is no shower.
    """
    window = time_window(geometry) + geometry.spacing / LIGHT_SPEED
    for i in range(work.event[0].hits):
        hit = work.hits[i]
        if hit.owner != NONE:
            continue
        number, own = 2 * hit.plane + (hit.views == 2), np.inf
        if work.layers[number].free > 1:
            own = _neighbours(work.hits, work.layers[number], hit, i, window)
        floor, closest = 1 / geometry.planes[hit.plane].sparse, RESOLVED_SIGMAS**2 * hit.var_u
        if hit.views == BOTH_VIEWS:
            floor, density = floor * floor, 2 / (np.pi * max(own, closest))
        else:
            below = _in_like_layer(work, geometry.like[number].below, hit, window)
            above = _in_like_layer(work, geometry.like[number].above, hit, window)
            median = max(min(below, above), min(own, max(below, above)))
            density = np.log(2) / (2 * np.sqrt(max(median, closest)))
        hit.background, hit.density = (density + floor, density + floor * LEAST_DENSITY)


@kernel
def mark_busy_planes(work: Workspace, geometry: FinderGeometry) -> None:
    """Where tracks have few holes, only a run of planes with free hits can hold one."""
    event, planes, layers = work.event[0], geometry.planes, work.layers
    anywhere = event.learns or geometry.has_modules
    event.first_busy, event.last_busy = len(planes), NONE
    run, above, top = (
        0,
        NONE,
        NONE,
    )  # the planes with free hits in a run from above, and the lowest so far
    for plane in range(len(planes) - 1, -1, -1):
        layers[2 * plane].busy = False
        if layers[2 * plane].free + layers[2 * plane + 1].free:
            close = above != NONE and planes[above].level - planes[plane].level <= PLANES_PAST_END
            if not (close or (anywhere and above != NONE)):
                run, top = 0, plane
            run, above = run + 1, plane
            layers[2 * plane].busy = run >= max(geometry.min_planes - 1, 3)
            if run >= 2 or layers[2 * plane].free * (
                layers[2 * plane + 1].free or layers[2 * plane].points
            ):
                event.first_busy, event.last_busy = plane, max(event.last_busy, top)
