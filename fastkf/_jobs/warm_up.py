"""Compiling every kernel that a job can need, by running it on made-up hits."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from fastkf._align.criteria import WIDENINGS
from fastkf._align.drift_curves import DriftCurves
from fastkf._align.hot_channels import find_hot_channels, has_channels
from fastkf._align.track_sums import Summation, Trial
from fastkf._api.fitter import Fitter
from fastkf._api.hit_arrays import FlatHits, flatten_hits
from fastkf._api.plan import Plan
from fastkf._api.run_fit import fit_measurements
from fastkf._errors import InputError
from fastkf._lanes.cache import folder_to_fill
from fastkf._lanes.processes import RARE, USUAL, compile_for_other_cpus, compile_stages
from fastkf._measurements.readouts import READOUTS

_TINY_ROTATION = {0: (0, 0, 0, 0, 0, 1e-9)}  # degrees; rotated planes have kernels of their own


def _straight_tracks(fitter: Fitter) -> Iterator[FlatHits]:
    """A track along the z axis, in each readout that the detector has and in both float types."""
    planes = fitter.detector.planes
    layer, view = np.array([(k, v) for k, p in enumerate(planes) for v in range(len(p.angles))]).T
    known = {"hit_layer": layer, "hit_view": view, "hit_z": fitter.detector.plane_z[layer]}
    known["hit_t"] = known["hit_z"] / 300
    for readout, dtype in itertools.product(READOUTS, (np.float32, np.float64)):
        names = {*known, *readout.columns} - {"hit_ex", "hit_ey", "hit_eu"}
        names |= {"hit_u"} if "hit_drift" in names else set()
        hits = {name: known.get(name, 0 * layer).astype(dtype) for name in sorted(names)}
        with suppress(InputError):  # strips, say, where no plane has a pitch
            yield flatten_hits(hits, fitter.columns(hits), [0, len(layer)])


def _fit_in_each_precision(fitter: Fitter, plan: Plan, track: FlatHits) -> None:
    """A job turns to the later ones only if its data ask for that."""
    readout = fitter._readout(track.columns)[0]
    hits = readout.measure(track.columns, track.offsets, fitter.detector)
    for setup in plan.setups:
        fit_measurements(hits, plan._replace(setups=(setup,)), 1)


def _run_fit(fitter: Fitter, tracks: list[FlatHits]) -> None:
    for track in tracks:
        fitter.fit(track.columns | {"event": [0], "track": [0]}, track.offsets, check=False)
        _fit_in_each_precision(fitter, fitter._plan, track)
    if fitter._vertex:  # the made-up track may have had no fit to carry
        lost = dict.fromkeys(("x", "y", "z", "tx", "ty", "qop", "cos_theta"), np.full(1, np.nan))
        fitter.extrapolate(lost | {"cov": np.zeros((1, 15))}, 0.0)


def _trials(fitter: Fitter) -> Iterator[Trial]:
    """Alignment starts with wide errors, which may allow fewer digits, and rotates the planes."""
    nominal = fitter.detector
    count, finest = len(nominal.planes), min(min(plane.sigma) for plane in nominal.planes)
    windows, knots = np.tile([-1.0, 1.0], (count, 2, 1)), DriftCurves().knots(count)
    for detector in nominal, nominal.aligned(_TINY_ROTATION):
        for widening in 0.0, finest * max(WIDENINGS):
            yield Trial(detector, fitter._options, 1, widening, 3, windows, knots)


def _run_alignment(fitter: Fitter, tracks: list[FlatHits]) -> None:
    for track in tracks:
        if has_channels(track.columns):
            find_hot_channels([track], fitter.detector)
    fitter.detector.field.at(0.0, 0.0, 0.0)  # which tells the weak modes
    for trial in _trials(fitter):
        summation = Summation(trial)
        summation.total(tracks)
        for track in tracks:
            _fit_in_each_precision(summation._fitter, summation._plan, track)


def fill_cache(fitter: Fitter) -> Path:
    """Store what any fit or alignment with this fitter compiles, for CPUs of any kind."""
    folder, tracks = folder_to_fill(), list(_straight_tracks(fitter))
    _run_fit(fitter, tracks)
    _run_alignment(fitter, tracks)
    compile_stages(USUAL, RARE)
    compile_for_other_cpus()
    return folder
