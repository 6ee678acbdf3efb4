"""A detector and a particle as the flat arrays of the fit and of extrapolation."""

import functools
import itertools
import math

import numpy as np

from fastkf._kernels.fit.inputs import BEYOND, PLANE, VIEW, Layout
from fastkf._kernels.tables import Medium
from fastkf._model.cells import Cut, build_medium, cut_up, depth, pieces_between, split
from fastkf._model.detector import Detector

MISS_CHANCE = 0.01  # a stop needs so many empty planes that missing them all is rarer than this
ABSORBER_DEPTH = 0.01  # GeV; an end in thinner material is no sign of a stop
# A collision that takes more of the energy than this, about a fit's resolution in iron, puts its
# track in the tail however hard it is. Counted in full in the mean loss, it would shift the peak.
COLLISION_CAP = 0.1
FAR = 1e9  # mm of vacuum around the stack


def _views(detector: Detector) -> np.ndarray:
    views = np.zeros((len(detector.planes), 2), VIEW)
    for k, plane in enumerate(detector.planes):
        for view, (angle, sigma) in enumerate(zip(plane.angles, plane.sigma, strict=True)):
            # Rounding makes the cosine of a right angle zero.
            cos, sin = (round(f(math.radians(angle)), 15) for f in (math.cos, math.sin))
            shift = plane.offset[0] * cos + plane.offset[1] * sin
            views[k, view] = cos, sin, shift, sigma**-2
    return views


def _beyond(detector: Detector, depths: np.ndarray) -> np.ndarray:
    """`depths` are those of the stretches below, between and above the planes."""
    z, missed = detector._true_z, 1 - detector.efficiency
    needed = math.ceil(math.log(MISS_CHANCE) / math.log(missed)) if missed > 0 else 1
    beyond = np.zeros((len(z), 2), BEYOND)
    beyond["depth"] = np.stack([depths[:-1], depths[1:]], axis=1)
    beyond["distance"] = np.nan
    if needed < len(z):
        beyond["distance"][needed:, 0] = z[:-needed] - z[needed:]
        beyond["distance"][:-needed, 1] = z[needed:] - z[:-needed]
    beyond["distance"][beyond["depth"] < ABSORBER_DEPTH] = np.nan
    return beyond


@functools.lru_cache(maxsize=8)
def fit_geometry(detector: Detector, mass: float) -> tuple[Layout, Medium]:
    z, edges = detector._true_z, detector._slab_edges
    faces = [min(edges[0], z[0]), *z, max(edges[-1], z[-1])]
    stretches = [pieces_between(detector, *ends) for ends in itertools.pairwise(faces)]
    cuts = [cut_up(pieces, detector) for pieces in stretches[1:-1]]
    medium, kinds = build_medium(detector, list(itertools.chain(*cuts)), mass, COLLISION_CAP)
    depths = np.array([depth(pieces, mass) for pieces in stretches])

    planes = np.zeros(len(z), PLANE)
    planes["z"], planes["true_z"] = detector.plane_z, z
    planes["depth"][1:] = np.cumsum(depths[1:-1])
    planes["boundary"][1:] = np.cumsum([len(cells) for cells in cuts])
    planes["views"] = [len(plane.angles) for plane in detector.planes]
    tolerance = min(detector.z_tolerance, 0.49 * float(np.diff(detector.plane_z).min()))
    stereo = any(plane.angles != (0, 90) for plane in detector.planes) or None
    arrays = planes, _views(detector), _beyond(detector, depths), kinds
    return Layout(*arrays, stereo, tolerance, detector.time_resolution), medium


@functools.lru_cache(maxsize=8)
def slab_geometry(detector: Detector, mass: float) -> tuple[np.ndarray, np.ndarray, Medium]:
    """Cells of one slab each, which can be entered anywhere: their faces, kinds and tables."""
    low, high = detector._slab_edges[[0, -1]]
    inner = [
        part for piece in pieces_between(detector, low, high) for part in split(piece, detector)
    ]
    outer = pieces_between(detector, high, high + FAR)
    medium, kinds = build_medium(detector, [Cut((), p, ()) for p in (*outer, *inner, *outer)], mass)
    faces = np.cumsum([low, *(piece.thickness for piece in inner)])
    return np.concatenate([[-np.inf], faces, [np.inf]]), kinds[:, 0].astype(float), medium
