"""One event from two sides: the material, the hits by track, and the fitted curves."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fastkf._detector.detector import Detector
from fastkf._detector.stack import Slab
from fastkf._detector.surface_tables import surface_tables
from fastkf._report.detector_picture import GAS
from fastkf._report.hit_views import (
    HitViews,
    axis_label,
    direction,
    drift_outlines,
    hit_views,
    projected,
)
from fastkf._status import Flag, Status, VertexStatus

COLOURS = [colour for i, colour in enumerate(colormaps["tab10"](range(10))) if i != 7]  # no grey
MATERIAL, MAGNETISED, DEAD, FREE = "#e6e6e6", "#dbe7f3", "#fbe3c8", "0.35"
VERTEX: dict[str, Any] = {"marker": "*", "ms": 13, "color": "gold", "mec": "black", "ls": ""}
MARGIN = 0.15  # of the tracks' extent
LISTED = 9  # tracks in the legend
MOST_BANDS = 60  # more dead bands than this would hide the picture
STUB = 0.15  # of a track's length, drawn along the direction at its first hit if no curve is known


class Event(NamedTuple):
    """`tracks` are rows of the output. Their `smooth_x` and `smooth_y`, if any, are the curves."""

    name: str
    hits: Mapping[str, np.ndarray]
    tracks: list[dict[str, Any]]
    vertex: Mapping[str, Any] | None = None  # its row of the output's events


def _span(values: np.ndarray, least: float) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = max(MARGIN * (high - low), least)
    return low - margin, high + margin


def _draw_material(axes: Axes, detector: Detector, angle: float) -> dict[str, str]:
    """Slabs and dead bands. Returns the colours that were used, by their labels."""
    along, (bottom, top), (left, right) = direction(angle), axes.get_ylim(), axes.get_xlim()
    shapes: dict[bool, list[list[tuple[float, float]]]] = {}
    faces = detector._placement
    for item, low, high in zip(detector.stack, faces.low, faces.high, strict=True):
        if isinstance(item, Slab) and item.material.density > GAS and left < high and low < right:
            sizes = np.where(along != 0, item.size or np.inf, 0.0)
            half = np.abs(along) @ sizes / 2
            near, far = np.clip(along @ item.centre + np.array([-half, half]), bottom, top)
            corners = [(low, near), (high, near), (high, far), (low, far)]
            shapes.setdefault(item.magnetised, []).append(corners)
    used = {}
    for magnetised, slabs in shapes.items():
        label = "magnetised material" if magnetised else "material"
        used[label] = MAGNETISED if magnetised else MATERIAL
        axes.add_collection(PolyCollection(slabs, color=used[label], lw=0.2, zorder=0, snap=False))
    areas = np.unique(surface_tables(detector).areas)
    if len(areas) == 1 and areas[0]["sin"] == 0 and angle in (0, 90):
        area, axis = areas[0], "x" if angle == 0 else "y"
        pitch = area[f"pitch_{axis}"]
        if 0 < top - bottom < MOST_BANDS * pitch:
            half, used["dead band"] = pitch / 2 - area[f"half_tile_{axis}"], DEAD
            first, last = ((edge - area[axis]) // pitch for edge in (bottom, top))
            for middle in area[axis] + pitch * np.arange(first, last + 2):
                axes.axhspan(middle - half, middle + half, color=DEAD, lw=0, alpha=0.7, zorder=0.5)
    return used


def _label(track: Mapping[str, Any]) -> str:
    if track["status"] != Status.OK:
        return f"{track['track']}: {Status(track['status']).name.lower()}"
    flags = Flag(track["flags"])
    momentum = "straight" if Flag.STRAIGHT in flags else f"$p/q$ = {1 / track['qop']:+.3g} GeV/c"
    notes = [flag.name.lower() for flag in flags & (Flag.STOPPED | Flag.CURLED_BACK) if flag.name]
    quality = f"$\\chi^2$/ndf = {track['chi2']:.0f}/{track['ndf']:g}"
    return f"{track['track']}: " + ", ".join([momentum, quality, *notes]).replace("_", " ")


def _draw_drift_outlines(
    axes: Axes, views: HitViews, angle: float, hits: np.ndarray, **style: Any
) -> None:
    z, u = drift_outlines(views, angle, hits)
    if len(z):
        axes.plot(z, u, **style)


def _draw_track(
    axes: Axes, track: Mapping[str, Any], views: HitViews, angle: float, size: float
) -> None:
    z, u = views.z, views.along[angle]
    colour, hits = COLOURS[track["track"] % len(COLOURS)], np.asarray(track["hit_index"])
    axes.plot(z[hits], u[hits], "o", color=colour, markersize=size, markeredgewidth=0)
    _draw_drift_outlines(axes, views, angle, hits, color=colour, lw=0.7)
    if track["status"] != Status.OK:
        return
    start = projected(angle, track["x"], track["y"])
    if "smooth_x" in track:
        path = projected(angle, track["smooth_x"], track["smooth_y"])
        curve = z[hits][np.isfinite(path)], path[np.isfinite(path)]
    else:
        dz = np.array([0, STUB * (z[hits[-1]] - track["z"])])
        curve = track["z"] + dz, start + projected(angle, track["tx"], track["ty"]) * dz
    axes.plot(*curve, color=colour, lw=size / 4)
    axes.plot(track["z"], start, "o", color=colour, markerfacecolor="none", markersize=2.5 * size)


def _vertex_point(event: Event, angle: float) -> tuple[float, float]:
    row = event.vertex or {}
    x, y, z = (row.get(f"vertex_{axis}", np.nan) for axis in "xyz")
    return z, float(direction(angle) @ [x, y])


def _vertex_label(row: Mapping[str, Any]) -> str:
    if np.isnan(row["vertex_z"]):
        return f"no vertex: {VertexStatus(row['vertex_status']).name.lower().replace('_', ' ')}"
    parts = ["vertex"]
    if row["muon"] >= 0:
        parts.append(f"muon {row['muon']} of {row['muon_p']:.3g} GeV/c")
    if np.isfinite(row["hadron_energy"]):
        parts.append(f"hadrons of {row['hadron_energy']:.2g} GeV")
    return ", ".join(parts)


def event_figure(event: Event, detector: Detector) -> Figure:
    """The picture holds the tracks and what is near them, or without any the whole event."""
    views = hit_views(event.hits, detector)
    z = views.z
    free = np.ones(len(z), bool)
    for track in event.tracks:
        free[np.asarray(track["hit_index"], int)] = False
    framed, size = free if free.all() else ~free, 4.0 if len(z) < 1000 else 2.0
    spacing = np.ptp(detector.plane_z) / len(np.unique(detector.plane_z))
    figure = Figure((11.5, 4.6), layout="constrained")
    all_axes = figure.subplots(1, len(views.along), squeeze=False)[0]
    materials: dict[str, str] = {}
    outside = np.zeros(len(z), bool)
    for axes, (angle, u) in zip(all_axes, views.along.items(), strict=True):
        vertex = _vertex_point(event, angle)
        xlim = _span(np.append(z[framed], vertex[0]), 3 * spacing)
        ylim = _span(np.append(u[framed], vertex[1]), spacing)
        axes.set(xlabel="$z$ (mm)", ylabel=axis_label(angle), xlim=xlim, ylim=ylim)
        outside |= (u < ylim[0]) | (u > ylim[1]) | (z < xlim[0]) | (z > xlim[1])
        materials |= _draw_material(axes, detector, angle)
        axes.plot(z[free], u[free], "x", color=FREE, markersize=size, markeredgewidth=0.7)
        _draw_drift_outlines(axes, views, angle, free, color=FREE, lw=0.5)
        for track in event.tracks:
            _draw_track(axes, track, views, angle, size)
        if event.vertex:
            axes.plot(*vertex, zorder=3, **VERTEX)
    handles: list[Any] = [
        Line2D([], [], color=COLOURS[i], marker="o", markersize=4, label=_label(track))
        for i, track in enumerate(event.tracks[:LISTED])
    ]
    marks: dict[str, Any] = {"linestyle": "", "color": FREE, "markerfacecolor": "none"}
    handles += [Line2D([], [], marker="o", label="first hit", **marks)] * (not free.all())
    handles += [Line2D([], [], marker="x", label="hit of no track", **marks)]
    handles += [Line2D([], [], label=_vertex_label(event.vertex), **VERTEX)] if event.vertex else []
    handles += [Patch(color=colour, label=label) for label, colour in materials.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    count = len(event.tracks)
    title = f"{event.name}: {count:,} track{'s' * (count != 1)}, {len(z):,} hits"
    beyond = f", {outside.sum():,} of them outside the picture" if outside.any() else ""
    figure.suptitle(title + beyond, fontsize=11)
    return figure
