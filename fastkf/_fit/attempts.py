"""Which tracks each attempt takes, and in what order."""

import numpy as np
from numpy.typing import NDArray

from fastkf._fit.hits.preparation import prepare_track
from fastkf._fit.hits.reading import Prepared
from fastkf._fit.hits.regular import match_regular
from fastkf._fit.inputs import Hits, Options, Setup
from fastkf._fit.output.hit_columns import HitResults, blank_hits
from fastkf._fit.output.track_columns import CHI2, NDF, STATUS, UNMATCHED, Results, write_failure
from fastkf._fit.thresholds import MAX_SHORTENINGS, SUSPECT_CHI2
from fastkf._lanes import Structs, inline_kernel, kernel, prefetch
from fastkf._status import Status

# The attempts at a track. A later one takes only the tracks that need it.
WHOLE, HELIX, SHORTENED = range(3)
ATTEMPTS = SHORTENED + MAX_SHORTENINGS
TRACKS_AHEAD = 4  # whose memory is asked for
NOT_TAKEN = -2  # in place of a status


@inline_kernel
def _needs(attempt: int, results: Results, index: int, options: Options) -> bool:
    if attempt == WHOLE:
        return True
    out = results.first + index
    status = results.integers[STATUS, out]
    failed = status == Status.DIVERGED.value or status == Status.NOT_CONVERGED.value
    if attempt >= SHORTENED:
        return failed
    poor = results.reals[CHI2, out] > SUSPECT_CHI2 * results.integers[NDF, out]
    return options.scan and (failed or poor or status == Status.LOST.value)


@inline_kernel
def _prefetch_times(index: int, hits: Hits) -> None:
    """Of most tracks only the ends are timed, which the CPU cannot foresee."""
    for hit in hits.offsets[index] - 1, hits.offsets[index]:
        prefetch(hits.table, hits.rows.t * hits.table.shape[1] + hit)


@inline_kernel
def prepare_attempt(
    attempt: int,
    prepared: Prepared,
    hits: Hits,
    setup: Setup,
    results: Results,
    per_hit: HitResults | None,
) -> int:
    """Prepare the tracks that need this attempt. Returns the most nodes in a sound one."""
    longest, needs_matches = 0, setup.layout.outlines is not None or per_hit is not None
    for index in range(len(prepared.tracks)):
        track, start, stop = prepared.tracks[index], hits.offsets[index], hits.offsets[index + 1]
        track["status"] = NOT_TAKEN
        if not _needs(attempt, results, index, setup.options):
            continue
        _prefetch_times(min(index + TRACKS_AHEAD, len(prepared.tracks)), hits)
        order, shorten = prepared.order[start:stop], max(attempt + 1 - SHORTENED, 0)
        track["status"] = status = prepare_track(
            track, order, prepared.matches, start, hits, setup.layout, setup.options, shorten
        )
        results.integers[UNMATCHED, results.first + index] = track["unmatched"]
        if status == Status.OK.value:
            longest = max(longest, track["nodes"])
            if track["regular"] and needs_matches:
                match_regular(track, order, prepared.matches, start, setup.layout)
        elif attempt == WHOLE:
            write_failure(results, index, status)
            if per_hit is not None:
                blank_hits(per_hit, start, stop)
    return longest


@kernel
def line_up(queue: NDArray[np.int64], tracks: Structs, places: NDArray[np.int64]) -> int:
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
