"""What lies past a track's last hit: another leg of it, if it curls, or hits that carry it on."""

from typing import NamedTuple

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.geometry import FinderGeometry
from fastkf._find.hit_index import first_hit, time_window
from fastkf._find.thresholds import (
    ABSORBER,
    CARRYING_COORDINATES,
    KINK,
    NEIGHBOURS,
    PATH_ERROR,
    PLANES_PAST_END,
    RESOLVED_SIGMAS,
    SURE,
)
from fastkf._find.workspace import NONE, Workspace
from fastkf._lanes import inline_kernel, kernel

TURNING_SLOPE = 1.0  # below it, a track is not about to turn
CURL_LENGTH = 8.0  # plane spacings times the secant: the chord of a turn that is two spacings high


class End(NamedTuple):
    """A track's outermost hit. (dx, dy) is how far it moves for each mm that it goes on in z."""

    plane: int
    x: float
    y: float
    dx: float
    dy: float
    time: float
    blur: float  # mm, within which a hit cannot be told from it


class Region(NamedTuple):
    """A disc on a plane, and when the particle would be there."""

    x: float
    y: float
    radius: float
    time: float
    duration: float  # ns to either side


@inline_kernel
def end_node(work: Workspace, track: np.void, step: int) -> np.void:
    """The track's highest hit for a `step` of 1, and its lowest for -1."""
    return work.pool[track["stop"] - 1 if step > 0 else track["start"]]


@inline_kernel
def _end(work: Workspace, track: np.void, step: int) -> End:
    node = end_node(work, track, step)
    hit = work.hits[node["hit"]]
    blur = RESOLVED_SIGMAS * np.sqrt(hit.var_u) + hit.drift
    return End(
        hit.plane, node["x"], node["y"], step * node["tx"], step * node["ty"], hit.time, blur
    )


@inline_kernel
def _may_curl(end: End, geometry: FinderGeometry) -> bool:
    return geometry.bends and end.dx**2 + end.dy**2 > TURNING_SLOPE**2


@kernel
def _return_region(end: End, geometry: FinderGeometry) -> Region:
    """Where a track comes back after a turn that lies between this plane and the next few."""
    slope = np.hypot(end.dx, end.dy)
    radius = CURL_LENGTH * geometry.spacing * np.sqrt(1 + slope * slope) / 2
    x, y, delay = (
        end.x + radius * end.dx / slope,
        end.y + radius * end.dy / slope,
        radius / LIGHT_SPEED,
    )
    return Region(x, y, radius, end.time + delay, time_window(geometry) + 2 * delay)


@inline_kernel
def _meet_in_a_turn(a: End, b: End, geometry: FinderGeometry) -> bool:
    """Whether two ends on the same side head for each other."""
    levels = abs(geometry.planes[a.plane].level - geometry.planes[b.plane].level)
    lengths = np.hypot(a.dx, a.dy) * np.hypot(b.dx, b.dy)
    if levels > PLANES_PAST_END or a.dx * b.dx + a.dy * b.dy > -np.cos(2 * KINK) * lengths:
        return False
    region = _return_region(a, geometry)
    near = np.hypot(b.x - region.x, b.y - region.y) < region.radius
    return near and not abs(b.time - a.time) > region.duration + region.radius / LIGHT_SPEED


@inline_kernel
def _join(work: Workspace, first: int, second: int, side: int, odds: float) -> None:
    """Make `second` the way back of `first`, from the plane before its last."""
    leg, sequel = work.tracks[first], work.tracks[second]
    last = _end(work, leg, side).plane
    while sequel.stop - sequel.start > 1 and (_end(work, sequel, side).plane - last) * side >= 0:
        sequel.start, sequel.stop = sequel.start + (side < 0), sequel.stop - (side > 0)
    leg.flight, leg.up_odds, leg.sequel = side, side * odds, second
    sequel.flight, sequel.is_sequel = -side, True
    leg.ambiguous |= sequel.ambiguous


@kernel
def join_curls(work: Workspace, geometry: FinderGeometry) -> None:
    """Join the two legs of each track that turns back in z. It must flatten on the way there."""
    tracks = work.tracks[: work.event[0].tracks]
    for track in tracks:
        track.sequel, track.is_sequel = NONE, False
    for i, track in enumerate(tracks):
        for side in (1, -1):
            end, start = _end(work, track, side), _end(work, track, -side)
            flattens = np.hypot(end.dx, end.dy) > np.hypot(start.dx, start.dy)
            if not (flattens and _may_curl(end, geometry)) or geometry.flight * side < 0:
                continue
            for j, other in enumerate(tracks):
                if track.is_sequel or track.sequel != NONE:
                    break
                if j == i or other.is_sequel or other.sequel != NONE:
                    continue
                far = _end(work, other, side)
                if not (_may_curl(far, geometry) and _meet_in_a_turn(end, far, geometry)):
                    continue
                # Two that surely both leave, or both arrive, are two particles.
                into, out_of = side * track.up_odds, -side * other.up_odds
                if geometry.flight:
                    _join(work, i, j, side, into)
                elif into * out_of >= 0 or min(abs(into), abs(out_of)) < SURE:
                    first, second = (i, j) if into + out_of >= 0 else (j, i)
                    _join(work, first, second, side, abs(into + out_of))


@kernel
def _views_with_hits(
    work: Workspace, geometry: FinderGeometry, plane: int, region: Region, number: int
) -> int:
    """The views of a plane, as bits, with a hit in the region that could carry track `number` on.

    That is a free hit, or one of a track that starts beyond its end.
    """
    hits, track, views = work.hits, work.tracks[number], 0
    last = _end(work, track, track.flight).plane
    step = track.flight if (plane - last) * track.flight > 0 else -track.flight
    for view in range(geometry.surfaces[plane].views):
        layer = work.layers[2 * plane + view]
        if layer.stop == 0:
            continue
        axis, other = geometry.views[plane, view], geometry.views[plane, 1]
        u = axis.true_cos * region.x + axis.true_sin * region.y
        v = other.true_cos * region.x + other.true_sin * region.y
        middle = first_hit(hits, layer, v if layer.by_v else u)
        for hit in hits[
            max(layer.start, middle - NEIGHBOURS) : min(layer.stop, middle + NEIGHBOURS)
        ]:
            dv = hit.v - v if hit.views == BOTH_VIEWS else 0.0
            far = (hit.u - u) ** 2 + dv * dv > region.radius**2
            if far or hit.owner == number or abs(hit.time - region.time) > region.duration:
                continue
            if (
                hit.owner == NONE
                or (_end(work, work.tracks[hit.owner], -step).plane - last) * step >= 0
            ):
                views |= hit.views
    return views


@inline_kernel
def _is_near(geometry: FinderGeometry, plane: int, last: int) -> bool:
    planes = geometry.planes
    return (
        0 <= plane < len(planes)
        and abs(planes[plane].level - planes[last].level) <= PLANES_PAST_END
    )


@kernel
def is_carried_on(work: Workspace, geometry: FinderGeometry, number: int) -> bool:
    """Whether hits lie in a cone past a track's last, or where it would come back from a turn."""
    step = work.tracks[number].flight
    end = _end(work, work.tracks[number], step)
    secant = np.sqrt(1 + end.dx**2 + end.dy**2)
    plane, coordinates, window = end.plane + step, 0, time_window(geometry)
    while _is_near(geometry, plane, end.plane):
        dz = abs(geometry.surfaces[plane].true_z - geometry.surfaces[end.plane].true_z)
        radius, time = end.blur + KINK * dz * secant**2, end.time + dz * secant / LIGHT_SPEED
        cone = Region(end.x + end.dx * dz, end.y + end.dy * dz, radius, time, window)
        coordinates += (_views_with_hits(work, geometry, plane, cone, number) + 1) >> 1
        plane += step
    plane = end.plane
    while _may_curl(end, geometry) and _is_near(geometry, plane, end.plane):
        # This region is so wide that one view of two shows nothing.
        views = _views_with_hits(work, geometry, plane, _return_region(end, geometry), number)
        coordinates += 2 * (views == BOTH_VIEWS) if geometry.surfaces[plane].views == 2 else views
        plane -= step
    return coordinates >= CARRYING_COORDINATES


@kernel
def mark_pieces(work: Workspace, geometry: FinderGeometry) -> None:
    """Two tracks that face each other across an absorber may be one, so both are ambiguous."""
    tracks, planes = work.tracks[: work.event[0].tracks], geometry.planes
    if planes[-1].loss < ABSORBER * planes[-1].level:
        return
    for lower in tracks:
        a = _end(work, lower, 1)
        for upper in tracks:
            if work.hits[work.pool[upper.start].hit].plane < a.plane - 1:
                continue
            b = _end(work, upper, -1)
            dz, secant2 = planes[b.plane].z - planes[a.plane].z, 1 + a.dx**2 + a.dy**2
            tx, ty = (a.dx - b.dx) / 2, (a.dy - b.dy) / 2  # those of an arc's chord
            miss = np.hypot(b.x - a.x - tx * dz, b.y - a.y - ty * dz)
            in_line = miss < a.blur + b.blur + KINK / 4 * abs(dz) * secant2
            in_line &= np.hypot(a.dx + b.dx, a.dy + b.dy) < KINK * secant2
            flight = abs(dz) * np.sqrt(secant2) / LIGHT_SPEED
            late = abs(abs(b.time - a.time) - flight) > time_window(geometry) + PATH_ERROR * flight
            if in_line and not late and lower.start != upper.start:
                lower.ambiguous = upper.ambiguous = True


@kernel
def mark_twins(work: Workspace, geometry: FinderGeometry) -> None:
    """With strips of two directions, tracks that begin and end together may swap their views."""
    if geometry.directions != 2 or work.event[0].has_points:
        return
    tracks, planes = work.tracks[: work.event[0].tracks], geometry.planes
    for i, one in enumerate(tracks):
        for other in tracks[:i]:
            apart, late = 0, 0.0
            for step in range(-1, 2, 2):
                a, b = _end(work, one, step), _end(work, other, step)
                apart += abs(planes[a.plane].level - planes[b.plane].level)
                late += abs(a.time - b.time)
            if apart <= 1 and not late > time_window(geometry):
                one.ambiguous = other.ambiguous = True
