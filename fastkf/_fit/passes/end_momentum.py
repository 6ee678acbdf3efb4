"""The momentum at the last hit, which has no prior: its estimate, and the next reference."""

from typing import NamedTuple

from fastkf._fit.block import FREE, STOPPED, STRAIGHT, Block, Node, Track
from fastkf._fit.hypotheses.stop import ResidualRange, residual_range
from fastkf._fit.inputs import Options
from fastkf._fit.thresholds import FLOOR_DEPTH, MOMENTA, WITHIN_REACH
from fastkf._lanes import Lanes, Mask, clip, copysign, inline, maximum, minimum, sqrt, where
from fastkf._maths.filter import Chi2Terms
from fastkf._propagation.tables import Medium, momentum_of_range


class QopEstimate(NamedTuple):
    """q/p at the last hit less the reference's, in 1/GeV."""

    value: Lanes
    variance: Lanes
    chi2: Lanes  # of the whole track


class EndMomentum(NamedTuple):
    fitted: QopEstimate
    with_range: QopEstimate  # the same unless the track stops
    stops: Mask
    left: ResidualRange


def momentum_floor(track: Track, medium: Medium) -> Lanes:
    """The least reference momentum at the last hit, in GeV, from the material that was crossed."""
    half_gap = track.depth_in_z * track.chord_secant / (2 * track.gaps)
    return maximum(momentum_of_range(medium, minimum(half_gap, FLOOR_DEPTH))[0], MOMENTA[0])


def end_qop(mean_qop: Lanes, loss: Lanes, lowest: Lanes, inset: float = 0.0) -> Lanes:
    """q/p at the last hit, such that the geometric mean of its values at two points is `mean_qop`.

    The points lie a share `inset` of the way in from the track's ends. The bending is nearly
    linear in that mean. `loss` is the momentum that the track loses, and `lowest` the least left.
    """
    mean, half = 1 / maximum(abs(mean_qop), 1 / MOMENTA[1]), (0.5 - inset) * loss
    momentum = mean * mean / (sqrt(half * half + mean * mean) + half) - inset * loss
    return copysign(1 / clip(momentum, lowest, MOMENTA[1]), mean_qop)


def range_information(track: Track, left: ResidualRange) -> Lanes:
    """1 / the variance of q/p at the last hit that a stop implies, about the reference."""
    momentum2 = 1 / (track.qop * track.qop)
    return momentum2 * momentum2 / left.momentum_variance


def _minimum_of(sums: Chi2Terms, straight: Mask) -> QopEstimate:
    variance = where(straight, 0.0, 1 / sums.information)
    value = sums.pull * variance
    return QopEstimate(value, variance, sums.chi2 - value * sums.pull)


@inline
def solve_end_momentum(
    block: Block, sums: Chi2Terms, medium: Medium, options: Options
) -> EndMomentum:
    """Minimise chi2 - 2 dqop pull + dqop^2 information, with a stop's range as one more term.

    dqop is in 1/GeV, the pull in GeV and the information in GeV^2.
    """
    track = Track(block)
    left, straight = residual_range(track, Node(block, 0).reference, medium), track.mode == STRAIGHT
    free = _minimum_of(sums, straight)
    # Where the range says little, the curvature says whether the absorber can stop the particle.
    most = momentum_of_range(medium, left.depth + left.reach / 2)[0]
    softest = abs(track.qop + free.value) + WITHIN_REACH * sqrt(free.variance)
    within_reach = (track.mode == FREE) & (track.stop_by_curvature > 0) & (softest * most > 1)
    stops = (track.mode == STOPPED) | within_reach

    information = range_information(track, left)
    miss = where(within_reach, track.qop * (1 - left.momentum * abs(track.qop)), 0.0)
    terms = Chi2Terms(
        sums.chi2 + miss * miss * information,
        sums.pull + miss * information,
        sums.information + information,
    )
    with_range = where(stops, _minimum_of(terms, straight), free)
    return EndMomentum(where(stops & options.use_range, with_range, free), with_range, stops, left)
