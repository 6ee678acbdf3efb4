"""The fit as the judge of found tracks: one that fits poorly may have begun on a shower's hits."""

import numpy as np

from fastkf._api.finder import Found
from fastkf._api.fitted_columns import track_columns
from fastkf._api.plan import Plan
from fastkf._api.run_fit import Fitted, fit_measurements
from fastkf._lanes import Indices
from fastkf._maths.jagged import list_numbers, offsets_of, select_lists
from fastkf._measurements.table import Measurements
from fastkf._status import Flag, Status


def _is_poor(fitted: Fitted) -> np.ndarray:
    columns = track_columns(fitted.results)
    return (columns["status"] != Status.OK.value) | (columns["flags"] & Flag.POOR_FIT.value != 0)


def _later_starts(found: Found, poor: np.ndarray, min_planes: int) -> tuple[Indices, Indices]:
    """The tracks and hits at which a plane begins within a shower, or just behind it.

    What is left has `min_planes`, and no fewer than the event's next track.
    """
    tracks, offsets = found.tracks, found.hits.offsets
    least = np.full(len(tracks), min_planes)
    least[:-1] = np.maximum(min_planes, tracks["planes"][1:] * (tracks["track"][1:] > 0))
    own_offsets, hits = select_lists(offsets, poor)
    own = list_numbers(own_offsets)
    track = np.flatnonzero(poor)[own]
    begins = np.diff(found.hits.table["plane"][hits], prepend=-1) != 0
    begins[own_offsets[:-1]] = False
    dropped = np.cumsum(begins) - np.cumsum(begins)[own_offsets[:-1]][own]
    begins &= hits - offsets[track] <= tracks["in_shower"][track]
    begins &= tracks["planes"][track] - dropped >= least[track]
    return track[begins], hits[begins]


def fit_and_mend(
    found: Found, min_planes: int, plan: Plan, threads: int | None
) -> tuple[Found, Fitted]:
    """A poor track loses the fewest of its first planes that make it fit. If none do, it stays."""
    fitted = fit_measurements(found.hits, plan, threads, found.cut_short)
    poor = _is_poor(fitted) & (found.tracks["in_shower"] > 0)
    if not poor.any():
        return found, fitted
    track, start = _later_starts(found, poor, min_planes)
    ranges = np.append(np.column_stack([start, found.hits.offsets[track + 1]]), 0)
    offsets, hits = select_lists(ranges, np.arange(0, 2 * len(track), 2))
    trials = Measurements(offsets, found.hits.table[hits])
    tried = fit_measurements(trials, plan, threads, found.cut_short[track])
    good = np.flatnonzero(~_is_poor(tried))
    mended, first = np.unique(track[good], return_index=True)

    starts, tracks = found.hits.offsets[:-1].copy(), found.tracks.copy()
    starts[mended] = start[good[first]]
    kept = np.arange(len(found.rows)) >= np.repeat(starts, tracks["hits"])
    tracks["hits"] = found.hits.offsets[1:] - starts
    shorter = Measurements(offsets_of(tracks["hits"]), found.hits.table.compress(kept))
    found = found._replace(tracks=tracks, hits=shorter, rows=found.rows[kept])
    if plan.setups[0].options.smooth or plan.setups[0].options.robust:
        return found, fit_measurements(found.hits, plan, threads, found.cut_short)
    for whole, part in zip(fitted.results.arrays(), tried.results.arrays(), strict=True):
        whole[:, mended] = part[:, good[first]]
    return found, fitted
