"""How dense the free hits are around each: the background that a track must stand out from."""

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.cuts import (
    CLOSEST_SIGMAS,
    MAX_NEIGHBOURS,
    SEED_SPARSENESS,
    SPARSE_SIGMAS,
    SPARSE_SPACINGS,
    THINNED,
    TIME_SIGMAS,
)
from fastkf._find.sorting import first_measurement
from fastkf._find.workspace import NONE, EventWorkspace, FinderGeometry, Records
from fastkf._lanes import Indices, inline_kernel, kernel


@kernel
def _neighbours(
    hits: Records, low: int, high: int, index: int, window: float
) -> tuple[float, float]:
    """The squared distances to the second and fourth nearest free hits within `window` ns.

    The nearest is the hit itself, or on another plane perhaps its own track's.
    """
    hit = hits[index]
    first = second = third = fourth = np.inf
    middle = first_measurement(hits, low, high, hit.value[0])
    for step in (-1, 1):
        i = middle - (step < 0)
        while low <= i < high and abs(i - middle) <= MAX_NEIGHBOURS:
            other = hits[i]
            distance = (other.value[0] - hit.value[0]) ** 2
            if distance >= (fourth if hit.views == BOTH_VIEWS else second):
                break
            if other.owner == NONE and not abs(other.time - hit.time) > window:
                distance += (other.value[1] - hit.value[1]) ** 2
                fourth = min(fourth, max(third, distance))
                third = min(third, max(second, distance))
                first, second = min(first, distance), min(second, max(first, distance))
            i += step
    return second, fourth


@inline_kernel
def _in_slot(
    hits: Records, starts: Indices, slot: int, index: int, window: float
) -> tuple[float, float]:
    if slot == NONE or starts[slot + 1] - starts[slot] < 2:
        return np.inf, np.inf
    return _neighbours(hits, starts[slot], starts[slot + 1], index, window)


@kernel
def estimate_densities(work: EventWorkspace, geometry: FinderGeometry) -> None:
    """Per mm for a coordinate, and per mm^2 for a point, from the distance to the next hit.

    For a coordinate that is the median of three planes, so that one delta ray is no shower.
    """
    hits, starts = work.measurements, work.starts
    window = TIME_SIGMAS * np.sqrt(2 * geometry.time_variance) + geometry.spacing / LIGHT_SPEED
    for i in range(work.counts[0].measurements):
        hit = hits[i]
        if hit.owner != NONE:
            continue
        view = int(hit.views == 2)
        sigma = geometry.views[hit.plane, view].sigma
        sparse = max(SPARSE_SPACINGS * geometry.spacing, SPARSE_SIGMAS * sigma)
        closest = (CLOSEST_SIGMAS * sigma) ** 2
        own, far = _in_slot(hits, starts, 2 * hit.plane + view, i, window)
        if hit.views == BOTH_VIEWS:
            floor, density = 1 / (sparse * sparse), 2 / (np.pi * max(far, closest))
        else:
            parallel = geometry.planes[hit.plane].parallel
            below = _in_slot(hits, starts, parallel[view, 0], i, window)[0]
            above = _in_slot(hits, starts, parallel[view, 1], i, window)[0]
            median = max(min(below, above), min(own, max(below, above)))
            floor, density = 1 / sparse, np.log(2) / (2 * np.sqrt(max(median, closest)))
        seed_density = density + floor * SEED_SPARSENESS
        hit.may_seed |= seed_density < THINNED * hit.seed_density
        hit.density, hit.seed_density = density + floor, seed_density
