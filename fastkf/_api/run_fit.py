"""Running the fit's kernel over flat hits, in slices, and naming what it writes."""

import itertools
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._api.hit_arrays import FlatHits
from fastkf._api.threads import run_in_slices, thread_count
from fastkf._kernels.fit.driver import Setup, fit_tracks
from fastkf._kernels.fit.inputs import Hits, Rows
from fastkf._kernels.fit.output import (
    INTEGERS,
    PASSES,
    REALS,
    RESIDUALS,
    STATUS,
    HitResults,
    Results,
)
from fastkf._kernels.status import Status

# A slice is large enough to sort its tracks into even blocks, and small enough to stay in cache.
SLICE_HITS = 160_000
SMALLEST_SLICE_HITS = 10_000
ORDER = "status flags x y z tx ty qop cov p charge cos_theta phi chi2 ndf nhit p_range".split()  # noqa: SIM905


class Plan(NamedTuple):
    """Each setup redoes the tracks that the one before it failed to converge on."""

    setups: tuple[Setup, ...]
    solver: Any  # None, Eig or Paper


def _slice_edges(offsets: np.ndarray, threads: int) -> list[int]:
    """Slices of about equal work, as many for each thread."""
    work = offsets + np.arange(len(offsets))  # an empty track costs something too
    count = -(-work[-1] // SLICE_HITS)
    count = min(-(-count // threads) * threads, work[-1] // SMALLEST_SLICE_HITS + 1)
    return np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1))).tolist()


def _run_once(hits: FlatHits, plan: Plan, threads: int | None) -> tuple[Results, HitResults | None]:
    setup = plan.setups[0]
    tracks, options = len(hits.event), setup.options
    results = Results(
        np.empty((len(REALS), tracks)),
        np.zeros((len(INTEGERS), tracks), np.int32),
        np.empty((tracks, 15)),
        0,
    )
    per_hit = None
    if options.smooth or options.robust:
        smoothed, weighed = hits.offsets[-1] * options.smooth, hits.offsets[-1] * options.robust
        per_hit = HitResults(
            state=np.empty((5, smoothed)),
            covariance=np.empty((smoothed, 15), np.float32),
            residuals=np.empty((len(RESIDUALS), smoothed), np.float32),
            weight=np.empty(weighed),
            first=0,
        )
    names = [name.removeprefix("hit_").replace("view", "view_number") for name in hits.columns]
    rows = Rows(**{name: row for row, name in enumerate(names)})
    edges = list(itertools.pairwise(_slice_edges(hits.offsets, thread_count(threads))))

    def fit_slice(number: int, _: int) -> None:
        first, last = edges[number]
        start, stop = int(hits.offsets[first]), int(hits.offsets[last])
        table = np.empty((len(hits.columns), stop - start))
        with np.errstate(invalid="ignore"):  # a signalling NaN is just a bad hit
            for row, column in zip(table, hits.columns.values(), strict=True):
                row[:] = column[start:stop]
        part = Hits(hits.offsets[first : last + 1] - start, table, rows)
        hit_results = per_hit and per_hit._replace(first=start)
        fit_tracks(part, setup, results._replace(first=first), plan.solver, hit_results)

    run_in_slices(fit_slice, len(edges), 1, threads)
    return results, per_hit


def _by_hit(per_hit: HitResults) -> tuple[np.ndarray, ...]:
    return per_hit.state.T, per_hit.covariance, per_hit.residuals.T, per_hit.weight


def run_fit(hits: FlatHits, plan: Plan, threads: int | None) -> tuple[Results, HitResults | None]:
    results, per_hit = _run_once(hits, plan, threads)
    failed = np.flatnonzero(results.integers[STATUS] >= Status.DIVERGED)
    if len(plan.setups) == 1 or len(failed) == 0:
        return results, per_hit

    counts = hits.offsets[failed + 1] - hits.offsets[failed]
    offsets = np.append(0, np.cumsum(counts))
    chosen = np.arange(offsets[-1]) + np.repeat(hits.offsets[failed] - offsets[:-1], counts)
    columns = {name: column[chosen] for name, column in hits.columns.items()}
    rest = plan._replace(setups=plan.setups[1:])
    again, per_hit_again = run_fit(FlatHits(offsets, columns, failed, []), rest, threads)
    if rest.setups[0].options.shorten:  # why the whole track failed says more
        unfitted = again.integers[STATUS] != Status.OK
        again.integers[STATUS, unfitted] = results.integers[STATUS, failed[unfitted]]
    again.integers[PASSES] += results.integers[PASSES, failed]
    results.reals[:, failed], results.integers[:, failed] = again.reals, again.integers
    results.covariance[failed] = again.covariance
    if per_hit and per_hit_again:
        for whole, part in zip(_by_hit(per_hit), _by_hit(per_hit_again), strict=True):
            whole[chosen[: len(part)]] = part
    return results, per_hit


def track_columns(results: Results) -> dict[str, np.ndarray]:
    columns = dict(zip(REALS + INTEGERS, (*results.reals, *results.integers), strict=True))
    columns["cov"] = results.covariance
    return {name: columns[name] for name in ORDER}


def hit_columns(
    per_hit: HitResults, plan: Plan, offsets: np.ndarray, source: np.ndarray | None
) -> dict[str, ak.Array]:
    """Jagged columns; input hit i takes the values of the fit's hit source[i]."""
    options, flat = plan.setups[0].options, {}
    if options.smooth:
        flat = {f"smooth_{name}": per_hit.state[i] for i, name in enumerate(REALS[:5])}
        flat["smooth_cov"] = per_hit.covariance
        flat |= dict(zip(RESIDUALS, per_hit.residuals, strict=True))
    if options.robust:
        flat["hit_weight"] = per_hit.weight

    def jagged(values: np.ndarray) -> ak.Array:
        content = ak.from_numpy(values if source is None else values[source], regulararray=True)
        return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), content.layout))

    return {name: jagged(values) for name, values in flat.items()}
