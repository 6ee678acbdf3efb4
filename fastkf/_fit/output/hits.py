"""Filling the columns that have one entry a hit."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.columns import HitResults
from fastkf._fit.core.block import NODE, SMOOTHED, TRACK, Block, FilterMemory, Smoothed, Storage
from fastkf._fit.core.node_update import hit_residuals
from fastkf._fit.core.smoothing import SmoothedNode, covariance_at
from fastkf._fit.prepare.summary import UNUSED, Prepared
from fastkf._lanes import (
    Index,
    Memory,
    in_lanes,
    inline,
    inline_kernel,
    kernel,
    lane_count,
    lane_numbers,
    optional_stage,
    prefetch,
    sqrt,
    to_index,
    unsigned,
)
from fastkf._maths.matrix import Vector, pack

# A node's float32 results: the covariance, a gap that keeps the vectors whole, and the residuals.
ROW_RESIDUALS, SMOOTHED_ROW = 16, 20
LANES = lane_count(float)  # per-hit results are always in double precision


@kernel
def blank_hits(out: HitResults, start: int, stop: int) -> None:
    for hit in range(out.first + start, out.first + stop):
        if len(out.covariance):
            for i in range(15):
                out.covariance[hit, i] = out.state[i % 5, hit] = out.residuals[i % 4, hit] = np.nan
        if len(out.weight):
            out.weight[hit] = np.nan
        if len(out.side):
            out.side[hit] = np.nan


@inline_kernel
def prefetch_results(out: HitResults, block: Block, k: int) -> None:
    """Called for each node k, this brings the lanes' output into the cache, a lane at a time.

    The smoother's arithmetic then hides the wait for memory.
    """
    count, lane = len(out.covariance), block.window.first + (k & (LANES - 1))
    hit = out.first + int(block.tracks[0, TRACK.first_hit, lane]) + (k & -LANES)
    for i in range(5):
        prefetch(out.state, i * count + hit)
    for i in range(4):
        prefetch(out.residuals, i * count + hit)
    for i in range(LANES):
        prefetch(out.covariance, 15 * hit + 16 * i)


@inline
def keep_smoothed(
    block: Block, memory: FilterMemory, k: Index, node: SmoothedNode, rows: Memory
) -> None:
    """Turn a node's covariance and residuals into a row, which `write_hits` copies whole."""
    Smoothed(memory.smoothed, k).state, covariance = (
        node.state,
        covariance_at(block, memory, k, node),
    )
    residuals, (uu, _, vv) = hit_residuals(block, k, node.state, covariance)
    numbers: Vector = (*pack(covariance), 0.0, *residuals, sqrt(uu), sqrt(vv))
    starts = (lane_numbers(uu) * to_index(rows.shape[1]) + k) * SMOOTHED_ROW
    in_lanes(rows).put_rows(starts, numbers)


@inline
def _copy_covariance(covariance: Memory, hit: Index, row: Memory) -> None:
    in_lanes(covariance).store(hit * 15, in_lanes(row).span(0, 15))


@inline_kernel
def _write_smoothed(
    out: HitResults,
    start: int,
    stop: int,
    track: np.void,
    prepared: Prepared,
    smoothed: Memory,
    lane: int,
    rows: Memory,
) -> None:
    state, covariance, residuals, first = out.state, out.covariance, out.residuals, out.first
    hits, node_of, origin = prepared.hits, prepared.node_of, (track["x"], track["y"], 0.0, 0.0, 0.0)
    points = track["points"] == track["used"]  # their hits need not be read again
    for hit in range(start, stop):
        node, at = unsigned(node_of[unsigned(hit)]), unsigned(first + hit)
        if node_of[unsigned(hit)] == UNUSED:
            blank_hits(out, hit, hit + 1)
            continue
        for j in range(5):
            state[j, at] = origin[j] + smoothed[node, SMOOTHED.state + j, unsigned(lane)]
        _copy_covariance(covariance, at, rows[node])
        for j in range(4):
            residuals[j, at] = rows[node, ROW_RESIDUALS + j]
        views = BOTH_VIEWS if points else hits[unsigned(hit)]["views"]
        if views != BOTH_VIEWS:
            for j in 0, 2:  # the residuals, then their errors
                residuals[j, at] = rows[node, ROW_RESIDUALS + j + int(views == 2)]
                residuals[j + 1, at] = np.nan


@optional_stage
def write_hits(
    out: HitResults,
    block: Storage,
    in_block: int,
    prepared: Prepared,
    smoothed: Memory,
    rows: Memory,
) -> None:
    """Those of one lane. An unused hit has a weight of 0, and NaN for the rest."""
    index, lane = int(block.tracks[0, TRACK.number, in_block]), in_block % LANES
    track, start, stop = (
        prepared.tracks[index],
        prepared.offsets[index],
        prepared.offsets[index + 1],
    )
    if len(out.covariance):
        _write_smoothed(out, start, stop, track, prepared, smoothed, lane, rows[lane])
    for hit in range(start, stop if len(out.weight) else start):
        views, node = prepared.hits[unsigned(hit)]["views"], prepared.node_of[unsigned(hit)]
        slot = SMOOTHED.weight + int(views == 2)
        out.weight[unsigned(out.first + hit)] = (
            0.0 if node == UNUSED else smoothed[unsigned(node), slot, lane]
        )
    for hit in range(start, stop if len(out.side) else start):
        node = prepared.node_of[hit]
        out.side[out.first + hit] = (
            np.nan if node == UNUSED else np.sign(block.nodes[node, NODE.side, in_block])
        )
