"""The attempts at a track: which tracks each takes, and which result wins.

Every track is fitted whole. One that fits badly is tried again from a helix, if it runs in a field
along z, and then at the momentum that its scattering shows. One that fails has its end cut off.
If weighing its hits lost it, it is fitted without weights, which its flags then judge. One
that needs more digits is redone in the next precision.
"""

import numpy as np
from numpy.typing import NDArray

from fastkf._fit.columns import ROW, HitResults, Results
from fastkf._fit.core.block import TRACK
from fastkf._fit.inputs import Layout, Options
from fastkf._fit.output.hits import blank_hits
from fastkf._fit.output.tracks import write_failure
from fastkf._fit.prepare.ordering import Path
from fastkf._fit.prepare.preparation import NEEDS_DIGITS, NOT_TAKEN, prepare_track
from fastkf._fit.prepare.summary import Prepared
from fastkf._fit.thresholds import MAX_SHORTENINGS, POOR_SIGMAS, SUSPECT_CHI2
from fastkf._lanes import (
    Indices,
    Memory,
    Structs,
    by_reference,
    inline_kernel,
    kernel,
    stage,
    unsigned,
)
from fastkf._status import Flag, Status

WHOLE, HELIX, SOFTER, SHORTENED = range(4)
UNWEIGHTED = SHORTENED + MAX_SHORTENINGS
ATTEMPTS = UNWEIGHTED + 1


@inline_kernel
def _may_be_softer(results: Results, out: int) -> bool:
    """Whether a poor fit's bending allows the momentum at which its chi2 would be scattering."""
    flags, reals = results.integers[ROW.flags, out], results.reals
    if flags & (Flag.POOR_FIT.value | Flag.STRAIGHT.value) != Flag.POOR_FIT.value:
        return False
    share = np.sqrt(results.integers[ROW.ndf, out] / reals[ROW.chi2, out])  # of the fitted momentum
    error = np.sqrt(results.covariances[ROW.cov, out, 14] / reals[ROW.qop, out] ** 2)
    return 0 < 1 - share < POOR_SIGMAS * error


@inline_kernel
def _is_good(results: Results, out: int) -> bool:
    status, flags = results.integers[ROW.status, out], results.integers[ROW.flags, out]
    return status == Status.OK.value and not flags & Flag.POOR_FIT.value


@kernel
def all_are_good(results: Results, tracks: int) -> bool:
    """Whether each of this call's tracks has a fit that is not poor."""
    index = 0
    while index < tracks and _is_good(results, unsigned(results.first + index)):
        index += 1
    return index == tracks


@inline_kernel
def _needs(attempt: int, results: Results, index: int, options: Options) -> bool:
    if attempt == WHOLE:
        return True
    out = unsigned(results.first + index)
    if _is_good(results, out):
        return False
    status = results.integers[ROW.status, out]
    failed = status == Status.DIVERGED.value or status == Status.NOT_CONVERGED.value
    if attempt == UNWEIGHTED:
        return options.robust and (failed or status == Status.TOO_FEW_HITS.value)
    if attempt >= SHORTENED:
        return failed
    if attempt == SOFTER:
        return options.softer and _may_be_softer(results, out)
    poor = results.reals[ROW.chi2, out] > SUSPECT_CHI2 * results.integers[ROW.ndf, out]
    return options.scan and (failed or poor or status == Status.LOST.value)


@inline_kernel
def wins(
    attempt: int, slots: Memory, lane: int, track: np.void, results: Results, out: int
) -> bool:
    """Whether a lane's result replaces the one in column `out` of the output."""
    if slots[TRACK.status, lane] == NEEDS_DIGITS:
        return True
    fitted, to_beat = slots[TRACK.status, lane] == Status.OK.value, slots[TRACK.score_to_beat, lane]
    if np.isfinite(to_beat) and not (fitted and slots[TRACK.score, lane] < to_beat):
        return False  # a free fit has to be likelier than the stopped one before it
    if attempt == WHOLE:
        return True
    if attempt == SOFTER:
        poor = int(slots[TRACK.flags, lane]) & Flag.POOR_FIT.value
        return fitted and not poor and slots[TRACK.score, lane] < results.reals[ROW.score, out]
    # A later attempt is taken if it is good. Up to the first cut, any fit beats a failure.
    good = slots[TRACK.chi2, lane] < SUSPECT_CHI2 * slots[TRACK.ndf, lane]
    rescues = (
        results.integers[ROW.status, out] != Status.OK.value
        and not SHORTENED < attempt < UNWEIGHTED
    )
    return fitted and (good or rescues or track["written"] > 0)


def needs_more_digits(integers: NDArray[np.int32], options: Options) -> Indices:
    """The tracks to redo in the next precision. A fit that makes no retries hands those on too."""
    status = integers[ROW.status]
    redo = status == NEEDS_DIGITS
    if not options.retry:
        redo |= status >= Status.DIVERGED
        redo |= integers[ROW.flags] & Flag.POOR_FIT.value != 0
    return redo.nonzero()[0]


@stage
def prepare_attempt(
    attempt: int,
    prepared: Prepared,
    cut_short: NDArray[np.bool_],
    layout: Layout,
    options: Options,
    results: Results,
    per_hit: HitResults,
    path: Path,
) -> int:
    """Prepare the tracks that need this attempt. Returns the most nodes in a sound one."""
    longest, cuts = 0, attempt + 1 - SHORTENED if SHORTENED <= attempt < UNWEIGHTED else 0
    tracks, tables, chosen = by_reference(prepared), by_reference(layout), by_reference(options)
    room = by_reference(path)
    for index, track in enumerate(prepared.tracks):
        track["status"] = NOT_TAKEN
        # Alignment must see a misplaced plane as such: not as scattering, nor as a poor fit.
        if not _needs(attempt, results, index, options) or (
            attempt in (SOFTER, UNWEIGHTED) and len(per_hit.model)
        ):
            continue
        track["may_stop"] = options.may_stop and not (len(cut_short) and cut_short[index])
        track["status"] = status = prepare_track(index, tracks, tables, chosen, cuts, room)
        if status == Status.OK.value:
            longest = max(longest, track["nodes"])
        elif attempt == WHOLE:
            write_failure(results, index, status)
            blank_hits(per_hit, prepared.offsets[index], prepared.offsets[index + 1])
    return longest


@stage
def line_up(queue: Indices, tracks: Structs, places: Indices) -> int:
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
