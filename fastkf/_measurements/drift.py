"""Drift hits: a wire's place, and how far from it the track passed, on an unknown side.

Other planes of the detector may give coordinates, strips or pixels in the same columns.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.stack import Pair
from fastkf._lanes import Indices
from fastkf._maths.jagged import offsets_of
from fastkf._measurements import coordinates, pixels, strips
from fastkf._measurements.channels import SCRAMBLE, first_alike
from fastkf._measurements.matching import sensors_of
from fastkf._measurements.parts import joined, measure_part
from fastkf._measurements.table import LARGEST, Columns, Measurements, Readout, missing_columns
from fastkf._status import Status

_NUMBERED = (strips.READOUT, pixels.READOUT)


def choose(available: tuple[str, ...], detector: Detector) -> list[str]:
    if "hit_drift" not in available or not any(plane.drift for plane in detector.planes):
        return []
    if not (names := coordinates.choose(available, detector)):
        raise missing_columns("hit_u and hit_z of the wire beside hit_drift", available)
    names += [name for name in ("hit_z", "hit_drift") if name in available]
    if "hit_layer" in available and any(p.pitch and not p.drift for p in detector.planes):
        names += next(filter(None, (kind.choose(available, detector) for kind in _NUMBERED)), [])
    return list(dict.fromkeys(names))


@functools.lru_cache(maxsize=8)
def planes_by_curve(detector: Detector) -> dict[tuple[Pair, ...], np.ndarray]:
    """Each drift curve, and which planes have it."""
    curves = [plane.drift_curve for plane in detector.planes]
    return {one: np.array([each == one for each in curves]) for one in filter(None, set(curves))}


def _distances(given: np.ndarray, plane: np.ndarray, detector: Detector) -> np.ndarray:
    distances = given.astype(float)
    for curve, planes in planes_by_curve(detector).items():
        own = planes[plane] & np.isfinite(given)
        distances[own] = np.interp(given[own], *np.transpose(curve))
    return distances


def _one_for_each_wire(hits: Measurements, wires: np.ndarray) -> Measurements:
    """A wire that fires again has seen later electrons, so its shortest distance counts."""
    table, rows = hits.table, np.arange(len(hits.table))
    keys = table["value"][:, 0].view(np.int64)
    keys = ((keys ^ keys >> 32) * SCRAMBLE + table["dz"].view(np.int64)) * SCRAMBLE + table["plane"]
    first = first_alike(np.where(wires, keys, ~rows), hits.offsets)
    if (kept := first == rows).all():
        return hits
    np.minimum.at(table["drift"], first[~kept], table["drift"][~kept])
    np.fmin.at(table["time"], first[~kept], table["time"][~kept])
    before = offsets_of(kept)
    return Measurements(before[hits.offsets], table[kept], before[first])


@np.errstate(invalid="ignore", over="ignore")
def _measure_placed(columns: Columns, offsets: Indices, detector: Detector) -> Measurements:
    hits = coordinates.measure(columns, offsets, detector)
    plane, status = hits.table["plane"].astype(np.intp), hits.table["status"]
    wires = (sensors_of(detector).planes["drift"] != 0)[plane] & (status == Status.OK.value)
    distances = np.where(wires, _distances(columns["hit_drift"], plane, detector), 0.0)
    status[distances < 0] = Status.BAD_HIT
    status[~(abs(distances) < LARGEST)] = Status.NON_FINITE
    hits.table["drift"] = distances
    return _one_for_each_wire(hits, wires & (status == Status.OK.value))


def measure(columns: Columns, offsets: Indices, detector: Detector) -> Measurements:
    for kind in _NUMBERED:
        if kind.columns.keys() & columns.keys():
            given = [columns[name] for name in ("hit_u", "hit_x") if name in columns]
            placed = ~np.isnan(given).all(axis=0) | ~np.isnan(columns["hit_drift"])
            return joined(
                measure_part(_measure_placed, placed, columns, offsets, detector),
                measure_part(kind.measure, ~placed, columns, offsets, detector),
            )
    return _measure_placed(columns, offsets, detector)


class Readings(NamedTuple):
    """Drift hits before their calibration."""

    plane: np.ndarray
    wire: np.ndarray
    given: np.ndarray


def readings(columns: Columns, detector: Detector) -> Readings:
    given = columns["hit_drift"].astype(float)
    table = coordinates.measure(columns, np.array([0, len(given)]), detector).table
    good = (table["status"] == Status.OK.value) & np.isfinite(given)
    return Readings(table["plane"][good], table["value"][good, 0], given[good])


READOUT = Readout({"hit_drift": "length or time"}, choose, measure)
