"""The memory that an event is searched in. Units are mm, GeV, T and ns."""

from typing import NamedTuple

import numpy as np

from fastkf._find.branches import new_branches
from fastkf._find.thresholds import MAX_EVENT_HITS, NARROWEST, POOL_PER_HIT, WIDEST
from fastkf._lanes import Floats, Indices, Structs

NONE = -1  # for an index
GAPS = 32  # longer runs of holes are all alike
SORT_KEYS = 8


def struct(integers: str, reals: str) -> np.dtype[np.void]:
    kinds = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in reals.split()]
    return np.dtype(kinds)


# A point (u, v), or one coordinate u, whichever view measures it.
#   key: the coordinate that it is sorted by.  row: among the measurements.
#   density: of the free hits around it, per mm or mm^2.  background: that with its floor.
#   owner: its track.  candidate: the latest that holds it.  claim: 0 if it is free.
#   width: the branches that it may have as a seed; 0 if it is done, NONE if it needs too many.
#   from_source: whether that seed must point at the source.  turn, seeded_at: the round and the
#   density in which it was last tried.
HIT = struct(
    "claim owner views plane row candidate width from_source turn",
    "key u v var_u var_v dz drift time density background seeded_at",
)
# The hits of view 0 or 1 of a plane, at 2 plane + view; points count as view 0.
#   by_v: whether v is the key.  variance, dz, drift: the largest of any of its hits.
#   busy: whether enough planes with free hits follow closely for a track to begin here.
LAYER = struct("start stop free points by_v busy", "variance dz drift")
# A hit of a track, with the filter's state after it.
#   previous: the node before it.  holes: between them.  own: the free coordinates so far.
#   repeats: those in a row that one candidate has claimed.  chi2: against the prediction.
#   gain: in score, with that of the holes.  excess: the part that says nothing of a pairing.
NODE = struct("hit previous holes own repeats", "chi2 gain excess x y tx ty qop var_qop delay")
# What a branch may do in a layer: take a hit, on one side if it is a wire's, or none.
#   chi2: negative if the hit only fixes the branch.  row: of the new branch.
#   holder: the choice that has the row with this one's number.
CHOICE = struct("branch hit side plausible recent row holder", "score chi2 excess")
# Hits are pool[start:stop], by rising z.
#   merit: its score less the excess.  truncated: its seed lacked branches.  outbid: it lost hits.
#   rival: a hit that it could as well have had, with many others.  sequel: its way back, if it
#   curls.  up_odds: the score of flight along +z, less that along -z.
TRACK = struct(
    "start stop seed planes truncated outbid rival ambiguous flight mistimed sequel is_sequel",
    "score merit up_odds",
)
# The chance of a hit after so many holes, and how often tracks have had that many or more.
GAP = struct("hits trials", "chance")
# widest: the branches that a seed may get in this round.  learns: whether GAP is counted.
# first_busy, last_busy: planes.  extent: of the hits, from the z axis.
EVENT = struct(
    "hits free pool candidates tracks effort limited widest "
    "timed has_points learns high_occupancy first_busy last_busy",
    "extent max_holes",
)
# One pass of the filter: how many branches, choices, nodes and rivals it has.
#   floor: the least score of a choice.  top: the best.  dropped: the best that had no room.
#   peak: the best score so far.  end, end_score: where the track ends best.
PASS = struct(
    "branches choices nodes rivals width truncated end", "floor top dropped peak end_score"
)


class Workspace(NamedTuple):
    """One event's memory, used again for the next."""

    event: Structs  # one EVENT
    hits: Structs  # by layer and key
    layers: Structs
    gaps: Structs
    pool: Structs  # NODE
    candidates: Structs  # TRACK
    tracks: Structs  # TRACK
    order: Indices
    keys: Floats


class Tree(NamedTuple):
    """The memory of the combinatorial filter."""

    run: Structs  # one PASS
    lanes: Floats
    branches: Structs  # the same memory, a branch at a time
    choices: Structs
    nodes: Structs
    rivals: Indices  # the last nodes of the branches that ended as well as the best


def allocate(planes: int) -> tuple[Tree, Workspace]:
    """For the largest event, so that no limit depends on others. Unused pages cost nothing."""
    hits = MAX_EVENT_HITS + 1
    nodes = np.empty(4 * planes * NARROWEST + 64 * WIDEST, NODE)
    choices, rivals = np.empty(WIDEST + 1, CHOICE), np.empty(NARROWEST, np.int64)
    return Tree(np.zeros(1, PASS), *new_branches(WIDEST), choices, nodes, rivals), Workspace(
        event=np.zeros(1, EVENT),
        hits=np.empty(hits, HIT),
        layers=np.zeros(2 * planes, LAYER),
        gaps=np.zeros(GAPS, GAP),
        pool=np.empty(POOL_PER_HIT * hits + 16 * planes, NODE),
        candidates=np.empty(hits, TRACK),
        tracks=np.empty(hits, TRACK),
        order=np.empty(2 * hits, np.int64),
        keys=np.empty((hits, SORT_KEYS)),
    )
