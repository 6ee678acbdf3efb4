"""One pass over hits: fit them with a trial detector, and sum what the tracks say of its planes."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastkf._align.hot_channels import NONE_HOT, cells_of
from fastkf._align.sums.normal_equations import Knots, Sums, add_tracks, whole_vectors
from fastkf._align.sums.residual_sums import VIEW_SUMS
from fastkf._api.fitter import Fitter
from fastkf._api.hit_arrays import FlatHits
from fastkf._api.run_fit import fit_measurements
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._detector.stack import Plane
from fastkf._detector.surface_tables import surface_tables
from fastkf._fit.columns import ROW
from fastkf._lanes import Floats, Indices, aligned_zeros
from fastkf._maths.jagged import slices_of
from fastkf._maths.threads import run_in_slices, thread_count
from fastkf._measurements.parts import without_rows
from fastkf._measurements.table import Measurements
from fastkf._status import Status

MODEL_SLICE_HITS = 30_000  # their linear models take 13 MB
_IGNORED = ("smooth", "scattering", "dut")  # options of the fit


class Trial(NamedTuple):
    """All that a pass depends on. It is small, and can be sent to a worker."""

    detector: Detector
    options: Mapping[str, Any]  # a `Fitter`'s
    threads: int | None
    widening: float  # mm, added in quadrature to every hit's error
    parameters: int  # of a plane: 3 or 6
    windows: Floats  # (planes, 2, 2): the range of x and y, from the centre, for the profiles
    knots: Knots
    hot_cells: Indices = NONE_HOT.keys  # positions that are left out, as `cells_of` numbers them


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
        columns = whole_vectors(planes * size) + whole_vectors(len(trial.knots.distances))
        arrays = Sums(
            aligned_zeros(columns**2, np.float64).reshape(columns, columns),
            np.zeros(columns),
            np.zeros((planes, size, size)),
            np.zeros((planes, 2), VIEW_SUMS),
        )
        return cls(arrays, np.zeros(len(Status), np.int64))

    def add(self, other: "TrackSums") -> None:
        for ours, theirs in zip(self.arrays, other.arrays, strict=True):
            ours.view(float)[...] += theirs.view(float)
        for name in "statuses", "chi2", "ndf", "hits", "unmatched":
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def equations(self, knots: int) -> tuple[Floats, Floats]:
        """The matrix and the gradient, of the planes' parameters and then of so many knots."""
        count = self.arrays.own[:, 0].size
        used = np.append(np.arange(count), whole_vectors(count) + np.arange(knots))
        half = self.arrays.half[np.ix_(used, used)]
        return half + half.T, self.arrays.gradient[used]

    @property
    def variance(self) -> float:
        """Hits that scatter more than the detector file says measure that much less."""
        return max(self.chi2 / self.ndf, 1.0)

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


def _widen(hits: Measurements, widening: float) -> None:
    precision = hits.table["precision"]
    with np.errstate(all="ignore"):  # a bad hit keeps its status
        precision /= 1 + precision * widening**2


class Summation:
    """Sums any number of chunks for one trial. The fit is always the robust one."""

    def __init__(self, trial: Trial) -> None:
        options = {name: value for name, value in trial.options.items() if name not in _IGNORED}
        options |= {"robust": True, "threads": trial.threads}
        options["particle"] = Particle(**options["particle"])
        self._trial = trial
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
        total.views[self._surfaces["views"] == 1, 1] = 0  # where the fit pins what is not measured
        return total

    def _add_chunk(self, given: FlatHits) -> None:
        readout = self._fitter._readout(given.columns)[0]
        hits = readout.measure(given.columns, given.offsets, self._trial.detector)
        if len(hot := self._trial.hot_cells):
            hits = without_rows(hits, np.isin(cells_of(hits, self._trial.detector), hot))
        _widen(hits, self._trial.widening)
        self._by_thread[0].hits += len(hits.table)
        self._by_thread[0].unmatched += hits.off_plane()
        cut_short = np.zeros(len(hits.offsets) - 1, bool)
        if self._fitter._finder:
            found = self._fitter._finder.find(hits, self._trial.threads)
            hits, cut_short = found.hits, found.cut_short

        slices = slices_of(hits.offsets, MODEL_SLICE_HITS)
        threads = min(thread_count(self._trial.threads), len(slices))
        while len(self._by_thread) < threads:
            self._by_thread.append(TrackSums.empty(self._trial))

        def work(thread: int, _: int) -> None:
            for first, stop in slices[thread::threads]:
                self._add_slice(
                    hits.entries(first, stop), cut_short[first:stop], self._by_thread[thread]
                )

        run_in_slices(work, threads, 1, self._trial.threads)

    def _add_slice(self, hits: Measurements, cut_short: np.ndarray, sums: TrackSums) -> None:
        results, per_hit, _ = fit_measurements(hits, self._plan, 1, cut_short)
        planes, status = (
            (self._surfaces, self._trial.windows, self._trial.knots),
            results.integers[ROW.status],
        )
        add_tracks(per_hit.model, hits.offsets, results, *planes, sums.arrays)
        sums.statuses += np.bincount(status, minlength=len(Status))
        sums.chi2 += float(results.reals[ROW.chi2, status == Status.OK].sum())
        sums.ndf += int(results.integers[ROW.ndf, status == Status.OK].sum())
