"""The whole fit of a list of tracks.

Tracks of like length and slope share a block. When most of a block has converged, the rest wait
in a second one until that is full, so that few lanes idle. None of this changes a track's result.
"""

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fastkf._fit.columns import HitResults, Results
from fastkf._fit.core.block import (
    Block,
    FilterMemory,
    History,
    Node,
    Smoothed,
    Track,
    occupancy,
    storage,
)
from fastkf._fit.inputs import Setup
from fastkf._fit.output.hits import SMOOTHED_ROW
from fastkf._fit.passes import Workspace, run_pass
from fastkf._fit.prepare.chord import STEEPNESSES
from fastkf._fit.prepare.ordering import SORT_KEYS
from fastkf._fit.prepare.packing import mark_rivals, move_tracks, pack_block
from fastkf._fit.prepare.summary import TRACK_SUMMARY, Prepared
from fastkf._fit.schedule import ATTEMPTS, HELIX, prepare_attempt
from fastkf._fit.seed.helix_scan import SCAN_WORK, seed_helices
from fastkf._fit.seed.rounds import seed_block
from fastkf._fit.thresholds import MAX_HITS
from fastkf._lanes import (
    Floats,
    Indices,
    Memory,
    Structs,
    entry_point,
    inline_kernel,
    kernel,
    new_records,
    raw_records,
    window_of,
)
from fastkf._propagation.cell_crossing import LEG_SIZE, new_propagator
from fastkf._propagation.step_noise import Solver, new_eigen_work
from fastkf._status import Status

BUSY_ENOUGH = 0.75  # of the lanes, for a block to go on as it is
TRACK_SIZE, NODE_SIZE, HISTORY_SIZE, SMOOTHED_SIZE = (
    Track.SIZE,
    Node.SIZE,
    History.SIZE,
    Smoothed.SIZE,
)


@register_jitable
def _new_block(nodes: int, width: int, setup: Setup) -> Block:
    tracks = new_records(1, TRACK_SIZE, setup.like, width)
    window = window_of(0, setup.medium.cells, setup.medium.cells)
    return Block(tracks, new_records(nodes, NODE_SIZE, setup.like, width), setup.stereo, window)


@register_jitable
def _new_filter_memory(nodes: int, per_hit_nodes: int, like: Memory) -> FilterMemory:
    history, smoothed = (
        raw_records(nodes, HISTORY_SIZE, like),
        raw_records(per_hit_nodes, SMOOTHED_SIZE, like),
    )
    return FilterMemory(history, smoothed, raw_records(1, LEG_SIZE, like))


@kernel
def _line_up(queue: Indices, tracks: Structs, places: Indices) -> int:
    """Queue the sound tracks by a counting sort, by group and then longest first.

    `places` is zeros for each group and number of nodes. Returns how many there are.
    """
    for track in tracks:
        if track["status"] == Status.OK.value:
            places[track["group"], track["nodes"]] += 1
    total = 0
    for row in places:
        for nodes in range(len(row) - 1, -1, -1):
            row[nodes], total = total, total + row[nodes]
    for index, track in enumerate(tracks):
        if track["status"] == Status.OK.value:
            queue[places[track["group"], track["nodes"]]] = index
            places[track["group"], track["nodes"]] += 1
    return total


@inline_kernel
def _start_block(
    block: Block,
    queue: Indices,
    memory: FilterMemory,
    scan_work: Floats,
    attempt: int,
    prepared: Prepared,
    setup: Setup,
) -> None:
    """Fill the block with the first tracks of the queue, and seed them."""
    layout, medium, options = setup.layout, setup.medium, setup.options
    pack_block(block, queue, prepared, layout, options.per_hit)
    if options.robust:
        mark_rivals(storage(block), prepared, layout)
    nodes = occupancy(block, 0, block.tracks.shape[2])[1]
    seed_block(block, memory, nodes, prepared, layout, medium, options)
    if attempt == HELIX:
        seed_helices(block, medium, scan_work)


@entry_point
def fit_tracks(
    offsets: Indices,
    hits: Structs,
    cut_short: NDArray[np.bool_],
    setup: Setup,
    solver: Solver,
    results: Results,
    per_hit: HitResults,
) -> None:
    """Fit every track of these measurements. The caller has checked the offsets and shapes.

    `cut_short` marks the tracks whose end is no sign of a stop, and may be empty.
    """
    layout, medium, options, like, _ = setup
    count, size = len(hits), len(offsets) - 1
    tracks, queue = np.empty(size, TRACK_SUMMARY), np.empty(size, np.int64)
    prepared = Prepared(
        offsets, hits, tracks, np.empty(count, np.uint32), np.empty(count, np.int32)
    )
    scratch = (
        np.empty((min(count, MAX_HITS), SORT_KEYS)),
        np.empty(2 * min(count, MAX_HITS), np.int64),
    )

    for attempt in range(ATTEMPTS if options.retry else 1):
        longest = prepare_attempt(
            attempt, prepared, cut_short, layout, options, results, per_hit, scratch
        )
        if longest == 0:
            continue
        waiting = queue[: _line_up(queue, tracks, np.zeros((STEEPNESSES, longest + 1), np.int64))]
        per_hit_nodes = longest if options.per_hit else 0
        propagator = new_propagator(longest, medium.cells)
        seed_memory = _new_filter_memory(longest, per_hit_nodes, medium.cells)
        memory = _new_filter_memory(longest, per_hit_nodes, like)
        width, part_width = propagator.legs.shape[2], memory.history.shape[2]
        work = Workspace(
            propagator, memory, np.empty((part_width, per_hit_nodes, SMOOTHED_ROW), np.float32)
        )
        fresh, slow = (
            _new_block(longest, width, setup),
            _new_block(longest * (len(waiting) > 1), width, setup),
        )
        lane_pairs, scan_work = np.zeros((width, 2), np.int64), np.empty(longest + SCAN_WORK)
        eigen = new_eigen_work(solver, width)

        while True:
            busy, slow_busy = occupancy(fresh, 0, width)[0], occupancy(slow, 0, width)[0]
            if slow_busy == width or (slow_busy > 0 and busy == 0 and len(waiting) == 0):
                block = slow
            elif busy >= BUSY_ENOUGH * width or (busy > 0 == slow_busy and len(waiting) == 0):
                block = fresh
            elif busy > 0:
                move_tracks(fresh, slow, lane_pairs, options.per_hit)
                continue
            elif len(waiting):
                _start_block(fresh, waiting, seed_memory, scan_work, attempt, prepared, setup)
                block, waiting = fresh, waiting[width:]
            else:
                break
            run_pass(block, work, eigen, attempt, prepared, setup, results, per_hit)
