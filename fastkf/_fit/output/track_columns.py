"""The columns that have one entry a track."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._fit.block import NODE, TRACK, Block
from fastkf._fit.hits.crossings import count_holes
from fastkf._fit.hits.reading import Prepared
from fastkf._fit.inputs import Hits, Layout
from fastkf._lanes import Floats, inline_kernel, kernel
from fastkf._status import Flag, Status

STATE = ("x", "y", "tx", "ty", "qop")
REALS = (
    *STATE,
    "z",
    *(f"last_{name}" for name in (*STATE, "z")),
    *("p", "cos_theta", "phi", "chi2", "p_range"),
)
Z, LAST, P, COS_THETA, PHI, CHI2, P_RANGE = map(
    REALS.index, ("z", "last_x", "p", "cos_theta", "phi", "chi2", "p_range")
)
# The last two are for the caller, not for the user.
INTEGERS = ("status", "flags", "charge", "ndf", "nhit", "holes", "unmatched", "passes")
STATUS, FLAGS, CHARGE, NDF, NHIT, HOLES, UNMATCHED, PASSES = range(len(INTEGERS))
COVARIANCES = ("cov", "last_cov")
# As the user sees them.
TRACK_COLUMNS = (
    *("status", "flags", "x", "y", "z", "tx", "ty", "qop", "cov", "p", "charge", "cos_theta"),
    *("phi", "chi2", "ndf", "nhit", "p_range", "holes"),
    *("last_x", "last_y", "last_z", "last_tx", "last_ty", "last_qop", "last_cov"),
)


class Results(NamedTuple):
    """This call's tracks start at column `first`."""

    reals: Floats  # (REALS, tracks)
    integers: NDArray[np.int32]  # (INTEGERS, tracks)
    covariances: Floats  # (COVARIANCES, tracks, 15)
    first: int


@kernel
def write_failure(results: Results, index: int, status: int) -> None:
    out = results.first + index
    for row in range(len(REALS)):
        results.reals[row, out] = np.nan
    for element in range(15):
        results.covariances[0, out, element] = results.covariances[1, out, element] = np.nan
    for row in range(UNMATCHED):
        results.integers[row, out] = 0
    results.integers[STATUS, out] = status


@inline_kernel
def write_track(
    results: Results,
    block: Block,
    lane: int,
    prepared: Prepared,
    hits: Hits,
    layout: Layout,
    charge: float,
) -> None:
    """A fitted track. `charge` is the size of the particle's."""
    slots, reals, integers = block.tracks[0], results.reals, results.integers
    index = int(slots[TRACK.number, lane])
    track, out = prepared.tracks[index], np.uintp(results.first + index)
    for end, state, node, station in (
        (0, TRACK.state, track["nodes"] - 1, track["first_station"]),
        (1, TRACK.last_state, 0, track["last_station"]),
    ):
        for i, origin in enumerate((track["x"], track["y"], 0.0, 0.0, 0.0)):
            reals[end * LAST + i, out] = origin + slots[state + i, lane]
        reals[end * LAST + Z, out] = (
            layout.stations[station]["z"] + block.nodes[node, NODE.rise, lane]
        )
        for i in range(15):  # the covariance follows the state
            results.covariances[end, out, i] = slots[state + 5 + i, lane]

    qop = reals[4, out]
    reals[P, out] = charge / abs(qop)
    reals[COS_THETA, out], reals[PHI, out] = slots[TRACK.cos_theta, lane], slots[TRACK.phi, lane]
    reals[CHI2, out] = slots[TRACK.chi2, lane]
    reals[P_RANGE, out] = charge * slots[TRACK.range_momentum, lane]
    flags = track["flags"] | int(slots[TRACK.flags, lane])
    integers[STATUS, out], integers[FLAGS, out] = Status.OK.value, flags
    integers[CHARGE, out] = 0 if flags & Flag.STRAIGHT.value else charge if qop > 0 else -charge
    integers[NDF, out], integers[NHIT, out] = slots[TRACK.ndf, lane], track["used"]
    alone = track["regular"] or len(layout.stations) == len(layout.planes)
    complete = alone and track["empty_stations"] == 0
    integers[HOLES, out] = 0 if complete else count_holes(block, lane, prepared, hits, layout)
