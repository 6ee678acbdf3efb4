"""Drift curves as parameters: the distance at each knot, for each kind of drift plane.

They are eliminated from the normal equations before the planes are solved for, and then follow.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from fastkf._align import criteria as limits
from fastkf._align.sums.normal_equations import Knots
from fastkf._api.hit_arrays import FlatHits
from fastkf._detector.detector import Detector
from fastkf._errors import InputError, ranges
from fastkf._lanes import Floats
from fastkf._maths.jagged import offsets_of
from fastkf._measurements import drift


class Curve(NamedTuple):
    planes: list[int]
    given: Floats
    start: Floats  # this and the rest are in mm
    distances: Floats
    errors: Floats


def _rising(distances: Floats) -> Floats:
    """Strictly, so that a hit's distance tells between which knots it lies."""
    steps = limits.LEAST_RISE * np.arange(len(distances))
    lowest_beyond = np.minimum.accumulate((distances - steps)[::-1])[::-1]
    return np.round(np.maximum(lowest_beyond, 0) + steps, 6)


def _first_curve(detector: Detector, planes: list[int], hits: drift.Readings) -> Curve:
    """The planes' own with enough knots, else the readings as they are if they can be distances.

    For any others, such as times, the tracks are taken to light the cells evenly.
    """
    plane, own = detector.planes[planes[0]], np.isin(hits.plane, planes)
    readings = hits.given[own]
    if len(readings) < limits.MIN_VIEW_HITS or np.ptp(readings) == 0:
        raise InputError(f"the drift planes {ranges(planes)} have too few hits for a drift curve")
    count = int(np.clip(np.sqrt(len(readings) / limits.HITS_PER_KNOT), 2, limits.MOST_KNOTS))
    if plane.drift_curve:
        points = np.transpose(plane.drift_curve)
        given = points[0]
        while len(given) < count:
            widest = np.argmax(np.diff(given))
            given = np.insert(given, widest + 1, given[widest : widest + 2].mean())
        distances = np.interp(given, *points)
    else:
        low, high = np.quantile(readings, [limits.STRAY_READINGS, 1 - limits.STRAY_READINGS])
        given = distances = np.unique([float(f"{x:.5g}") for x in np.linspace(low, high, count)])
        gaps = np.concatenate([np.diff(np.unique(hits.wire[hits.plane == k])) for k in planes])
        pitch = plane.pitch[0] if plane.pitch else np.median(gaps) if len(gaps) else np.inf
        if np.isfinite(pitch) and not pitch / 4 < given[-1] < pitch:
            distances = pitch / 2 * np.searchsorted(np.sort(readings), given) / len(readings)
    return Curve(planes, given, _rising(distances), _rising(distances), np.zeros(len(given)))


@dataclasses.dataclass(frozen=True)
class DriftCurves:
    """Without any `curves`, it changes nothing."""

    curves: tuple[Curve, ...] = ()

    @classmethod
    def at_start(cls, detector: Detector, chunks: list[FlatHits]) -> "DriftCurves":
        kinds: dict[object, list[int]] = {}
        for k, plane in enumerate(detector.planes):
            if plane.drift:
                key = plane.drift, plane.drift_curve, plane.sigma, plane.pitch, plane.material
                kinds.setdefault(key, []).append(k)
        if not (chunks and "hit_drift" in chunks[0].columns):
            raise InputError("to fit drift curves, the hits need hit_drift")
        parts = [drift.readings(chunk.columns, detector) for chunk in chunks]
        hits = drift.Readings(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(tuple(_first_curve(detector, planes, hits) for planes in kinds.values()))

    @property
    def _edges(self) -> np.ndarray:
        return offsets_of([len(curve.given) for curve in self.curves])

    @property
    def distances(self) -> Floats:
        return np.concatenate([[], *(curve.distances for curve in self.curves)])

    def knots(self, planes: int) -> Knots:
        spans = np.zeros((planes, 2), np.int64)
        for number, curve in enumerate(self.curves):
            spans[curve.planes] = self._edges[number : number + 2]
        return Knots(spans, self.distances)

    def applied(self, detector: Detector) -> Detector:
        changes = {
            k: {"drift_curve": np.c_[curve.given, curve.distances]}
            for curve in self.curves
            for k in curve.planes
        }
        return detector._with_planes(changes) if changes else detector

    def damping(self) -> Floats:
        """Added to the matrix, it makes a knot without hits move with its neighbours."""
        matrix = np.zeros((self._edges[-1],) * 2)
        for first, curve in zip(self._edges, self.curves, strict=False):
            count = len(curve.given)
            slopes, own = np.diff(np.eye(count), axis=0), slice(first, first + count)
            matrix[own, own] = (count**2 * slopes.T @ slopes + np.eye(count)) / curve.start[-1] ** 2
        return matrix

    def moved(self, step: Floats, errors: Floats) -> "DriftCurves":
        parts = (np.split(values, self._edges[1:-1]) for values in (self.distances + step, errors))
        return DriftCurves(
            tuple(
                curve._replace(distances=_rising(distances), errors=own)
                for curve, distances, own in zip(self.curves, *parts, strict=False)
            )
        )


NO_CURVES = DriftCurves()


class CurveEquations:
    """The planes' `matrix` and `gradient`, with the curves following them."""

    def __init__(self, curves: DriftCurves, matrix: Floats, gradient: Floats) -> None:
        self._curves, first = curves, len(gradient) - len(curves.distances)
        self._own, coupling = matrix[first:, first:] + curves.damping(), matrix[first:, :first]
        self._response = -np.linalg.solve(self._own, coupling)
        self._alone = -np.linalg.solve(self._own, gradient[first:])
        self.matrix = matrix[:first, :first]
        self.matrix += coupling.T @ self._response
        self.gradient = gradient[:first] + coupling.T @ self._alone

    def follow(self, step: Floats, spread: Floats, variance: float) -> tuple[DriftCurves, Floats]:
        """The curves after this step of the planes, and their own step's parts in sigmas."""
        variances = variance * np.diag(np.linalg.inv(self._own))
        errors = np.sqrt(variances + np.sum((self._response @ spread) ** 2, axis=1))
        moved = self._curves.moved(self._alone + self._response @ step, errors)
        change = moved.distances - self._curves.distances
        return moved, change @ np.linalg.cholesky(self._own) / np.sqrt(variance)
