"""Running the fit's kernel in slices and in rising precision, and naming what it writes."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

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
_PLACES = {name: (kind, getattr(ROW, name)) for name, kind in TRACK_COLUMNS.items()}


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


def _new_output(offsets: Indices, plan: Plan) -> tuple[Results, HitResults]:
    options, per_hit = plan.setups[0].options, NO_HIT_RESULTS
    if options.smooth or options.robust:
        wanted = options.smooth, options.robust, options.smooth and options.drift, plan.with_model
        per_hit = new_hit_results(*(offsets.item(-1) * each for each in wanted))
    return new_results(len(offsets) - 1), per_hit


def _fit_in_rising_precision(
    hits: Measurements, cut_short: np.ndarray, plan: Plan, results: Results, per_hit: HitResults
) -> bool:
    """Fit in the plan's first precision, and redo in its later ones the tracks that need that.

    Returns whether all had a good fit at once.
    """
    setup = plan.setups[0]
    key = setup.medium.cells.itemsize, setup.like.itemsize
    arguments = hits.offsets, hits.table, cut_short, setup, plan.solver, results, per_hit
    if plan.machine_code.call(fit_tracks, key, *arguments):
        return True
    tracks = slice(results.first, results.first + len(hits.offsets) - 1)
    redo = needs_more_digits(results.integers[:, tracks], setup.options)
    if len(plan.setups) == 1 or len(redo) == 0:
        return False

    offsets, rows = select_lists(hits.offsets, redo)
    rest, (again, again_per_hit) = plan._replace(setups=plan.setups[1:]), _new_output(offsets, plan)
    cut_short, chosen = cut_short[redo] if len(cut_short) else cut_short, hits.table[rows]
    _fit_in_rising_precision(Measurements(offsets, chosen), cut_short, rest, again, again_per_hit)
    again.integers[ROW.passes] += results.integers[ROW.passes, results.first + redo]
    for whole, part in zip(results.arrays(), again.arrays(), strict=True):
        whole[:, results.first + redo] = part
    for whole, part in zip(_by_hit(per_hit), _by_hit(again_per_hit), strict=True):
        whole[per_hit.first + rows] = part
    return False


def _fit_slice(
    hits: Measurements, cut_short: np.ndarray, plan: Plan, results: Results, per_hit: HitResults
) -> int:
    """Returns how many of the measurements lie on no plane."""
    all_good = _fit_in_rising_precision(hits, cut_short, plan, results, per_hit)
    if hits.row_of_hit is not None:
        for values in _by_hit(per_hit):
            own = values[per_hit.first : per_hit.first + len(hits.row_of_hit)]
            own[:] = own[hits.row_of_hit]
            own[hits.row_of_hit < 0] = np.nan
    if all_good:
        return 0
    status = results.integers[ROW.status, results.first : results.first + len(hits.offsets) - 1]
    suspect = (status == Status.OFF_PLANE.value) | (status == Status.NON_FINITE.value)
    return hits.off_plane() if suspect.any() else 0


def _fit_in_slices(
    measure: Callable[[int, int], Measurements],
    offsets: Indices,
    cut_short: np.ndarray,
    plan: Plan,
    threads: int | None,
) -> Fitted:
    """`measure` gives the measurements of a range of tracks, which are then still in the cache."""
    (results, per_hit), tracks = _new_output(offsets, plan), len(offsets) - 1
    if offsets.item(-1) + TRACK_WORK * tracks < SMALLEST_SLICE_HITS:
        off_plane = [_fit_slice(measure(0, tracks), cut_short, plan, results, per_hit)]
    else:
        edges, off_plane = _slice_edges(offsets, thread_count(threads)), []

        def fit(number: int, _: int) -> None:
            first, stop = edges[number : number + 2]
            out = results._replace(first=first), per_hit._replace(first=offsets.item(first))
            off_plane.append(_fit_slice(measure(first, stop), cut_short[first:stop], plan, *out))

        run_in_slices(fit, len(edges) - 1, 1, threads)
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
    return {name: arrays[kind][row] for name, (kind, row) in _PLACES.items()}


class FittedColumns(Mapping[str, Any]):
    """`event`, the `track_columns` and any per-hit ones.

    Each is cut from the results when it is asked for: all of them take a tenth of one track's fit.
    """

    def __init__(self, event: np.ndarray, results: Results, per_hit: dict[str, Any]) -> None:
        self._arrays, self._per_hit, self._event = results.arrays(), per_hit, event

    def __getitem__(self, name: str) -> Any:
        if place := _PLACES.get(name):
            return self._arrays[place[0]][place[1]]
        return self._event if name == "event" else self._per_hit[name]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain(["event"], _PLACES, self._per_hit)

    def __len__(self) -> int:
        return 1 + len(_PLACES) + len(self._per_hit)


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
