"""Running the fit's kernel in slices and in rising precision, and naming what it writes."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf._api.hit_arrays import FlatHits
from fastkf._api.plan import Plan
from fastkf._detector.detector import Detector
from fastkf._fit.columns import (
    NO_HIT_RESULTS,
    RESIDUALS,
    ROW,
    STATE,
    TRACK_COLUMNS,
    HitResults,
    Results,
    new_hit_results,
    new_results,
)
from fastkf._fit.driver import fit_tracks
from fastkf._fit.prepare.projection import blank_unmeasured
from fastkf._fit.schedule import needs_more_digits
from fastkf._lanes import Indices
from fastkf._maths.jagged import select_lists
from fastkf._maths.threads import run_in_slices, thread_count
from fastkf._measurements.table import Measurements, Readout
from fastkf._status import Status

# A slice is large enough to sort its tracks into even blocks, and small enough to stay in cache.
SLICE_HITS = 160_000
SMALLEST_SLICE_HITS = 10_000
TRACK_WORK = 4  # hits that cost as much as a track's own results

_NONE_CUT_SHORT = np.empty(0, bool)
_PLACES = [(name, kind, getattr(ROW, name)) for name, kind in TRACK_COLUMNS.items()]


class Fitted(NamedTuple):
    results: Results
    per_hit: HitResults  # lined up with the hits or measurements that were given
    off_plane: int = 0  # how many of those lie on no plane


def _slice_edges(offsets: np.ndarray, threads: int) -> list[int]:
    """Slices of about equal work, as many for each thread."""
    work = offsets + TRACK_WORK * np.arange(len(offsets))
    count = -(-work[-1] // SLICE_HITS)
    count = min(-(-count // threads) * threads, work[-1] // SMALLEST_SLICE_HITS + 1)
    return np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1))).tolist()


def _by_hit(per_hit: HitResults) -> list[np.ndarray]:
    arrays = (
        per_hit.state.T,
        per_hit.covariance,
        per_hit.residuals.T,
        per_hit.weight,
        per_hit.side,
        per_hit.model,
    )
    return [each for each in arrays if len(each)]


def _new_output(offsets: Indices, plan: Plan) -> Fitted:
    options, hits, per_hit = plan.setups[0].options, offsets.item(-1), NO_HIT_RESULTS
    if options.smooth or options.robust:
        wanted = options.smooth, options.robust, options.smooth and options.drift, plan.with_model
        per_hit = new_hit_results(*(hits * each for each in wanted))
    return Fitted(new_results(len(offsets) - 1), per_hit)


def _fit_slice(
    hits: Measurements, cut_short: np.ndarray, plan: Plan, results: Results, per_hit: HitResults
) -> None:
    """Fit in the plan's first precision, and redo in its later ones the tracks that need that."""
    setup, tracks = plan.setups[0], slice(results.first, results.first + len(hits.offsets) - 1)
    arguments = hits.offsets, hits.table, cut_short, setup, plan.solver, results, per_hit
    plan.machine_code.call(
        fit_tracks, (setup.medium.cells.itemsize, setup.like.itemsize), *arguments
    )
    if len(plan.setups) == 1:
        return
    redo = needs_more_digits(results.integers[:, tracks], setup.options)
    if len(redo) == 0:
        return

    offsets, rows = select_lists(hits.offsets, redo)
    rest, again = plan._replace(setups=plan.setups[1:]), _new_output(offsets, plan)
    cut_short = cut_short[redo] if len(cut_short) else cut_short
    _fit_slice(Measurements(offsets, hits.table[rows]), cut_short, rest, *again[:2])
    again.results.integers[ROW.passes] += results.integers[ROW.passes, results.first + redo]
    for whole, part in zip(results.arrays(), again.results.arrays(), strict=True):
        whole[:, results.first + redo] = part
    for whole, part in zip(_by_hit(per_hit), _by_hit(again.per_hit), strict=True):
        whole[per_hit.first + rows] = part


def _fit_in_slices(
    measure: Callable[[int, int], Measurements],
    offsets: Indices,
    cut_short: np.ndarray,
    plan: Plan,
    threads: int | None,
) -> Fitted:
    """`measure` gives the measurements of a range of tracks, which are then still in the cache."""
    (results, per_hit, _), off_plane = _new_output(offsets, plan), [0]

    def fit(first: int, stop: int) -> None:
        hits, start = measure(first, stop), offsets.item(first)
        out = (
            (results._replace(first=first), per_hit._replace(first=start))
            if first
            else (results, per_hit)
        )
        _fit_slice(hits, cut_short[first:stop], plan, *out)
        status = results.integers[ROW.status, first:stop]
        if (
            np.count_nonzero(status)
            and ((status == Status.OFF_PLANE) | (status == Status.NON_FINITE)).any()
        ):
            off_plane.append(hits.off_plane())
        if hits.row_of_hit is not None:
            for values in _by_hit(per_hit):
                own = values[start : offsets.item(stop)]
                own[:] = own[hits.row_of_hit]
                own[hits.row_of_hit < 0] = np.nan

    tracks = len(offsets) - 1
    if offsets.item(-1) + TRACK_WORK * tracks < SMALLEST_SLICE_HITS:
        fit(0, tracks)
    else:
        edges = list(itertools.pairwise(_slice_edges(offsets, thread_count(threads))))
        run_in_slices(lambda i, _: fit(*edges[i]), len(edges), 1, threads)
    if plan.projection and not plan.with_model:
        blank_unmeasured(results, per_hit, plan.projection)
    return Fitted(results, per_hit, sum(off_plane))


def fit_hits(
    hits: FlatHits, readout: Readout, detector: Detector, plan: Plan, threads: int | None
) -> Fitted:
    def measure(first: int, stop: int) -> Measurements:
        if stop - first == len(hits.event):
            return readout.measure(hits.columns, hits.offsets, detector)
        offsets = hits.offsets[first : stop + 1]
        columns = {name: each[offsets[0] : offsets[-1]] for name, each in hits.columns.items()}
        return readout.measure(columns, offsets - offsets[0], detector)

    return _fit_in_slices(measure, hits.offsets, _NONE_CUT_SHORT, plan, threads)


def fit_measurements(
    hits: Measurements, plan: Plan, threads: int | None, cut_short: np.ndarray = _NONE_CUT_SHORT
) -> Fitted:
    """`cut_short` marks the tracks whose end is no sign of a stop."""
    return _fit_in_slices(hits.entries, hits.offsets, cut_short, plan, threads)


def track_columns(results: Results) -> dict[str, np.ndarray]:
    arrays = results.arrays()
    return {name: arrays[kind][row] for name, kind, row in _PLACES}


def hit_columns(per_hit: HitResults, plan: Plan) -> dict[str, np.ndarray]:
    """Flat, with one entry a hit."""
    options, columns = plan.setups[0].options, {}
    if options.smooth:
        columns = {f"smooth_{name}": per_hit.state[i] for i, name in enumerate(STATE)}
        columns["smooth_cov"] = per_hit.covariance
        columns |= dict(zip(RESIDUALS, per_hit.residuals, strict=True))
    if options.smooth and options.drift:
        columns["hit_side"] = per_hit.side
    if options.robust:
        columns["hit_weight"] = per_hit.weight
    return columns
