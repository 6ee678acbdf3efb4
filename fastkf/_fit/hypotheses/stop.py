"""A particle that comes to rest after its last hit: the momentum that this leaves it there.

A track that ends inside the detector is first linearised about the momentum of its range, which
is far better known than that of its curvature. If the curvature then disagrees, a free fit is
made too, and the likelier of the two stands.
"""

from typing import NamedTuple

from fastkf._fit.core.block import FREE, Track
from fastkf._fit.thresholds import (
    CURL_ERROR,
    MAX_REACH,
    RANGE_ERROR,
    STOP_ODDS,
    TOO_LITTLE,
    TOO_MUCH,
)
from fastkf._lanes import Lanes, Mask, copysign, maximum, minimum, sqrt, where
from fastkf._maths.filter import Chi2Terms
from fastkf._maths.matrix import Vector, add_scaled, dot
from fastkf._propagation.step_size import secant_of
from fastkf._propagation.tables import Ranges, momentum_of_range
from fastkf._status import Status


class ResidualRange(NamedTuple):
    """What is left at the last hit to a particle that stops before the next plane, in GeV."""

    mip_loss: Lanes
    reach: Lanes  # the loss up to that plane
    momentum: Lanes
    momentum_variance: Lanes


def residual_range(track: Track, end: Vector, ranges: Ranges) -> ResidualRange:
    """The stop is equally likely anywhere along a path through the material beyond.

    Losses and the momentum are in GeV, and its variance in GeV^2.
    """
    secant = secant_of(end)
    detour = 1 + (ranges.end_scatter * secant) * (ranges.end_scatter * secant)
    reach = track.loss_beyond * minimum(secant * detour, MAX_REACH)
    mip_loss = reach / 2 + track.curl_loss
    momentum, per_loss = momentum_of_range(ranges, mip_loss)
    errors = (reach / 12**0.5, reach * (1 - 1 / detour) / 2, CURL_ERROR * track.curl_loss)
    variance = dot(errors, errors) * per_loss * per_loss
    return ResidualRange(mip_loss, reach, maximum(momentum, ranges.lowest_momentum), variance)


def ends_inside(track: Track, end: Vector, bounds: Vector) -> Mask:
    """Whether the planes after the last hit would have seen the particle, had it gone on."""
    x, y = (track.origin[i] + end[i] + end[i + 2] * track.distance_beyond for i in range(2))
    x_low, x_high, y_low, y_high = bounds
    return (x > x_low) & (x < x_high) & (y > y_low) & (y < y_high)


def range_is_sharp(track: Track, left: ResidualRange) -> Mask:
    """Whether a stop would fix the momentum: not so for a thin tracker before a thick wall."""
    whole = track.loss_in_z * track.chord_secant + left.mip_loss
    return left.reach / 12**0.5 < RANGE_ERROR * whole


def curvature_denies_stop(track: Track) -> Mask:
    """Whether the track bends too little, or far too much, for a particle that stops."""
    pull, information = add_scaled(Chi2Terms(*track.terms)[1:], 1.0, track.scattering)
    error = sqrt(1 / information + 1 / track.range_information)
    lack = -copysign(1.0, track.qop) * pull / (information * error)
    return (lack + track.seed_lack > 2 * TOO_LITTLE) | (lack < -TOO_MUCH)


def start_free_fit(track: Track, lanes: Mask) -> None:
    """Begin again in these lanes, with no stop assumed. The stopped fit is the one to beat."""
    fitted = lanes & (track.status == Status.OK.value)
    track.score_to_beat = where(fitted, track.score - STOP_ODDS, track.score_to_beat)
    track.qop = where(lanes, track.free_qop, track.qop)
    track.mode, track.passes = where(lanes, (FREE, 0.0), (track.mode, track.passes))
