"""Track candidates: each seed is followed up through the planes, down, and perhaps up again."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.following import Pass, follow
from fastkf._find.geometry import PARALLEL, FinderGeometry
from fastkf._find.hit_index import is_resolved
from fastkf._find.thresholds import (
    BIRTH_ODDS,
    MEMORY_COORDINATES,
    MOMENTUM_ERROR,
    NARROWEST,
    SETTLED_COORDINATES,
    TAIL_CHI2,
    WILD_SIGMAS,
)
from fastkf._find.workspace import NONE, Tree, Workspace
from fastkf._lanes import inline_kernel, kernel
from fastkf._lanes.structs import copy_struct

LINE_COORDINATES = 4  # that fix a line
DIFFERENT = 1 / 4  # of its hits, in which a rival differs from a candidate


@kernel
def count_planes(work: Workspace, start: int, stop: int, owner: int) -> int:
    """The planes on which pool[start:stop] has a hit that is free, or `owner`'s."""
    count, previous = 0, NONE
    for i in range(start, stop):
        hit = work.hits[work.pool[i].hit]
        if hit.plane != previous and (hit.owner == NONE or hit.owner == owner):
            count, previous = count + 1, hit.plane
    return count


@kernel
def _whole_planes(
    work: Workspace, start: int, stop: int, step: int, wanted: int
) -> tuple[int, int]:
    """Take planes from one end of pool[start:stop] until they have so many coordinates.

    Returns where that cuts the hits, and the number of coordinates.
    """
    taken = coordinates = 0
    plane = NONE
    while taken < stop - start:
        hit = work.hits[work.pool[start + taken if step > 0 else stop - 1 - taken].hit]
        if coordinates >= wanted and hit.plane != plane:
            break
        taken, plane = taken + 1, hit.plane
        coordinates += 1 + (hit.views == BOTH_VIEWS)
    return start + taken if step > 0 else stop - taken, coordinates


@kernel
def _append(work: Workspace, start: int, stop: int) -> None:
    """Copy pool[start:stop] to the pool's end, which may lie before them."""
    for i in range(start, stop):
        copy_struct(work.pool[work.event[0].pool], work.pool[i])
        work.event[0].pool += 1


@inline_kernel
def _rival_hit(tree: Tree, work: Workspace, start: int, stop: int, step: int) -> int:
    """A hit of a branch that scored as well as pool[start:stop] with many others, or NONE."""
    for node in tree.rivals[: tree.run[0].rivals]:
        at, others, hit = stop - 1 if step > 0 else start, 0, NONE
        while node != NONE:
            own, node = tree.nodes[node].hit, tree.nodes[node].previous
            rank = _place(work, own, step)
            while start <= at < stop and _place(work, work.pool[at].hit, step) > rank:
                at -= step
            if not (start <= at < stop and work.pool[at].hit == own):
                hit = own if others & (others + 1) == 0 else hit  # one well away from the end
                others += 1
        if others >= DIFFERENT * (stop - start):
            return hit
    return NONE


@inline_kernel
def _place(work: Workspace, hit: int, step: int) -> int:
    """It rises in the order in which a pass meets the layers."""
    return 2 * step * work.hits[hit].plane + (work.hits[hit].views == 2)


@kernel
def _run(tree: Tree, work: Workspace, geometry: FinderGeometry, task: Pass, track: np.void) -> bool:
    """Append the best branch's hits to the pool, by rising z. Returns whether there is one."""
    last, start, count = follow(tree, work, geometry, task), work.event[0].pool, 0
    node = last
    while node != NONE:
        count, node = count + 1, tree.nodes[node].previous
    for i in range(count):
        copy_struct(work.pool[start + (count - 1 - i if task.step > 0 else i)], tree.nodes[last])
        last = tree.nodes[last].previous
    work.event[0].pool += count
    if count and track["rival"] == NONE:
        track["rival"] = _rival_hit(tree, work, start, start + count, task.step)
    return count > 0


@inline_kernel
def _inherit_momentum(
    work: Workspace, geometry: FinderGeometry, first: np.void, start: int, stop: int
) -> None:
    """A pass starts from the best q/p of pool[start:stop], to be linear about the right track."""
    if not geometry.bends:
        return
    loss, least = geometry.planes[work.hits[first["hit"]].plane].loss, np.inf
    secant2, qop = 1 + first["tx"] ** 2 + first["ty"] ** 2, first["qop"]
    for node in work.pool[start:stop]:
        lost = (geometry.planes[work.hits[node.hit].plane].loss - loss) * node.qop**2
        variance = node.var_qop + lost * lost * secant2
        if variance < least:
            least, qop = variance, node.qop
    variance = WILD_SIGMAS**2 * least + (MOMENTUM_ERROR * qop) ** 2
    first["qop"], first["var_qop"] = qop, min(variance, geometry.species.qop_variance)


@inline_kernel
def _score(work: Workspace, start: int, stop: int) -> float:
    score = 0.0
    for i in range(start, stop):
        score += work.pool[i].gain
    return score


@inline_kernel
def _clear_of_showers(work: Workspace, start: int, stop: int) -> int:
    """Where the first run of resolved hits that fit well begins; `start` if there is none."""
    first, coordinates = start, 0
    for i in range(start, stop):
        hit = work.hits[work.pool[i].hit]
        coordinates += 1 + (hit.views == BOTH_VIEWS)
        if work.pool[i].chi2 > TAIL_CHI2 or not is_resolved(hit):
            first, coordinates = i + 1, 0
        if coordinates >= SETTLED_COORDINATES:
            return first
    return start


@inline_kernel
def _follow_thrice(
    tree: Tree, work: Workspace, geometry: FinderGeometry, seed: Pass, track: np.void
) -> int:
    """Returns where in the pool the seed's track starts. It runs to the pool's end."""
    event, start = work.event[0], seed.stop
    _run(tree, work, geometry, seed, track)
    stop = event.pool
    track["truncated"] = tree.run[0].truncated
    # A track with hits below its seed also has a seed from which it goes further up.
    enough = min(geometry.min_planes, LINE_COORDINATES)
    if count_planes(work, start, stop, NONE) < enough or _score(work, start, stop) <= 0:
        return stop

    # Down from above the seed, whose first two points are now chosen with hindsight.
    low = _whole_planes(work, _clear_of_showers(work, start, stop), stop, 1, LINE_COORDINATES)[0]
    high, above = _whole_planes(work, low, stop, 1, MEMORY_COORDINATES)
    if above < SETTLED_COORDINATES:
        low = _whole_planes(work, start, stop, -1, SETTLED_COORDINATES)[0]
    turn = work.hits[work.pool[min(low, high - 1)].hit].plane
    _inherit_momentum(work, geometry, work.pool[high - 1], high - 1, stop)
    if not _run(tree, work, geometry, Pass(low, high, -1, NARROWEST, False), track):
        return start
    _append(work, high, stop)
    start, stop = stop, event.pool

    # Up again, if what lies below the seed says much more than the first pass knew.
    high = start
    while high < stop and work.hits[work.pool[high].hit].plane <= turn:
        high += 1
    low, below = _whole_planes(work, start, high, -1, MEMORY_COORDINATES)
    if below < 2 * SETTLED_COORDINATES - 2 or above >= MEMORY_COORDINATES:
        return start
    _append(work, start, low)
    _inherit_momentum(work, geometry, work.pool[low], low, low + 1)
    if _run(tree, work, geometry, Pass(low, high, 1, NARROWEST, False), track):
        return stop
    event.pool = stop
    return start


@inline_kernel
def _has_both_views(work: Workspace, geometry: FinderGeometry, start: int, stop: int) -> bool:
    """Whether the hits fix a line in space, where the detector can."""
    first = work.hits[work.pool[start].hit]
    axis, along, across = geometry.views[first.plane, int(first.views == 2)], 0, 0
    for i in range(start, stop):
        hit = work.hits[work.pool[i].hit]
        own = geometry.views[hit.plane, int(hit.views == 2)]
        crosses = abs(own.cos * axis.sin - own.sin * axis.cos) > PARALLEL
        along += hit.views == BOTH_VIEWS or not crosses
        across += hit.views == BOTH_VIEWS or crosses
    return geometry.directions == 1 or min(along, across) >= 2


@kernel
def grow(
    tree: Tree, work: Workspace, geometry: FinderGeometry, seed: int, partner: int, track: np.void
) -> bool:
    """Make a candidate of a seed. Returns whether it is good enough to keep."""
    event, hit, base = work.event[0], work.hits[seed], work.event[0].pool
    node, axis = work.pool[base], geometry.views[hit.plane, int(hit.views == 2)]
    node.hit, node.x, node.y = seed, hit.u * axis.true_cos, hit.u * axis.true_sin
    node.tx = node.ty = node.qop = 0.0
    node.var_qop = geometry.species.qop_variance
    work.pool[base + 1].hit = partner
    track["outbid"] = False
    event.pool, track["rival"] = base + 1 + (partner != NONE), NONE
    task = Pass(base, event.pool, 1, hit.width, hit.from_source != 0)
    start = _follow_thrice(tree, work, geometry, task, track)
    stop, event.pool = event.pool, base
    track["planes"] = count_planes(work, start, stop, NONE)
    if track["planes"] < geometry.min_planes or not _has_both_views(work, geometry, start, stop):
        return False
    birth = np.log(max(min((stop - start) / event.free, 1.0), BIRTH_ODDS))
    # Among many hits, three in line are common: nothing checks the one that a fourth would.
    track["score"] = birth * (3 if track["planes"] == 3 else 1) + _score(work, start, stop)
    if track["score"] > 0:
        _append(work, start, stop)
    track["start"], track["stop"], track["merit"] = base, event.pool, track["score"]
    for node in work.pool[base : event.pool]:
        track["merit"] -= node.excess
    return track["score"] > 0
