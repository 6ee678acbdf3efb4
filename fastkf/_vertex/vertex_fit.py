"""The point that an event's tracks come from: an adaptive least-squares fit.

Each track is a line, the tangent near the vertex, with the covariance that field and material give
it there. Its residual is r = (x, y) of the line at the vertex's z, less the vertex's (x, y).
"""

import math
from typing import NamedTuple

import numpy as np

from fastkf._lanes import Structs, entry_point, inline_kernel, kernel

LINE = np.dtype(
    [
        *[(name, "f8") for name in ("x", "y", "z", "tx", "ty")],
        ("cov", "f8", (15,)),  # the fit's: the upper triangle, row by row
        *[(name, "f8") for name in ("low", "high")],  # the track was already in flight at these z
        ("reached", "?"),  # false for a track that stops or turns on its way to the vertex
        *[(name, "f8") for name in ("weight", "chi2")],
    ],
    align=True,
)
VERTEX = np.dtype(
    [
        *[(name, "i8") for name in ("first", "stop")],  # its lines, the longest track's first
        *[(name, "f8") for name in ("start_z", "start_precision")],  # that track's, if known
        *[(name, "f8") for name in ("x", "y", "z")],
        ("cov", "f8", (6,)),
    ]
)

CHI2_CUT = -2 * math.log(1e-3)  # one in a thousand of the vertex's own tracks is beyond it
SEED_TRACKS = 12  # each pair of the longest so many is tried
TEMPERATURES = (16.0, 4.0, 2.0, 1.0, 1.0, 1.0)


class Residual(NamedTuple):
    x: float
    y: float
    xx: float  # the inverse of its covariance
    xy: float
    yy: float


@inline_kernel
def _residual(line: np.void, vertex: np.void) -> Residual:
    dz, c = vertex["z"] - line["z"], line["cov"]
    xx = c[0] + dz * (2 * c[2] + dz * c[9])
    xy = c[1] + dz * (c[3] + c[6] + dz * c[10])
    yy = c[5] + dz * (2 * c[7] + dz * c[12])
    scale = 1 / (xx * yy - xy * xy)
    x, y = line["x"] + dz * line["tx"] - vertex["x"], line["y"] + dz * line["ty"] - vertex["y"]
    return Residual(x, y, yy * scale, -xy * scale, xx * scale)


@kernel
def _chi2(line: np.void, vertex: np.void) -> float:
    """A vertex that lies among a track's hits, or beyond them, is not its origin."""
    r = _residual(line, vertex)
    inside = max(min(vertex["z"] - line["low"], line["high"] - vertex["z"]), 0.0)
    chi2 = r.xx * r.x**2 + 2 * r.xy * r.x * r.y + r.yy * r.y**2 + inside**2 / vertex["cov"][5]
    return chi2 if chi2 >= 0 else np.inf


@kernel
def _move(vertex: np.void, lines: Structs) -> None:
    """Solve sum(H^T W H) step = sum(H^T W r), where H = ((1, 0, -tx), (0, 1, -ty))."""
    xx = xy = xz = yy = yz = bx = by = 0.0
    zz = vertex["start_precision"]
    bz = zz * (vertex["start_z"] - vertex["z"])
    for i in range(len(lines)):
        weight, tx, ty = lines[i]["weight"], lines[i]["tx"], lines[i]["ty"]
        if weight > 0:
            r = _residual(lines[i], vertex)
            wxx, wxy, wyy = weight * r.xx, weight * r.xy, weight * r.yy
            wxz, wyz = -(wxx * tx + wxy * ty), -(wxy * tx + wyy * ty)
            xx, xy, yy = xx + wxx, xy + wxy, yy + wyy
            xz, yz, zz = xz + wxz, yz + wyz, zz - wxz * tx - wyz * ty
            bx, by = bx + wxx * r.x + wxy * r.y, by + wxy * r.x + wyy * r.y
            bz += wxz * r.x + wyz * r.y
    c = vertex["cov"]
    c[0], c[1], c[2] = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    c[3], c[4], c[5] = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    determinant = xx * c[0] + xy * c[1] + xz * c[2]
    for i in range(6):
        c[i] = c[i] / determinant if determinant > 0 else np.nan
    vertex["x"] += c[0] * bx + c[1] * by + c[2] * bz
    vertex["y"] += c[1] * bx + c[3] * by + c[4] * bz
    vertex["z"] += c[2] * bx + c[4] * by + c[5] * bz


@kernel
def _fit_pair(vertex: np.void, lines: Structs, one: int, other: int) -> None:
    for i in range(len(lines)):
        lines[i]["weight"] = (i == one) | (i == other)
    vertex["x"], vertex["y"], vertex["z"] = lines[one]["x"], lines[one]["y"], lines[one]["z"]
    for _ in range(2):  # the errors depend on z
        _move(vertex, lines)


@kernel
def _seed(vertex: np.void, lines: Structs) -> None:
    """Start where that pair meets which suits all tracks best, by Cauchy's loss."""
    least, best = np.inf, (0, 0)
    for other in range(0 if vertex["start_precision"] else min(len(lines), SEED_TRACKS)):
        for one in range(other):
            _fit_pair(vertex, lines, one, other)
            loss = 0.0
            for i in range(len(lines)):
                loss += math.log1p(min(_chi2(lines[i], vertex), 1e30) / CHI2_CUT)
            if loss < least:
                least, best = loss, (one, other)
    _fit_pair(vertex, lines, best[0], best[1])


@kernel
def _weigh(vertex: np.void, lines: Structs, temperature: float) -> int:
    """The weights of Frühwirth's adaptive fit. Returns how many tracks keep any."""
    kept = 0
    for i in range(len(lines)):
        line = lines[i]
        line["chi2"] = _chi2(line, vertex) if line["reached"] else np.inf
        excess = (line["chi2"] / temperature - CHI2_CUT) / 2
        is_anchor = i == 0 and vertex["start_precision"] > 0 and line["reached"]
        line["weight"] = 1.0 if is_anchor else 1 / (1 + math.exp(excess))
        kept += line["weight"] > 1e-3
    return kept


@entry_point
def fit_vertices(vertices: Structs, all_lines: Structs, enough: int) -> None:
    """A known start is one more measurement of z, and its track always belongs.

    A vertex that has `enough` tracks is not sought anew, lest it hop between two of the event's.
    If the tracks do not meet, the vertex is left where they come closest.
    """
    for number in range(len(vertices)):
        vertex = vertices[number]
        lines = all_lines[vertex["first"] : vertex["stop"]]
        if vertex["start_precision"] or _weigh(vertex, lines, 1.0) < enough:
            _seed(vertex, lines)
        for temperature in TEMPERATURES:
            if _weigh(vertex, lines, temperature) + (vertex["start_precision"] > 0) >= 2:
                _move(vertex, lines)
        _weigh(vertex, lines, 1.0)
