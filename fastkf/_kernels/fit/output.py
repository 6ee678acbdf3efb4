"""Writing the results of a block's lanes to the output columns."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkf._kernels.fit.block import Block, Scratch, Smoothed
from fastkf._kernels.fit.hits import BOTH_VIEWS
from fastkf._kernels.fit.inputs import Hits, Layout
from fastkf._kernels.fit.packing import TRACK, Surveyed
from fastkf._kernels.matrix import Vector
from fastkf._kernels.status import Flag, Status
from fastkf._lanes import (
    Array,
    Lanes,
    inline,
    inline_kernel,
    kernel,
    lane_count,
    lane_numbers,
    prefetch,
    to_index,
)

REALS = ("x", "y", "tx", "ty", "qop", "z", "p", "cos_theta", "phi", "chi2", "p_range")
Z, P, COS_THETA, PHI, CHI2, P_RANGE = range(5, len(REALS))
INTEGERS = ("status", "flags", "charge", "ndf", "nhit", "unmatched", "passes")
STATUS, FLAGS, CHARGE, NDF, NHIT, UNMATCHED, PASSES = range(len(INTEGERS))
RESIDUALS = ("residual_u", "residual_v", "residual_u_error", "residual_v_error")
SMOOTHED = Smoothed.offsets()
# A node's float32 results: the covariance, a gap that keeps the vectors whole, and the residuals.
ROW_RESIDUALS, SMOOTHED_ROW = 16, 20
LANES = lane_count(float)  # per-hit results are always in double precision


class Results(NamedTuple):
    """This call's tracks start at column `first`."""

    reals: Any  # (REALS, tracks)
    integers: Any  # (INTEGERS, tracks)
    covariance: Any  # (tracks, 15)
    first: int


class HitResults(NamedTuple):
    """This call's hits start at column `first`. Arrays that no option asks for have no hits."""

    state: Any  # (5, hits)
    covariance: Any  # float32 (hits, 15); writing these arrays is much of the smoother's time
    residuals: Any  # float32 (RESIDUALS, hits)
    weight: Any
    first: int


@kernel
def write_failure(results: Results, index: int, status: int) -> None:
    out = results.first + index
    for row in range(len(REALS)):
        results.reals[row, out] = np.nan
    for element in range(15):
        results.covariance[out, element] = np.nan
    for row in range(UNMATCHED):
        results.integers[row, out] = 0
    results.integers[STATUS, out] = status


@inline_kernel
def write_track(
    results: Results, block: Block, lane: int, surveyed: Surveyed, hits: Hits, layout: Layout
) -> None:
    slots = block.tracks[0]
    index, status = int(slots[TRACK.number, lane]), int(slots[TRACK.status, lane])
    if status != Status.OK.value:
        write_failure(results, index, status)
        return
    track, out = surveyed.tracks[index], results.first + index
    reals, integers = results.reals, results.integers
    for i in range(5):
        reals[i, out] = slots[TRACK.state + i, lane]
    for i in range(15):
        results.covariance[out, i] = slots[TRACK.covariance + i, lane]
    tx, ty, qop = reals[2, out], reals[3, out], reals[4, out]
    first_hit = surveyed.found[surveyed.order[hits.offsets[index]]]
    reals[Z, out] = layout.planes[first_hit.plane].true_z
    reals[P, out] = 1 / abs(qop)
    reals[COS_THETA, out] = track.flight / math.sqrt(1 + tx * tx + ty * ty)
    reals[PHI, out] = math.atan2(track.flight * ty, track.flight * tx)
    reals[CHI2, out] = slots[TRACK.chi2, lane]
    reals[P_RANGE, out] = slots[TRACK.range_momentum, lane]
    flags = track.flags | int(slots[TRACK.flags, lane])
    integers[STATUS, out], integers[FLAGS, out] = status, flags
    integers[CHARGE, out] = 0 if flags & Flag.STRAIGHT.value else 1 if qop > 0 else -1
    integers[NDF, out], integers[NHIT, out] = slots[TRACK.ndf, lane], track.used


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
    count = len(out.covariance)
    if count:
        hit = out.first + int(block.tracks[0, TRACK.first_hit, k & (LANES - 1)]) + (k & -LANES)
        for i in range(5):
            prefetch(out.state, i * count + hit)
        for i in range(4):
            prefetch(out.residuals, i * count + hit)
        for i in range(LANES):
            prefetch(out.covariance, 15 * hit + 16 * i)


@inline
def _transpose(scratch: Scratch, rows: Array, k: Lanes) -> None:
    node = Smoothed(scratch.smoothed, k)
    numbers: Vector = (*node.covariance, 0.0, *node.residual, *node.residual_error)
    starts = (lane_numbers(numbers[0]) * to_index(rows.shape[1]) + k) * SMOOTHED_ROW
    rows.put_rows(starts, numbers)


@kernel
def unpack_smoothed(scratch: Scratch, rows: Any, nodes: int) -> None:
    """Turn the lanes into one row a node, which `write_hits` copies in one piece."""
    for k in range(nodes):
        _transpose(scratch, rows, k)


@inline
def _copy_covariance(out: HitResults, hit: Lanes, row: Array) -> None:
    out.covariance.store(hit * 15, row.span(0, 15))


@kernel
def write_hits(
    out: HitResults, scratch: Scratch, rows: Any, lane: int, start: int, stop: int, found: Any
) -> None:
    """A hit that the fit did not use has a weight of 0, and NaN for the rest."""
    for hit in range(start, stop):
        views, node = found[np.uintp(hit)].views, np.uintp(found[np.uintp(hit)].node)
        at, view = np.uintp(out.first + hit), int(views == 2)
        if views == 0:
            blank_hits(out, hit, hit + 1)
        if len(out.weight):
            out.weight[at] = scratch.smoothed[node, SMOOTHED.weight + view, lane] if views else 0.0
        if views == 0 or len(out.covariance) == 0:
            continue
        row = rows[lane, node]
        for i in range(5):
            out.state[i, at] = scratch.smoothed[node, SMOOTHED.state + i, lane]
        _copy_covariance(out, at, row)
        for i in 0, 2:  # the residuals, then their errors
            out.residuals[i, at] = row[ROW_RESIDUALS + i + view]
            out.residuals[i + 1, at] = row[ROW_RESIDUALS + i + 1] if views == BOTH_VIEWS else np.nan
