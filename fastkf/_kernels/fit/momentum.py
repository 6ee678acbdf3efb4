"""The reference momentum at a track's last hit: from its range, or from its curvature."""

from typing import Any, NamedTuple

from fastkf._kernels.fit.block import Track
from fastkf._kernels.fit.inputs import Options
from fastkf._kernels.matrix import Vector, dot
from fastkf._kernels.step import secant_of
from fastkf._kernels.tables import Medium, momentum_of_range
from fastkf._lanes import Lanes, Mask, clip, copysign, maximum, minimum, sqrt

MOMENTA = (0.02, 1e4)  # GeV; a reference stays between them
END_SCATTER = 0.35  # rad: how far a muon scatters over the rest of its range in iron
MAX_REACH = 6.0  # plates; a steeper muon scatters or bends back to a plane before it runs further
CURL_ERROR = 0.3  # relative, of the path after a turn, of which the hits show only chords


class Remainder(NamedTuple):
    """What is left at the last hit to a particle that stops before the next plane."""

    depth: Any
    momentum: Any
    momentum_variance: Any


def remainder(track: Track, end: Vector, medium: Medium) -> Remainder:
    """The stop is equally likely anywhere along a path through the material beyond."""
    secant = secant_of(end)
    detour = 1 + END_SCATTER**2 * secant * secant
    reach = track.beyond_depth * minimum(secant * detour, MAX_REACH)
    depth = reach / 2 + track.curl_depth
    momentum, per_depth = momentum_of_range(medium, depth)
    errors = (reach / 12**0.5, reach * (1 - 1 / detour) / 2, CURL_ERROR * track.curl_depth)
    variance = dot(errors, errors) * per_depth * per_depth
    return Remainder(depth, maximum(momentum, MOMENTA[0]), variance)


def ends_inside(track: Track, end: Vector, options: Options) -> Mask:
    """Whether the planes after the last hit would have seen the particle, had it gone on."""
    x, y = (end[i] + end[i + 2] * track.beyond_distance for i in range(2))
    x_low, x_high, y_low, y_high = options.bounds
    return (x > x_low) & (x < x_high) & (y > y_low) & (y < y_high)


def end_qop(mean_qop: Lanes, loss: Lanes, lowest: Lanes, inset: float = 0.0) -> Lanes:
    """q/p at the last hit, such that the geometric mean of its values at two points is `mean_qop`.

    The points lie a share `inset` of the way in from the track's ends. The bending is nearly
    linear in that mean. `loss` is the momentum that the track loses, and `lowest` the least left.
    """
    mean, half = 1 / maximum(abs(mean_qop), 1 / MOMENTA[1]), (0.5 - inset) * loss
    momentum = mean * mean / (sqrt(half * half + mean * mean) + half) - inset * loss
    return copysign(1 / clip(momentum, lowest, MOMENTA[1]), mean_qop)
