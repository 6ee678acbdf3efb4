"""A particle that comes to rest after its last hit: the momentum that this leaves it there."""

from typing import NamedTuple

from fastkf._fit.block import Track
from fastkf._fit.thresholds import CURL_ERROR, END_SCATTER, MAX_REACH, MOMENTA, RANGE_ERROR
from fastkf._lanes import Lanes, Mask, maximum, minimum
from fastkf._maths.matrix import Vector, dot
from fastkf._propagation.step_size import secant_of
from fastkf._propagation.tables import Medium, momentum_of_range


class ResidualRange(NamedTuple):
    """What is left at the last hit to a particle that stops before the next plane, in GeV."""

    depth: Lanes
    reach: Lanes  # the depth up to that plane
    momentum: Lanes
    momentum_variance: Lanes


def residual_range(track: Track, end: Vector, medium: Medium) -> ResidualRange:
    """The stop is equally likely anywhere along a path through the material beyond.

    Depths and the momentum are in GeV, and its variance in GeV^2.
    """
    secant = secant_of(end)
    detour = 1 + END_SCATTER**2 * secant * secant
    reach = track.beyond_depth * minimum(secant * detour, MAX_REACH)
    depth = reach / 2 + track.curl_depth
    momentum, per_depth = momentum_of_range(medium, depth)
    errors = (reach / 12**0.5, reach * (1 - 1 / detour) / 2, CURL_ERROR * track.curl_depth)
    variance = dot(errors, errors) * per_depth * per_depth
    return ResidualRange(depth, reach, maximum(momentum, MOMENTA[0]), variance)


def ends_inside(track: Track, end: Vector, bounds: Vector) -> Mask:
    """Whether the planes after the last hit would have seen the particle, had it gone on."""
    x, y = (track.origin[i] + end[i] + end[i + 2] * track.beyond_distance for i in range(2))
    x_low, x_high, y_low, y_high = bounds
    return (x > x_low) & (x < x_high) & (y > y_low) & (y < y_high)


def range_is_sharp(track: Track, left: ResidualRange) -> Mask:
    """Whether a stop would fix the momentum: not so for a thin tracker before a thick wall."""
    whole = track.depth_in_z * track.chord_secant + left.depth
    return left.reach / 12**0.5 < RANGE_ERROR * whole
