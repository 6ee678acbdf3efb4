"""What the alignment settles before it iterates: masks, first drift curves and the widening."""

from typing import NamedTuple, Protocol

import numpy as np

from fastkf._align import criteria as limits
from fastkf._align.drift_curves import NO_CURVES, DriftCurves
from fastkf._align.hot_channels import NONE_HOT, HotChannels, find_hot_channels, has_channels
from fastkf._align.parameters import Bodies
from fastkf._align.track_sums import Summation, TrackSums, Trial
from fastkf._api.fitter import Fitter
from fastkf._api.hit_arrays import FlatHits
from fastkf._lanes import Floats

# Rotated by this many degrees, a plane is where it was, but the fit is already of the kind that
# later iterations need, so that only one is compiled.
_NO_ROTATION = 1e-9
_WINDOW_SIGMAS = 2.0  # of the hits' spread either way, for the residuals against position


class HitSource(Protocol):
    """Hits that can be read any number of times."""

    def head(self, hits: int) -> list[FlatHits]:
        """About so many, from the start."""

    def sums(self, trial: Trial) -> TrackSums: ...


class Survey(NamedTuple):
    """What the hits show before any track is fitted."""

    masked: HotChannels = NONE_HOT
    left_out: HotChannels = NONE_HOT  # positions, which no mask can hold
    curves: DriftCurves = NO_CURVES


def survey_hits(source: HitSource, fitter: Fitter, bodies: Bodies, mask: bool) -> Survey:
    survey, numbered = Survey(), any(has_channels(chunk.columns) for chunk in source.head(1))
    searches = mask and (numbered or fitter._finder is not None)
    head = source.head(limits.SURVEYED_HITS) if searches or bodies.fits_curves else []
    if searches and head:
        hot = find_hot_channels(head, bodies.detector)
        survey = Survey(masked=hot) if numbered else Survey(left_out=hot)
    if bodies.fits_curves:
        survey = survey._replace(curves=DriftCurves.at_start(bodies.detector, head))
    return survey


def _windows(views: np.ndarray) -> Floats:
    """Where most of each plane's hits lie; for one with few, where those of all planes do."""
    sums = np.c_[views["kept"].sum(axis=1), views["position"].sum(axis=1)]
    sums[sums[:, 0] < limits.MIN_VIEW_HITS] = sums.sum(axis=0)
    means = sums[:, 1:] / np.maximum(sums[:, :1], 1)
    spread = np.sqrt(np.maximum(means[:, [2, 4]] - means[:, :2] ** 2, 1e-6))
    return means[:, :2, None] + _WINDOW_SIGMAS * spread[..., None] * [-1, 1]


def _keeps_nearly_all(narrower: TrackSums, wider: TrackSums) -> bool:
    """Whether a still wider error could gain neither tracks nor their hits."""
    enough = wider.views["kept"] >= limits.NEARLY_ALL * wider.views["hits"]
    few = wider.views["hits"] < limits.MIN_VIEW_HITS
    return narrower.tracks > limits.NEARLY_ALL * wider.tracks and bool((enough | few).all())


def first_trial(source: HitSource, fitter: Fitter, bodies: Bodies, survey: Survey) -> Trial:
    """It has the least widening with which every plane keeps most of the hits that it can."""
    detector, count = survey.curves.applied(bodies.detector), len(bodies.detector.planes)
    if "rz" in bodies.free and not any(any(plane.offset_angles) for plane in detector.planes):
        detector = detector.aligned({0: (*detector.planes[0].offset, 0, 0, _NO_ROTATION)})
    windows = np.tile([-1.0, 1.0], (count, 2, 1))
    extras = survey.curves.knots(count), survey.left_out.keys
    trial = Trial(detector, fitter._options, fitter._threads, 0.0, bodies.size, windows, *extras)
    head = source.head(
        max(limits.WIDENING_PROBE_HITS, limits.WIDENING_PROBE_HITS_PER_PLANE * count)
    )
    finest = min(min(plane.sigma) for plane in detector.planes)
    gap = np.diff(np.unique(detector.plane_z)).max(initial=0)
    if not bodies.moves_planes:  # wider errors would hide the sides, and gather stray hits
        gap = limits.CURVE_WIDENING * survey.curves.distances.max()
    widenings = [0.0, *(finest * factor for factor in limits.WIDENINGS if finest * factor < gap)]
    tried: list[TrackSums] = []
    for widening in widenings:
        tried.append(Summation(trial._replace(widening=widening)).total(head))
        # A finder shows nothing of the hits that it leaves, so it has to try them all.
        if len(tried) > 1 and not fitter._finder and _keeps_nearly_all(*tried[-2:]):
            break
    kept = np.array([sums.views["kept"] for sums in tried])
    most = kept.max(axis=0)
    shares = (kept / np.maximum(most, 1))[:, most >= limits.MIN_VIEW_HITS].min(axis=1, initial=1)
    best = int(np.argmax(np.minimum(shares, limits.ENOUGH_KEPT)))
    return trial._replace(widening=widenings[best], windows=_windows(tried[best].views))
