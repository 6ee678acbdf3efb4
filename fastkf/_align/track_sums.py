"""One pass over hits: fit them with a trial detector, and sum what the tracks say of its planes."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._align.sums.normal_equations import LANES, Sums, add_tracks
from fastkf._align.sums.residual_sums import VIEW_SUMS
from fastkf._api.fitter import Fitter
from fastkf._api.hit_arrays import FlatHits
from fastkf._api.plan import Plan
from fastkf._api.run_fit import run_fit
from fastkf._api.strip_hits import cluster_strips
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._detector.stack import Plane
from fastkf._detector.surface_tables import surface_tables
from fastkf._fit.inputs import ORDER
from fastkf._fit.output.track_columns import CHI2, NDF, STATUS, UNMATCHED
from fastkf._lanes import Floats, aligned_zeros
from fastkf._maths.threads import run_in_slices, thread_count
from fastkf._status import Flag, Status

MODEL_SLICE_HITS = 30_000  # their linear models take 13 MB
_ERRORS = ("hit_ex", "hit_ey", "hit_eu")


class Trial(NamedTuple):
    """All that a pass depends on. It is small, and can be sent to a worker."""

    detector: Detector
    options: Mapping[str, Any]  # a `Fitter`'s
    threads: int | None
    widening: float  # mm, added in quadrature to every hit's error
    parameters: int  # of a plane: 3 or 6
    windows: Floats  # (planes, 2, 2): the range of x and y, from the centre, for the profiles


@dataclasses.dataclass
class TrackSums:
    """Those of chunks, files and workers add up to those of the whole."""

    arrays: Sums
    statuses: np.ndarray  # how many tracks have each
    chi2: float = 0.0
    ndf: int = 0
    hits: int = 0
    unmatched: int = 0

    @classmethod
    def empty(cls, trial: Trial) -> "TrackSums":
        planes, size = len(trial.detector.planes), trial.parameters
        rows, columns = planes * size, math.ceil(planes * size / LANES) * LANES
        arrays = Sums(
            aligned_zeros(rows * columns, np.float64).reshape(rows, columns),
            np.zeros((planes, size)),
            np.zeros((planes, size, size)),
            np.zeros((planes, 2), VIEW_SUMS),
        )
        return cls(arrays, np.zeros(len(Status), np.int64))

    def add(self, other: "TrackSums") -> None:
        for ours, theirs in zip(self.arrays, other.arrays, strict=True):
            ours.view(float)[...] += theirs.view(float)
        for name in "statuses", "chi2", "ndf", "hits", "unmatched":
            setattr(self, name, getattr(self, name) + getattr(other, name))

    @property
    def matrix(self) -> Floats:
        half = self.arrays.half[:, : len(self.arrays.half)]
        return half + half.T

    @property
    def views(self) -> np.ndarray:
        return self.arrays.views

    @property
    def tracks(self) -> int:
        return int(self.statuses[Status.OK])


def _widened(detector: Detector, widening: float) -> Detector:
    def wider(plane: Plane) -> Plane:
        return dataclasses.replace(plane, sigma=np.hypot(plane.sigma, widening).tolist())

    if not widening:
        return detector
    return detector.replace(stack=[wider(p) if isinstance(p, Plane) else p for p in detector.stack])


def _with_options(plan: Plan, **changes: Any) -> Plan:
    setups = (each._replace(options=each.options._replace(**changes)) for each in plan.setups)
    return plan._replace(setups=tuple(setups))


def _chosen(hits: FlatHits, rows: np.ndarray | slice, offsets: np.ndarray) -> FlatHits:
    columns = {name: column[rows] for name, column in hits.columns.items()}
    return FlatHits(offsets, columns, np.arange(len(offsets) - 1), [])


class Summation:
    """Sums any number of chunks for one trial. The fit is always the robust one."""

    def __init__(self, trial: Trial) -> None:
        options: dict[str, Any] = dict(
            trial.options, robust=True, smooth=False, threads=trial.threads
        )
        options["particle"] = Particle(**options["particle"])
        self._trial, self._finds = trial, bool(options.get("find"))
        self._fitter = Fitter(_widened(trial.detector, trial.widening), **options)
        self._plan = self._fitter._plan._replace(with_model=True)
        self._surfaces = surface_tables(self._fitter.detector).surfaces
        self._by_thread = [TrackSums.empty(trial)]

    def total(self, chunks: Iterable[FlatHits]) -> TrackSums:
        for chunk in chunks:
            self._add_chunk(chunk)
        (total, *others), self._by_thread = self._by_thread, []
        for other in others:
            total.add(other)
        return total

    def _add_chunk(self, hits: FlatHits) -> None:
        if "hit_strip" in hits.columns:
            hits = cluster_strips(hits, self._trial.detector)[0]
        if widening := self._trial.widening:
            given = {name: hits.columns[name] for name in _ERRORS if name in hits.columns}
            # An error that is not positive must stay the bad hit that it is.
            wider = {k: np.where(v > 0, np.hypot(v, widening), v) for k, v in given.items()}
            hits = hits._replace(columns=hits.columns | wider)
        counts = self._by_thread[0]
        counts.hits += int(hits.offsets[-1])
        if not self._finds:
            self._add_tracks(hits, self._plan)
            return
        found = self._fitter.fit(hits.columns, hits.offsets, check=False)
        counts.unmatched += found._unmatched_hits
        fitted, stopped = found["status"] == Status.OK, found["flags"] & Flag.STOPPED != 0
        counts.statuses += np.bincount(found["status"][~fitted], minlength=len(Status))
        for may_stop in True, False:  # the finder knows better which tracks carry on
            chosen = fitted & (stopped == may_stop)
            index = found["hit_index"][chosen]
            sizes = ak.to_numpy(ak.num(index))
            rows = ak.to_numpy(ak.flatten(index)) + hits.offsets[found["event"][chosen]].repeat(
                sizes
            )
            plan = _with_options(self._plan, direction=ORDER, may_stop=may_stop)
            self._add_tracks(_chosen(hits, rows, np.append(0, np.cumsum(sizes))), plan)

    def _add_tracks(self, hits: FlatHits, plan: Plan) -> None:
        marks = np.searchsorted(hits.offsets, np.arange(0, hits.offsets[-1], MODEL_SLICE_HITS))
        slices = list(itertools.pairwise(np.unique([0, *marks, len(hits.offsets) - 1]).tolist()))
        threads = min(thread_count(self._trial.threads), len(slices))
        while len(self._by_thread) < threads:
            self._by_thread.append(TrackSums.empty(self._trial))

        def work(thread: int, _: int) -> None:
            for first, last in slices[thread::threads]:
                offsets = hits.offsets[first : last + 1]
                part = _chosen(hits, slice(offsets[0], offsets[-1]), offsets - offsets[0])
                self._add_slice(part, plan, self._by_thread[thread])

        run_in_slices(work, threads, 1, self._trial.threads)

    def _add_slice(self, hits: FlatHits, plan: Plan, sums: TrackSums) -> None:
        results, per_hit = run_fit(hits, plan, 1)
        assert per_hit is not None
        windows = self._trial.windows
        add_tracks(per_hit.model, hits.offsets, results, self._surfaces, windows, sums.arrays)
        fitted = results.integers[STATUS] == Status.OK
        sums.statuses += np.bincount(results.integers[STATUS], minlength=len(Status))
        sums.chi2 += float(results.reals[CHI2, fitted].sum())
        sums.ndf += int(results.integers[NDF, fitted].sum())
        sums.unmatched += int(results.integers[UNMATCHED].sum())
