"""Track candidates: each seed is followed up through the planes, down, and up again."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.cuts import GIVEN_COORDINATES, POOL_PER_HIT, SETTLED_COORDINATES, STRONG_SCORE
from fastkf._find.following import Pass, follow
from fastkf._find.prediction import QOP, TX, TY, X, Y
from fastkf._find.sorting import sort_by_keys
from fastkf._find.triplets import find_seeds, is_unexplained, slope_density
from fastkf._find.workspace import NONE, EventWorkspace, FinderGeometry, Tree
from fastkf._lanes import inline_kernel, kernel

SWEEPS = 3
SEED_HITS = 6


@kernel
def count_planes(work: EventWorkspace, start: int, stop: int, owner: int) -> int:
    """The planes on which pool[start:stop] has a hit that is free, or `owner`'s."""
    count, previous = 0, NONE
    for i in range(start, stop):
        hit = work.measurements[work.pool[i].measurement]
        if hit.plane != previous and hit.owner in (NONE, owner):
            count, previous = count + 1, hit.plane
    return count


@kernel
def _whole_planes(
    work: EventWorkspace, start: int, stop: int, step: int, wanted: int
) -> tuple[int, int]:
    """Take planes from one end of pool[start:stop] until they have so many coordinates.

    Returns where that cuts the hits, and the number of coordinates.
    """
    taken = coordinates = 0
    plane = NONE
    while taken < stop - start:
        hit = work.measurements[
            work.pool[start + taken if step > 0 else stop - 1 - taken].measurement
        ]
        if coordinates >= wanted and hit.plane != plane:
            break
        taken, coordinates, plane = (
            taken + 1,
            coordinates + 1 + (hit.views == BOTH_VIEWS),
            hit.plane,
        )
    return start + taken if step > 0 else stop - taken, coordinates


@kernel
def _first_from(work: EventWorkspace, start: int, stop: int, plane: int) -> int:
    """The first of pool[start:stop] that is not below `plane`."""
    while start < stop and work.measurements[work.pool[start].measurement].plane < plane:
        start += 1
    return start


@kernel
def append_hits(work: EventWorkspace, start: int, stop: int) -> None:
    """Copy pool[start:stop] to the pool's end, which may lie before them."""
    for i in range(start, stop):
        work.pool[work.counts[0].pool] = work.pool[i]
        work.counts[0].pool += 1


@inline_kernel
def _plant(work: EventWorkspace, geometry: FinderGeometry, seed: np.void) -> float:
    """Append the seed's hits to the pool, heading along its first two points. Returns its prior."""
    counts, points = work.counts[0], work.points
    a, b, state = points[seed["points"][0]], points[seed["points"][1]], work.pool[counts.pool].state
    state[TX], state[TY], state[QOP] = (b.x - a.x) / (b.z - a.z), (b.y - a.y) / (b.z - a.z), 0.0
    dz = geometry.surfaces[a.plane].true_z - a.z
    state[X], state[Y] = a.x + state[TX] * dz, a.y + state[TY] * dz
    for index in seed["points"]:
        first, second = points[index].first, points[index].second
        work.pool[counts.pool].measurement, work.pool[counts.pool + 1].measurement = first, second
        counts.pool += 1 + (first != second)
    # The filter's own prior of the slopes is a unit Gaussian about the seed's.
    prior = work.priors[0]
    return prior.birth + np.log(2 * np.pi * slope_density(state[TX], state[TY], prior.slope_scale))


@inline_kernel
def _follow_thrice(
    tree: Tree, work: EventWorkspace, geometry: FinderGeometry, base: int, third: np.void
) -> tuple[int, int]:
    """Follow the seed pool[base:], whose last point is `third`. Returns where its track lies."""
    counts = work.counts[0]
    start, stop = follow(tree, work, geometry, Pass(base, counts.pool, 1))
    # A track that is longer than its seed also has a seed from which it goes on upwards.
    if stop - start <= start - base and count_planes(work, start, stop, NONE) < geometry.min_planes:
        return base, base

    # Down from above the seed, whose first two points are now chosen with hindsight.
    low = _first_from(work, start, stop, third["plane"])
    high, above = _whole_planes(work, low, stop, 1, GIVEN_COORDINATES)
    task = Pass(low if above >= SETTLED_COORDINATES else start, high, -1)
    start = follow(tree, work, geometry, task)[0]
    if start == counts.pool:
        return base, base
    append_hits(work, high, stop)
    stop = counts.pool

    # Up again, if what lies below the seed says much more than the first pass knew.
    high = _first_from(work, start, stop, third["last_plane"] + 1)
    low, below = _whole_planes(work, start, high, -1, GIVEN_COORDINATES)
    if below < SEED_HITS + SETTLED_COORDINATES or above >= GIVEN_COORDINATES:
        return start, stop
    append_hits(work, start, low)
    first, last = follow(tree, work, geometry, Pass(low, high, 1))
    return (stop, last) if first < last else (start, stop)


@inline_kernel
def _grow(
    tree: Tree, work: EventWorkspace, geometry: FinderGeometry, seed: np.void, track: np.void
) -> bool:
    """Make a candidate of a seed. Returns whether it is good enough to keep."""
    counts, base = work.counts[0], work.counts[0].pool
    track["score"] = _plant(work, geometry, seed)
    start, stop = _follow_thrice(tree, work, geometry, base, work.points[seed["points"][2]])
    for entry in work.pool[start:stop]:
        track["score"] += entry.gain
    track["planes"], counts.pool = count_planes(work, start, stop, NONE), base
    if not (track["score"] > 0 and track["planes"] >= geometry.min_planes):
        return False
    append_hits(work, start, stop)
    track["start"], track["stop"] = base, counts.pool
    return True


@inline_kernel
def _holders(work: EventWorkspace, point: np.void) -> int:
    """The candidates that hold all of a point, as bits."""
    hits = work.measurements
    return hits[point["first"]].candidates & hits[point["second"]].candidates


@inline_kernel
def _enlist(work: EventWorkspace, geometry: FinderGeometry, track: np.void) -> None:
    """Count a new candidate, and mark its hits."""
    counts, hits = work.counts[0], work.measurements
    entries, strong = work.pool[track["start"] : track["stop"]], track["score"] > STRONG_SCORE
    lowest = geometry.planes[hits[entries[0].measurement].plane].level
    highest = geometry.planes[hits[entries[-1].measurement].plane].level
    bit = 1 << (counts.candidates & 63)
    for entry in entries:
        hit = hits[entry.measurement]
        hit.candidates |= bit
        if strong:
            hit.lowest, hit.highest = min(hit.lowest, lowest), max(hit.highest, highest)
    counts.strong |= bit * strong
    counts.candidates += 1


@kernel
def make_candidates(tree: Tree, work: EventWorkspace, geometry: FinderGeometry) -> bool:
    """Seed from each point that is in no candidate yet, in the thinnest background first.

    Returns whether every point had its turn before the memory was full.
    """
    counts, hits, points = work.counts[0], work.measurements, work.points
    for i in range(counts.points):
        work.keys[i, 0] = points[i].density
    sort_by_keys(work.order, work.keys, counts.points, 1)
    for i in range(counts.measurements):
        hits[i].candidates, hits[i].lowest, hits[i].highest = 0, len(geometry.planes), NONE
    counts.candidates = counts.strong = 0
    limit = counts.pool + POOL_PER_HIT * counts.measurements
    for index in work.order[: counts.points]:
        point = points[index]
        may_seed = hits[point.first].may_seed or hits[point.second].may_seed
        if not may_seed or _holders(work, point) or not is_unexplained(work, point):
            continue
        for seed in work.seeds[: find_seeds(work, geometry, index)]:
            second, third = points[seed.points[1]], points[seed.points[2]]
            if _holders(work, point) & (_holders(work, second) | _holders(work, third)):
                continue
            if counts.pool >= limit or counts.candidates >= counts.measurements:
                return False
            track = work.candidates[counts.candidates]
            if _grow(tree, work, geometry, seed, track):
                _enlist(work, geometry, track)
    return True
