"""The whole fit of a list of tracks.

Tracks of like length and slope share a block. When most of a block has converged, the rest wait
in a second one until that is full, so that few lanes idle. None of this changes a track's result.
"""

from typing import Any, NamedTuple

import numpy as np

from fastkf._kernels.fit.annealing import SEED_TEMPERATURES, reweigh
from fastkf._kernels.fit.block import Block, History, Node, Scratch, Smoothed, Track
from fastkf._kernels.fit.hits import FOUND
from fastkf._kernels.fit.inputs import Hits, Layout, Options
from fastkf._kernels.fit.output import (
    PASSES,
    SMOOTHED_ROW,
    STATUS,
    UNMATCHED,
    Results,
    blank_hits,
    unpack_smoothed,
    write_failure,
    write_hits,
    write_track,
)
from fastkf._kernels.fit.packing import (
    ROW_SIZE,
    TRACK,
    Surveyed,
    finish_packing,
    move_tracks,
    occupancy,
    pack_track,
    prefetch_track,
)
from fastkf._kernels.fit.refine import damping, run_filter, run_smoother, solve_theta
from fastkf._kernels.fit.seed import seed_block, start_annealing
from fastkf._kernels.fit.survey import STEEPNESSES, SURVEY, survey_track
from fastkf._kernels.fit.verdict import judge, plain_weighing
from fastkf._kernels.status import Status
from fastkf._kernels.step_noise import new_eigen_work
from fastkf._kernels.tables import Medium
from fastkf._kernels.transport import new_way
from fastkf._lanes import entry_point, inline_kernel, kernel, new_records

TRACK_SIZE, NODE_SIZE = Track.SIZE, Node.SIZE
HISTORY_SIZE, SMOOTHED_SIZE = History.SIZE, Smoothed.SIZE
BUSY_ENOUGH = 0.75  # of the lanes, for a block to go on as it is


class Setup(NamedTuple):
    """A detector, a particle and the options, as the kernels take them."""

    layout: Layout
    medium: Medium
    options: Options


@inline_kernel
def _seed(block: Block, scratch: Scratch, setup: Setup, per_hit: Any) -> None:
    nodes = occupancy(block)[1]
    if per_hit is not None and setup.options.robust:
        start_annealing(block)
        for temperature in SEED_TEMPERATURES:
            seed_block(block, scratch, nodes, setup.medium, setup.options, True)
            reweigh(block, scratch, nodes, temperature, 1.0)
    seed_block(block, scratch, nodes, setup.medium, setup.options, None)


@kernel
def _pass(
    block: Block, scratch: Scratch, medium: Medium, options: Options, eigen: Any, per_hit: Any
) -> None:
    nodes = occupancy(block)[1]
    sweep = run_filter(block, scratch, nodes, medium, options, eigen, per_hit)
    theta = solve_theta(block, sweep, medium, options)
    shift = run_smoother(block, scratch, nodes, sweep, theta, per_hit)
    weighing = plain_weighing(block)
    if per_hit is not None and options.robust:
        weighing = reweigh(block, scratch, nodes, 1.0, damping(block))
    judge(block, scratch, nodes, sweep, theta, shift, weighing, medium, options)


@inline_kernel
def _harvest(
    block: Block,
    scratch: Scratch,
    rows: Any,
    surveyed: Surveyed,
    hits: Hits,
    layout: Layout,
    results: Results,
    per_hit: Any,
) -> None:
    slots = block.tracks[0]
    if per_hit is not None and len(per_hit.covariance):
        unpack_smoothed(scratch, rows, occupancy(block)[1])
    for lane in range(slots.shape[1]):
        if slots[TRACK.nodes, lane] == 0:
            continue
        index = int(slots[TRACK.number, lane])
        results.integers[PASSES, results.first + index] += 1
        if slots[TRACK.publish, lane]:
            write_track(results, block, lane, surveyed, hits, layout)
            if per_hit is not None:
                start, stop = hits.offsets[index], hits.offsets[index + 1]
                if results.integers[STATUS, results.first + index] == Status.OK.value:
                    write_hits(per_hit, scratch, rows, lane, start, stop, surveyed.found)
                else:
                    blank_hits(per_hit, start, stop)
        if slots[TRACK.finished, lane]:
            slots[TRACK.nodes, lane] = 0


@kernel
def _line_up(queue: Any, tracks: Any, places: Any) -> int:
    """Queue the sound tracks by a counting sort, by steepness and then longest first.

    `places` is zeros for each steepness and number of nodes. Returns how many there are.
    """
    for track in tracks:
        places[track.steepness, track.nodes] += track.status == Status.OK.value
    total = 0
    for row in places:
        for nodes in range(len(row) - 1, -1, -1):
            row[nodes], total = total, total + row[nodes]
    for index, track in enumerate(tracks):
        if track.status == Status.OK.value:
            queue[places[track.steepness, track.nodes]] = index
            places[track.steepness, track.nodes] += 1
    return total


@entry_point
def fit_tracks(hits: Hits, setup: Setup, results: Results, method: Any, per_hit: Any) -> None:
    """Fit every track. The caller has checked the offsets and shapes.

    `method` is None except for `eig` and `paper`, and `per_hit` is None or a `HitResults`. What
    they switch off is not compiled.
    """
    layout, medium, options = setup
    count = hits.table.shape[1]
    surveyed = Surveyed(
        np.zeros(len(hits.offsets) - 1, SURVEY), np.empty(count, np.uint32), np.empty(count, FOUND)
    )
    longest = 2
    for index in range(len(surveyed.tracks)):
        track, start, stop = surveyed.tracks[index], hits.offsets[index], hits.offsets[index + 1]
        order = surveyed.order[start:stop]
        track.status = survey_track(track, order, surveyed.found, start, hits, layout, options)
        results.integers[UNMATCHED, results.first + index] = track.unmatched
        longest = max(longest, track.nodes)
        if track.status != Status.OK.value:
            write_failure(results, index, track.status)
            if per_hit is not None:
                blank_hits(per_hit, start, stop)
    queue = np.empty(len(surveyed.tracks), np.int64)
    waiting = _line_up(queue, surveyed.tracks, np.zeros((STEEPNESSES, longest + 1), np.int64))

    like = medium.cells
    fresh = Block(
        new_records(1, TRACK_SIZE, like), new_records(longest, NODE_SIZE, like), layout.stereo
    )
    slow = Block(
        new_records(1, TRACK_SIZE, like), new_records(longest, NODE_SIZE, like), layout.stereo
    )
    smoothed = new_records(0 if per_hit is None else longest, SMOOTHED_SIZE, like)
    scratch = Scratch(new_way(longest, like), new_records(longest, HISTORY_SIZE, like), smoothed)
    width = fresh.tracks.shape[2]
    rows = np.zeros((width, longest, ROW_SIZE), like.dtype)
    smoothed_rows = np.empty((width, len(smoothed), SMOOTHED_ROW), np.float32)
    lane_pairs = np.empty((width, 2), np.int64)
    eigen = new_eigen_work(method, width)

    taken = 0
    while True:
        busy, slow_busy = occupancy(fresh)[0], occupancy(slow)[0]
        if slow_busy == width or (slow_busy > 0 and busy == 0 and taken == waiting):
            block = slow
        elif busy >= BUSY_ENOUGH * width:
            block = fresh
        elif busy > 0:
            move_tracks(fresh, slow, lane_pairs, per_hit)
            continue
        elif taken < waiting:
            for lane in range(min(width, waiting - taken)):
                pack_track(fresh, rows, lane, queue[taken], surveyed, hits, layout, options)
                taken += 1
                if taken + width <= waiting:
                    prefetch_track(queue[taken + width - 1], surveyed, hits)
            finish_packing(fresh, rows, per_hit)
            _seed(fresh, scratch, setup, per_hit)
            block = fresh
        else:
            return
        _pass(block, scratch, medium, options, eigen, per_hit)
        _harvest(block, scratch, smoothed_rows, surveyed, hits, layout, results, per_hit)
