"""Seeds: three space points that lie on one track more likely than by chance."""

import numpy as np

from fastkf._constants import KAPPA, LIGHT_SPEED
from fastkf._detector.field.lookup import FieldTable, field_at
from fastkf._detector.surfaces import distance_to_edge
from fastkf._find.cuts import (
    END_SLACK,
    MAX_CHI2,
    MAX_NEIGHBOURS,
    MAX_PARTNERS,
    MAX_SEED_SLOPE,
    MAX_SEED_STEP,
    SEED_ODDS,
    SEEDS_PER_POINT,
    STIFFER,
    TIME_SIGMAS,
)
from fastkf._find.sorting import first_point
from fastkf._find.workspace import GAPS, NONE, EventWorkspace, FinderGeometry, Records
from fastkf._lanes import Lanes, Real, dense, inline, inline_kernel, kernel
from fastkf._propagation.motion import lorentz

Symmetric = tuple[float, float, float]  # xx, xy, yy
FIELD_SPREAD = 0.01  # the share of the peak field's square that may act in any direction


@inline_kernel
def slope_density(tx: float, ty: float, scale: float) -> float:
    """The prior of the slopes, per unit of tx and ty."""
    size = scale * scale + tx * tx + ty * ty
    return scale / (2 * np.pi * size * np.sqrt(size))


@inline
def _force(table: FieldTable, x: Lanes, y: Lanes, z: Lanes, tx: Real, ty: Real) -> tuple[Real, ...]:
    return lorentz(tx, ty, field_at(table, x, y, z, dense(1.0, x)).value)


@inline_kernel
def _pass_plane(
    geometry: FinderGeometry, plane: int, x: float, y: float, prior: np.void, holes: int
) -> tuple[float, int]:
    """The chance of leaving no hit on a plane after so many holes, and the holes after it."""
    if distance_to_edge(geometry.areas[plane], x, y) < 0:
        return 1.0, holes
    return 1 - prior["hit_chance"][holes], min(holes + 1, GAPS - 1)


@inline_kernel
def _in_time(a: np.void, b: np.void, path: float, geometry: FinderGeometry) -> bool:
    lag = abs(abs(b["time"] - a["time"]) - path / LIGHT_SPEED) - path / LIGHT_SPEED / 2
    return not (lag > 0 and lag * lag > 2 * TIME_SIGMAS**2 * geometry.time_variance)


@inline_kernel
def _plus(total: Symmetric, point: np.void, weight: float, slope2: float) -> Symmetric:
    weight *= 1 + point["skew"] * slope2
    xx, xy, yy = total
    return xx + weight * point["xx"], xy + weight * point["xy"], yy + weight * point["yy"]


@inline_kernel
def _gaussian(dx: float, dy: float, errors: Symmetric, kink: Symmetric, share: float) -> float:
    """The density at (dx, dy), per mm^2, for the covariance errors + share kink."""
    xx, xy, yy = (
        errors[0] + share * kink[0],
        errors[1] + share * kink[1],
        errors[2] + share * kink[2],
    )
    inverse = 1 / (xx * yy - xy * xy)
    chi2 = (dx * dx * yy - 2 * dx * dy * xy + dy * dy * xx) * inverse
    return np.exp(-chi2 / 2) * np.sqrt(inverse) / (2 * np.pi) if chi2 < MAX_CHI2 else 0.0


@inline_kernel
def _keep(seeds: Records, odds: float, first: int, second: int, third: int) -> None:
    """Insert a seed that is better than the last of the list."""
    i = SEEDS_PER_POINT - 1
    while i > 0 and seeds[i - 1].odds < odds:
        seeds[i] = seeds[i - 1]
        i -= 1
    seeds[i].odds = odds
    seeds[i].points[0], seeds[i].points[1], seeds[i].points[2] = first, second, third


@inline_kernel
def is_unexplained(work: EventWorkspace, point: np.void) -> bool:
    """Whether no strong candidate has a part in a point, or one may have mispaired its views."""
    a, b = work.measurements[point["first"]], work.measurements[point["second"]]
    strong = work.counts[0].strong
    if a.highest == NONE or b.highest == NONE:
        several = strong & (strong - 1) != 0
        return a.highest == b.highest or several
    # A track's two views end together. Following every pairing would take quadratic time.
    apart = max(abs(a.lowest - b.lowest), abs(a.highest - b.highest))
    return apart <= END_SLACK and not a.candidates & b.candidates & strong


@inline_kernel
def _kink(
    geometry: FinderGeometry, a: np.void, b: np.void, plane: int, tx: float, ty: float
) -> Symmetric:
    """The covariance, in mm^2, that scattering and bending give a point on `plane` about a to b.

    A kink anywhere between the outer points moves the third by up to its angle times the last step.
    """
    low, high = geometry.planes[a["plane"]], geometry.planes[plane]
    dz = geometry.surfaces[plane].true_z - geometry.surfaces[b["plane"]].true_z
    secant2 = 1 + tx * tx + ty * ty
    size = geometry.qop_variance * dz * dz * secant2
    scatter = size * np.sqrt(secant2) * (high.scattering - low.scattering) / 3
    length = high.field_length - low.field_length
    bend = size * (KAPPA * length / 2) ** 2
    peak = (high.bending - low.bending) / length if length > 0 else 0.0
    fx, fy = _force(geometry.field, b["x"], b["y"], b["z"], tx, ty)
    spread = FIELD_SPREAD * peak * peak
    if fx * fx + fy * fy < spread:  # the field may lie between the planes
        spread = peak * peak
    return (
        scatter * (1 + tx * tx) + bend * (fx * fx + spread),
        scatter * tx * ty + bend * fx * fy,
        scatter * (1 + ty * ty) + bend * (fy * fy + spread),
    )


@inline_kernel
def _complete(
    work: EventWorkspace, geometry: FinderGeometry, first: int, second: int, odds: float
) -> None:
    """Look for third points along the line through two, whose odds so far are given."""
    points, planes, worst = work.points, geometry.planes, work.seeds[SEEDS_PER_POINT - 1]
    a, b, prior, holes = points[first], points[second], work.priors[0], 0
    per_z = 1 / (b.z - a.z)
    tx, ty = (b.x - a.x) * per_z, (b.y - a.y) * per_z
    slope2 = tx * tx + ty * ty
    for plane in range(b.last_plane + 1, len(planes)):
        if planes[plane].level - planes[b.last_plane].level > MAX_SEED_STEP:
            break
        dz = geometry.surfaces[plane].true_z - geometry.surfaces[b.plane].true_z
        x, y, lever = b.x + tx * dz, b.y + ty * dz, dz * per_z
        line = _plus(_plus((0.0, 0.0, 0.0), a, lever**2, slope2), b, (1 + lever) ** 2, slope2)
        # Not even a point right on the line, in as thin a background, would do from here on.
        xx, xy, yy = _plus(line, b, 1.0, slope2)
        if odds * odds < (xx * yy - xy * xy) * (2 * np.pi * b.density * worst.odds) ** 2:
            break
        low, high = work.point_starts[plane], work.point_starts[plane + 1]
        if low < high and dz > 0:
            kink, path = _kink(geometry, a, b, plane, tx, ty), dz * np.sqrt(1 + slope2)
            window = np.sqrt(MAX_CHI2 * (xx + kink[0]))
            window += abs(tx) * (abs(points[low].z - b.z - dz) + 2 * planes[0].reach)
            middle = first_point(points, low, high, x)
            start = first_point(points, max(low, middle - MAX_NEIGHBOURS), middle, x - window)
            for i in range(start, min(high, middle + MAX_NEIGHBOURS)):
                c = points[i]
                if c.x > x + window:
                    break
                dx, dy = c.x - b.x - tx * (c.z - b.z), c.y - b.y - ty * (c.z - b.z)
                errors = _plus(line, c, 1.0, slope2)
                near = dy * dy < MAX_CHI2 * (errors[2] + kink[2]) and c.z > b.z
                if near and is_unexplained(work, c) and _in_time(b, c, path, geometry):
                    soft = _gaussian(dx, dy, errors, kink, 1.0)
                    stiff = _gaussian(dx, dy, errors, kink, 1 / STIFFER) if soft else 0.0
                    total = odds * prior.hit_chance[holes] * (soft + stiff) / (2 * c.density)
                    if total > worst.odds:
                        _keep(work.seeds, total, first, second, i)
        missed, holes = _pass_plane(geometry, plane, x, y, prior, holes)
        odds *= missed


@kernel
def find_seeds(work: EventWorkspace, geometry: FinderGeometry, first: int) -> int:
    """Fill `work.seeds` with the best triplets that begin at a point, and return their number."""
    points, planes, seeds, prior = work.points, geometry.planes, work.seeds, work.priors[0]
    a, chance, holes = points[first], 1.0, 0
    for i in range(SEEDS_PER_POINT):
        seeds[i].odds = SEED_ODDS
    for plane in range(a.last_plane + 1, len(planes)):
        if planes[plane].level - planes[a.last_plane].level > MAX_SEED_STEP:
            break
        low, high = work.point_starts[plane], work.point_starts[plane + 1]
        middle = first_point(points, low, high, a.x)
        for i in range(max(low, middle - MAX_PARTNERS), min(high, middle + MAX_PARTNERS)):
            b = points[i]
            dx, dy, dz = b.x - a.x, b.y - a.y, b.z - a.z
            if dz <= 0 or dx * dx + dy * dy >= (MAX_SEED_SLOPE * dz) ** 2:
                continue
            if is_unexplained(work, b) and _in_time(
                a, b, np.sqrt(dx * dx + dy * dy + dz * dz), geometry
            ):
                density = slope_density(dx / dz, dy / dz, prior.slope_scale) / (dz * dz)
                odds = chance * prior.hit_chance[holes] * density / b.density
                _complete(work, geometry, first, i, odds)
        missed, holes = _pass_plane(geometry, plane, a.x, a.y, prior, holes)
        chance *= missed
    count = 0
    while count < SEEDS_PER_POINT and seeds[count].odds > SEED_ODDS:
        count += 1
    return count
