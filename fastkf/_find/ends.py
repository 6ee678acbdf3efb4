"""What lies past a track's last hit: another leg of it, if it curls, or hits that carry it on."""

from typing import NamedTuple

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.cuts import (
    CARRYING_COORDINATES,
    CLOSEST_SIGMAS,
    CURL_LENGTH,
    KINK,
    MAX_NEIGHBOURS,
    PLANES_PAST_END,
    SURE_FLIGHT,
    TIME_SIGMAS,
    TURNING_SLOPE,
)
from fastkf._find.prediction import TX, TY, X, Y
from fastkf._find.sorting import first_measurement
from fastkf._find.workspace import NONE, EventWorkspace, FinderGeometry
from fastkf._lanes import inline_kernel, kernel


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
def end_entry(work: EventWorkspace, track: np.void, step: int) -> np.void:
    """The track's highest hit for a `step` of 1, and its lowest for -1."""
    return work.pool[track["stop"] - 1 if step > 0 else track["start"]]


@kernel
def _end(work: EventWorkspace, track: np.void, step: int) -> End:
    entry = end_entry(work, track, step)
    hit, state = work.measurements[entry["measurement"]], entry["state"]
    blur = CLOSEST_SIGMAS * np.sqrt(hit.variance[0])
    return End(hit.plane, state[X], state[Y], step * state[TX], step * state[TY], hit.time, blur)


@inline_kernel
def _time_window(geometry: FinderGeometry) -> float:
    return TIME_SIGMAS * np.sqrt(2 * geometry.time_variance)


@inline_kernel
def _may_curl(end: End, geometry: FinderGeometry) -> bool:
    return geometry.peak_field > 0 and end.dx**2 + end.dy**2 > TURNING_SLOPE**2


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
    return Region(x, y, radius, end.time + delay, _time_window(geometry) + 2 * delay)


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
def _join(work: EventWorkspace, first: int, second: int, side: int, odds: float) -> None:
    """Make `second` the way back of `first`, from the plane before its last."""
    leg, sequel = work.tracks[first], work.tracks[second]
    last = _end(work, leg, side).plane
    while sequel.stop - sequel.start > 1 and (_end(work, sequel, side).plane - last) * side >= 0:
        sequel.start, sequel.stop = sequel.start + (side < 0), sequel.stop - (side > 0)
    leg.flight, leg.up_odds, leg.sequel = side, side * odds, second
    sequel.flight, sequel.is_sequel = -side, True


@kernel
def join_curls(work: EventWorkspace, geometry: FinderGeometry) -> None:
    """Join the two legs of each track that turns back in z. It must flatten on the way there."""
    tracks = work.tracks[: work.counts[0].tracks]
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
                elif into * out_of >= 0 or min(abs(into), abs(out_of)) < SURE_FLIGHT:
                    first, second = (i, j) if into + out_of >= 0 else (j, i)
                    _join(work, first, second, side, abs(into + out_of))


@kernel
def _views_with_hits(
    work: EventWorkspace, geometry: FinderGeometry, plane: int, region: Region, number: int
) -> int:
    """The views of a plane, as bits, with a hit in the region that could carry track `number` on.

    That is a free hit, or one of a track that starts beyond its end.
    """
    hits, track, views = work.measurements, work.tracks[number], 0
    last = _end(work, track, track.flight).plane
    step = track.flight if (plane - last) * track.flight > 0 else -track.flight
    for view in range(geometry.surfaces[plane].views):
        axis, other = geometry.views[plane, view], geometry.views[plane, 1]
        u = axis.true_cos * region.x + axis.true_sin * region.y
        v = other.true_cos * region.x + other.true_sin * region.y
        low, high = work.starts[2 * plane + view], work.starts[2 * plane + view + 1]
        middle = first_measurement(hits, low, high, u)
        for hit in hits[max(low, middle - MAX_NEIGHBOURS) : min(high, middle + MAX_NEIGHBOURS)]:
            dv = hit.value[1] - v if hit.views == BOTH_VIEWS else 0.0
            far = (hit.value[0] - u) ** 2 + dv * dv > region.radius**2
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
def is_carried_on(work: EventWorkspace, geometry: FinderGeometry, number: int) -> bool:
    """Whether hits lie in a cone past a track's last, or where it would come back from a turn."""
    step = work.tracks[number].flight
    end = _end(work, work.tracks[number], step)
    secant = np.sqrt(1 + end.dx**2 + end.dy**2)
    plane, coordinates, window = end.plane + step, 0, _time_window(geometry)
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
