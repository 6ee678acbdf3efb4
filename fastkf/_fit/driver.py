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
from fastkf._fit.hypotheses.sides import begin_sides
from fastkf._fit.inputs import Setup
from fastkf._fit.output.hits import SMOOTHED_ROW
from fastkf._fit.passes import Workspace, run_pass
from fastkf._fit.prepare.chord import STEEPNESSES
from fastkf._fit.prepare.moving import move_tracks
from fastkf._fit.prepare.ordering import new_path
from fastkf._fit.prepare.packing import mark_pairs, mark_rivals, new_bins, pack_block, slots_in_use
from fastkf._fit.prepare.projection import pin_unmeasured
from fastkf._fit.prepare.summary import TRACK_SUMMARY, Prepared
from fastkf._fit.schedule import ATTEMPTS, HELIX, UNWEIGHTED, all_are_good, line_up, prepare_attempt
from fastkf._fit.seed.helix_scan import SCAN_WORK, seed_helices
from fastkf._fit.seed.rounds import seed_block
from fastkf._fit.thresholds import MAX_HITS
from fastkf._lanes import (
    VECTOR_BYTES,
    Indices,
    Memory,
    Structs,
    Switch,
    aligned_empty,
    aligned_zeros,
    by_reference,
    entry_point,
    inline_kernel,
    kernel,
    raw_records,
    window_of,
)
from fastkf._propagation.cell_crossing import LEG_SIZE, new_propagator
from fastkf._propagation.step_noise import EigenWork, Solver, new_eigen_work

BUSY_ENOUGH = 0.75  # of the lanes, for a block to go on as it is
TRACK_SIZE, NODE_SIZE, HISTORY_SIZE, SMOOTHED_SIZE = (
    Track.SIZE,
    Node.SIZE,
    History.SIZE,
    Smoothed.SIZE,
)


@inline_kernel
def _start_block(
    block: Block, queue: Indices, work: Workspace, attempt: int, prepared: Prepared, setup: Setup
) -> None:
    """Fill the block with the first tracks of the queue, and seed them."""
    layout, medium, options = setup.layout, setup.medium, setup.options
    pack_block(block, queue, work.bins, prepared, layout, slots_in_use(options))
    if options.drift:
        begin_sides(storage(block), prepared, layout)
    if options.one_projection:
        pin_unmeasured(storage(block))
    if options.robust or options.drift:
        mark_pairs(storage(block), prepared)
    if options.robust:
        mark_rivals(storage(block), prepared, layout)
    seed_block(block, work.seed_memory, prepared, setup, options.robust and attempt != UNWEIGHTED)
    if attempt == HELIX:
        seed_helices(block, medium, work.scan)


@register_jitable
def _new_block(nodes: int, width: int, cells: Memory, like: Memory, stereo: Switch) -> Block:
    tracks, kept = (
        aligned_zeros((1, TRACK_SIZE, width), like.dtype),
        aligned_zeros((nodes, NODE_SIZE, width), like.dtype),
    )
    return Block(tracks, kept, stereo, window_of(0, cells, cells))


@register_jitable
def _new_filter_memory(nodes: int, per_hit_nodes: int, like: Memory) -> FilterMemory:
    history, legs = (
        raw_records(nodes, HISTORY_SIZE, like),
        raw_records(max(per_hit_nodes, 1), LEG_SIZE, like),
    )
    return FilterMemory(history, raw_records(per_hit_nodes, SMOOTHED_SIZE, like), legs)


@inline_kernel
def _fit_blocks(
    waiting: Indices,
    fresh: Block,
    slow: Block,
    work: Workspace,
    eigen: EigenWork | None,
    attempt: int,
    prepared: Prepared,
    setup: Setup,
    results: Results,
    per_hit: HitResults,
) -> None:
    width = fresh.tracks.shape[2]
    while True:
        busy, slow_busy = occupancy(fresh, 0, width)[0], occupancy(slow, 0, width)[0]
        if slow_busy == width or (slow_busy > 0 and busy == 0 and len(waiting) == 0):
            block = slow
        elif busy >= BUSY_ENOUGH * width or (busy > 0 == slow_busy and len(waiting) == 0):
            block = fresh
        elif busy > 0:
            if busy > slow_busy:  # the fewer tracks move
                fresh, slow = slow, fresh
            move_tracks(fresh, slow, work.lane_pairs, slots_in_use(setup.options))
            continue
        elif len(waiting):
            _start_block(fresh, waiting, work, attempt, prepared, setup)
            block, waiting = fresh, waiting[width:]
        else:
            break
        run_pass(block, work, eigen, attempt, prepared, setup, results, per_hit)


@kernel
def _fit_queue(
    waiting: Indices,
    fresh: Block,
    slow: Block,
    work: Workspace,
    eigen: EigenWork | None,
    attempt: int,
    prepared: Prepared,
    setup: Setup,
    results: Results,
    per_hit: HitResults,
) -> None:
    layout, medium, seed_cells, options, like, stereo = setup
    tables = Setup(by_reference(layout), medium, seed_cells, by_reference(options), like, stereo)
    memory, tracks = by_reference(work), by_reference(prepared)
    out = by_reference(results), by_reference(per_hit)
    _fit_blocks(waiting, fresh, slow, memory, eigen, attempt, tracks, tables, out[0], out[1])


@entry_point
def fit_tracks(
    offsets: Indices,
    hits: Structs,
    cut_short: NDArray[np.bool_],
    setup: Setup,
    solver: Solver,
    results: Results,
    per_hit: HitResults,
) -> bool:
    """Fit every track of these measurements. The caller has checked the offsets and shapes.

    `cut_short` marks the tracks whose end is no sign of a stop, and may be empty. Returns whether
    all have a good fit.
    """
    layout, medium, seed_cells, options, like, stereo = setup
    count, size = len(hits), len(offsets) - 1
    tracks, queue = aligned_empty(size, TRACK_SUMMARY), aligned_empty(size, np.int64)
    prepared = Prepared(
        offsets, hits, tracks, aligned_empty(count, np.uint32), aligned_empty(count, np.int32)
    )
    path = new_path(min(count, MAX_HITS), len(layout.planes))

    for attempt in range(ATTEMPTS if options.retry else 1):
        nodes = prepare_attempt(
            attempt, prepared, cut_short, layout, options, results, per_hit, path
        )
        if nodes == 0:
            continue
        waiting = queue[: line_up(queue, tracks, aligned_zeros((STEEPNESSES, nodes + 1), np.int64))]
        width, per_hit_nodes = VECTOR_BYTES // medium.cells.itemsize, nodes * options.per_hit
        work = Workspace(
            new_propagator(nodes, medium.cells),
            _new_filter_memory(nodes, per_hit_nodes, like),
            _new_filter_memory(nodes, per_hit_nodes, seed_cells),
            aligned_empty((VECTOR_BYTES // like.itemsize, per_hit_nodes, SMOOTHED_ROW), np.float32),
            aligned_empty(nodes + SCAN_WORK, np.float64),
            aligned_empty((width, 2), np.int64),
            new_bins(nodes, width, stereo),
        )
        fresh = _new_block(nodes, width, medium.cells, like, stereo)
        slow = _new_block(nodes * (len(waiting) > 1), width, medium.cells, like, stereo)
        eigen = new_eigen_work(solver, width)
        _fit_queue(waiting, fresh, slow, work, eigen, attempt, prepared, setup, results, per_hit)
        if all_are_good(results, size):
            return True
    return False
