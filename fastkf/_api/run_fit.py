"""Running the fit's kernel in slices and in rising precision."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf._api.hit_arrays import FlatHits
from fastkf._api.plan import Plan
from fastkf._detector.detector import Detector
from fastkf._fit.columns import (
    NO_HIT_RESULTS,
    ROW,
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
from fastkf._measurements.table import Columns, Measurements, Readout
from fastkf._status import Status

# A slice is large enough to sort its tracks into even blocks, and small enough to stay in cache.
SLICE_HITS = 160_000
SMALLEST_SLICE_HITS = 10_000
TRACK_WORK = 4  # hits that cost as much as a track's own results

_NONE_CUT_SHORT = np.empty(0, bool)


class Fitted(NamedTuple):
    results: Results
    per_hit: HitResults  # lined up with the hits or measurements that were given
    off_plane: int = 0  # how many of those lie on no plane


class _Input(NamedTuple):
    """Track i has the entries offsets[i] to offsets[i + 1] of the columns."""

    columns: Columns
    offsets: Indices
    cut_short: np.ndarray  # for each track, or empty
    measure: Callable[[Columns, Indices], Measurements]

    def measured(self, first: int, stop: int) -> Measurements:
        offsets = self.offsets[first : stop + 1]
        columns = {name: each[offsets[0] : offsets[-1]] for name, each in self.columns.items()}
        return self.measure(columns, offsets - offsets[0])

    def chosen(self, tracks: Indices) -> tuple["_Input", Indices]:
        """These tracks alone, and their entries."""
        offsets, rows = select_lists(self.offsets, tracks)
        columns = {name: each[rows] for name, each in self.columns.items()}
        cut_short = self.cut_short[tracks] if len(self.cut_short) else self.cut_short
        return _Input(columns, offsets, cut_short, self.measure), rows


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


def _new_output(offsets: Indices, plan: Plan) -> tuple[Results, HitResults]:
    options, per_hit = plan.setups[0].options, NO_HIT_RESULTS
    if options.smooth or options.robust:
        wanted = options.smooth, options.robust, options.smooth and options.drift, plan.with_model
        per_hit = new_hit_results(*(offsets.item(-1) * each for each in wanted))
    return new_results(len(offsets) - 1), per_hit


def _fit_slice(
    hits: Measurements, cut_short: np.ndarray, plan: Plan, results: Results, per_hit: HitResults
) -> tuple[bool, int]:
    """In the plan's first precision. Returns whether all fit well, and the hits on no plane."""
    setup = plan.setups[0]
    key = setup.medium.cells.itemsize, setup.like.itemsize
    arguments = hits.offsets, hits.table, cut_short, setup, plan.solver, results, per_hit
    all_good = plan.machine_code.call(fit_tracks, key, *arguments)
    if hits.row_of_hit is not None:
        for values in _by_hit(per_hit):
            own = values[per_hit.first : per_hit.first + len(hits.row_of_hit)]
            own[:] = own[hits.row_of_hit]
            own[hits.row_of_hit < 0] = np.nan
    if all_good:
        return True, 0
    status = results.integers[ROW.status, results.first : results.first + len(hits.offsets) - 1]
    suspect = (status == Status.OFF_PLANE.value) | (status == Status.NON_FINITE.value)
    return False, hits.off_plane() if suspect.any() else 0


def _fit_in_slices(
    given: _Input, plan: Plan, threads: int | None, results: Results, per_hit: HitResults
) -> list[tuple[bool, int]]:
    """The outcome of each `_fit_slice`. It is measured just before its fit, for the cache."""
    columns, offsets, cut_short, measure = given
    if offsets.item(-1) + TRACK_WORK * (len(offsets) - 1) < SMALLEST_SLICE_HITS:
        return [_fit_slice(measure(columns, offsets), cut_short, plan, results, per_hit)]
    edges, outcomes = _slice_edges(offsets, thread_count(threads)), []

    def fit(number: int, _: int) -> None:
        first, stop = edges[number : number + 2]
        out = results._replace(first=first), per_hit._replace(first=offsets.item(first))
        outcomes.append(_fit_slice(given.measured(first, stop), cut_short[first:stop], plan, *out))

    run_in_slices(fit, len(edges) - 1, 1, threads)
    return outcomes


def _fit_in_rising_precision(given: _Input, plan: Plan, threads: int | None) -> Fitted:
    """The tracks that need the next precision are redone together, so that they fill the lanes."""
    results, per_hit = _new_output(given.offsets, plan)
    good, off_plane = zip(*_fit_in_slices(given, plan, threads, results, per_hit), strict=True)
    if not all(good) and len(plan.setups) > 1:
        redo = needs_more_digits(results.integers, plan.setups[0].options)
        if len(redo):
            few, rows = given.chosen(redo)
            again = _fit_in_rising_precision(few, plan._replace(setups=plan.setups[1:]), threads)
            again.results.integers[ROW.passes] += results.integers[ROW.passes, redo]
            for whole, part in zip(results.arrays(), again.results.arrays(), strict=True):
                whole[:, redo] = part
            for whole, part in zip(_by_hit(per_hit), _by_hit(again.per_hit), strict=True):
                whole[rows] = part
    return Fitted(results, per_hit, sum(off_plane))


def _fit(given: _Input, plan: Plan, threads: int | None) -> Fitted:
    fitted = _fit_in_rising_precision(given, plan, threads)
    if plan.projection and not plan.with_model:
        blank_unmeasured(fitted.results, fitted.per_hit, plan.projection)
    return fitted


def fit_hits(
    hits: FlatHits, readout: Readout, detector: Detector, plan: Plan, threads: int | None
) -> Fitted:
    def measure(columns: Columns, offsets: Indices) -> Measurements:
        return readout.measure(columns, offsets, detector)

    return _fit(_Input(hits.columns, hits.offsets, _NONE_CUT_SHORT, measure), plan, threads)


def fit_measurements(
    hits: Measurements, plan: Plan, threads: int | None, cut_short: np.ndarray = _NONE_CUT_SHORT
) -> Fitted:
    """`cut_short` marks the tracks whose end is no sign of a stop."""

    def measure(columns: Columns, offsets: Indices) -> Measurements:
        return Measurements(offsets, columns["table"])

    return _fit(_Input({"table": hits.table}, hits.offsets, cut_short, measure), plan, threads)
