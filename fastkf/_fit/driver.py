"""The whole fit of a list of tracks.

Tracks of like length and slope share a block. When most of a block has converged, the rest wait
in a second one until that is full, so that few lanes idle. None of this changes a track's result.
"""

import numpy as np

from fastkf._fit.allocation import new_block, new_filter_memory
from fastkf._fit.attempts import ATTEMPTS, HELIX, line_up, prepare_attempt
from fastkf._fit.block import TRACK, Block, FilterMemory, occupancy
from fastkf._fit.hits.crossings import follow_reference
from fastkf._fit.hits.packing import (
    ROW_SIZE,
    finish_packing,
    move_tracks,
    pack_track,
    prefetch_track,
)
from fastkf._fit.hits.preparation import GROUPS
from fastkf._fit.hits.reading import MATCH, TRACK_SUMMARY, Prepared
from fastkf._fit.hits.regular import pack_regular
from fastkf._fit.hypotheses.outliers import reweigh, unit_weights
from fastkf._fit.hypotheses.photons import no_photons, weigh_photons
from fastkf._fit.inputs import Hits, Options, Setup
from fastkf._fit.output.hit_columns import SMOOTHED_ROW, HitResults
from fastkf._fit.output.publishing import publish
from fastkf._fit.output.track_columns import Results
from fastkf._fit.passes.convergence import PassResult, judge
from fastkf._fit.passes.end_momentum import solve_end_momentum
from fastkf._fit.passes.filtering import run_filter
from fastkf._fit.passes.last_covariance import smooth_last_hit
from fastkf._fit.passes.propagation import propagate_reference
from fastkf._fit.passes.smoothing import damping, run_smoother
from fastkf._fit.seed.helix_scan import seed_helix
from fastkf._fit.seed.rounds import seed_block
from fastkf._lanes import (
    Floats,
    Memory,
    Switch,
    entry_point,
    inline,
    inline_kernel,
    kernel,
    window_of,
)
from fastkf._propagation.cell_crossing import new_propagator
from fastkf._propagation.step_noise import Solver, new_eigen_work
from fastkf._propagation.tables import Medium

BUSY_ENOUGH = 0.75  # of the lanes, for a block to go on as it is


@inline
def _part(block: Block, first: int, setup: Setup) -> Block:
    """As many of the block's lanes as the filter takes at once."""
    return block._replace(window=window_of(first, setup.medium.cells, setup.like))


@inline
def _has_field_along_z(medium: Medium) -> Switch:
    return None if medium.field.values.ndim == 3 else True


@kernel
def _filter_and_judge(
    part: Block,
    legs: Memory,
    memory: FilterMemory,
    nodes: int,
    medium: Medium,
    options: Options,
    per_hit: HitResults | None,
) -> None:
    sums = run_filter(part, legs, memory, nodes, options, per_hit)
    end = solve_end_momentum(part, sums.terms, medium, options)
    last = smooth_last_hit(part, legs, memory, nodes)
    move = run_smoother(part, legs, memory, nodes, end.fitted, options, per_hit)
    weights = unit_weights(part)
    if per_hit is not None and options.robust:
        weights = reweigh(part, memory, nodes, 1.0, damping(part))
    photons = no_photons(part)
    if per_hit is not None and options.radiates:
        photons = weigh_photons(part, memory, nodes, end.fitted.variance)
    judge(part, memory, nodes, PassResult(sums, end, move, last, weights, photons), medium, options)


@inline_kernel
def _seed_helices(block: Block, medium: Medium, work: Floats, possible: Switch) -> None:
    if possible is not None:
        for lane in range(block.tracks.shape[2]):
            if block.tracks[0, TRACK.nodes, lane]:
                seed_helix(block, lane, medium, work)


@entry_point
def fit_tracks(
    hits: Hits, setup: Setup, results: Results, solver: Solver, per_hit: HitResults | None
) -> None:
    """Fit every track. The caller has checked the offsets and shapes.

    What a `solver` or `per_hit` of None switches off is not compiled.
    """
    layout, medium, options, like = setup
    count, size = hits.offsets[-1], len(hits.offsets) - 1
    prepared = Prepared(
        np.empty(size, TRACK_SUMMARY), np.empty(count, np.uint32), np.empty(count, MATCH)
    )
    queue = np.empty(size, np.int64)
    for attempt in range(ATTEMPTS if options.retry else 1):
        longest = prepare_attempt(attempt, prepared, hits, setup, results, per_hit)
        if longest == 0:
            continue
        waiting = line_up(queue, prepared.tracks, np.zeros((GROUPS, longest + 1), np.int64))

        per_hit_nodes = 0 if per_hit is None else longest
        propagator = new_propagator(longest, medium.cells)
        seed_memory = new_filter_memory(longest, per_hit_nodes, medium.cells)
        memory = new_filter_memory(longest, per_hit_nodes, like)
        width, part_width = propagator.legs.shape[2], memory.history.shape[2]
        fresh = new_block(longest, width, setup)
        slow = new_block(longest if waiting > 1 else 0, width, setup)
        irregular = not prepared.tracks[queue[0]]["regular"]
        rows, sources = (
            np.zeros((width, longest * irregular, ROW_SIZE), like.dtype),
            np.zeros((4, width)),
        )
        smoothed_rows = np.empty((part_width, per_hit_nodes, SMOOTHED_ROW), np.float32)
        lane_pairs, scan_work = np.empty((width, 2), np.int64), np.empty(longest + 29)
        eigen = new_eigen_work(solver, width)

        taken = 0
        while True:
            busy, slow_busy = occupancy(fresh, 0, width)[0], occupancy(slow, 0, width)[0]
            if slow_busy == width or (slow_busy > 0 and busy == 0 and taken == waiting):
                block = slow
            elif busy >= BUSY_ENOUGH * width or (busy > 0 == slow_busy and taken == waiting):
                block = fresh
            elif busy > 0:
                move_tracks(fresh, slow, lane_pairs, per_hit)
                continue
            elif taken < waiting:
                regular = prepared.tracks[queue[taken]]["regular"]
                for lane in range(min(width, waiting - taken)):
                    index = queue[taken]
                    if prepared.tracks[index]["regular"] != regular:
                        break
                    pack_track(fresh, rows, sources, lane, index, prepared, hits, layout, options)
                    taken += 1
                    if taken + width <= waiting:
                        prefetch_track(queue[taken + width - 1], prepared, hits)
                nodes = occupancy(fresh, 0, width)[1]
                for first in range(0, width, part_width):
                    part = _part(fresh, first, setup)
                    if regular:
                        pack_regular(part, sources, hits, layout, nodes, per_hit)
                    else:
                        finish_packing(part, rows, nodes, per_hit)
                seed_block(fresh, seed_memory, nodes, prepared, hits, setup, per_hit)
                if attempt == HELIX:
                    _seed_helices(fresh, medium, scan_work, _has_field_along_z(medium))
                block = fresh
            else:
                break
            nodes = occupancy(block, 0, width)[1]
            propagate_reference(block, propagator, nodes, medium, options, eigen, per_hit)
            for first in range(0, width, part_width):
                part, nodes = _part(block, first, setup), occupancy(block, first, part_width)[1]
                if nodes:
                    _filter_and_judge(
                        part, propagator.legs, memory, nodes, medium, options, per_hit
                    )
                    publish(
                        part,
                        propagator.legs,
                        memory,
                        smoothed_rows,
                        attempt,
                        prepared,
                        hits,
                        setup,
                        results,
                        per_hit,
                    )
            follow_reference(block, prepared, hits, setup, layout.outlines, True)
