"""Hits of any kind as two pictures see them: z, and a coordinate along each of two directions."""

from collections.abc import Iterable, Mapping

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import surface_tables

SMALL_STEREO = 6.0  # degrees; strips that are turned by less share a picture


def can_draw(columns: Iterable[str], detector: Detector | None) -> bool:
    names = set(columns)
    if detector is None:
        return names >= {"hit_x", "hit_y", "hit_z"}
    measured = names >= {"hit_x", "hit_y"} or bool(names & {"hit_u", "hit_strip"})
    return measured and bool(names & {"hit_z", "hit_layer"})


def direction(angle: float) -> np.ndarray:
    return np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))]).round(15)


def axis_label(angle: float) -> str:
    return {0.0: "$x$", 90.0: "$y$"}.get(angle, f"$u$ at {angle:g}°") + " (mm)"


def hit_views(
    hits: Mapping[str, np.ndarray], detector: Detector | None
) -> tuple[np.ndarray, dict[float, np.ndarray]]:
    """Each hit's z, and for up to two angles of view its coordinate: NaN where it has none."""
    points = {0.0: hits["hit_x"], 90.0: hits["hit_y"]} if {"hit_x", "hit_y"} <= set(hits) else {}
    if detector is None:
        return hits["hit_z"], points
    middles = (detector.plane_z[1:] + detector.plane_z[:-1]) / 2
    plane = hits["hit_layer"] if "hit_layer" in hits else np.searchsorted(middles, hits["hit_z"])
    plane = np.clip(plane, 0, len(middles)).astype(int)
    z = hits.get("hit_z", detector.plane_z[plane])
    if points and "hit_u" not in hits:
        return z, points
    views = surface_tables(detector).views
    angles = np.degrees(np.arctan2(views["sin"], views["cos"])).round(6)
    at = plane, np.clip(hits.get("hit_view", 0), 0, 1).astype(int)
    if "hit_u" in hits:
        u = hits["hit_u"]
    else:
        u = views["first_strip"][at] + views["pitch"][at] * hits["hit_strip"]
    present = angles[views["sigma"] > 0]
    across = present[np.argmax(np.abs(np.sin(np.radians(present - present[0]))))]
    drawn = list(points) or sorted({float(present[0]), float(across)})
    coordinates = {}
    for angle in drawn:
        cosine = np.cos(np.radians(angles[at] - angle))
        along = np.where(np.abs(cosine) > direction(SMALL_STEREO)[0], u * np.sign(cosine), np.nan)
        coordinates[angle] = np.where(np.isnan(along), points.get(angle, np.nan), along)
    return z, coordinates
