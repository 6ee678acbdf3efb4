"""Filling the columns that have one entry a track."""

import numpy as np

from fastkf._fit import thresholds as limits
from fastkf._fit.columns import ROW, STATE, Results
from fastkf._fit.core.block import NODE, STOPPED, STRAIGHT, TRACK, Block, Storage, Track
from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.crossings import count_holes
from fastkf._fit.prepare.summary import Prepared
from fastkf._lanes import arctan2, inline, inline_kernel, kernel, unsigned, where
from fastkf._propagation.step_size import secant_of
from fastkf._propagation.tables import Ranges, momentum_of_range
from fastkf._status import Flag, Status

# The rows of x, y, tx, ty, q/p and z at each end.
FIRST_END, LAST_END = (
    tuple(getattr(ROW, end + name) for name in (*STATE, "z")) for end in ("", "last_")
)


@inline
def keep_derived_columns(block: Block, ranges: Ranges) -> None:
    """Those that follow from the fitted state, and are quicker in lanes."""
    track = Track(block)
    state, variance = track.state, track.covariance[-1]
    track.cos_theta = track.flight / secant_of(state)
    track.phi = arctan2(track.flight * state[3], track.flight * state[2])
    track.p_range = momentum_of_range(ranges, track.residual_loss + track.mip_loss)[0]
    sized = (track.mode == STOPPED) | (track.scattering[1] > 0)  # by more than its bending
    odds = where(sized, track.charge_odds, state[4] * state[4] / (2 * variance))
    track.raise_flag(Flag.CHARGE_UNSURE, (odds < limits.SURE_CHARGE) | (track.mode >= STRAIGHT))
    track.raise_flag(Flag.QOP_UNMEASURED, variance >= state[4] * state[4])


@kernel
def write_failure(results: Results, index: int, status: int) -> None:
    out, passes = results.first + index, results.integers[ROW.passes, results.first + index]
    for row in range(len(results.reals)):
        results.reals[row, out] = np.nan
    for row in range(len(results.integers)):
        results.integers[row, out] = 0
    for row in range(len(results.covariances)):
        for element in range(15):
            results.covariances[row, out, element] = np.nan
    results.integers[ROW.status, out], results.integers[ROW.passes, out] = status, passes


@inline_kernel
def _stays_within_bounds(block: Storage, lane: int, track: np.void, layout: Layout) -> bool:
    nodes, inside = block.nodes, True
    for axis, origin in enumerate((track["x"], track["y"])):
        low = high = nodes[0, NODE.reference + axis, lane]
        for k in range(1, track["nodes"]):
            position = nodes[unsigned(k), unsigned(NODE.reference + axis), unsigned(lane)]
            low, high = low if low < position else position, high if high > position else position
        inside &= origin + low - layout.field_origin[axis] >= layout.bounds[2 * axis]
        inside &= origin + high - layout.field_origin[axis] <= layout.bounds[2 * axis + 1]
    return inside


@inline_kernel
def _holes(block: Storage, lane: int, track: np.void, prepared: Prepared, layout: Layout) -> int:
    """In a plain stack, each station without a hit is one hole, unless the track may pass it by."""
    if len(layout.stations) == len(layout.planes):
        plain = not (layout.has_outlines or track["flags"] & Flag.HITS_IGNORED.value)
        if track["empty_stations"] == 0 or (
            plain and _stays_within_bounds(block, lane, track, layout)
        ):
            return track["empty_stations"] + 0
    return count_holes(block, lane, prepared, layout)


@inline_kernel
def write_track(
    results: Results, block: Storage, lane: int, prepared: Prepared, layout: Layout, charge: float
) -> None:
    """A fitted track. The lanes' momenta and losses are over the size of the `charge`."""
    slots, reals, integers = block.tracks[0], results.reals, results.integers
    index = int(slots[TRACK.number, lane])
    track, out = prepared.tracks[index], unsigned(results.first + index)
    for rows, matrix, state, node, station in (
        (FIRST_END, ROW.cov, TRACK.state, track["nodes"] - 1, track["first_station"]),
        (LAST_END, ROW.last_cov, TRACK.last_state, 0, track["last_station"]),
    ):
        for i, origin in enumerate((track["x"], track["y"], 0.0, 0.0, 0.0)):
            reals[rows[i], out] = origin + slots[state + i, lane]
        reals[rows[5], out] = layout.stations[station]["z"] + block.nodes[node, NODE.rise, lane]
        for i in range(15):  # the covariance follows the state
            results.covariances[matrix, out, i] = slots[state + 5 + i, lane]

    qop, flags = reals[ROW.qop, out], track["flags"] | int(slots[TRACK.flags, lane])
    reals[ROW.p, out] = charge / abs(qop)
    reals[ROW.cos_theta, out] = slots[TRACK.cos_theta, lane]
    reals[ROW.phi, out] = slots[TRACK.phi, lane]
    reals[ROW.chi2, out] = slots[TRACK.chi2, lane]
    reals[ROW.score, out] = slots[TRACK.score, lane]
    reals[ROW.p_range, out] = charge * slots[TRACK.p_range, lane]
    integers[ROW.status, out] = Status.OK.value
    integers[ROW.flags, out] = flags
    integers[ROW.charge, out] = 0 if flags & Flag.STRAIGHT.value else charge if qop > 0 else -charge
    integers[ROW.ndf, out] = slots[TRACK.ndf, lane]
    integers[ROW.nhit, out] = track["used"]
    integers[ROW.holes, out] = _holes(block, lane, track, prepared, layout)
