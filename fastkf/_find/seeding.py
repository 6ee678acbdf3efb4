"""Every free hit is a seed, plane by plane from the lowest.

Strong candidates claim their hits as soon as their plane is done. The hits that are left on the
next are those of tracks that begin there, so few views can be paired wrongly, however many tracks
there are. Claims end with each round, when all candidates compete.
"""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS, distance_to_edge
from fastkf._find.candidates import grow
from fastkf._find.geometry import FinderGeometry
from fastkf._find.hit_index import (
    estimate_densities,
    is_resolved,
    mark_busy_planes,
    neighbours_within,
    occupied_layers,
    time_window,
)
from fastkf._find.holes import assume_chances
from fastkf._find.selection import accept_candidates, claim_hits
from fastkf._find.thresholds import (
    MAX_EFFORT,
    MAX_ROUNDS,
    NARROWEST,
    RESOLVED_SIGMAS,
    WIDE_SIGMAS,
    WIDENING,
    WIDEST,
)
from fastkf._find.workspace import NONE, Tree, Workspace
from fastkf._lanes import inline_kernel
from fastkf._lanes.stages import stage

THINNED = 1 / 3  # a hit seeds again once the density around it has fallen to this share


@inline_kernel
def _plan_retry(hit: np.void, widest: int, truncated: bool, turn: int) -> None:
    """What a seed tries next: more branches if it lacked some, or else to do without the source.

    More branches wait until the first round has thinned the background.
    """
    if truncated and hit["width"] < widest:
        hit["width"] *= WIDENING if turn else 1
    elif hit["from_source"]:
        hit["width"], hit["from_source"] = NARROWEST, False
    else:
        hit["width"] = NONE if truncated and hit["width"] == WIDEST else 0


@inline_kernel
def _cross(hit: np.void, other: np.void, geometry: FinderGeometry) -> bool:
    """Whether a free strip of view 1 crosses one of view 0, in time and in the live area."""
    if other["claim"] or abs(other["time"] - hit["time"]) > time_window(geometry):
        return False
    u, v = geometry.views[hit["plane"], 0], geometry.views[hit["plane"], 1]
    sine = u.true_cos * v.true_sin - u.true_sin * v.true_cos
    x = (hit["u"] * v.true_sin - other["u"] * u.true_sin) / sine
    y = (other["u"] * u.true_cos - hit["u"] * v.true_cos) / sine
    blur = RESOLVED_SIGMAS * np.sqrt(hit["var_u"] + other["var_u"]) / abs(sine)
    return not distance_to_edge(geometry.areas[hit["plane"]], x, y) < -blur


@inline_kernel
def _try_seed(tree: Tree, work: Workspace, geometry: FinderGeometry, seed: int) -> bool:
    """Make a candidate of a hit, or of each pair that a strip is in. Returns if branches lacked."""
    event, hit, truncated = work.event[0], work.hits[seed], False
    low, high = NONE, NONE + 1
    if geometry.surfaces[hit.plane].views == 2 and hit.views != BOTH_VIEWS:
        low, high = work.layers[2 * hit.plane + 1].start, work.layers[2 * hit.plane + 1].stop
    event.effort += high - low
    for partner in range(low, high):
        event.limited |= event.effort > MAX_EFFORT or event.candidates == len(work.candidates)
        event.limited |= event.pool + 6 * len(work.layers) > len(work.pool)
        if event.limited:
            break
        if partner != NONE and not _cross(hit, work.hits[partner], geometry):
            continue
        track = work.candidates[event.candidates]
        if grow(tree, work, geometry, seed, partner, track):
            track.seed = seed
            for node in work.pool[track.start : track.stop]:
                if not work.hits[node.hit].claim:
                    work.hits[node.hit].candidate = event.candidates
            event.candidates += 1
        truncated |= track.truncated != 0
    return truncated


@inline_kernel
def _seed_layer(
    tree: Tree, work: Workspace, geometry: FinderGeometry, layer: np.void, turn: int
) -> int:
    """Try the hits that are in no candidate, and return their number. Those in showers wait."""
    tried = 0
    for seed in range(layer["start"], layer["stop"]):
        hit = work.hits[seed]
        if hit.claim or hit.candidate != NONE or hit.width <= 0 or hit.turn == turn:
            continue
        if turn > 0 or neighbours_within(hit, WIDE_SIGMAS) < 1:
            hit.turn, hit.seeded_at, tried = turn, hit.density, tried + 1
            truncated = _try_seed(tree, work, geometry, seed) and is_resolved(hit)
            _plan_retry(hit, work.event[0].widest, truncated, turn)
    return tried


@inline_kernel
def _begin_round(work: Workspace, geometry: FinderGeometry) -> None:
    """More branches help where many hits are resolved, and the most only if few are explained."""
    event, resolved = work.event[0], 0
    estimate_densities(work, geometry)
    mark_busy_planes(work, geometry)
    for hit in work.hits[: event.hits]:
        hit.candidate = hit.turn = NONE
        resolved += hit.owner == NONE and is_resolved(hit)
        if hit.width == 0 and hit.density < THINNED * hit.seeded_at:
            hit.width = NARROWEST
    event.candidates, event.widest = 0, NARROWEST
    if 2 * resolved > event.free:
        pairings = WIDENING * (event.free / occupied_layers(work)) ** 2
        event.widest = min(pairings, WIDEST if 2 * resolved > event.hits else WIDENING * NARROWEST)


@stage
def find_tracks(tree: Tree, work: Workspace, geometry: FinderGeometry) -> None:
    """Each round leaves a thinner background, in which weaker tracks stand out."""
    event = work.event[0]
    event.tracks = event.pool = event.effort = event.limited = 0
    assume_chances(work, geometry)
    for turn in range(MAX_ROUNDS):
        _begin_round(work, geometry)
        tried = 0
        for plane in range(len(geometry.planes)):
            layer = work.layers[2 * plane]
            while layer.busy and layer.free:
                first = event.candidates
                tried += _seed_layer(tree, work, geometry, layer, turn)
                if event.candidates == first or not claim_hits(work, first):
                    break
        before = event.tracks
        accept_candidates(work, geometry)
        event.limited |= turn == MAX_ROUNDS - 1 and event.tracks > before
        if (tried == 0 and turn > 0) or event.limited:
            break
    for hit in work.hits[: event.hits]:
        event.limited |= hit.owner == NONE and hit.width == NONE
