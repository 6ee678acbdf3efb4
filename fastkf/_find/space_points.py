"""Points in space to seed from: free hits that are points, and pairs of crossing strips."""

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import BOTH_VIEWS, distance_to_edge
from fastkf._find.cuts import MAX_PAIRINGS, MAX_SEED_SLOPE, TIME_SIGMAS
from fastkf._find.sorting import sort_records
from fastkf._find.workspace import NONE, EventWorkspace, FinderGeometry
from fastkf._lanes import inline_kernel, kernel

SAME_VIEW_SINE = 1e-4  # the sine of the angle below which two views are one


@inline_kernel
def _intersect(point: np.void, a: np.void, b: np.void, geometry: FinderGeometry) -> bool:
    """Where the strips a and b cross, or the point a = b lies. Returns whether that is live."""
    second = int(a["views"] == BOTH_VIEWS)
    p = geometry.views[a["plane"], int(a["views"] == 2)]
    q = geometry.views[b["plane"], int(b["views"] >= 2)]
    sine = p.true_cos * q.true_sin - p.true_sin * q.true_cos
    if abs(sine) < SAME_VIEW_SINE:
        return False
    inverse = 1 / sine
    u, v = a["value"][0] * inverse, b["value"][second] * inverse
    uu, vv = a["variance"][0] * inverse**2, b["variance"][second] * inverse**2
    x, y = u * q.true_sin - v * p.true_sin, v * p.true_cos - u * q.true_cos
    point["x"], point["y"] = x, y
    point["xx"] = uu * q.true_sin**2 + vv * p.true_sin**2
    point["xy"] = -uu * q.true_sin * q.true_cos - vv * p.true_sin * p.true_cos
    point["yy"] = uu * q.true_cos**2 + vv * p.true_cos**2
    low, high = _z_at(geometry, a, x, y), _z_at(geometry, b, x, y)
    point["z"], point["plane"], point["last_plane"] = (low + high) / 2, a["plane"], b["plane"]
    point["skew"] = (high - low) ** 2 / (2 * (a["variance"][0] + b["variance"][second]))
    point["time"] = (a["time"] + b["time"]) / 2
    point["density"] = a["seed_density"] * (1.0 if second else b["seed_density"]) * abs(sine)
    depth = min(
        distance_to_edge(geometry.areas[a["plane"]], x, y),
        distance_to_edge(geometry.areas[b["plane"]], x, y),
    )
    blur = (point["xx"] + point["yy"]) * (1 + point["skew"])
    return second == 1 or depth > 0 or depth * depth < 9 * blur


@inline_kernel
def _z_at(geometry: FinderGeometry, hit: np.void, x: float, y: float) -> float:
    surface = geometry.surfaces[hit["plane"]]
    rise = surface.true_dz_dx * (x - surface.true_x) + surface.true_dz_dy * (y - surface.true_y)
    return surface.true_z + rise + hit["dz"]


@inline_kernel
def _partners(work: EventWorkspace, hit: np.void, geometry: FinderGeometry) -> tuple[int, int]:
    """The measurements that a hit of view 0 may be paired with."""
    plane = hit["plane"]
    if geometry.surfaces[plane].views == 2:
        return work.starts[2 * plane + 1], work.starts[2 * plane + 2]
    return work.starts[2 * plane + 2], work.starts[2 * geometry.planes[plane].pair_stop]


@kernel
def make_space_points(work: EventWorkspace, geometry: FinderGeometry) -> None:
    """Strips pair if their times agree. One with too many partners is left for a later round."""
    hits, points, count = work.measurements, work.points, 0
    window = TIME_SIGMAS * np.sqrt(2 * geometry.time_variance)
    for i in range(work.counts[0].measurements):
        hit, first = hits[i], count
        if hit.owner != NONE or hit.views == 2:
            continue
        low, high = (i, i + 1) if hit.views == BOTH_VIEWS else _partners(work, hit, geometry)
        for j in range(low, high):
            other = hits[j]
            dz = geometry.surfaces[other.plane].true_z - geometry.surfaces[hit.plane].true_z
            late = abs(other.time - hit.time) > window + MAX_SEED_SLOPE * abs(dz) / LIGHT_SPEED
            if late or other.owner != NONE or (other.views == BOTH_VIEWS and j != i):
                continue
            if _intersect(points[count], hit, other, geometry):
                points[count].first, points[count].second = i, j
                count += 1
            if count - first > MAX_PAIRINGS:
                count = first
                break
    work.point_starts[:] = 0
    for i in range(count):
        work.keys[i, 0], work.keys[i, 1] = points[i].plane, points[i].x
        work.point_starts[points[i].plane + 1] += 1
    for plane in range(1, len(work.point_starts)):
        work.point_starts[plane] += work.point_starts[plane - 1]
    sort_records(points, work.order, work.keys, count, 2)
    work.counts[0].points = count
