"""Hits of any kind as two pictures see them: z, and a coordinate along each of two directions."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import surface_tables
from fastkf._detector.surfaces import BOTH_VIEWS, ROUND_TUBES
from fastkf._measurements.readouts import choose_readout
from fastkf._measurements.table import MEASUREMENT
from fastkf._status import Status

SMALL_STEREO = 6.0  # degrees; strips at a smaller stereo angle share a picture
_CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 41))


class HitViews(NamedTuple):
    """For each input hit, the place of its cluster or wire. NaN for one that is masked or bad."""

    z: np.ndarray
    along: dict[float, np.ndarray]  # for up to two angles of view; NaN where it has no coordinate
    drift: np.ndarray  # the distance in mm, and 0 for other hits
    in_tube: np.ndarray


def can_draw(columns: Iterable[str], detector: Detector | None) -> bool:
    """With a detector, the columns are those that its fit reads."""
    return detector is not None or set(columns) >= {"hit_x", "hit_y", "hit_z"}


def direction(angle: float) -> np.ndarray:
    return np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))]).round(15)


def projected(angle: float, x: Any, y: Any) -> np.ndarray:
    """The coordinate at this angle. One that does not count towards it may be NaN."""
    pairs = zip(direction(angle), (x, y), strict=True)
    return np.sum([factor * np.asarray(values) for factor, values in pairs if factor], axis=0)


def axis_label(angle: float) -> str:
    return {0.0: "$x$", 90.0: "$y$"}.get(angle, f"$u$ at {angle:g}°") + " (mm)"


def _drawn_angles(detector: Detector, has_points: bool) -> list[float]:
    views = surface_tables(detector).views
    present = np.degrees(np.arctan2(views["sin"], views["cos"])).round(6)[views["sigma"] > 0]
    across = present[np.argmax(np.abs(np.sin(np.radians(present - present[0]))))]
    return [0.0, 90.0] if has_points else sorted({float(present[0]), float(across)})


@np.errstate(all="ignore")
def hit_views(hits: Mapping[str, np.ndarray], detector: Detector | None) -> HitViews:
    """The places are the aligned ones, as the tracks' are."""
    count = len(next(iter(hits.values())))
    if detector is None:
        along = {0.0: hits["hit_x"], 90.0: hits["hit_y"]}
        return HitViews(hits["hit_z"], along, np.zeros(count), np.zeros(count, bool))
    readout = choose_readout(tuple(hits), detector, "order")[0]
    measured = readout.measure(hits, np.array([0, count]), detector)
    table = np.concatenate([measured.table, np.zeros(1, MEASUREMENT)])  # the row of a masked hit
    table = table[np.arange(count) if measured.row_of_hit is None else measured.row_of_hit]
    views = np.where(table["status"] == Status.OK, table["views"], 0)
    surfaces, axes = (each[table["plane"]] for each in surface_tables(detector)[:2])
    cos, sin, (u, v) = axes["true_cos"].T, axes["true_sin"].T, table["value"].T
    point = np.array([u * sin[1] - v * sin[0], v * cos[0] - u * cos[1]])
    point = np.where(views == BOTH_VIEWS, point / (cos[0] * sin[1] - sin[0] * cos[1]), np.nan)
    along, is_point = {}, np.isfinite(point).all(axis=0)
    for angle in _drawn_angles(detector, bool(is_point.any())):
        along[angle] = np.where(is_point, direction(angle) @ point, np.nan)
        for view, value in enumerate((u, v)):
            cosine = direction(angle) @ [cos[view], sin[view]]
            shown = ~is_point & (views >> view & 1 > 0) & (abs(cosine) > direction(SMALL_STEREO)[0])
            along[angle][shown] = (value * np.sign(cosine))[shown]
    x, y = np.where(is_point, point - [surfaces["true_x"], surfaces["true_y"]], 0)
    z = surfaces["true_z"] + table["dz"] + surfaces["true_dz_dx"] * x + surfaces["true_dz_dy"] * y
    return HitViews(
        np.where(views, z, np.nan), along, table["drift"], surfaces["drift"] == ROUND_TUBES
    )


def drift_outlines(hits: HitViews, angle: float, chosen: np.ndarray | slice) -> np.ndarray:
    """(z, u) of one broken line: a circle about each tube's wire, and a bar across each cell's."""
    z, u = hits.z[chosen], hits.along[angle][chosen]
    drift, in_tube = hits.drift[chosen], hits.in_tube[chosen]
    shapes = np.where(in_tube[:, None], _CIRCLE, 1j * _CIRCLE.imag)
    lines = ((z + 1j * u)[:, None] + drift[:, None] * shapes)[drift > 0]
    line = np.c_[lines, np.full(len(lines), complex(np.nan, np.nan))].ravel()
    return np.array([line.real, line.imag])
