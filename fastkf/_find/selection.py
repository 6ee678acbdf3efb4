"""Choosing tracks among the candidates, and settling the hits that they share."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.candidates import DIFFERENT, count_planes
from fastkf._find.geometry import FinderGeometry
from fastkf._find.holes import learn_chances
from fastkf._find.thresholds import DECISIVE, MAX_SHARED, NARROWEST, SURE
from fastkf._find.workspace import NONE, Workspace
from fastkf._lanes import Structs, inline_kernel, kernel
from fastkf._lanes.structs import copy_struct
from fastkf._maths.sorting import sort_by_keys


@inline_kernel
def _discount(work: Workspace, track: np.void) -> tuple[int, float]:
    """Take from the score what other tracks' hits gave. Returns their number, and the loss."""
    shared, loss = 0, 0.0
    for node in work.pool[track["start"] : track["stop"]]:
        if work.hits[node.hit].owner != NONE:
            shared, loss = shared + 1, loss + max(node.gain, 0.0)
            track["merit"] -= max(node.gain - node.excess, 0.0)
            node.gain, node.excess = min(node.gain, 0.0), 0.0
    track["score"] -= loss
    return shared, loss


@inline_kernel
def _note_rival(work: Workspace, candidate: np.void) -> None:
    """A candidate that lost narrowly to a track, with many other hits, makes that one doubtful."""
    nodes, winner, shared, other = work.pool[candidate["start"] : candidate["stop"]], NONE, 0, NONE
    for i, node in enumerate(nodes):
        owner = work.hits[node.hit].owner
        winner = owner if winner == NONE else winner
        shared += owner != NONE and owner == winner
        if (owner == NONE or owner != winner) and (other == NONE or 2 * i < len(nodes)):
            other = node.hit
    if MAX_SHARED * len(nodes) < shared <= (1 - DIFFERENT) * len(nodes):
        # Strips tell pairings apart by little more than their ends, where stray hits weigh much.
        margin = SURE / 2 if work.hits[other].views == BOTH_VIEWS else DECISIVE
        if candidate["merit"] > work.tracks[winner].merit - margin:
            work.tracks[winner].rival = other


@kernel
def _best_first(work: Workspace, candidates: Structs) -> None:
    for i, track in enumerate(candidates):
        work.keys[i, 0] = -track.merit
    sort_by_keys(work.order, work.keys, len(candidates), 1)


@inline_kernel
def _set_claim(work: Workspace, hit: np.void, claim: int) -> None:
    freed = (hit["claim"] != 0) - (claim != 0)
    work.layers[2 * hit["plane"] + (hit["views"] == 2)].free += freed
    hit["claim"], work.event[0].free = claim, work.event[0].free + freed


@kernel
def claim_hits(work: Workspace, first: int) -> bool:
    """Keep further seeds off the hits of the best strong candidates from `first` on.

    The others lose their hold, and their seeds try again. Returns whether any hit was claimed.
    """
    free = work.event[0].free
    candidates, claim = work.candidates[first : work.event[0].candidates], first + 1
    _best_first(work, candidates)
    for index in work.order[: len(candidates)]:
        track, shared = candidates[index], 0
        nodes = work.pool[track.start : track.stop]
        for node in nodes:
            shared += work.hits[node.hit].claim == claim
        wins, beaten = track.score > DECISIVE, shared > MAX_SHARED * len(nodes)
        for node in nodes:
            hit = work.hits[node.hit]
            if wins and not beaten:
                _set_claim(work, hit, claim)
                hit.candidate = first + index
            elif beaten and not hit.claim:
                hit.candidate = NONE
        if beaten:
            seed = work.hits[track.seed]
            seed.turn, seed.width = NONE, max(seed.width, NARROWEST)
        elif wins and work.event[0].learns:
            learn_chances(work, track)
    return work.event[0].free < free


@kernel
def accept_candidates(work: Workspace, geometry: FinderGeometry) -> None:
    """Make tracks of candidates, best first. One that has lost hits meanwhile queues again."""
    event, order, hits = work.event[0], work.order, work.hits
    candidates, turn = work.candidates[: event.candidates], 0
    _best_first(work, candidates)
    while turn < len(candidates):
        index = order[turn]
        track = candidates[index]
        _note_rival(work, track)
        shared, loss = _discount(work, track)
        track.outbid |= loss > 0
        sound = shared <= MAX_SHARED * (track.stop - track.start) and track.score > 0
        sound = sound and count_planes(work, track.start, track.stop, NONE) >= geometry.min_planes
        if sound and loss > 0:
            i = turn
            while i + 1 < len(candidates) and candidates[order[i + 1]].merit > track.merit:
                order[i], i = order[i + 1], i + 1
            order[i] = index
            continue
        for node in work.pool[track.start : track.stop]:
            hit = hits[node.hit]
            if hit.owner == NONE:
                hit.owner = event.tracks if sound else NONE
                hit.width = max(hit.width, NARROWEST) if track.outbid else hit.width
        if sound:
            copy_struct(work.tracks[event.tracks], track)
            event.tracks += 1
        turn += 1
    for hit in hits[: event.hits]:
        _set_claim(work, hit, NONE if hit.owner != NONE else 0)


@kernel
def settle_shared_hits(work: Workspace, geometry: FinderGeometry) -> None:
    """Give each shared hit to the track that it fits best, if the other can spare it.

    No track begins or ends on the strips of a better one: there its window is too wide to judge by.
    """
    hits, tracks, chi2 = work.hits, work.tracks[: work.event[0].tracks], work.keys[:, 0]
    has_strips = not work.event[0].has_points
    for number, track in enumerate(tracks):
        track.planes = count_planes(work, track.start, track.stop, number)
        track.ambiguous = track.rival != NONE
        while has_strips and hits[work.pool[track.start].hit].owner != number:
            track.start += 1
        while has_strips and hits[work.pool[track.stop - 1].hit].owner != number:
            track.stop -= 1
        for node in work.pool[track.start : track.stop]:
            hit = hits[node.hit]
            if hit.owner != number:
                holder = tracks[hit.owner]
                if node.chi2 < chi2[node.hit] and holder.planes > geometry.min_planes:
                    hit.owner, holder.planes = number, holder.planes - 1
            if hit.owner == number:
                chi2[node.hit] = node.chi2
    for number, track in enumerate(tracks):
        stop = track.start
        for i in range(track.start, track.stop):
            if hits[work.pool[i].hit].owner == number:
                copy_struct(work.pool[stop], work.pool[i])
                stop += 1
        track.stop, track.planes = stop, count_planes(work, track.start, stop, number)
        if track.rival != NONE and hits[track.rival].owner != NONE:
            tracks[hits[track.rival].owner].ambiguous = True  # it got what the first one left
