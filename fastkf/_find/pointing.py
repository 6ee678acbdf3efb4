"""Whether the line from a branch's last hit to another points at the source."""

from typing import NamedTuple

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.geometry import FinderGeometry
from fastkf._lanes import inline_kernel


class Sight(NamedTuple):
    """The source along one axis, as a branch whose slope is still vague sees it from a layer."""

    centre: float
    half_size: float  # with two sigmas of a line through two hits
    per_lever: float  # 1 / the z from the branch's last hit to the layer
    pivot: float  # that hit's coordinate


@inline_kernel
def sight_of(
    geometry: FinderGeometry, plane: int, view: int, gate: tuple[float, float, float, float]
) -> Sight:
    """The gate is a coordinate, its slope, their covariance, and the slope's variance."""
    x, y, z, half_x, half_y, half_z = geometry.source
    axis, (u, slope, covariance, variance) = geometry.views[plane, view], gate
    cos, sin, per_lever = axis.true_cos, axis.true_sin, variance / covariance
    error = axis.sigma * (2 + 3 * (abs(geometry.planes[plane].z - z) + half_z) * abs(per_lever))
    half_size = abs(cos) * half_x + abs(sin) * half_y + error
    return Sight(cos * x + sin * y, half_size, per_lever, u - slope * covariance / variance)


@inline_kernel
def misses_source(hit: np.void, along_u: Sight, along_v: Sight, geometry: FinderGeometry) -> bool:
    dz, half_z = geometry.source[2] - geometry.planes[hit["plane"]].z, geometry.source[5]
    tu = (hit["u"] - along_u.pivot) * along_u.per_lever
    du = hit["u"] + tu * dz - along_u.centre
    missed = abs(du) > along_u.half_size + abs(tu) * half_z
    if hit["views"] == BOTH_VIEWS:
        tv = (hit["v"] - along_v.pivot) * along_v.per_lever
        dv = hit["v"] + tv * dz - along_v.centre
        missed |= abs(dv) > along_v.half_size + abs(tv) * half_z
        # The line must be within both ranges at the same z.
        missed |= abs(du * tv - dv * tu) > along_u.half_size * abs(tv) + along_v.half_size * abs(tu)
    return missed and hit["drift"] == 0
