"""The columns that have one entry a hit."""

from typing import NamedTuple

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._fit.block import TRACK, Block, FilterMemory, Smoothed
from fastkf._lanes import (
    Floats,
    Index,
    Memory,
    Structs,
    in_lanes,
    inline,
    inline_kernel,
    kernel,
    lane_count,
    lane_numbers,
    prefetch,
    to_index,
    unsigned,
)
from fastkf._maths.matrix import Vector

RESIDUALS = ("residual_u", "residual_v", "residual_u_error", "residual_v_error")
SMOOTHED = Smoothed.offsets()
# A node's float32 results: the covariance, a gap that keeps the vectors whole, and the residuals.
ROW_RESIDUALS, SMOOTHED_ROW = 16, 20
LANES = lane_count(float)  # per-hit results are always in double precision


class HitResults(NamedTuple):
    """This call's hits start at column `first`. Arrays that no option asks for have no hits."""

    state: Memory  # (5, hits)
    covariance: Memory  # float32 (hits, 15); writing these arrays is much of the smoother's time
    residuals: Memory  # float32 (RESIDUALS, hits)
    weight: Memory
    model: Floats  # (hits, MODEL_SIZE): each track's linear model, for alignment
    first: int


@kernel
def blank_hits(out: HitResults, start: int, stop: int) -> None:
    for hit in range(out.first + start, out.first + stop):
        if len(out.covariance):
            for i in range(15):
                out.covariance[hit, i] = out.state[i % 5, hit] = out.residuals[i % 4, hit] = np.nan
        if len(out.weight):
            out.weight[hit] = np.nan


@inline_kernel
def prefetch_hit_results(out: HitResults, block: Block, k: int) -> None:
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
def _transpose(memory: FilterMemory, rows: Memory, k: Index) -> None:
    node = Smoothed(memory.smoothed, k)
    numbers: Vector = (*node.covariance, 0.0, *node.residual, *node.residual_error)
    starts = (lane_numbers(numbers[0]) * to_index(rows.shape[1]) + k) * SMOOTHED_ROW
    in_lanes(rows).put_rows(starts, numbers)


@kernel
def unpack_smoothed(memory: FilterMemory, rows: Memory, nodes: int) -> None:
    """Turn the lanes into one row a node, which `write_hits` copies in one piece."""
    for k in range(nodes):
        _transpose(memory, rows, k)


@inline
def _copy_covariance(out: HitResults, hit: Index, row: Memory) -> None:
    in_lanes(out.covariance).store(hit * 15, in_lanes(row).span(0, 15))


@kernel
def write_hits(
    out: HitResults,
    start: int,
    smoothed: Memory,
    rows: Memory,
    lane: int,
    track: np.void,
    matches: Structs,
) -> None:
    """`matches` is the track's own. An unused hit has a weight of 0, and NaN for the rest."""
    first, origin = out.first + start, (track["x"], track["y"], 0.0, 0.0, 0.0)
    for i in range(len(matches) if len(out.covariance) else 0):
        match, at = matches[unsigned(i)], unsigned(first + i)
        views, node = match["views"], unsigned(match["node"])
        if views == 0:
            blank_hits(out, start + i, start + i + 1)
            continue
        row, view = rows[unsigned(lane), node], int(views == 2)
        for j in range(5):
            out.state[j, at] = origin[j] + smoothed[node, SMOOTHED.state + j, lane]
        _copy_covariance(out, at, row)
        for j in 0, 2:  # the residuals, then their errors
            out.residuals[j, at] = row[ROW_RESIDUALS + j + view]
            out.residuals[j + 1, at] = row[ROW_RESIDUALS + j + 1] if views == BOTH_VIEWS else np.nan
    for i in range(len(matches) if len(out.weight) else 0):
        views, node = matches[unsigned(i)]["views"], unsigned(matches[unsigned(i)]["node"])
        weight = smoothed[node, SMOOTHED.weight + int(views == 2), lane] if views else 0.0
        out.weight[unsigned(first + i)] = weight
