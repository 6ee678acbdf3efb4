"""How far a move of the planes displaces their hits: the measure by which a mode is weak."""

import numpy as np

from fastkf._align.parameters import ROTATIONS, SHIFTS
from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import surface_tables
from fastkf._lanes import Floats

_LEAST_SHARE = 1e-6  # of the hits' precision, as the weight of residuals that say nothing
_LEAST_SPREAD = 1e-3  # mm: hits on one line would leave a rotation about it no size at all


def _moments(views: np.ndarray) -> Floats:
    """Each plane's means of the products of 1, x and y."""
    kept = np.maximum(views["kept"].sum(axis=1), np.finfo(float).tiny)
    x, y, xx, xy, yy = views["position"].sum(axis=1).T / kept
    xx, yy = xx + _LEAST_SPREAD**2, yy + _LEAST_SPREAD**2
    return np.array([[np.ones_like(x), x, y], [x, xx, xy], [y, xy, yy]]).transpose(2, 0, 1)


def _mean_squares(views: np.ndarray, weights: Floats) -> Floats:
    """(planes, 6, 6): the mean of d^T weights d over the hits, d being a hit's displacement."""
    terms = np.zeros((3, 3, 6))  # d = terms[0] + x terms[1] + y terms[2], on the six parameters
    terms[0][:, SHIFTS] = np.eye(3)
    for axis in range(2):
        terms[1 + axis][:, ROTATIONS] = np.cross(np.eye(3), np.eye(3)[axis]).T
    return np.einsum("kab,aip,kij,bjq->kpq", _moments(views), terms, weights, terms, optimize=True)


def squared_slopes(own: Floats) -> Floats:
    """Each plane's mean along its views, from `Sums.own`. A shift in z shows only through them."""
    diagonal = np.diagonal(own, axis1=1, axis2=2)
    across = np.maximum(diagonal[:, SHIFTS[:2]].sum(axis=1), np.finfo(float).tiny)
    return diagonal[:, SHIFTS[2] : SHIFTS[2] + 1].sum(axis=1) / across


def in_widths(
    views: np.ndarray, detector: Detector, size: int, share_of_z: Floats | float = 1.0
) -> Floats:
    """For each plane, the matrix that gives the sum of its hits' squared displacements, in widths.

    A direction that the plane does not measure has the width of its coarser view. The square of a
    displacement in z counts by `share_of_z`.
    """
    axes = surface_tables(detector).views
    weights = np.maximum(views["weight"], _LEAST_SHARE * views["precision"])
    normals = np.stack([axes["true_cos"], axes["true_sin"], np.zeros(axes.shape)], axis=-1)
    both = (weights > 0).all(axis=1)
    tensor = np.einsum("kv,kvi,kvj->kij", weights, normals, normals)
    tensor[:, 2, 2] = weights.min(axis=1)
    tensor[~both] = weights[~both].max(axis=1)[:, None, None] * np.eye(3)
    tensor[:, 2, 2] *= share_of_z
    return _mean_squares(views, tensor)[:, :size, :size]


def in_mm(views: np.ndarray, moves: Floats, share_of_z: Floats | float = 1.0) -> Floats:
    """The RMS displacement of each plane's hits by `moves`, which is (planes, parameters)."""
    size, unit = moves.shape[1], np.tile(np.eye(3), (len(views), 1, 1))
    unit[:, 2, 2] = share_of_z
    squares = np.einsum("kp,kpq,kq->k", moves, _mean_squares(views, unit)[:, :size, :size], moves)
    return np.sqrt(np.maximum(squares, 0))


def squared_strains(views: np.ndarray, detector: Detector, modes: Floats) -> Floats:
    """Of each of the `modes` (planes, parameters, modes): summed over the hits, for their gaps."""
    hits, size = views["kept"].max(axis=1), modes.shape[1]
    along_z = np.broadcast_to(np.diag([0.0, 0.0, 1.0]), (len(views), 3, 3))
    squares = _mean_squares(views, along_z)[:-1, :size, :size]
    gaps, change = np.diff(detector.plane_z), np.diff(modes, axis=0)
    factors = np.divide(np.minimum(hits[1:], hits[:-1]), gaps**2, out=0 * gaps, where=gaps > 0)
    return np.einsum("k,kpm,kpm->m", factors, change, squares @ change)
