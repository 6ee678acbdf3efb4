"""Moving tracks between blocks, so that those which need another pass fill one of their own."""

import numpy as np
from numpy.typing import NDArray

from fastkf._fit.core.block import NODE, TRACK, Block, Node
from fastkf._lanes import Index, in_lanes, inline, stage

TRACK_KEPT = TRACK.first_reference  # the slots that last from pass to pass


@inline
def _move(source: Block, lane: Index, target: Block, free: Index, k: Index, slot: Index) -> None:
    at = (k * Node.SIZE + slot) * source.window.stride
    in_lanes(target.nodes)[at + free] = in_lanes(source.nodes)[at + lane]


@inline
def _move_node(source: Block, lane: Index, target: Block, free: Index, k: Index) -> None:
    for slot in range(NODE.cos if source.stereo is None else NODE.full_precision):
        _move(source, lane, target, free, k, slot)


@stage
def move_tracks(source: Block, target: Block, pairs: NDArray[np.int64], slots: int) -> None:
    """Move as many tracks as fit. `pairs` is room for the lanes; `slots` is `slots_in_use`."""
    here, there = source.tracks[0], target.tracks[0]
    count, free, longest = 0, 0, 0
    for lane in range(len(pairs)):
        while free < len(pairs) and there[TRACK.nodes, free] > 0:
            free += 1
        if free < len(pairs) and here[TRACK.nodes, lane] > 0:
            for slot in range(TRACK_KEPT):
                there[slot, free] = here[slot, lane]
            longest = max(longest, int(here[TRACK.nodes, lane]))
            pairs[count, 0], pairs[count, 1], here[TRACK.nodes, lane] = lane, free, 0
            count += 1
    for k in range(longest):  # node by node, so that the tracks share their misses of the cache
        for i in range(count):
            _move_node(source, pairs[i, 0], target, pairs[i, 1], k)
        for slot in range(NODE.full_precision, slots):
            for i in range(count):
                _move(source, pairs[i, 0], target, pairs[i, 1], k, slot)
