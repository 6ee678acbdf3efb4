"""Choosing tracks among the candidates, round by round, and settling the hits that they share."""

import numpy as np

from fastkf._find.candidates import append_hits, count_planes, make_candidates
from fastkf._find.cuts import LEARNING_ROUNDS, LEARNING_SCORE, MAX_ROUNDS, MAX_SHARED
from fastkf._find.density import estimate_densities
from fastkf._find.population import assume_prior, learn_prior, prior_disagrees
from fastkf._find.sorting import sort_by_keys
from fastkf._find.space_points import make_space_points
from fastkf._find.workspace import NONE, EventWorkspace, FinderGeometry, Tree
from fastkf._lanes import inline_kernel, kernel


@inline_kernel
def _discount(work: EventWorkspace, track: np.void) -> tuple[int, float]:
    """Take from the score what other tracks' hits gave. Returns their number, and the loss."""
    shared, loss = 0, 0.0
    for entry in work.pool[track["start"] : track["stop"]]:
        if work.measurements[entry.measurement].owner != NONE:
            shared, loss = shared + 1, loss + max(entry.gain, 0.0)
            entry.gain = min(entry.gain, 0.0)
    track["score"] -= loss
    return shared, loss


@kernel
def _accept_best(work: EventWorkspace, geometry: FinderGeometry) -> None:
    """Accept candidates, best first. One that has lost hits meanwhile queues again."""
    counts, hits, order = work.counts[0], work.measurements, work.order
    for i in range(counts.candidates):
        work.keys[i, 0] = -work.candidates[i].score
    sort_by_keys(order, work.keys, counts.candidates, 1)
    turn = 0
    while turn < counts.candidates:
        track = work.candidates[order[turn]]
        shared, loss = _discount(work, track)
        entries = work.pool[track.start : track.stop]
        sound = shared <= MAX_SHARED * len(entries) and track.score > 0
        if not sound or count_planes(work, track.start, track.stop, NONE) < geometry.min_planes:
            for entry in entries:
                hits[entry.measurement].may_seed = True
        elif loss > 0:
            index, i = order[turn], turn
            while i + 1 < counts.candidates and work.candidates[order[i + 1]].score > track.score:
                order[i] = order[i + 1]
                i += 1
            order[i] = index
            continue
        else:
            for entry in entries:
                if hits[entry.measurement].owner == NONE:
                    hits[entry.measurement].owner = counts.tracks
            work.tracks[counts.tracks] = track
            counts.tracks += 1
        turn += 1


@inline_kernel
def _compact_pool(work: EventWorkspace, first_track: int, size: int) -> None:
    """Drop the hits of rejected candidates, which follow pool[:size]."""
    counts = work.counts[0]
    source = counts.pool
    for track in work.tracks[first_track : counts.tracks]:
        start = size + counts.pool - source
        append_hits(work, track.start, track.stop)
        track.start, track.stop = start, size + counts.pool - source
    stop, counts.pool = counts.pool, size
    append_hits(work, source, stop)


@kernel
def _search(tree: Tree, work: EventWorkspace, geometry: FinderGeometry) -> float:
    """Find all tracks afresh, and return their total score.

    Each round leaves a thinner background, in which weaker tracks stand out.
    """
    counts, hits = work.counts[0], work.measurements[: work.counts[0].measurements]
    counts.tracks = counts.pool = 0
    for hit in hits:
        hit.owner, hit.may_seed, hit.seed_density = NONE, True, 0.0
    for _ in range(MAX_ROUNDS):
        tracks, size = counts.tracks, counts.pool
        estimate_densities(work, geometry)
        make_space_points(work, geometry)
        finished = make_candidates(tree, work, geometry)
        for hit in hits:
            hit.may_seed &= not finished
        _accept_best(work, geometry)
        _compact_pool(work, tracks, size)
        if counts.tracks == tracks:
            break
    total = 0.0
    for track in work.tracks[: counts.tracks]:
        total += track.score
    return total


@kernel
def select_tracks(tree: Tree, work: EventWorkspace, geometry: FinderGeometry) -> None:
    """Search with the detector's prior, and then with the event's own while that does better."""
    priors = work.priors
    assume_prior(priors[0], geometry)
    best = _search(tree, work, geometry)
    if not prior_disagrees(work, geometry):
        return
    for trial in range(LEARNING_ROUNDS):
        priors[1] = priors[0]
        learn_prior(work, geometry)
        score = _search(tree, work, geometry)
        if score < best + LEARNING_SCORE:
            if score < best or trial == 0:
                priors[0] = priors[1]
                _search(tree, work, geometry)
            return
        best = score


@kernel
def settle_shared_hits(work: EventWorkspace, geometry: FinderGeometry) -> None:
    """Give each shared hit to the track that it fits best, if the other can spare it."""
    hits, tracks, chi2 = work.measurements, work.tracks[: work.counts[0].tracks], work.keys[:, 0]
    for number, track in enumerate(tracks):
        track.planes = count_planes(work, track.start, track.stop, number)
        for entry in work.pool[track.start : track.stop]:
            hit = hits[entry.measurement]
            if hit.owner != number:
                holder = tracks[hit.owner]
                if entry.chi2 < chi2[entry.measurement] and holder.planes > geometry.min_planes:
                    hit.owner, holder.planes = number, holder.planes - 1
            if hit.owner == number:
                chi2[entry.measurement] = entry.chi2
    for number, track in enumerate(tracks):
        stop = track.start
        for i in range(track.start, track.stop):
            if hits[work.pool[i].measurement].owner == number:
                work.pool[stop] = work.pool[i]
                stop += 1
        track.stop, track.planes = stop, count_planes(work, track.start, stop, number)
