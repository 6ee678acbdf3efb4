"""Running the fit's kernel over flat hits, in slices, and naming what it writes."""

import functools
import itertools
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._api.hit_arrays import FlatHits, hit_table
from fastkf._api.plan import Plan
from fastkf._api.strip_hits import strip_table
from fastkf._fit.driver import fit_tracks
from fastkf._fit.hits.preparation import NEEDS_DIGITS
from fastkf._fit.inputs import Hits, Rows
from fastkf._fit.output.hit_columns import RESIDUALS, HitResults
from fastkf._fit.output.linear_model import MODEL_SIZE
from fastkf._fit.output.track_columns import (
    CHI2,
    COVARIANCES,
    INTEGERS,
    NDF,
    PASSES,
    REALS,
    STATE,
    STATUS,
    TRACK_COLUMNS,
    UNMATCHED,
    Results,
)
from fastkf._fit.thresholds import SUSPECT_CHI2
from fastkf._maths.threads import run_in_slices, thread_count
from fastkf._measurements.strip_clustering import CLUSTER_COLUMNS, find_clusters
from fastkf._status import Status

# A slice is large enough to sort its tracks into even blocks, and small enough to stay in cache.
SLICE_HITS = 160_000
SMALLEST_SLICE_HITS = 10_000
TRACK_WORK = 4  # hits that cost as much as a track's own results
_IN_ORDER: dict[str, Any] = dict.fromkeys(("event", *TRACK_COLUMNS))
_PLACES = [
    [(name, row) for row, name in enumerate(names) if name in TRACK_COLUMNS]
    for names in (REALS, INTEGERS, COVARIANCES)
]


class Fitted(NamedTuple):
    results: Results
    per_hit: HitResults | None  # lined up with the input's hits


def _slice_edges(offsets: np.ndarray, threads: int) -> list[int]:
    """Slices of about equal work, as many for each thread."""
    work = offsets + TRACK_WORK * np.arange(len(offsets))
    count = -(-work[-1] // SLICE_HITS)
    count = min(-(-count // threads) * threads, work[-1] // SMALLEST_SLICE_HITS + 1)
    return np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1))).tolist()


@functools.cache
def _rows(names: tuple[str, ...]) -> Rows:
    fields = (name.removeprefix("hit_").replace("view", "view_number") for name in names)
    return Rows(**{name: row for row, name in enumerate(fields)})


def _by_hit(per_hit: HitResults) -> tuple[np.ndarray, ...]:
    return per_hit.state.T, per_hit.covariance, per_hit.residuals.T, per_hit.weight, per_hit.model


def _new_results(tracks: int, hit_count: int, plan: Plan) -> Fitted:
    options = plan.setups[0].options
    results = Results(
        np.empty((len(REALS), tracks)),
        np.zeros((len(INTEGERS), tracks), np.int32),
        np.empty((len(COVARIANCES), tracks, 15)),
        0,
    )
    if not options.per_hit:
        return Fitted(results, None)
    smoothed, weighed = hit_count * options.smooth, hit_count * options.robust
    per_hit = HitResults(
        state=np.empty((5, smoothed)),
        covariance=np.empty((smoothed, 15), np.float32),
        residuals=np.empty((len(RESIDUALS), smoothed), np.float32),
        weight=np.empty(weighed),
        model=np.empty((hit_count * plan.with_model, MODEL_SIZE)),
        first=0,
    )
    return Fitted(results, per_hit)


def _fit_slice(hits: FlatHits, first: int, last: int, plan: Plan, out: Fitted) -> None:
    start, stop = hits.offsets.item(first), hits.offsets.item(last)
    offsets, cluster_of = hits.offsets[first : last + 1] - start, None
    if "hit_strip" in hits.columns:
        strips = strip_table(hits.columns, start, stop)
        table, offsets, cluster_of = find_clusters(strips, offsets, plan.views)
        rows = _rows(CLUSTER_COLUMNS[: len(table)])
    else:
        table, rows = hit_table(hits.columns.values(), start, stop), _rows(tuple(hits.columns))
    results = out.results._replace(first=first) if first else out.results
    setup = plan.setups[0]
    per_hit = out.per_hit and out.per_hit._replace(first=start)
    arguments = Hits(offsets, table, rows), setup, results, plan.solver, per_hit
    precisions = setup.medium.cells.itemsize, setup.like.itemsize, per_hit is None
    plan.machine_code.call(fit_tracks, precisions, *arguments)
    if per_hit and cluster_of is not None:
        for values in filter(len, _by_hit(per_hit)):
            values[start:stop] = values[start:stop][cluster_of]


def _needs_more_digits(results: Results, plan: Plan) -> np.ndarray:
    status, options = results.integers[STATUS], plan.setups[0].options
    redo = status == NEEDS_DIGITS
    if not options.retry:
        redo |= status >= Status.DIVERGED
        if options.scan:
            redo |= results.reals[CHI2] > SUSPECT_CHI2 * results.integers[NDF]
    return redo.nonzero()[0]


def run_fit(hits: FlatHits, plan: Plan, threads: int | None) -> Fitted:
    tracks, hit_count = len(hits.event), hits.offsets.item(-1)
    results, per_hit = out = _new_results(tracks, hit_count, plan)
    if hit_count + TRACK_WORK * tracks < SMALLEST_SLICE_HITS:
        _fit_slice(hits, 0, tracks, plan, out)
    else:
        edges = list(itertools.pairwise(_slice_edges(hits.offsets, thread_count(threads))))
        run_in_slices(lambda i, _: _fit_slice(hits, *edges[i], plan, out), len(edges), 1, threads)
    if len(plan.setups) == 1 or len(redo := _needs_more_digits(results, plan)) == 0:
        return out

    counts = hits.offsets[redo + 1] - hits.offsets[redo]
    offsets = np.append(0, np.cumsum(counts))
    chosen = np.arange(offsets[-1]) + np.repeat(hits.offsets[redo] - offsets[:-1], counts)
    columns = {name: column[chosen] for name, column in hits.columns.items()}
    rest = plan._replace(setups=plan.setups[1:])
    again, per_hit_again = run_fit(FlatHits(offsets, columns, redo, []), rest, threads)
    again.integers[PASSES] += results.integers[PASSES, redo]
    for whole, part in zip(_by_track(results), _by_track(again), strict=True):
        whole[:, redo] = part
    if per_hit and per_hit_again:
        for whole, part in zip(_by_hit(per_hit), _by_hit(per_hit_again), strict=True):
            whole[chosen[: len(part)]] = part
    return out


def _by_track(results: Results) -> tuple[np.ndarray, ...]:
    return results.reals, results.integers, results.covariances


def track_columns(results: Results, event: np.ndarray) -> dict[str, np.ndarray]:
    columns = _IN_ORDER.copy()  # quicker than a dictionary that grows
    columns["event"] = event
    for table, places in zip(_by_track(results), _PLACES, strict=True):
        for name, row in places:
            columns[name] = table[row]
    return columns


def unmatched_hits(results: Results) -> int:
    counts = results.integers[UNMATCHED]
    return int(counts.sum()) if np.count_nonzero(counts) else 0  # a sum is slow to start


def hit_columns(per_hit: HitResults, plan: Plan, offsets: np.ndarray) -> dict[str, ak.Array]:
    options, flat = plan.setups[0].options, {}
    if options.smooth:
        flat = {f"smooth_{name}": per_hit.state[i] for i, name in enumerate(STATE)}
        flat["smooth_cov"] = per_hit.covariance
        flat |= dict(zip(RESIDUALS, per_hit.residuals, strict=True))
    if options.robust:
        flat["hit_weight"] = per_hit.weight

    def jagged(values: np.ndarray) -> ak.Array:
        content = ak.from_numpy(values, regulararray=True)
        return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), content.layout))

    return {name: jagged(values) for name, values in flat.items()}
