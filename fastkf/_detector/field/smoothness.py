"""How far one look-up of a field map holds."""

import math

import numpy as np

from fastkf._detector.field.lookup import FieldTable

SAMPLED_LINES = 32  # of a map, along each of the other axes


def roughness(table: FieldTable, axis: int) -> float:
    """The relative error of the field's mean over one grid step, as an RMS over the map.

    That is the midpoint rule's l^2 B'' / 24, so it grows with the square of the length.
    """
    values = np.moveaxis(table.values, axis, 0)
    every = (slice(None, None, max(count // SAMPLED_LINES, 1)) for count in values.shape[1:-1])
    lines = values[:, *every].astype(float)
    size = np.linalg.norm(lines)
    return float(np.linalg.norm(np.diff(lines, 2, axis=0)) / (24 * size)) if size else 0.0


def smooth_steps(roughness: float, tolerance: float, least: float) -> float:
    """The grid steps over which that error stays within the tolerance, or else `least`."""
    if not tolerance:
        return least
    return max(math.sqrt(tolerance / roughness), least) if roughness else math.inf
